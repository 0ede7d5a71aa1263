//! `tagwire simulate`: one simulated instrument, for trying the gateway or any other master.

use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::ValueEnum;
use tokio::signal::unix::{SignalKind, signal};

use super::Failure;
use crate::sim::mrs01::Variant;
use crate::sim::{Bus, Instrument, Line, Mlc9000, Mm453, Mps3000, Mpt91, Mrs01, PlainModbus, Shared, shared};

const BAUD: u32 = 9600;

#[derive(clap::Args)]
pub struct Args {
    /// The instrument to simulate
    instrument: Model,
    /// Serve a serial port, a pty, at this path [default: in a temporary folder]
    #[arg(long, value_name = "PATH", group = "line")]
    link: Option<PathBuf>,
    /// Serve Modbus TCP on this loopback port; 0 picks a free one
    #[arg(long, value_name = "PORT", group = "line")]
    tcp: Option<u16>,
    /// Act as a transparent serial server on this loopback port; 0 picks a free one
    #[arg(long, value_name = "PORT", group = "line")]
    serial_server: Option<u16>,
    /// The instrument's address [default: 1, or 96 for the mlc9000]
    #[arg(long, value_name = "N")]
    address: Option<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Model {
    /// Solcon MPS3000 motor protection relay
    Mps3000,
    /// Tecsystem MM453 temperature monitor, with six Pt100 cards
    Mm453,
    /// Mect MPT91 temperature controller, in Mect's ASCII protocol
    Mpt91,
    /// Mect MPT91 temperature controller, in Modbus
    Mpt91Modbus,
    /// APOELMOS MRS 01-3xxx controller
    Mrs01,
    /// West MLC 9000+ rack, with a Z4610 and a Z1301
    Mlc9000,
    /// A plain Modbus device, with addresses 0 to 99 in all four tables
    Modbus,
}

impl Model {
    fn name(self) -> String {
        self.to_possible_value()
            .map(|value| value.get_name().to_owned())
            .unwrap_or_default()
    }

    fn addresses(self) -> RangeInclusive<u8> {
        match self {
            Self::Mpt91 => 1..=99,
            // 126 is the gateway's own.
            Self::Mrs01 => 0..=125,
            _ => 1..=247,
        }
    }

    fn format(self) -> &'static str {
        if matches!(self, Self::Mps3000 | Self::Mrs01) {
            "8E1"
        } else {
            "8N1"
        }
    }

    fn build(self, address: u8) -> Shared<dyn Instrument> {
        match self {
            Self::Mps3000 => shared(Mps3000::new(address)),
            Self::Mm453 => shared(Mm453::new(address)),
            Self::Mpt91 => shared(Mpt91::mect(address)),
            Self::Mpt91Modbus => shared(Mpt91::modbus(address)),
            Self::Mrs01 => shared(Mrs01::new(address, Variant::Clock)),
            Self::Mlc9000 => shared(rack(address)),
            Self::Modbus => shared(PlainModbus::filled(address, 100)),
        }
    }

    /// The lines of a device's table that say what it is.
    fn device_keys(self) -> String {
        let options = match self {
            Self::Modbus => return REGISTER_MAP.to_owned(),
            Self::Mrs01 => "options.variant = \"3xxx\"\n",
            Self::Mlc9000 => RACK_OPTIONS,
            _ => "",
        };
        format!("profile = \"{}\"\n{options}", self.name())
    }
}

const REGISTER_MAP: &str = r#"profile = "simulated.csv"
# Save these lines, uncommented, as simulated.csv beside the configuration:
# name,table,address,type,access
# level,input,0,u16,r
# limit,holding,0,u16,rw
"#;

/// Describes what `rack` builds.
const RACK_OPTIONS: &str = r#"options.modules = ["Z4610", "Z1301"]
options.read_assembly = [
  "m1.loop1.pv", "m1.loop2.pv", "m1.loop3.pv", "m1.loop4.pv", "m2.loop1.pv",
  ["m1.loop1.sensor_break", "m1.loop1.over_range", "m1.loop1.under_range",
   "m1.loop2.sensor_break", "m1.loop2.over_range", "m1.loop2.under_range",
   "m1.loop3.sensor_break", "m1.loop3.over_range", "m1.loop3.under_range",
   "m1.loop4.sensor_break", "m1.loop4.over_range", "m1.loop4.under_range",
   "m2.loop1.sensor_break", "m2.loop1.over_range", "m2.loop1.under_range"],
]
"#;

fn rack(address: u8) -> Mlc9000 {
    let mut rack = Mlc9000::new(address, &["Z4610", "Z1301"]);
    rack.watch(&[(1, 1), (1, 2), (1, 3), (1, 4), (2, 1)]);
    rack
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    let (model, name) = (args.instrument, args.instrument.name());
    let address = args.address.unwrap_or(if model == Model::Mlc9000 { 96 } else { 1 });
    if !model.addresses().contains(&address) {
        let (first, last) = model.addresses().into_inner();
        return Err(Failure::new(format!(
            "--address for {name} must be from {first} to {last}, not {address}"
        )));
    }
    if args.tcp.is_some() && matches!(model, Model::Mpt91 | Model::Mrs01) {
        return Err(Failure::new(format!(
            "{name} does not speak Modbus; use --serial-server instead of --tcp"
        )));
    }
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(serve(&args, address))?;
    Ok(ExitCode::SUCCESS)
}

async fn serve(args: &Args, address: u8) -> Result<(), Failure> {
    // Handle the signals before the link is made, so that none of them can leave it behind.
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hang_up = signal(SignalKind::hangup())?;

    let model = args.instrument;
    let instrument = model.build(address);
    instrument.lock().common_mut().plant = true;
    let (_line, bus_keys) = open_line(args, Bus::new().with_any(instrument.clone()))?;
    let (name, device_keys) = (model.name(), model.device_keys());
    writeln!(io::stdout(), "[bus.simulated]\n{bus_keys}\n")?;
    writeln!(
        io::stdout(),
        "[device.{name}]\nbus = \"simulated\"\naddress = {address}\n{device_keys}"
    )?;
    writeln!(
        io::stderr(),
        "Paste the lines above into a configuration. Broken rules show here. Ctrl-C stops."
    )?;

    let mut ticks = tokio::time::interval(Duration::from_millis(100));
    let (mut broken, mut is_stopping) = (0, false);
    while !is_stopping {
        is_stopping = tokio::select! {
            _ = ticks.tick() => false,
            _ = interrupt.recv() => true,
            _ = terminate.recv() => true,
            _ = hang_up.recv() => true,
        };
        let violations = std::mem::take(&mut instrument.lock().common_mut().violations);
        broken += violations.count();
        for violation in violations.iter() {
            writeln!(io::stderr(), "rule broken {violation}")?;
        }
    }
    let requests = instrument.lock().common().requests.count();
    Ok(writeln!(io::stderr(), "Requests: {requests}. Rules broken: {broken}.")?)
}

/// The line, and the keys of a bus's table that reach it.
fn open_line(args: &Args, bus: Bus) -> Result<(Line, String), Failure> {
    let port_failure =
        |port| move |error| Failure::new(format!("cannot listen on port {port}: {error}; choose another"));
    if let Some(port) = args.tcp {
        let line = Line::modbus_tcp_on(bus, port).map_err(port_failure(port))?;
        let keys = format!("tcp = \"{}\"", line.address());
        return Ok((line, keys));
    }
    let format = args.instrument.format();
    let (bus, speed) = (
        bus.serial(BAUD, format),
        format!("baud = {BAUD}\nformat = \"{format}\""),
    );
    if let Some(port) = args.serial_server {
        let line = Line::serial_server_on(bus, port).map_err(port_failure(port))?;
        let keys = format!("serial_server = \"{}\"\n{speed}", line.address());
        return Ok((line, keys));
    }
    let line = match &args.link {
        None => Line::pty(bus).map_err(|error| Failure::new(format!("cannot make a pty: {error}")))?,
        Some(link) => Line::pty_at(bus, &std::path::absolute(link)?).map_err(|error| {
            let fix = if error.kind() == io::ErrorKind::AlreadyExists {
                "remove it, or choose"
            } else {
                "choose"
            };
            Failure::new(format!(
                "cannot make the link {}: {error}; {fix} another path",
                link.display()
            ))
        })?,
    };
    let keys = format!(
        "serial = {}\n{speed}",
        toml::Value::from(line.path().to_string_lossy().as_ref())
    );
    Ok((line, keys))
}
