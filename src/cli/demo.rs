//! `tagwire demo`: the real daemon against a simulated factory.

use std::net::SocketAddr;
use std::process::ExitCode;

use nix::sys::signal::{SigSet, Signal};

use super::{Failure, output};
use crate::cli::demo_plant::{self, Broker, Demo};
use crate::daemon;

#[derive(clap::Args)]
pub struct Args {
    /// Serve HTTP at this loopback address; port 0 picks a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8470", value_parser = loopback)]
    listen: SocketAddr,
    /// The embedded broker's loopback port; 0 picks a free one [default: 1883 if it is free]
    #[arg(long, value_name = "PORT", conflicts_with = "mqtt")]
    broker_port: Option<u16>,
    /// Publish to this broker, such as mqtt://127.0.0.1:1883, instead of the embedded one
    #[arg(long, value_name = "URL")]
    mqtt: Option<String>,
}

fn loopback(text: &str) -> Result<SocketAddr, &'static str> {
    let address: SocketAddr = text
        .parse()
        .map_err(|_| "expected an address and a port, such as 127.0.0.1:8470")?;
    if address.ip().is_loopback() {
        Ok(address)
    } else {
        Err("the demo has no tokens, so it listens only on loopback; reach it from elsewhere with `ssh -L`")
    }
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    // Block the signals until the daemon handles them, so that an early Ctrl-C cannot leave the folder behind.
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    signals.thread_block()?;

    let broker = if args.mqtt.is_none() {
        Broker::start(args.broker_port)?
    } else {
        None
    };
    let mqtt = args
        .mqtt
        .or(broker.as_ref().map(|broker| format!("mqtt://{}", broker.address())));
    let demo = Demo::start(args.listen, mqtt.as_deref())
        .map_err(|error| Failure::new(format!("cannot set up the simulated instruments: {error}")))?;
    daemon::run(&demo.config_path(), |http| {
        let _ = signals.thread_unblock();
        let _ = output::print(&welcome(&demo, http, mqtt.as_deref()));
    })?;
    // An error is ignored, because the terminal may have been closed.
    let _ = output::print(&demo.summary());
    Ok(ExitCode::SUCCESS)
}

fn welcome(demo: &Demo, http: SocketAddr, mqtt: Option<&str>) -> String {
    let (config, api) = (demo.config_path(), format!("{http}/api/v1"));
    let broker = mqtt.unwrap_or("off, as this build has no broker: pass --mqtt URL, or build with --features broker");
    let subscribe = mqtt.map(|url| format!("  mosquitto_sub -v -L '{url}/{}/+/state'\n", demo_plant::TOPIC_PREFIX));
    format!(
        "
tagwire is polling a simulated factory. Ctrl-C stops it and removes its files.

Console:        http://{http}/
MQTT:           {broker}
Configuration:  {config}

Try:
  curl {api}/tags/oven/pv
  curl '{api}/tags/trafo?match=ch*.temperature'
  curl -X PUT -d 180 {api}/tags/oven/setpoint
  curl '{api}/history/oven/pv?from=-5m&step=10s&format=csv'
  curl {api}/alarms
{subscribe}
",
        config = config.display(),
        subscribe = subscribe.unwrap_or_default(),
    )
}
