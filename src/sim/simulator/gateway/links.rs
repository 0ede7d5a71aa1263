//! The gateway's ports and sockets, which lead to the world's lines.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::host::Host;
use crate::config::BusConfig;
use crate::sim::simulator::line::{ConnectionId, Unreachable};
use crate::sim::simulator::world::World;
use crate::south::transport::{Connector, Stream};

pub struct Links(pub Arc<Host>);

struct Socket {
    host: Arc<Host>,
    line: usize,
    connection: ConnectionId,
}

impl Connector for Links {
    fn open<'a>(&'a self, config: &'a BusConfig) -> BoxFuture<'a, Result<Box<dyn Stream>, String>> {
        Box::pin(async {
            let find = |world: &mut World| {
                let line = world
                    .lines
                    .iter()
                    .position(|line| *line.wiring().name == *config.id)
                    .unwrap();
                (line, world.lines[line].wiring().latency)
            };
            let Some((line, latency)) = self.0.with(find) else {
                return std::future::pending().await;
            };
            tokio::time::sleep(latency * 2).await;
            match self.0.step(|world| world.lines[line].connect(&mut world.scene)) {
                Some(Ok(connection)) => Ok(Box::new(Socket {
                    host: self.0.clone(),
                    line,
                    connection,
                }) as _),
                Some(Err(Unreachable(timeout))) => {
                    tokio::time::sleep(timeout).await;
                    Err(format!("{} cannot be reached", config.endpoint))
                }
                None => std::future::pending().await,
            }
        })
    }
}

impl Stream for Socket {
    fn has_undelivered_bytes(&self) -> bool {
        self.host
            .with(|world| world.lines[self.line].has_undelivered_bytes(self.connection))
            .unwrap_or(false)
    }
}

impl AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        self.host
            .with(|world| world.lines[self.line].read(self.connection, context, buffer))
            .unwrap_or(Poll::Pending)
    }
}

impl AsyncWrite for Socket {
    /// The gateway writes each frame in one piece.
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, frame: &[u8]) -> Poll<io::Result<usize>> {
        let sent = self
            .host
            .step(|world| world.lines[self.line].send(self.connection, frame, &mut world.scene));
        sent.map_or(Poll::Pending, |sent| Poll::Ready(sent.map(|()| frame.len())))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.host
            .with(|world| world.lines[self.line].disconnect(Some(self.connection), &mut world.scene));
    }
}
