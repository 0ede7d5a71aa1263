//! The Tecsystem MM453 temperature monitor. Its profile says all that polling needs.

pub mod identify;
