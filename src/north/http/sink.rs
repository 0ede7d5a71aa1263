//! Answers that are written while they are sent, so that a long one costs little memory and delays no other.

use std::convert::Infallible;
use std::fmt;
use std::io::Write;
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use tokio::sync::mpsc;

const CHUNK_SIZE: usize = 16 * 1024;
/// The longest that one answer keeps the thread, which it shares with the other services and the write queue.
const TIME_SLICE: Duration = Duration::from_micros(500);

/// Where an answer is written.
pub struct Sink {
    buffer: Vec<u8>,
    chunks: mpsc::Sender<Bytes>,
    slice_began: Instant,
    /// Whether the next item of the open JSON array needs a comma.
    array_has_items: bool,
}

/// The client has gone.
#[derive(Debug)]
pub struct ClientGone;

/// A response whose body `write` produces, as fast as the client takes it. What it leaves in the sink is sent last.
pub fn respond<F>(media_type: &'static str, write: impl FnOnce(Sink) -> F) -> Response
where
    F: Future<Output = Result<Sink, ClientGone>> + Send + 'static,
{
    let (sink, mut chunks) = Sink::new();
    let writing = write(sink);
    tokio::spawn(async move { writing.await?.flush().await });
    let body = futures_util::stream::poll_fn(move |context| {
        chunks.poll_recv(context).map(|chunk| chunk.map(Ok::<_, Infallible>))
    });
    ([(header::CONTENT_TYPE, media_type)], Body::from_stream(body)).into_response()
}

/// A JSON array whose items are made as they are sent.
pub fn json_array<T: Serialize + Send>(items: impl Iterator<Item = T> + Send + 'static) -> Response {
    respond("application/json", |mut sink| async move {
        sink.open_array();
        for item in items {
            sink.item(&item);
            sink.pace().await?;
        }
        sink.close_array();
        Ok(sink)
    })
}

impl Sink {
    pub fn new() -> (Self, mpsc::Receiver<Bytes>) {
        let (chunks, receiver) = mpsc::channel(1);
        (
            Self {
                buffer: Vec::new(),
                chunks,
                slice_began: Instant::now(),
                array_has_items: false,
            },
            receiver,
        )
    }

    pub fn text(&mut self, text: &str) {
        self.buffer.extend(text.as_bytes());
    }

    /// Lets `write!` be used.
    pub fn write_fmt(&mut self, arguments: fmt::Arguments) {
        // Writing to memory cannot fail, here or below.
        let _ = self.buffer.write_fmt(arguments);
    }

    pub fn json(&mut self, value: &impl Serialize) {
        let _ = serde_json::to_writer(&mut self.buffer, value);
    }

    pub fn open_array(&mut self) {
        self.text("[");
        self.array_has_items = false;
    }

    pub fn item(&mut self, item: &impl Serialize) {
        if std::mem::replace(&mut self.array_has_items, true) {
            self.text(",");
        }
        self.json(item);
    }

    pub fn close_array(&mut self) {
        self.text("]");
    }

    /// To be called often: sends a chunk if there is one, and lets other tasks run if it is their turn.
    pub async fn pace(&mut self) -> Result<(), ClientGone> {
        if self.buffer.len() >= CHUNK_SIZE {
            self.flush().await?;
        }
        if self.slice_began.elapsed() >= TIME_SLICE {
            tokio::task::yield_now().await;
            self.slice_began = Instant::now();
            if self.chunks.is_closed() {
                return Err(ClientGone);
            }
        }
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<(), ClientGone> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        self.chunks
            .send(std::mem::take(&mut self.buffer).into())
            .await
            .map_err(|_| ClientGone)
    }

    /// Returns when the client has gone.
    pub async fn closed(&self) {
        self.chunks.closed().await;
    }
}
