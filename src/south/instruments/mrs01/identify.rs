//! How a scan recognises an MRS 01, from the name that it gives itself.

pub fn is_its_name(name: &str) -> bool {
    name.replace([' ', '-'], "").to_uppercase().starts_with("MRS01")
}

/// The first digit of its variant, if the name gives that.
pub fn variant(name: &str) -> Option<char> {
    name.split_once("01-")?
        .1
        .chars()
        .next()
        .filter(|digit| ('1'..='3').contains(digit))
}
