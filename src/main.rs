#[allow(dead_code, reason = "much of it serves only the tests")]
mod sim;

fn main() {}
