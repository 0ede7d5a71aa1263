//! The questions that tell the instruments apart.
//!
//! The device at an address may be any of them, so every Modbus question uses function 3, which all have, stays within
//! one MLC 9000+ instance of 32 words, and keeps clear of the MPS3000's settings 239 to 251. No register is common to
//! all, so some questions meet exception 2. Nothing past the end of the MPT91's table is read until it is ruled out.

use std::fmt;

use super::catalogue::Catalogue;
use super::prober::{ProbeResult, Prober};
use crate::model::{Protocol, Service, Space, Span};
use crate::profile::file::ProtocolName;
use crate::south::instruments::mlc9000::identify as mlc9000;
use crate::south::instruments::mm453::identify as mm453;
use crate::south::instruments::mps3000::identify as mps3000;
use crate::south::instruments::mpt91::identify as mpt91;
use crate::south::instruments::mrs01::identify as mrs01;
use crate::south::protocol::{Reply, Request, printable_text};

const MODBUS: Protocol = Protocol::Modbus { function_6: false };
const MECT: Protocol = Protocol::Mect { page_code: None };
pub const USUAL_FDL_MASTER: u8 = 126;

/// It is safe to read on the others too: an MPS3000 has a temperature level here, and a loop module a `pv`.
const FIRST_MODBUS_READ: Span = mm453::LINK_SETTINGS;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Identity {
    Mps3000,
    /// Whether each slot, up to the last in use, holds a card.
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
    Request {
        protocol,
        address,
        span,
        write: None,
    }
}

/// The first question to an address.
pub fn first_request(protocol: ProtocolName, address: u8) -> Request {
    match protocol {
        ProtocolName::Modbus => read(MODBUS, address, FIRST_MODBUS_READ),
        ProtocolName::Mect => read(MECT, address, mpt91::TEMPERATURE),
        ProtocolName::Fdl => {
            let master = USUAL_FDL_MASTER - u8::from(address == USUAL_FDL_MASTER);
            read(
                Protocol::Apoelmos { master },
                address,
                Span::new(Space::Service(Service::Identify), 0, 0),
            )
        }
    }
}

/// Every request that a scan can send to an address.
#[cfg(test)]
pub fn every_question(protocol: ProtocolName, address: u8) -> Vec<Request> {
    let [low, high] = mm453::STATES;
    let further: &[Span] = match protocol {
        ProtocolName::Modbus => &[
            low,
            high,
            mps3000::LINK_SETTINGS,
            mps3000::MAINS,
            mpt91::WORDS,
            mlc9000::BUS_MODULE,
            mlc9000::PRODUCT,
        ],
        ProtocolName::Mect => &[mpt91::INPUT_TYPE],
        ProtocolName::Fdl => &[],
    };
    let first = first_request(protocol, address);
    further
        .iter()
        .map(|span| Request {
            span: *span,
            ..first.clone()
        })
        .chain([first.clone()])
        .collect()
}

/// Who gave `reply` to the [`first_request`].
pub async fn identify(
    prober: &mut Prober,
    catalogue: &Catalogue,
    protocol: ProtocolName,
    address: u8,
    reply: Reply,
) -> Result<Identity, String> {
    match protocol {
        ProtocolName::Modbus => modbus_device(prober, catalogue, address, words(ProbeResult::Reply(reply))).await,
        // A Mect reply names no address, so only a second one, to another code, shows that it was this device's.
        ProtocolName::Mect => Ok(match prober.ask_again(&read(MECT, address, mpt91::INPUT_TYPE)).await? {
            ProbeResult::Reply(Reply::Data(input)) if mpt91::is_its_input_type(&input) => Identity::Mpt91,
            ProbeResult::Reply(_) => Identity::OtherMect,
            ProbeResult::Silence | ProbeResult::Garbled => Identity::Garbled,
        }),
        ProtocolName::Fdl => {
            let Reply::Data(text) = reply else {
                return Ok(Identity::OtherFdl { name: String::new() });
            };
            let name = printable_text(&text);
            Ok(if mrs01::is_its_name(&name) {
                Identity::Mrs01 { name }
            } else {
                Identity::OtherFdl { name }
            })
        }
    }
}

/// Empty unless the answer holds data.
fn words(answer: ProbeResult) -> Vec<u16> {
    let ProbeResult::Reply(Reply::Data(data)) = answer else {
        return Vec::new();
    };
    data.as_chunks()
        .0
        .iter()
        .map(|word| u16::from_be_bytes(*word))
        .collect()
}

async fn modbus_device(
    prober: &mut Prober,
    catalogue: &Catalogue,
    address: u8,
    first_words: Vec<u16>,
) -> Result<Identity, String> {
    let mut ask = async |offset: u8, span| prober.ask_again(&read(MODBUS, address + offset, span)).await;
    if let [word] = first_words[..] {
        if mm453::are_its_link_settings(word, address) {
            let states = [
                words(ask(0, mm453::STATES[0]).await?),
                words(ask(0, mm453::STATES[1]).await?),
            ]
            .concat();
            if let Some(cards) = mm453::cards(&states) {
                return Ok(Identity::Mm453 { cards });
            }
        }
        if mps3000::are_its_link_settings(&words(ask(0, mps3000::LINK_SETTINGS).await?))
            && mps3000::are_its_mains(&words(ask(0, mps3000::MAINS).await?))
        {
            return Ok(Identity::Mps3000);
        }
    }
    let table = ask(0, mpt91::WORDS).await?;
    let is_answered = matches!(table, ProbeResult::Reply(_));
    let table = words(table);
    if mpt91::are_its_words(&table) {
        return Ok(Identity::Mpt91Modbus);
    }
    let is_no_mpt91 = is_answered && table.iter().all(|word| *word == 0);
    let slots = catalogue.rack_slots();
    if is_no_mpt91
        && address.checked_add(slots).is_some()
        && mlc9000::is_its_bus_module(&words(ask(0, mlc9000::BUS_MODULE).await?))
    {
        let mut modules = Vec::new();
        for slot in 1..=slots {
            let product = words(ask(slot, mlc9000::PRODUCT).await?);
            modules.push(
                product
                    .first()
                    .and_then(|product| catalogue.loop_module(*product))
                    .unwrap_or_default(),
            );
        }
        while modules.pop_if(|module| module.is_empty()).is_some() {}
        return Ok(Identity::Mlc9000 { modules });
    }
    Ok(Identity::OtherModbus)
}
