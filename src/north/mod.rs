//! The services through which other programs and people reach the tags, and the parts that they share.
//!
//! Each service implements [`Service`] and works with a [`Gateway`]. No service imports another.

mod broker;
mod gateway;
mod history_cursor;
pub mod http;
pub mod mqtt;
mod persisted;
mod programs;
mod service;
mod subscription;
pub mod write_body;

pub use gateway::{BusRequests, Gateway};
pub use programs::ProgramLocks;
pub use service::{Metric, Service, ServiceTask, keep_until_restart};
pub use subscription::Hub;
