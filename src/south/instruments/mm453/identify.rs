//! How a scan recognises an MM453.

use crate::model::{Space, Span};

/// Its own address and its speed.
pub const LINK_SETTINGS: Span = Span::new(Space::Holding, 121, 1);
/// The states of the 24 channels, in two reads so that neither crosses a multiple of 32.
pub const STATES: [Span; 2] = [Span::new(Space::Holding, 25, 7), Span::new(Space::Holding, 32, 17)];

pub fn are_its_link_settings(word: u16, address: u8) -> bool {
    matches!(word.to_be_bytes(), [own, 0..=3] if own == address)
}

/// Whether each slot holds a card; `None` if these are not its states.
///
/// The four channels of a card are present together or not at all.
pub fn cards(states: &[u16]) -> Option<Vec<bool>> {
    const PRESENT: u16 = 1 << 4;
    let card = |channels: &[u16]| match channels.iter().filter(|state| *state & PRESENT != 0).count() {
        0 => Some(false),
        4 => Some(true),
        _ => None,
    };
    let mut cards: Vec<bool> = states.chunks(4).map(card).collect::<Option<_>>()?;
    while cards.pop_if(|fitted| !*fitted).is_some() {}
    (states.len() == 24 && !cards.is_empty()).then_some(cards)
}
