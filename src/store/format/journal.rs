//! One device's changes in the order in which they came, which is cheap to append to.

use super::bytes::{self, Input, MALFORMED, put_unsigned};
use super::{Corruption, Point, TagNumber};
use crate::store::timeline::Tick;

/// Set in a change's kind if its tag number is written out. Otherwise that number is the previous change's plus one.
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
        Self {
            bytes: Vec::with_capacity(bytes),
            ..Self::default()
        }
    }

    /// In bytes.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn push<'a>(&mut self, tick: Tick, changes: impl ExactSizeIterator<Item = (TagNumber, Point<'a>)>) {
        if self.bytes.is_empty() {
            self.first_tick = tick;
        }
        self.last_tick = tick;
        self.samples += changes.len() as u64;
        put_unsigned(&mut self.bytes, (tick - self.first_tick).cast_unsigned());
        put_unsigned(&mut self.bytes, changes.len() as u64);
        let mut next = 0;
        for (tag_number, point) in changes {
            if tag_number == next {
                self.bytes.push(point.kind);
            } else {
                self.bytes.push(point.kind | JUMP);
                put_unsigned(&mut self.bytes, tag_number as u64);
            }
            point.put_content(&mut self.bytes);
            next = tag_number + 1;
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

/// Calls `visit` with each change, oldest first. Every tag number is below `tag_count`.
pub fn read<'a>(
    blobs: &'a [Vec<u8>],
    tag_count: usize,
    mut visit: impl FnMut(Tick, TagNumber, Point<'a>),
) -> Result<(), Corruption> {
    for blob in blobs {
        let mut input = Input(bytes::body(blob)?);
        let first_tick = input.unsigned()?;
        while !input.is_empty() {
            let tick = first_tick.wrapping_add(input.unsigned()?).cast_signed();
            let mut next = 0;
            for _ in 0..input.unsigned()? {
                let kind = input.byte()?;
                let tag_number = if kind & JUMP == 0 {
                    next
                } else {
                    input.count(tag_count)?
                };
                if tag_number >= tag_count {
                    return Err(MALFORMED);
                }
                visit(tick, tag_number, Point::take_content(kind & !JUMP, &mut input)?);
                next = tag_number + 1;
            }
        }
    }
    Ok(())
}
