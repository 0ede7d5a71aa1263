//! `tagwire scan`: the instruments on a port or an endpoint, as a configuration.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::ArgGroup;
use tokio::signal::unix::{SignalKind, signal};

use super::Failure;
use super::output::{note, print, print_stderr, progress_bar};
use crate::config::{Endpoint, HostPort, LineSettings};
use crate::model::parse_duration;
use crate::profile::file::ProtocolName;
use crate::south::scan::{BAUDS, FORMATS, PROTOCOLS, Scan, ScanPlan, ScanProgress};

/// The exit code by which shells report a program that Ctrl-C has ended.
const INTERRUPTED: u8 = 130;

#[derive(clap::Args)]
#[command(group(ArgGroup::new("endpoint").required(true)))]
pub struct Args {
    /// A serial port, such as /dev/ttyUSB0
    #[arg(group = "endpoint")]
    port: Option<PathBuf>,
    /// A Modbus TCP device or gateway
    #[arg(long, value_name = "HOST[:PORT]", group = "endpoint", value_parser = |text: &str| host(text, Some(502)))]
    #[arg(conflicts_with_all = ["bauds", "formats", "all_bauds", "rs485"])]
    tcp: Option<String>,
    /// A transparent serial server; --baud and --format then say how it is set
    #[arg(long, value_name = "HOST:PORT", group = "endpoint", value_parser = |text: &str| host(text, None))]
    #[arg(conflicts_with_all = ["all_bauds", "rs485"])]
    serial_server: Option<String>,
    /// The addresses to ask, such as 1-32,96 [default: 0-247, and 255 with --tcp]
    #[arg(long = "address", value_name = "LIST", value_delimiter = ',', value_parser = addresses)]
    addresses: Vec<RangeInclusive<u8>>,
    /// The speeds to try [default: 1200 to 115200, until one is answered]
    #[arg(long = "baud", value_name = "LIST", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u32).range(50..=4_000_000))]
    bauds: Vec<u32>,
    /// Go on to the other speeds after one is answered
    #[arg(long, conflicts_with = "bauds")]
    all_bauds: bool,
    /// The formats to try [default: 8E1,8N1,8O1,8N2]
    #[arg(long = "format", value_name = "LIST", value_delimiter = ',', value_parser = format)]
    formats: Vec<String>,
    /// The protocols to try [default: modbus,fdl,mect]
    #[arg(long = "protocol", value_name = "LIST", value_delimiter = ',', value_parser = protocol)]
    protocols: Vec<ProtocolName>,
    /// How long to wait for an address's first reply [default: 100ms, or 500ms over a network]
    #[arg(long, value_name = "TIME", value_parser = timeout)]
    timeout: Option<Duration>,
    /// Let the kernel switch the transceiver's direction
    #[arg(long)]
    rs485: bool,
}

fn host(text: &str, default_port: Option<u16>) -> Result<String, String> {
    let address = HostPort::parse(text, default_port).filter(|address| address.port != 0);
    let example = || {
        format!(
            "write one host and its port, like 192.0.2.10:{}",
            default_port.unwrap_or(4001)
        )
    };
    address.map(|address| address.to_string()).ok_or_else(example)
}

fn addresses(text: &str) -> Result<RangeInclusive<u8>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = first
        .trim()
        .parse()
        .ok()
        .zip(last.trim().parse().ok())
        .map(|(first, last)| first..=last);
    range
        .filter(|range| !range.is_empty())
        .ok_or_else(|| "write addresses from 0 to 255, like 1-32,96".to_owned())
}

fn format(text: &str) -> Result<String, String> {
    let format = LineSettings::new(BAUDS[0], text.trim()).map(LineSettings::format);
    format.ok_or_else(|| "write 8 data bits, parity N, E or O, and 1 or 2 stop bits, as in 8E1".to_owned())
}

fn protocol(text: &str) -> Result<ProtocolName, String> {
    toml::Value::from(text.trim().to_lowercase())
        .try_into()
        .map_err(|_| "write modbus, fdl or mect".to_owned())
}

fn timeout(text: &str) -> Result<Duration, String> {
    let timeout = parse_duration(text)?;
    let is_usable = (Duration::from_millis(10)..=Duration::from_secs(60)).contains(&timeout);
    is_usable
        .then_some(timeout)
        .ok_or_else(|| "write a time from 10ms to 60s".to_owned())
}

fn or_default<T: Clone>(given: Vec<T>, default: &[T]) -> Vec<T> {
    if given.is_empty() { default.to_vec() } else { given }
}

fn plan(args: Args) -> Result<ScanPlan, Failure> {
    let endpoint = match (args.port, args.tcp, args.serial_server) {
        (_, Some(address), _) => Endpoint::Tcp(address),
        (_, _, Some(address)) => Endpoint::SerialServer(address),
        (port, ..) => Endpoint::Serial(std::path::absolute(port.unwrap_or_default())?),
    };
    let (max_lines, timeout, usual_addresses) = match endpoint {
        Endpoint::Serial(_) => (usize::MAX, 100, &[0..=247][..]),
        Endpoint::SerialServer(_) if args.bauds.len() > 1 || args.formats.len() > 1 => {
            return Err(Failure::new(
                "a scan cannot change a serial server's settings; give one --baud and one --format",
            ));
        }
        Endpoint::SerialServer(_) => (1, 500, &[0..=247][..]),
        Endpoint::Tcp(_) => (0, 500, &[1..=247, 255..=255][..]),
    };
    let every_baud = args.all_bauds || !args.bauds.is_empty();
    let formats = or_default(args.formats, &FORMATS.map(str::to_owned));
    let at_baud = |baud| formats.iter().filter_map(move |format| LineSettings::new(baud, format));
    Ok(ScanPlan {
        endpoint,
        rs485: args.rs485,
        lines: or_default(args.bauds, &BAUDS)
            .into_iter()
            .flat_map(at_baud)
            .take(max_lines)
            .collect(),
        every_baud,
        protocols: or_default(args.protocols, &PROTOCOLS),
        addresses: or_default(args.addresses, usual_addresses)
            .into_iter()
            .flatten()
            .collect(),
        timeout: args.timeout.unwrap_or(Duration::from_millis(timeout)),
    })
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    let mut scan = Scan::new(plan(args)?).map_err(Failure)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let end = runtime.block_on(run_until_stopped(&mut scan));
    scan.remarks().into_iter().for_each(note);
    // Print what was found, even if the scan failed or was stopped.
    let configuration = scan.configuration();
    print(configuration.as_deref().unwrap_or(""))?;
    match (end?, configuration) {
        (ScanEnd::Stopped, _) => {
            note("the scan was stopped before its end");
            Ok(INTERRUPTED.into())
        }
        (ScanEnd::Complete, Some(_)) => Ok(ExitCode::SUCCESS),
        (ScanEnd::Complete, None) => Err(Failure::new(
            "nothing answered; check each device's power, that its port is switched on and that A and B are not \
             swapped, or try a longer --timeout",
        )),
    }
}

enum ScanEnd {
    Complete,
    Stopped,
}

async fn run_until_stopped(scan: &mut Scan) -> Result<ScanEnd, Failure> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let bar = progress_bar("scanning");
    bar.set_length(scan.length() as u64);
    let report = |progress: ScanProgress| match progress {
        ScanProgress::Begun(pass) => bar.suspend(|| print_stderr(&format!("trying {pass}\n"))),
        ScanProgress::Found(finding) => bar.suspend(|| print_stderr(&format!("  {finding}\n"))),
        ScanProgress::Asked(address) => {
            bar.set_message(format!("address {address}"));
            bar.inc(1);
        }
    };
    tokio::select! {
        outcome = scan.run(&report) => outcome.map(|()| ScanEnd::Complete).map_err(Failure),
        _ = interrupt.recv() => Ok(ScanEnd::Stopped),
        _ = terminate.recv() => Ok(ScanEnd::Stopped),
    }
}
