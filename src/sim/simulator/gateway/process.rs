//! The gateway's process as the world sees it: whether it runs, and what is waiting for it.

use std::collections::VecDeque;
use std::time::Duration;

use crate::sim::simulator::clients::Ask;
use crate::sim::simulator::faults::Fault;

/// What the world wants of the running process.
pub enum Order {
    Look,
    /// Whether they may change depends on what the live table shows.
    ChangeScales,
    Freeze(Duration),
    Call(Call),
}

/// What the daemon's own tasks deal with.
pub enum Call {
    Submit(Ask),
    Reload,
    Stop,
}

#[derive(Default)]
pub struct Process {
    state: State,
    pub orders: VecDeque<Order>,
    /// Which boot of the machine this is, and when it began.
    pub boot: u32,
    pub booted_at: Duration,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Down,
    Rebooting,
    Running,
    /// It is killed when it has taken so many more steps.
    Doomed {
        by: Fault,
        steps: usize,
    },
}

impl Process {
    pub fn start(&mut self, now: Duration) {
        if self.is_rebooting() {
            (self.boot, self.booted_at) = (self.boot + 1, now);
        }
        self.state = State::Running;
    }

    pub fn is_running(&self) -> bool {
        matches!(self.state, State::Running | State::Doomed { .. })
    }

    pub fn is_rebooting(&self) -> bool {
        self.state == State::Rebooting
    }

    /// A process that is down gets no orders, as a client gets no connection.
    pub fn order(&mut self, order: Order) {
        if self.is_running() {
            self.orders.push_back(order);
        }
    }

    pub fn doom(&mut self, by: Fault, steps: usize) {
        if self.is_running() {
            self.state = State::Doomed { by, steps };
        }
    }

    /// Returns the fault that ends it, if this step is one too many.
    pub fn count_step(&mut self) -> Option<Fault> {
        let State::Doomed { by, steps } = &mut self.state else {
            return None;
        };
        let is_due = *steps == 0;
        *steps = steps.saturating_sub(1);
        is_due.then_some(*by)
    }

    /// Returns whether it was running.
    pub fn end(&mut self, by: Fault) -> bool {
        let was_running = self.is_running();
        if was_running {
            self.state = if by == Fault::Reboot {
                State::Rebooting
            } else {
                State::Down
            };
            self.orders.clear();
        }
        was_running
    }
}
