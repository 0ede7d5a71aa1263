//! One device's changes in the order in which they came, which is cheap to append to.

use super::bytes::{self, Input, MALFORMED, put_unsigned};
use super::{Damage, Point, Slot};
use crate::store::timeline::Tick;

/// Set in a change's kind when its slot is not the one after the previous change's, and so follows.
const JUMP: u8 = 0x80;

/// The body of a journal blob.
#[derive(Clone, Default)]
pub struct Records {
    bytes: Vec<u8>,
    pub first_tick: Tick,
    pub last_tick: Tick,
    pub samples: u64,
}

impl Records {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), ..Self::default() }
    }

    /// In bytes.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn push<'a>(&mut self, tick: Tick, changes: impl ExactSizeIterator<Item = (Slot, Point<'a>)>) {
        if self.bytes.is_empty() {
            self.first_tick = tick;
        }
        self.last_tick = tick;
        self.samples += changes.len() as u64;
        put_unsigned(&mut self.bytes, (tick - self.first_tick).cast_unsigned());
        put_unsigned(&mut self.bytes, changes.len() as u64);
        let mut next = 0;
        for (slot, point) in changes {
            if slot == next {
                self.bytes.push(point.kind);
            } else {
                self.bytes.push(point.kind | JUMP);
                put_unsigned(&mut self.bytes, slot as u64);
            }
            point.put_content(&mut self.bytes);
            next = slot + 1;
        }
    }

    pub fn blob(&self) -> Vec<u8> {
        bytes::wrap(|out| {
            out.reserve(self.bytes.len() + 16);
            put_unsigned(out, self.first_tick.cast_unsigned());
            out.extend_from_slice(&self.bytes);
        })
    }
}

/// Calls `visit` with each change, oldest first. Every slot is below `slots`.
pub fn read<'a>(
    blobs: &'a [Vec<u8>],
    slots: usize,
    mut visit: impl FnMut(Tick, Slot, Point<'a>),
) -> Result<(), Damage> {
    for blob in blobs {
        let mut input = Input(bytes::body(blob)?);
        let first_tick = input.unsigned()?;
        while !input.is_empty() {
            let tick = first_tick.wrapping_add(input.unsigned()?).cast_signed();
            let mut next = 0;
            for _ in 0..input.unsigned()? {
                let kind = input.byte()?;
                let slot = if kind & JUMP == 0 { next } else { input.count(slots)? };
                if slot >= slots {
                    return Err(MALFORMED);
                }
                visit(tick, slot, Point::take_content(kind & !JUMP, &mut input)?);
                next = slot + 1;
            }
        }
    }
    Ok(())
}
