//! From the addresses in a profile to spans, and an instrument's rules for what one read may cover.

use super::coding::{BitField, ByteOrder, Coding, WireType};
use super::file::{AddressSpec, ProfileFile, ProtocolName, RangeSpec, ServiceName, Table};
use crate::model::{Service, Space, Span};

/// This many bytes of a byte table fit into one frame.
const MAX_TABLE_BYTES: u16 = 246;

/// What one read may cover.
#[derive(Debug)]
pub struct ReadRules {
    pub max_words: u16,
    pub max_bits: u16,
    pub boundary: Option<u16>,
    /// How many unlisted addresses in a row a read may include.
    pub max_gap: u16,
    /// Each of these may be read whole, even where it has no tags. No read crosses the edge of one.
    pub readable: Vec<Span>,
    pub forbidden: Vec<Span>,
    /// A device that lacks one address of such a range lacks them all.
    pub all_or_none: Vec<Span>,
}

impl ReadRules {
    pub(super) fn new(file: &ProfileFile) -> Result<Self, String> {
        let registers = &file.registers;
        if !(1..=125).contains(&registers.max_words) || !(1..=2000).contains(&registers.max_bits) {
            return Err("max_words must lie within 1 to 125, and max_bits within 1 to 2000".to_owned());
        }
        let range = |range: &RangeSpec| {
            let space = range.chart.map_or_else(|| table_space(range.table), Space::ByteTable);
            let count = range
                .to
                .checked_sub(range.from)
                .and_then(|count| u16::try_from(count).ok()?.checked_add(1));
            let count = count
                .ok_or_else(|| format!("the range from {} to {} is backwards or too long", range.from, range.to))?;
            numbered(space, range.from, count, registers.first)
        };
        Ok(Self {
            max_words: registers.max_words,
            max_bits: registers.max_bits,
            boundary: registers.boundary.filter(|boundary| *boundary > 0),
            max_gap: registers.max_gap,
            readable: registers.readable.iter().map(range).collect::<Result<_, _>>()?,
            forbidden: registers.forbidden.iter().map(range).collect::<Result<_, _>>()?,
            all_or_none: registers.all_or_none.iter().map(range).collect::<Result<_, _>>()?,
        })
    }

    /// The maximum number of addresses in one request.
    pub fn longest(&self, space: Space) -> u16 {
        match space {
            Space::Input | Space::Holding => self.max_words,
            Space::Coil | Space::Discrete => self.max_bits,
            Space::ByteTable(_) | Space::Service(_) => MAX_TABLE_BYTES,
            Space::Status | Space::Code { .. } => 1,
        }
    }

    /// Whether one request may cover `span`, given that the instrument has every address in it.
    pub fn allow(&self, span: Span) -> bool {
        let last = span.end().saturating_sub(1);
        span.count <= self.longest(span.space)
            && self
                .boundary
                .is_none_or(|boundary| u32::from(span.start / boundary) == last / u32::from(boundary))
            && !self.forbidden.iter().any(|range| range.overlaps(span))
    }
}

/// An address as written, with what the tag's repeats and keys add.
pub struct SpanBuilder<'a> {
    pub spec: &'a AddressSpec,
    /// How far its repeats move it, given how many addresses it takes.
    pub shift: &'a dyn Fn(u16) -> Result<u32, String>,
    pub module: u8,
    pub page: Option<u8>,
    pub order: ByteOrder,
    pub bits: Option<[u8; 2]>,
}

impl SpanBuilder<'_> {
    pub fn resolve(&self, file: &ProfileFile, rules: &ReadRules) -> Result<(Span, Coding), String> {
        let space = self.space(file.profile.protocol)?;
        let wire_type = self.wire_type(space)?;
        let coding = Coding {
            wire_type,
            order: self.order,
            field: self.field(space, wire_type)?,
            invert: false,
        };
        let span = self.span(space, coding, file.registers.first)?;
        if !rules.allow(span) {
            return Err(format!(
                "{span} is forbidden, too long for one read, or crosses a boundary"
            ));
        }
        Ok((
            Span {
                module: self.module,
                ..span
            },
            coding,
        ))
    }

    fn wire_type(&self, space: Space) -> Result<WireType, String> {
        let wire_type = self.spec.wire_type.unwrap_or(match space {
            Space::Code { .. } => WireType::Decimal,
            Space::ByteTable(_) | Space::Status => WireType::U8,
            Space::Service(_) => WireType::F32,
            Space::Input | Space::Holding | Space::Coil | Space::Discrete => WireType::U16,
        });
        let suits = match space {
            Space::Code { .. } => wire_type.is_text(),
            Space::Status => wire_type == WireType::U8,
            Space::Coil | Space::Discrete => wire_type == WireType::U16,
            Space::Input | Space::Holding | Space::ByteTable(_) | Space::Service(_) => {
                !wire_type.is_text() && wire_type.bytes().is_multiple_of(space.width())
            }
        };
        if suits {
            Ok(wire_type)
        } else {
            Err(format!("the type {wire_type:?} does not suit this address").to_lowercase())
        }
    }

    fn field(&self, space: Space, wire_type: WireType) -> Result<Option<BitField>, String> {
        let Some([lowest, highest]) = self.bits.or(space.is_bits().then_some([0, 0])) else {
            return Ok(None);
        };
        if wire_type.is_float() || matches!(wire_type, WireType::Decimal | WireType::Hhmm) {
            return Err("only a whole binary number has bits".to_owned());
        }
        if lowest > highest || usize::from(highest) >= 8 * wire_type.bytes() || lowest != 0 && space.is_bits() {
            return Err(format!("this address has no bits {lowest} to {highest}"));
        }
        Ok(Some(BitField {
            lowest,
            bits: highest - lowest + 1,
        }))
    }

    /// `first` is the number that the profile gives to address 0.
    fn span(&self, space: Space, coding: Coding, first: u16) -> Result<Span, String> {
        let bytes = coding.wire_type.bytes();
        let count = match space {
            Space::Code { .. } | Space::Status => return Ok(Span::new(space, 0, 1)),
            // The sample follows a byte that says whether it is new.
            Space::Service(Service::Sample) => return Ok(Span::new(space, 1, bytes as u16)),
            Space::Service(Service::Identify | Service::Version | Service::State | Service::Save) => {
                return Ok(Span::new(space, 0, 0));
            }
            Space::Coil | Space::Discrete => coding.field.map_or(1, |field| field.bits.into()),
            Space::Input | Space::Holding | Space::ByteTable(_) => (bytes / space.width()) as u16,
        };
        let address = self.spec.address.ok_or("it needs an address")?;
        numbered(space, address.saturating_add((self.shift)(count)?), count, first)
    }

    fn space(&self, protocol: ProtocolName) -> Result<Space, String> {
        let AddressSpec {
            table,
            chart,
            service,
            code,
            ..
        } = self.spec;
        match (protocol, table, chart, service, code) {
            (ProtocolName::Modbus, table, None, None, None) => Ok(table_space(*table)),
            (ProtocolName::Fdl, None, Some(chart), None, None) => Ok(Space::ByteTable(*chart)),
            (ProtocolName::Fdl, None, None, Some(ServiceName::Sample), None) => Ok(Space::Service(Service::Sample)),
            (ProtocolName::Fdl, None, None, Some(ServiceName::Save), None) => Ok(Space::Service(Service::Save)),
            (ProtocolName::Mect, None, None, None, Some(code)) => Ok(Space::Code {
                code: mect_code(code)?,
                page: self.page,
            }),
            (ProtocolName::Modbus, ..) => Err("a Modbus tag has a table and an address".to_owned()),
            (ProtocolName::Fdl, ..) => Err("an FDL tag has a chart and an address, or a service".to_owned()),
            (ProtocolName::Mect, ..) => Err("a Mect tag has a code".to_owned()),
        }
    }
}

pub fn mect_code(code: &str) -> Result<[u8; 2], String> {
    let letters = <[u8; 2]>::try_from(code.as_bytes())
        .ok()
        .filter(|letters| letters.iter().all(u8::is_ascii_alphanumeric));
    letters.ok_or_else(|| format!("the code {code:?} is not two letters or digits"))
}

fn table_space(table: Option<Table>) -> Space {
    match table.unwrap_or_default() {
        Table::Holding => Space::Holding,
        Table::Input => Space::Input,
        Table::Coil => Space::Coil,
        Table::Discrete => Space::Discrete,
        Table::Status => Space::Status,
    }
}

/// `count` addresses from the one that the file calls `number`.
fn numbered(space: Space, number: u32, count: u16, first: u16) -> Result<Span, String> {
    let start = number
        .checked_sub(first.into())
        .and_then(|start| u16::try_from(start).ok());
    let span = start
        .map(|start| Span::new(space, start, count))
        .filter(|span| span.end() <= 1 << 16);
    span.ok_or_else(|| {
        format!(
            "address {number} lies outside {first} to {}",
            (1 << 16) + u32::from(first) - u32::from(count)
        )
    })
}
