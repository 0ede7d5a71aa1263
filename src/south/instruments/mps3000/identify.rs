//! How a scan recognises an MPS3000.

use crate::model::{Space, Span};

/// Speed, address and save lock.
pub const LINK_SETTINGS: Span = Span::new(Space::Holding, 215, 3);
/// Rated voltage and frequency.
pub const MAINS: Span = Span::new(Space::Holding, 0, 2);

/// The address is not compared, since a new one counts only after the relay has been switched off and on.
pub fn are_its_link_settings(words: &[u16]) -> bool {
    matches!(words, [12 | 24 | 48 | 96 | 192, 1..=248, 0 | 1])
}

pub fn are_its_mains(words: &[u16]) -> bool {
    matches!(words, [100..=22000, 50 | 60 | 0xA5])
}
