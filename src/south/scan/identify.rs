//! The questions that tell the instruments apart.
//!
//! Whoever is at an address may be any of them, so every Modbus question uses function 3, which all have, stays within
//! one MLC 9000+ instance of 32 words, and keeps clear of the MPS3000's settings 239 to 251. No register is common to
//! all, so some questions meet exception 2. Nothing past the end of the MPT91's table is read until it is ruled out.

use std::fmt;

use super::catalogue::Catalogue;
use super::prober::{Answer, Prober};
use crate::model::{Protocol, Service, Space, Span};
use crate::profile::ascii;
use crate::profile::file::ProtocolName;
use crate::south::protocol::{Reply, Request};

const MODBUS: Protocol = Protocol::Modbus { function_6: false };
const MECT: Protocol = Protocol::Mect { page_code: None };
pub const USUAL_FDL_MASTER: u8 = 126;

/// The MM453 keeps its own address and speed here. An MPS3000 has a temperature level, and a loop module a `pv`.
const KNOCK: Span = holding(121, 1);
/// The 24 channels' states, cut where an instance ends.
const MM453_STATES: [Span; 2] = [holding(25, 7), holding(32, 17)];
/// Speed, address and save lock.
const MPS3000_LINK: Span = holding(215, 3);
/// Rated voltage and frequency.
const MPS3000_MAINS: Span = holding(0, 2);
const MPT91_WORDS: Span = holding(0x100, 0x15);
/// Product, firmware and fieldbus.
const MLC9000_BUS_MODULE: Span = holding(0xF07, 3);
const MLC9000_PRODUCT: Span = holding(0xF07, 1);
const MECT_KNOCK: Span = code(*b"TE");
const MECT_INPUT_TYPE: Span = code(*b"IN");

const fn holding(start: u16, count: u16) -> Span {
    Span::new(Space::Holding, start, count)
}

const fn code(code: [u8; 2]) -> Span {
    Span::new(Space::Code { code, page: None }, 0, 1)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Identity {
    Mps3000,
    /// Whether each place, up to the last in use, holds a card.
    Mm453 {
        cards: Vec<bool>,
    },
    Mpt91,
    Mpt91Modbus,
    /// The name that it gives itself.
    Mrs01 {
        name: String,
    },
    /// The module in each slot, up to the last in use; empty for none.
    Mlc9000 {
        modules: Vec<String>,
    },
    OtherModbus,
    OtherMect,
    OtherFdl {
        name: String,
    },
    /// Something answers, but not intelligibly.
    Garbled,
}

impl Identity {
    pub const fn profile(&self) -> Option<&'static str> {
        Some(match self {
            Self::Mps3000 => "mps3000",
            Self::Mm453 { .. } => "mm453",
            Self::Mpt91 => "mpt91",
            Self::Mpt91Modbus => "mpt91-modbus",
            Self::Mrs01 { .. } => "mrs01",
            Self::Mlc9000 { .. } => "mlc9000",
            Self::OtherModbus | Self::OtherMect | Self::OtherFdl { .. } | Self::Garbled => return None,
        })
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mps3000 => f.write_str("Solcon MPS3000"),
            Self::Mm453 { .. } => f.write_str("Tecsystem MM453"),
            Self::Mpt91 | Self::Mpt91Modbus => f.write_str("Mect MPT91"),
            Self::Mrs01 { name } => write!(f, "APOELMOS {name}"),
            Self::Mlc9000 { .. } => f.write_str("West MLC 9000+"),
            Self::OtherFdl { name } if !name.is_empty() => write!(f, "an unknown device that calls itself {name}"),
            Self::OtherModbus | Self::OtherMect | Self::OtherFdl { .. } => f.write_str("an unknown device"),
            Self::Garbled => f.write_str("a damaged reply"),
        }
    }
}

fn read(protocol: Protocol, address: u8, span: Span) -> Request {
    Request { protocol, address, span, write: None }
}

/// The first question to an address.
pub fn knock(protocol: ProtocolName, address: u8) -> Request {
    match protocol {
        ProtocolName::Modbus => read(MODBUS, address, KNOCK),
        ProtocolName::Mect => read(MECT, address, MECT_KNOCK),
        ProtocolName::Fdl => {
            let master = USUAL_FDL_MASTER - u8::from(address == USUAL_FDL_MASTER);
            read(Protocol::Apoelmos { master }, address, Span::new(Space::Service(Service::Identify), 0, 0))
        }
    }
}

/// Every request that a scan can send to an address.
#[cfg(test)]
pub fn every_question(protocol: ProtocolName, address: u8) -> Vec<Request> {
    let [low, high] = MM453_STATES;
    let further: &[Span] = match protocol {
        ProtocolName::Modbus => {
            &[low, high, MPS3000_LINK, MPS3000_MAINS, MPT91_WORDS, MLC9000_BUS_MODULE, MLC9000_PRODUCT]
        }
        ProtocolName::Mect => &[MECT_INPUT_TYPE],
        ProtocolName::Fdl => &[],
    };
    let first = knock(protocol, address);
    further.iter().map(|span| Request { span: *span, ..first.clone() }).chain([first.clone()]).collect()
}

/// Who gave `reply` to the [`knock`].
pub async fn identify(
    prober: &mut Prober,
    catalogue: &Catalogue,
    protocol: ProtocolName,
    address: u8,
    reply: Reply,
) -> Result<Identity, String> {
    match protocol {
        ProtocolName::Modbus => modbus_device(prober, catalogue, address, words(Answer::Reply(reply))).await,
        // A Mect reply names no address, so only a second one, to another code, shows that it was this device's.
        ProtocolName::Mect => Ok(match prober.ask_again(&read(MECT, address, MECT_INPUT_TYPE)).await? {
            Answer::Reply(Reply::Data(input)) if matches!(ascii::read_hex(&input), Ok(0..=7)) => Identity::Mpt91,
            Answer::Reply(_) => Identity::OtherMect,
            Answer::Silence | Answer::Garbled => Identity::Garbled,
        }),
        ProtocolName::Fdl => {
            let Reply::Data(text) = reply else { return Ok(Identity::OtherFdl { name: String::new() }) };
            let printable = text.iter().map(|byte| if byte.is_ascii_graphic() { char::from(*byte) } else { ' ' });
            let name = printable.collect::<String>().trim().to_owned();
            let is_mrs01 = name.replace([' ', '-'], "").to_uppercase().starts_with("MRS01");
            Ok(if is_mrs01 { Identity::Mrs01 { name } } else { Identity::OtherFdl { name } })
        }
    }
}

/// Empty unless the answer holds data.
fn words(answer: Answer) -> Vec<u16> {
    let Answer::Reply(Reply::Data(data)) = answer else { return Vec::new() };
    data.as_chunks().0.iter().map(|word| u16::from_be_bytes(*word)).collect()
}

async fn modbus_device(
    prober: &mut Prober,
    catalogue: &Catalogue,
    address: u8,
    knocked: Vec<u16>,
) -> Result<Identity, String> {
    let mut ask = async |offset: u8, span| prober.ask_again(&read(MODBUS, address + offset, span)).await;
    if let [word] = knocked[..] {
        if matches!(word.to_be_bytes(), [own, 0..=3] if own == address) {
            let states = [words(ask(0, MM453_STATES[0]).await?), words(ask(0, MM453_STATES[1]).await?)].concat();
            if let Some(cards) = mm453_cards(&states) {
                return Ok(Identity::Mm453 { cards });
            }
        }
        // The address is not compared: a new one counts only once the relay has been switched off and on.
        if matches!(words(ask(0, MPS3000_LINK).await?)[..], [12 | 24 | 48 | 96 | 192, 1..=248, 0 | 1])
            && matches!(words(ask(0, MPS3000_MAINS).await?)[..], [100..=22000, 50 | 60 | 0xA5])
        {
            return Ok(Identity::Mps3000);
        }
    }
    let table = ask(0, MPT91_WORDS).await?;
    let is_answered = matches!(table, Answer::Reply(_));
    let table = words(table);
    if is_mpt91(&table) {
        return Ok(Identity::Mpt91Modbus);
    }
    let is_no_mpt91 = is_answered && table.iter().all(|word| *word == 0);
    let slots = catalogue.rack_slots();
    // A BM220 or a BM250, loaded with Modbus RTU or Modbus TCP.
    if is_no_mpt91
        && address.checked_add(slots).is_some()
        && matches!(words(ask(0, MLC9000_BUS_MODULE).await?)[..], [1 | 4, _, 1 | 6])
    {
        let mut modules = Vec::new();
        for slot in 1..=slots {
            let product = words(ask(slot, MLC9000_PRODUCT).await?);
            modules.push(product.first().and_then(|product| catalogue.loop_module(*product)).unwrap_or_default());
        }
        while modules.pop_if(|module| module.is_empty()).is_some() {}
        return Ok(Identity::Mlc9000 { modules });
    }
    Ok(Identity::OtherModbus)
}

/// The four channels of a card are present together or not at all.
fn mm453_cards(states: &[u16]) -> Option<Vec<bool>> {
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

/// It has no word that names it, so its settings must all be possible ones.
fn is_mpt91(words: &[u16]) -> bool {
    let &[_, setpoint, _, _, _, _, _, _, _, lowest, highest, _, _, integral, derivative, _, cycle, _, _, _, program] =
        words
    else {
        return false;
    };
    let [setpoint, lowest, highest] = [setpoint, lowest, highest].map(u16::cast_signed);
    let has_limits = lowest < highest && (lowest..=highest).contains(&setpoint);
    has_limits && integral <= 6000 && derivative <= 600 && cycle <= 200 && program <= 5
}
