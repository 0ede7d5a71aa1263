//! The rules for the names of tags and choices.

/// Long enough for any real name, and short enough for every consumer's topics and ids.
pub const MAX_TAG_NAME_LENGTH: usize = 100;

/// Whether it is made of a-z, 0-9 and _.
pub fn is_word(word: &str) -> bool {
    !word.is_empty() && word.bytes().all(|c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'_'))
}

pub fn is_tag_name(name: &str) -> bool {
    name.len() <= MAX_TAG_NAME_LENGTH && name.split('.').all(is_word)
}

/// No two tags of a device may have the same key. Home Assistant's ids have no dots, so `a.b` collides with `a_b`.
pub fn collision_key(name: &str) -> String {
    name.replace('.', "_")
}
