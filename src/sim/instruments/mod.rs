//! Simulated instruments, and lines to put them on, for the tests, `tagwire demo` and `tagwire simulate`.
//!
//! They are written from the manuals and share nothing with the gateway's profiles or protocol code, so that an
//! error on one side shows on the other. The module is also compiled into the integration tests: it uses no
//! `crate::` path, and its own tests are in `tests/it/simulators`.
//!
//! # Over a real port
//!
//! ```ignore
//! let relay = shared(Mps3000::new(5));
//! let line = Line::pty(Bus::new().serial(9600, "8E1").with(&relay))?; // or serial_server, modbus_tcp
//! // Point the gateway at line.path(), or at line.address() for the other two.
//! relay.lock().actuals[1] = 400;                     // any register can be set and inspected
//! relay.lock().common.alive = false;                 // it stops answering
//! line.set_fault(|exchange| exchange.reply = None);  // or delay or damage the reply
//! line.unplug();
//! relay.lock().common.assert_no_violations();
//! ```
//!
//! # In simulated time
//!
//! An [`Instrument`] does no I/O and reads no clock. Times are `Duration`s from any start that the caller likes
//! (a [`Line`] uses [`now`]), and the rules on timing are applied to the nanosecond.
//!
//! ```ignore
//! let mut bus = Bus::new().with(&relay);
//! let reply = bus.answer(&request, Arrival::at(first_byte)); // None is silence
//! bus.reply_sent(last_byte);
//! ```
//!
//! # What every instrument keeps
//!
//! Its field `common` ([`Common`]) has the switches `alive` and `plant`, and three bounded logs: `violations` (the
//! rules broken against it), `writes` and `requests`. With `plant` off, as it is at first, values stay where a test
//! puts them. With it on, they move as a plant's do. Where a manual gives two ranges for a value, the wider counts.
//!
//! | Instrument | Made by | Its values |
//! |---|---|---|
//! | [`PlainModbus`] | `new(1)`, `filled(1, 100)` | `holding`, `input`, `coils`, `discrete` |
//! | [`Mps3000`] | `new(5)` | `actuals[n]`, `settings[n]`, `trip(15)` |
//! | [`Mm453`] | `new(3)`, `with_cards` | `registers[address]`, `set_temperature`, `set_fault` |
//! | [`Mpt91`] | `mect(1)`, `modbus(1)` | `get("SP")`, `set("TE", 23.0)`, `programs`, `probe_fault` |
//! | [`Mrs01`] | `new(2, Variant::Basic)` | `get(chart, offset)`, `set`, `set_pv`, `charts` |
//! | [`Mlc9000`] | `new(96, &["Z4610", ""])` | `word(mlc9000::pv(slot, 1))`, `set_word`, `bit`, `set_bit`, `read_assembly` |

mod bus;
mod common;
mod framing;
mod instrument;
mod line;
pub mod mlc9000;
pub mod mm453;
pub mod modbus;
pub mod mps3000;
pub mod mpt91;
pub mod mrs01;
pub mod plain;
pub mod plant;

#[allow(unused_imports, reason = "the binary and the tests each use a part")]
pub use self::{
    bus::{Bus, Shared, shared},
    common::{Arrival, Common, Log, Request, Rule, Target, Violation, Write},
    instrument::Instrument,
    line::{Exchange, Line, now},
    mlc9000::Mlc9000,
    mm453::Mm453,
    mps3000::Mps3000,
    mpt91::Mpt91,
    mrs01::Mrs01,
    plain::PlainModbus,
};
