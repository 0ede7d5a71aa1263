//! The services through which other programs and people reach the tags.

pub mod http;
pub mod mqtt;
pub mod write_body;
