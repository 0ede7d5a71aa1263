//! Read access to state that a bus keeps changing.

use std::ops::Deref;

use parking_lot::MutexGuard;

/// Holds a lock that polling waits for: copy what you need, and release it. Never keep it across an `await`.
pub struct Locked<'a, T>(pub(super) MutexGuard<'a, T>);

impl<T> Deref for Locked<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}
