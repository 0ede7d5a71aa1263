//! Wiring: starts the parts, reloads them and stops them.
//!
//! The buses have a thread of their own, so nothing north of them can delay a poll. All the rest shares the main thread.

pub mod layout;
mod logging;
mod open_files;
mod services;
mod signals;
mod systemd;
#[cfg(test)]
mod tests;

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::open_files::OpenFiles;
use self::services::Services;
use self::signals::{Request, Signals};
use crate::config::{self, Config};
use crate::live::{Device, Plant};
use crate::model::SystemClock;
use crate::model::source::ConfigError;
use crate::north::{BusRequests, Gateway, Hub, ProgramLocks, keep_until_restart};
use crate::profile::LogSample;
use crate::south::instruments::DRIVERS;
use crate::south::{Buses, SystemConnector};
use crate::store::{Store, StoreError};
use crate::writes::Writes;

/// How long the buses, and then the services, each get to finish when the daemon stops.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// Why the daemon could not start, or had to stop.
#[derive(Debug, thiserror::Error)]
pub enum DaemonError {
    #[error("{}", .0.iter().map(ConfigError::to_string).collect::<Vec<_>>().join("\n"))]
    Config(Vec<ConfigError>),
    #[error("{0}")]
    Start(String),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("{0} has stopped through an internal error; restart the gateway")]
    PartStopped(&'static str),
}

/// Runs the gateway until SIGTERM or Ctrl-C. `ready` is told where the API is served.
pub fn run(config_path: &Path, ready: impl FnOnce(SocketAddr)) -> Result<(), DaemonError> {
    let north = runtime()?;
    // This comes first, since a SIGHUP with no handler would end the process.
    let mut signals = north.block_on(async { Signals::catch() })?;
    let config = config::load(config_path, DRIVERS).map_err(DaemonError::Config)?;
    let _log = logging::start();

    let south = runtime()?;
    let south_handle = south.handle().clone();
    let (keep_running, stop) = oneshot::channel::<()>();
    std::thread::Builder::new().name("buses".to_owned()).spawn(move || {
        let _ = south.block_on(stop);
        south.shutdown_background();
    })?;
    let outcome = north.block_on(async {
        let daemon = Daemon::open(config_path, config, south_handle).await?;
        daemon.run(ready, async || signals.next().await).await
    });
    drop(keep_running);
    north.shutdown_timeout(STOP_TIMEOUT);
    outcome
}

fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(8)
        .build()
}

struct Daemon {
    config_path: PathBuf,
    config: watch::Sender<Arc<Config>>,
    stopping: watch::Sender<bool>,
    open_files: OpenFiles,
    buses: Buses,
    gateway: Gateway,
    services: Services,
    /// One for each service that is on. A task returns its service's name.
    service_tasks: JoinSet<&'static str>,
}

impl Daemon {
    /// Opens the store, and starts polling and the write queue. The buses run on `south`.
    async fn open(config_path: &Path, config: Config, south: Handle) -> Result<Self, DaemonError> {
        let open_files = OpenFiles::share(config.buses.len()).map_err(DaemonError::Start)?;
        let store = Store::open(&config.gateway.data_dir, config.history).await?;
        let services = services::prepare(&config, open_files).map_err(DaemonError::Start)?;
        let plant = Arc::new(Plant::default());
        plant.listen(store.clone());
        let clock = Arc::new(SystemClock::new());
        let (buses, progress) = Buses::new(
            south,
            plant.clone(),
            Arc::new(SystemConnector::default()),
            clock.clone(),
        );
        layout::apply(&config, &plant, &*store, &buses).await;
        let writes = Writes::start(plant.clone(), store.clone(), Arc::new(buses.clone()), clock, progress).await?;

        let config = watch::Sender::new(Arc::new(config));
        let stopping = watch::Sender::new(false);
        let gateway = Gateway {
            config: config.subscribe(),
            hub: Arc::new(Hub::new(plant.clone())),
            plant,
            store,
            writes,
            program_locks: ProgramLocks::default(),
            buses: Arc::new(buses.clone()),
            services: services.all.clone(),
            stopping: stopping.subscribe(),
        };
        let config_path = config_path.to_owned();
        Ok(Self {
            config_path,
            config,
            stopping,
            open_files,
            buses,
            gateway,
            services,
            service_tasks: JoinSet::new(),
        })
    }

    /// Serves until a stop is requested or a part fails. Either way, everything is then stopped in order.
    async fn run(
        mut self,
        ready: impl FnOnce(SocketAddr),
        next_request: impl AsyncFnMut() -> Request,
    ) -> Result<(), DaemonError> {
        let outcome = async {
            self.start_services()?;
            self.announce_ready();
            ready(self.services.api_address);
            self.supervise(next_request).await
        };
        let outcome = outcome.await;
        self.stop().await;
        outcome
    }

    fn start_services(&mut self) -> Result<(), DaemonError> {
        for service in self.services.all.iter() {
            if let Some(task) = service.start(&self.gateway).map_err(DaemonError::Start)? {
                let name = service.name();
                self.service_tasks.spawn(async move {
                    task.await;
                    name
                });
            }
        }
        Ok(())
    }

    fn announce_ready(&self) {
        let Services {
            api_scheme,
            api_address,
            ..
        } = &self.services;
        let version = env!("CARGO_PKG_VERSION");
        let devices = self.config.borrow().devices.len();
        tracing::info!(
            devices,
            "tagwire {version} is listening on {api_scheme}://{api_address}"
        );
        systemd::ready();
        tokio::spawn(systemd::feed_watchdog(self.buses.clone()));
    }

    async fn supervise(&mut self, mut next_request: impl AsyncFnMut() -> Request) -> Result<(), DaemonError> {
        loop {
            tokio::select! {
                request = next_request() => match request {
                    Request::Stop => return Ok(()),
                    Request::Reload => self.reload().await,
                },
                () = self.gateway.writes.ended() => return Err(DaemonError::PartStopped("the write queue")),
                Some(name) = self.service_tasks.join_next() => {
                    return Err(DaemonError::PartStopped(name.unwrap_or("a service")));
                }
            }
        }
    }

    async fn reload(&self) {
        systemd::reloading();
        match self.load_config().await {
            Ok(config) => self.apply_config(Arc::new(config)).await,
            Err(errors) => {
                errors.iter().for_each(|error| tracing::error!("{error}"));
                tracing::error!("the configuration is not reloaded; nothing has changed");
            }
        }
        systemd::ready();
    }

    /// The configuration as it is on disk now, but with the running values of the keys that need a restart.
    async fn load_config(&self) -> Result<Config, Vec<String>> {
        let path = self.config_path.clone();
        let loaded = tokio::task::spawn_blocking(move || config::load(&path, DRIVERS)).await;
        let loaded = loaded.map_err(|error| vec![error.to_string()])?;
        let mut new = loaded.map_err(|errors| errors.iter().map(ConfigError::to_string).collect::<Vec<_>>())?;
        self.open_files.check(new.buses.len()).map_err(|error| vec![error])?;
        let running = self.config.borrow().clone();
        for service in self.services.all.iter() {
            service
                .keep_restart_keys(&mut new, &running)
                .map_err(|error| vec![error])?;
        }
        keep_until_restart("gateway.id", &mut new.gateway.id, &running.gateway.id);
        keep_until_restart("gateway.data_dir", &mut new.gateway.data_dir, &running.gateway.data_dir);
        Ok(new)
    }

    async fn apply_config(&self, config: Arc<Config>) {
        let Gateway {
            plant, store, writes, ..
        } = &self.gateway;
        store.reconfigure(config.history);
        self.config.send_replace(config.clone());
        let changed = layout::apply(&config, plant, &**store, &self.buses).await;
        self.buses.reloaded().await;
        writes.reloaded().await;
        tracing::info!(devices = config.devices.len(), changed, "the configuration is reloaded");
    }

    /// Stops from south to north, so that the services can still report the last values and the outcomes of writes.
    async fn stop(self) {
        systemd::stopping();
        let _ = timeout(STOP_TIMEOUT, self.buses.close(|_| true)).await;
        self.gateway.writes.close().await;
        self.stopping.send_replace(true);
        let _ = timeout(STOP_TIMEOUT, self.service_tasks.join_all()).await;
        self.gateway.store.close().await;
        tracing::info!("stopped");
    }
}

impl BusRequests for Buses {
    fn refresh<'a>(&'a self, device: &'a Arc<Device>) -> BoxFuture<'a, ()> {
        Box::pin(Buses::refresh(self, device))
    }

    fn download_log<'a>(&'a self, device: &'a Arc<Device>) -> BoxFuture<'a, Result<Vec<LogSample>, String>> {
        Box::pin(Buses::download_log(self, device))
    }
}
