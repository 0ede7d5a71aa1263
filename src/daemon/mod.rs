//! Wiring: starts the parts, reloads them and stops them.
//!
//! The lines have a thread of their own, so nothing north of them can delay a poll. All the rest shares this one.

pub mod layout;
mod logging;
mod open_files;
mod systemd;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::open_files::OpenFiles;
use crate::cli::Failure;
use crate::config::{self, Config};
use crate::live::Plant;
use crate::model::SystemClock;
use crate::north::mqtt::MqttHealth;
use crate::north::{http, mqtt};
use crate::south::instruments::DRIVERS;
use crate::south::link::SystemConnector;
use crate::south::polled::Buses;
use crate::store::Store;
use crate::writes::Writes;

/// How long the lines, and then the clients, each get to finish when the daemon stops.
const GOODBYE: Duration = Duration::from_secs(3);

/// What the north side works with.
#[derive(Clone)]
pub struct Gateway {
    /// Follows reloads. Keys that need a restart keep the values that they started with.
    pub config: watch::Receiver<Arc<Config>>,
    pub plant: Arc<Plant>,
    pub store: Arc<Store>,
    pub writes: Writes,
    pub lines: Buses,
    /// Turns true when the daemon stops: a part then says goodbye and returns.
    pub stopping: watch::Receiver<bool>,
}

/// Runs the gateway until SIGTERM or Ctrl-C. `ready` is told where HTTP is served.
pub fn run(config_path: &Path, ready: impl FnOnce(SocketAddr)) -> Result<(), Failure> {
    let north = runtime()?;
    // First of all, since a SIGHUP with no handler would end the process.
    let signals = north.block_on(async { Signals::new() })?;
    let config = config::load(config_path, DRIVERS).map_err(|mistakes| Failure::mistakes(&mistakes))?;
    let _log = logging::start();

    let south = runtime()?;
    let lines = south.handle().clone();
    let (keep_running, stop) = oneshot::channel::<()>();
    std::thread::Builder::new().name("lines".to_owned()).spawn(move || {
        let _ = south.block_on(stop);
        south.shutdown_background();
    })?;
    let outcome = north.block_on(serve(config_path, config, lines, signals, ready));
    drop(keep_running);
    north.shutdown_timeout(GOODBYE);
    outcome
}

fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().max_blocking_threads(8).build()
}

async fn serve(
    config_path: &Path,
    config: Config,
    south: Handle,
    mut signals: Signals,
    ready: impl FnOnce(SocketAddr),
) -> Result<(), Failure> {
    let config = Arc::new(config);
    let open_files = OpenFiles::share(config.buses.len()).map_err(Failure)?;
    let store = Store::open(&config.gateway.data_dir, config.history).await?;
    let listener = listen(config.http.listen)?;
    let address = listener.local_addr()?;
    let plant = Arc::new(Plant::default());
    plant.listen(store.clone());
    let clock = Arc::new(SystemClock::new());
    let (lines, progress) = Buses::new(south, plant.clone(), Arc::new(SystemConnector::default()), clock.clone());
    layout::apply(&config, &plant, &*store, &lines).await;
    let writes = Writes::start(plant.clone(), store.clone(), lines.clone(), clock, progress).await?;

    let (configs, stop) = (watch::Sender::new(config.clone()), watch::Sender::new(false));
    let gateway = Gateway { config: configs.subscribe(), plant, store, writes, lines, stopping: stop.subscribe() };
    let mut clients = JoinSet::new();
    let outcome = async {
        start_clients(&gateway, &config, listener, open_files, &mut clients).map_err(Failure)?;
        let scheme = if config.http.tls.is_some() { "https" } else { "http" };
        let (version, devices) = (env!("CARGO_PKG_VERSION"), config.devices.len());
        tracing::info!(devices, "tagwire {version} is listening on {scheme}://{address}");
        systemd::ready();
        tokio::spawn(systemd::feed_watchdog(gateway.lines.clone()));
        ready(address);
        loop {
            tokio::select! {
                _ = signals.terminate.recv() => return Ok(()),
                _ = signals.interrupt.recv() => return Ok(()),
                _ = signals.hangup.recv() => reload(config_path, &gateway, &configs, open_files).await,
                () = gateway.writes.ended() => {
                    return Err(Failure::new("the write queue has stopped through an internal error; restart the gateway"));
                }
                _ = clients.join_next() => return Err(Failure::new("the HTTP server or the MQTT client has ended")),
            }
        }
    };
    let outcome = outcome.await;

    systemd::stopping();
    let _ = timeout(GOODBYE, gateway.lines.close(|_| true)).await;
    gateway.writes.close().await;
    stop.send_replace(true);
    let _ = timeout(GOODBYE, clients.join_all()).await;
    gateway.store.close().await;
    tracing::info!("stopped");
    outcome
}

fn listen(address: SocketAddr) -> Result<TcpListener, Failure> {
    let listener = TcpListener::bind(address).map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => {
            format!("{address} is in use, perhaps by another tagwire; stop that, or change http.listen")
        }
        _ => format!("cannot listen on {address}: {error}; check http.listen"),
    });
    let listener = listener.map_err(Failure)?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

fn start_clients(
    gateway: &Gateway,
    config: &Config,
    listener: TcpListener,
    open_files: OpenFiles,
    clients: &mut JoinSet<()>,
) -> Result<(), String> {
    let health = config.mqtt.as_ref().map(|_| Arc::new(MqttHealth::default()));
    if let Some((mqtt, health)) = config.mqtt.clone().zip(health.clone()) {
        clients.spawn(mqtt::start(gateway.clone(), mqtt, health)?);
    }
    clients.spawn(http::start(gateway.clone(), listener, open_files.http_connections, health)?);
    Ok(())
}

async fn reload(path: &Path, gateway: &Gateway, configs: &watch::Sender<Arc<Config>>, open_files: OpenFiles) {
    systemd::reloading();
    let path = path.to_owned();
    let running = configs.borrow().clone();
    let loaded =
        tokio::task::spawn_blocking(move || config::load(&path, DRIVERS)).await.unwrap_or_else(|_| Err(Vec::new()));
    let loaded = loaded.map_err(|mistakes| mistakes.iter().map(ToString::to_string).collect());
    let admit = |config: Config| {
        open_files.check(config.buses.len())?;
        layout::keep_fixed_keys(config, &running)
    };
    match loaded.and_then(|config| admit(config).map_err(|cause| vec![cause])) {
        Ok(config) => {
            let config = Arc::new(config);
            gateway.store.reconfigure(config.history);
            configs.send_replace(config.clone());
            let changed = layout::apply(&config, &gateway.plant, &*gateway.store, &gateway.lines).await;
            gateway.lines.reloaded().await;
            gateway.writes.reloaded().await;
            tracing::info!(devices = config.devices.len(), changed, "the configuration is reloaded");
        }
        Err(mistakes) => {
            mistakes.iter().for_each(|mistake: &String| tracing::error!("{mistake}"));
            tracing::error!("the configuration is not reloaded; nothing has changed");
        }
    }
    systemd::ready();
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
}

impl Signals {
    fn new() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
        })
    }
}
