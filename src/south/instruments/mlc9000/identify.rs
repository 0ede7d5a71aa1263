//! How a scan recognises an MLC 9000+.

use crate::model::{Space, Span};

/// Product, firmware and fieldbus.
pub const BUS_MODULE: Span = Span::new(Space::Holding, 0xF07, 3);
/// At the address of a loop module.
pub const PRODUCT: Span = Span::new(Space::Holding, 0xF07, 1);

/// A BM220 or a BM250, loaded with Modbus RTU or Modbus TCP.
pub fn is_its_bus_module(words: &[u16]) -> bool {
    matches!(words, [1 | 4, _, 1 | 6])
}
