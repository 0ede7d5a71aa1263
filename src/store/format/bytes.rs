//! Variable-length numbers, and the envelope around every blob.

use crc::{CRC_32_ISCSI, Crc, Table};

use super::Corruption;

const VERSION: u8 = 1;
static CHECKSUM: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISCSI);

/// A blob whose body is what `fill` appends, between the format's version and a checksum.
pub fn wrap(fill: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut blob = vec![VERSION];
    fill(&mut blob);
    blob.extend(CHECKSUM.checksum(&blob).to_le_bytes());
    blob
}

/// The body of a blob from [`wrap`].
pub fn body(blob: &[u8]) -> Result<&[u8], Corruption> {
    let intact = blob
        .split_last_chunk()
        .filter(|(rest, sum)| CHECKSUM.checksum(rest).to_le_bytes() == **sum);
    match intact {
        Some(([VERSION, body @ ..], _)) => Ok(body),
        Some(_) => Err(Corruption("a history blob has an unknown format version")),
        None => Err(Corruption("a history blob fails its checksum")),
    }
}

pub fn put_unsigned(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

pub fn put_signed(out: &mut Vec<u8>, number: i64) {
    put_unsigned(out, ((number << 1) ^ (number >> 63)) as u64);
}

pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_unsigned(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// What is left to read.
#[derive(Clone, Copy)]
pub struct Input<'a>(pub &'a [u8]);

pub const MALFORMED: Corruption = Corruption("a history blob is malformed");

impl<'a> Input<'a> {
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> Result<u8, Corruption> {
        self.0.split_off_first().copied().ok_or(MALFORMED)
    }

    pub fn unsigned(&mut self) -> Result<u64, Corruption> {
        let (mut number, mut shift) = (0, 0);
        while shift < 64 {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
            shift += 7;
        }
        Err(MALFORMED)
    }

    pub fn signed(&mut self) -> Result<i64, Corruption> {
        self.unsigned()
            .map(|number| (number >> 1) as i64 ^ -((number & 1) as i64))
    }

    /// A count or an index, which must not be above `max`.
    pub fn count(&mut self, max: usize) -> Result<usize, Corruption> {
        usize::try_from(self.unsigned()?)
            .ok()
            .filter(|count| *count <= max)
            .ok_or(MALFORMED)
    }

    pub fn bytes(&mut self) -> Result<&'a [u8], Corruption> {
        let length = self.count(usize::MAX)?;
        self.0.split_off(..length).ok_or(MALFORMED)
    }

    pub fn text(&mut self) -> Result<&'a str, Corruption> {
        str::from_utf8(self.bytes()?).map_err(|_| MALFORMED)
    }
}
