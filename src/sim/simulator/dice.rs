//! The only source of chance in a run.

use std::ops::Range;
use std::time::Duration;

use super::millis;

#[derive(Clone)]
pub struct Dice(fastrand::Rng);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(fastrand::Rng::with_seed(seed))
    }

    pub fn fork(&mut self) -> Self {
        Self(self.0.fork())
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.0.f64() < probability
    }

    pub fn below(&mut self, limit: usize) -> usize {
        self.0.u32(..limit as u32) as usize
    }

    pub fn within(&mut self, range: &Range<i32>) -> i32 {
        self.0.i32(range.clone())
    }

    pub fn byte(&mut self) -> u8 {
        self.0.u8(..)
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// `None` if there is nothing to choose from.
    pub fn choose<T>(&mut self, choices: impl IntoIterator<Item = T>) -> Option<T> {
        let mut choices: Vec<T> = choices.into_iter().collect();
        (!choices.is_empty()).then(|| choices.swap_remove(self.below(choices.len())))
    }

    /// Whole milliseconds, each as likely as the next.
    pub fn between(&mut self, min: Duration, max: Duration) -> Duration {
        millis(self.0.u64(min.as_millis() as u64..=max.as_millis() as u64))
    }

    /// Whole milliseconds, with each order of magnitude as likely as the next.
    pub fn spread(&mut self, min: Duration, max: Duration) -> Duration {
        let doublings = (max.as_millis() / min.as_millis()).ilog2() as usize + 1;
        let from = min * (1 << self.below(doublings));
        self.between(from, max.min(from * 2))
    }
}
