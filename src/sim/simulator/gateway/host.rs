//! The machine under the gateway: its clock, and the one way from the gateway's tasks into the world.

use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::Order;
use crate::model::{Clock, Time};
use crate::sim::simulator::judge::Breach;
use crate::sim::simulator::secs;
use crate::sim::simulator::world::World;

/// The wall clock at the start of every run: 5 January 2026, 10:00 UTC.
const EPOCH: Time = Time(1_767_607_200_000);
/// How long the machine has been up when the gateway first starts on it.
const UPTIME_AT_START: Duration = secs(20);
/// A task that reads the clock so often without time passing will never let it pass.
const MAX_READINGS_AT_ONE_TIME: u32 = 100_000;

/// The time since the start of the run at which the gateway made this stamp.
pub fn run_time(stamp: Time) -> Duration {
    Duration::from_millis((stamp.0 - EPOCH.0) as u64)
}

pub struct Host {
    world: Arc<Mutex<World>>,
    /// The start of the process, on its runtime's clock and in the world.
    started: Instant,
    started_at: Duration,
    boot_id: String,
    booted_at: Duration,
    /// The task that moves the world on, and when it would wake by itself.
    driver: Mutex<Option<(Waker, Duration)>>,
    /// The last reading of the clock, and how often it was given.
    readings: Mutex<(Duration, u32)>,
}

impl Host {
    pub fn start(world: &Arc<Mutex<World>>) -> Self {
        let World { process, scene, .. } = &mut *world.lock();
        process.start(scene.now);
        scene.tell("gateway", || "starts".to_owned());
        Self {
            world: world.clone(),
            started: Instant::now(),
            started_at: scene.now,
            boot_id: format!("boot{}", process.boot),
            booted_at: process.booted_at,
            driver: Mutex::default(),
            readings: Mutex::default(),
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.started_at + self.started.elapsed()
    }

    /// Brings the world up to now, and acts on it. `None` once the process has been killed: its tasks run on until the
    /// runtime is dropped, but nothing that they do has any effect.
    pub fn with<T>(&self, action: impl FnOnce(&mut World) -> T) -> Option<T> {
        let world = &mut *self.world.lock();
        let is_alive = |world: &World| world.process.is_running() && !world.is_over();
        if is_alive(world) {
            world.run_until(self.elapsed());
        }
        let outcome = is_alive(world).then(|| action(world));
        let is_needed = |(_, due): &mut (Waker, Duration)| {
            !is_alive(world) || !world.process.orders.is_empty() || world.scene.events.next_at() < *due
        };
        if let Some((driver, _)) = self.driver.lock().take_if(is_needed) {
            driver.wake();
        }
        outcome
    }

    /// As [`Self::with`], for something that the world can see. A kill may come just ahead of it.
    pub fn step<T>(&self, action: impl FnOnce(&mut World) -> T) -> Option<T> {
        self.with(|world| world.step().then(|| action(world))).flatten()
    }

    /// Moves the world on until it wants something of the process. `None` when the process has ended.
    pub async fn next_order(&self) -> Option<Order> {
        let mut sleep = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
        std::future::poll_fn(|context| {
            loop {
                self.driver.lock().take();
                match self.with(|world| world.process.orders.pop_front().ok_or(world.scene.events.next_at())) {
                    None => return Poll::Ready(None),
                    Some(Ok(order)) => return Poll::Ready(Some(order)),
                    Some(Err(due)) => {
                        *self.driver.lock() = Some((context.waker().clone(), due));
                        sleep.as_mut().reset(self.started + (due - self.started_at));
                        std::task::ready!(sleep.as_mut().poll(context));
                    }
                }
            }
        })
        .await
    }

    fn stop_endless_loop(&self, now: Duration) {
        let mut readings = self.readings.lock();
        *readings = (now, if readings.0 == now { readings.1 + 1 } else { 0 });
        if readings.1 > MAX_READINGS_AT_ONE_TIME {
            self.with(|world| {
                world
                    .scene
                    .submit(|_, _| Breach::TaskFailed.because("a task loops without waiting"))
            });
            panic!("a task loops without waiting");
        }
    }
}

impl Clock for Host {
    fn wall(&self) -> Time {
        let now = self.elapsed();
        self.stop_endless_loop(now);
        Time(EPOCH.0 + now.as_millis() as i64)
    }

    fn since_boot(&self) -> Duration {
        self.elapsed() - self.booted_at + UPTIME_AT_START
    }

    fn boot_id(&self) -> &str {
        &self.boot_id
    }
}
