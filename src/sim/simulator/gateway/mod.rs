//! One life of the gateway's process: the real buses and the real write queue, wired as the daemon wires them.

mod host;
mod links;
mod process;
mod storage;

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use self::host::Host;
pub use self::host::run_time;
use self::links::Links;
pub use self::process::{Call, Order, Process};
use self::storage::Storage;
use super::clients::Ask;
use super::faults::Fault;
use super::judge::Breach;
use super::world::World;
use super::{millis, secs};
use crate::config::Config;
use crate::daemon::layout;
use crate::live::{Listener, Notice, Plant};
use crate::model::{WriteRecord, instant_now};
use crate::south::Buses;
use crate::writes::{WriteRequest, Writes};

const SOURCE: &str = "http";

/// Returns when the process has ended, or the run has. Dropping the runtime ends every task wherever it stands.
pub fn run_process(world: &Arc<Mutex<World>>) {
    let runtime = Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    runtime.block_on(async {
        let (host, plant) = (Arc::new(Host::start(world)), Arc::new(Plant::default()));
        plant.listen(Arc::new(Subscriber {
            host: host.clone(),
            plant: Arc::downgrade(&plant),
        }));
        let (lines, progress) = Buses::new(
            Handle::current(),
            plant.clone(),
            Arc::new(Links(host.clone())),
            host.clone(),
        );
        let storage = Arc::new(Storage(host.clone()));
        let daemon = Daemon {
            host: host.clone(),
            plant: plant.clone(),
            lines: lines.clone(),
            storage,
        };
        let (calls, inbox) = mpsc::unbounded_channel();
        let daemon = tokio::spawn(async move {
            daemon.apply_configuration().await;
            let Daemon {
                host,
                plant,
                lines,
                storage,
            } = &daemon;
            let writes = Writes::start(
                plant.clone(),
                storage.clone(),
                Arc::new(lines.clone()),
                host.clone(),
                progress,
            )
            .await;
            daemon.serve(writes.unwrap(), inbox).await;
        });
        while let Some(order) = host.next_order().await {
            match order {
                Order::Look if daemon.is_finished() || !lines.are_alive(instant_now()) => {
                    host.with(|world| {
                        world
                            .scene
                            .submit(|_, _| Breach::TaskFailed.because("a task has ended or hangs"))
                    });
                }
                Order::Look => drop(host.with(|world| world.look(&plant))),
                Order::ChangeScales => drop(host.with(|world| world.change_scales(&plant))),
                Order::Freeze(length) => freeze(&host, length).await,
                Order::Call(call) => drop(calls.send(call)),
            }
        }
    });
}

/// The world goes on, and then the gateway's clock jumps. A reader looks as soon as the gateway has had a moment.
async fn freeze(host: &Host, length: Duration) {
    host.with(|world| {
        world
            .scene
            .strike(Fault::Freeze, "gateway", || format!("for {length:?}"));
        world.scene.judge.writes.thawed_at = world.scene.now + length;
        world.run_until(world.scene.now + length);
        world.process.orders.retain(|order| matches!(order, Order::Call(_)));
        world.scene.tell("gateway", || "thaws".to_owned());
    });
    tokio::time::advance(length).await;
    sleep(millis(5)).await;
    host.with(|world| world.process.order(Order::Look));
}

struct Daemon {
    host: Arc<Host>,
    plant: Arc<Plant>,
    lines: Buses,
    storage: Arc<Storage>,
}

impl Daemon {
    async fn serve(&self, writes: Writes, mut calls: mpsc::UnboundedReceiver<Call>) {
        let (signals, mut signalled) = mpsc::unbounded_channel();
        let serve_clients = async {
            while let Some(call) = calls.recv().await {
                match call {
                    Call::Submit(ask) => drop(tokio::spawn(request(self.host.clone(), writes.clone(), ask))),
                    signal @ (Call::Reload | Call::Stop) => drop(signals.send(signal)),
                }
            }
        };
        let follow_signals = async {
            while let Some(Call::Reload) = signalled.recv().await {
                self.apply_configuration().await;
                self.lines.reloaded().await;
                writes.reloaded().await;
            }
            self.host
                .with(|world| world.scene.tell("gateway", || "is told to stop".to_owned()));
            let _ = timeout(secs(3), self.lines.close(|_| true)).await;
            writes.close().await;
            self.host.with(|world| world.end_process(Fault::Restart));
        };
        futures_util::future::join(serve_clients, follow_signals).await;
    }

    async fn apply_configuration(&self) {
        let Some(config) = self.host.with(|world| world.configuration.parsed()) else {
            return;
        };
        let reopened = self.reopened_lines(&config);
        layout::apply(&config, &self.plant, &*self.storage, &self.lines).await;
        self.host
            .with(|world| reopened.into_iter().for_each(|line| world.lines[line].begin_epoch()));
    }

    /// The lines whose ports have other names in `config`.
    fn reopened_lines(&self, config: &Config) -> Vec<usize> {
        let has_changed = |line: &usize| {
            self.plant
                .bus(&config.buses[*line].id)
                .is_some_and(|bus| bus.config != config.buses[*line])
        };
        (0..config.buses.len()).filter(has_changed).collect()
    }
}

/// What an HTTP handler does for one client.
async fn request(host: Arc<Host>, writes: Writes, ask: Ask) {
    let Ask {
        device,
        tag,
        value,
        ttl,
        key,
        cancel_after,
    } = ask;
    host.with(|world| {
        world.scene.tell("client", || {
            format!("asks for {device}/{tag} = {value}, ttl {ttl:?}, key {key:?}")
        })
    });
    let request = WriteRequest {
        ttl: Some(ttl),
        key,
        client_retries: true,
        ..WriteRequest::new(&device, &tag, SOURCE, Ok(value))
    };
    let Ok(record) = writes.submit(request).await else {
        return;
    };
    tell_client(&host, &record);
    if let Some(wait) = cancel_after {
        sleep(wait).await;
        if let Ok(cancelled) = writes.cancel(record.id, SOURCE).await {
            tell_client(&host, &cancelled);
        }
    }
    tell_client(&host, &writes.outcome(record, secs(10)).await);
}

fn tell_client(host: &Host, record: &WriteRecord) {
    host.step(|world| {
        world.scene.tell("client", || {
            format!("hears that write {} is {}", record.id, record.state)
        });
        world.scene.submit(|judge, _| judge.writes.told(record));
    });
}

/// A client that follows the stream.
struct Subscriber {
    host: Arc<Host>,
    plant: Weak<Plant>,
}

impl Listener for Subscriber {
    fn notify(&self, notice: &Notice) {
        if let Notice::Write(record) | Notice::WriteRepeated(record) = notice {
            return tell_client(&self.host, record);
        }
        self.host.with(|World { scene, .. }| match notice {
            Notice::Update(update) => {
                scene.tell(update.device.id(), || {
                    let shown = update.changes.iter().take(6).map(|(tag, reading)| {
                        let reading = reading.as_ref().map_or_else(ToString::to_string, ToString::to_string);
                        format!("{} = {reading}", update.device.profile().tag(*tag).name)
                    });
                    shown.collect::<Vec<_>>().join(", ") + if update.changes.len() > 6 { ", …" } else { "" }
                });
                scene.submit(|judge, now| judge.values.announced(update, now));
            }
            Notice::Status(device) => scene.tell(device.id(), || format!("is {}", device.state().status)),
            Notice::Layout => self
                .plant
                .upgrade()
                .iter()
                .for_each(|plant| scene.judge.writes.laid_out(plant, scene.now)),
            Notice::Write(_) | Notice::WriteRepeated(_) | Notice::Meta(_) | Notice::Event(_) => {}
        });
    }
}
