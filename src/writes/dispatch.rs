//! How the queue reaches the buses. A bus answers with [`WriteProgress`](crate::model::WriteProgress).

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::SendPermit;
use crate::live::Device;
use crate::model::{TagIndex, WriteId, WriteOrder};

pub enum WriteMessage {
    /// A write to this tag was refused because its limits are still unread, so read those next.
    ReadLimits(TagIndex),
    Order(Box<WriteOrder>),
    /// The write is stored as `sent`, and one frame of it may leave.
    Permit(SendPermit),
    /// Forget this write. The queue never withdraws one whose permit is unused.
    Withdraw(WriteId),
}

pub trait Dispatcher: Send + Sync {
    /// Passes a message to the device's bus. Returns false if that bus is not running.
    fn dispatch<'a>(&'a self, device: &'a Arc<Device>, message: WriteMessage) -> BoxFuture<'a, bool>;
}
