//! One connection to an MQTT 3.1.1 broker. It knows no topic or payload, and only this module uses rumqttc.
//!
//! rumqttc encodes and decodes the packets. Its event loop is not used, because that makes a system call for each
//! message, and disconnects when a message is too large. If that message is retained, it would do so forever.

mod reconnect;
mod tls;
mod transport;

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use rumqttc::{Connect, ConnectReturnCode, LastWill, Packet, PubAck, Publish, QoS, Subscribe, SubscribeReasonCode};
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::time::timeout;

pub use reconnect::Reconnect;

use self::transport::Stream;
use crate::config::MqttConfig;

/// A broker that sends nothing for this long counts as lost. The broker itself publishes the will after 1.5 times this.
pub const KEEP_ALIVE: Duration = Duration::from_secs(15);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// With this many bytes unwritten, the connection is full.
const FULL_SIZE: usize = 64 * 1024;

/// With this many bytes unwritten, nothing more is read, since each incoming message may add an answer.
const MAX_UNWRITTEN_SIZE: usize = 8 << 20;

/// A larger packet is not kept in memory. The longest topic fits.
const MAX_INCOMING_SIZE: usize = 128 * 1024;
const MAX_OUTGOING_SIZE: usize = 268_435_455;

pub type PacketId = u16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retain {
    Yes,
    No,
}

/// What the broker publishes, at QoS 1, if the connection breaks.
pub struct Will {
    pub topic: String,
    pub payload: Vec<u8>,
    pub retain: Retain,
}

pub struct ConnectOptions {
    pub client_id: String,
    pub will: Will,
    /// Counts the messages that are published.
    pub published: Arc<AtomicU64>,
}

/// Fails if TLS is on and its files cannot be used. The error says what to fix.
pub fn check_certificates(config: &MqttConfig) -> Result<(), String> {
    if config.tls {
        tls::client_config(config)?;
    }
    Ok(())
}

#[derive(Debug, thiserror::Error)]
pub enum ConnectionError {
    #[error("the broker closed the connection")]
    Closed,
    #[error("the broker does not answer")]
    Timeout,
    #[error("{0}")]
    Other(String),
}

impl From<io::Error> for ConnectionError {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
            Some(cause @ rustls::Error::InvalidCertificate(_)) => Self::Other(format!(
                "{cause}; check mqtt.ca_file, and that the certificate names the host in mqtt.url"
            )),
            Some(cause) => Self::Other(format!(
                "TLS: {cause}; check the port, mqtt.cert_file and mqtt.key_file"
            )),
            None if matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof) => Self::Closed,
            None => Self::Other(error.to_string()),
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Activity {
    Accepted,
    Message(Message),
    Acked(PacketId),
    SubscriptionRefused(PacketId),
    Pong,
    /// All that was queued has been handed to the kernel.
    Drained,
}

#[derive(Debug, PartialEq)]
pub struct Message {
    pub topic: String,
    /// `None` if it was too large to keep.
    pub payload: Option<Bytes>,
    /// The broker replays it from its store.
    pub retained: bool,
}

/// Packets are queued without waiting, and leave together while [`Connection::next`] is awaited.
pub struct Connection {
    stream: Box<dyn Stream>,
    incoming: BytesMut,
    /// How many more bytes of a packet that is too large are to be discarded.
    skip: usize,
    outgoing: BytesMut,
    unflushed: bool,
    last_id: PacketId,
    published: Arc<AtomicU64>,
}

impl Connection {
    /// Starts a clean session, so that the broker has kept no message for us.
    pub async fn open(config: &MqttConfig, options: &ConnectOptions) -> Result<Self, ConnectionError> {
        let mut connect = Connect::new(&options.client_id);
        connect.clean_session = true;
        connect.keep_alive = KEEP_ALIVE.as_secs() as u16;
        let Will { topic, payload, retain } = &options.will;
        connect.last_will = Some(LastWill::new(
            topic,
            payload.clone(),
            QoS::AtLeastOnce,
            *retain == Retain::Yes,
        ));
        if let Some(username) = &config.username {
            connect.set_login(username, config.password.as_ref().map_or("", |password| &password.0));
        }
        let handshake = async {
            let mut connection = Self::over(transport::open(config).await?, options.published.clone());
            connection.queue(&Packet::Connect(connect));
            while connection.next().await? != Activity::Accepted {}
            Ok(connection)
        };
        timeout(CONNECT_TIMEOUT, handshake)
            .await
            .unwrap_or(Err(ConnectionError::Timeout))
    }

    fn over(stream: Box<dyn Stream>, published: Arc<AtomicU64>) -> Self {
        let (incoming, outgoing) = (BytesMut::new(), BytesMut::new());
        Self {
            stream,
            incoming,
            skip: 0,
            outgoing,
            unflushed: false,
            last_id: 0,
            published,
        }
    }

    /// Whether so much is unwritten that messages which can wait should not be queued yet.
    pub fn is_full(&self) -> bool {
        self.outgoing.len() >= FULL_SIZE
    }

    /// At QoS 0.
    pub fn publish(&mut self, topic: String, payload: &[u8], retain: Retain) {
        self.queue_message(topic, payload, retain, QoS::AtMostOnce, 0);
    }

    /// At QoS 1: [`Activity::Acked`] follows.
    pub fn publish_acked(&mut self, topic: String, payload: &[u8], retain: Retain) -> PacketId {
        let id = self.next_id();
        self.queue_message(topic, payload, retain, QoS::AtLeastOnce, id);
        id
    }

    /// At QoS 0, at which the broker delivers in order and never twice.
    pub fn subscribe(&mut self, filter: &str) -> PacketId {
        let pkid = self.next_id();
        self.queue(&Packet::Subscribe(Subscribe {
            pkid,
            ..Subscribe::new(filter, QoS::AtMostOnce)
        }));
        pkid
    }

    /// [`Activity::Pong`] then proves that the broker has all that was queued before.
    pub fn ping(&mut self) {
        self.queue(&Packet::PingReq);
    }

    /// Disconnects cleanly, so that the broker does not publish the will.
    pub async fn disconnect(&mut self) -> Result<(), ConnectionError> {
        self.queue(&Packet::Disconnect);
        Ok(poll_fn(|context| self.poll_write(context)).await?)
    }

    /// Writes and reads until something happens. Safe to cancel.
    pub async fn next(&mut self) -> Result<Activity, ConnectionError> {
        poll_fn(|context| {
            if self.unflushed && self.poll_write(context)?.is_ready() {
                return Poll::Ready(Ok(Activity::Drained));
            }
            loop {
                if let Some(activity) = self.decode()? {
                    return Poll::Ready(Ok(activity));
                }
                if self.outgoing.len() > MAX_UNWRITTEN_SIZE {
                    ready!(self.poll_write(context))?;
                }
                self.incoming.reserve(1024);
                if ready!(pin!(self.stream.read_buf(&mut self.incoming)).poll(context))? == 0 {
                    return Poll::Ready(Err(ConnectionError::Closed));
                }
            }
        })
        .await
    }

    fn poll_write(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while !self.outgoing.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.outgoing))? {
                0 => return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into())),
                written => self.outgoing.advance(written),
            }
        }
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        self.unflushed = false;
        Poll::Ready(Ok(()))
    }

    fn decode(&mut self) -> Result<Option<Activity>, ConnectionError> {
        loop {
            let skipped = self.skip.min(self.incoming.len());
            self.incoming.advance(skipped);
            self.skip -= skipped;
            let packet = match Packet::read(&mut self.incoming, MAX_INCOMING_SIZE) {
                Ok(packet) => packet,
                Err(rumqttc::Error::InsufficientBytes(_)) => return Ok(None),
                Err(rumqttc::Error::PayloadSizeLimitExceeded(length)) => return self.skip_message(length),
                Err(error) => return Err(not_mqtt(error)),
            };
            return Ok(Some(match packet {
                Packet::ConnAck(answer) => connect_error(answer.code).map_or(Ok(Activity::Accepted), Err)?,
                Packet::Publish(Publish {
                    dup,
                    qos,
                    retain,
                    topic,
                    pkid,
                    payload,
                }) => {
                    if qos == QoS::AtLeastOnce {
                        self.queue(&Packet::PubAck(PubAck::new(pkid)));
                    }
                    // The session began with this connection, so the first copy has already arrived.
                    if dup && qos != QoS::AtMostOnce {
                        continue;
                    }
                    Activity::Message(Message {
                        topic,
                        payload: Some(payload),
                        retained: retain,
                    })
                }
                Packet::PubAck(ack) => Activity::Acked(ack.pkid),
                Packet::SubAck(ack) if ack.return_codes.contains(&SubscribeReasonCode::Failure) => {
                    Activity::SubscriptionRefused(ack.pkid)
                }
                Packet::PingResp => Activity::Pong,
                _ => continue,
            }));
        }
    }

    /// Keeps the topic of a message that is too large, and discards the rest. `length` excludes the fixed header.
    fn skip_message(&mut self, length: usize) -> Result<Option<Activity>, ConnectionError> {
        const PUBLISH: u8 = 3;
        const RETAIN: u8 = 1;
        let Some((&first, rest)) = self.incoming.split_first() else {
            return Ok(None);
        };
        if first >> 4 != PUBLISH {
            return Err(not_mqtt("a packet is too large"));
        }
        // In the field that holds the length, every byte but the last has its top bit set.
        let length_bytes = 1 + rest.iter().take_while(|byte| **byte >= 0x80).count();
        let Some(topic) = rest.get(length_bytes..).and_then(leading_string) else {
            return Ok(None);
        };
        self.skip = 1 + length_bytes + length;
        Ok(Some(Activity::Message(Message {
            topic,
            payload: None,
            retained: first & RETAIN != 0,
        })))
    }

    fn queue_message(&mut self, topic: String, payload: &[u8], retain: Retain, qos: QoS, pkid: PacketId) {
        let (payload, retain) = (Bytes::copy_from_slice(payload), retain == Retain::Yes);
        self.queue(&Packet::Publish(Publish {
            dup: false,
            qos,
            retain,
            topic,
            pkid,
            payload,
        }));
        self.published.fetch_add(1, Relaxed);
    }

    fn queue(&mut self, packet: &Packet) {
        self.unflushed = true;
        if let Err(error) = packet.write(&mut self.outgoing, MAX_OUTGOING_SIZE) {
            tracing::error!("an MQTT packet could not be sent: {error}");
        }
    }

    fn next_id(&mut self) -> PacketId {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }
}

/// The MQTT string at the start of `bytes`, or `None` if it has not fully arrived.
fn leading_string(bytes: &[u8]) -> Option<String> {
    let (length, rest) = bytes.split_first_chunk()?;
    Some(String::from_utf8_lossy(rest.get(..u16::from_be_bytes(*length).into())?).into_owned())
}

fn not_mqtt(cause: impl std::fmt::Display) -> ConnectionError {
    ConnectionError::Other(format!(
        "the answer is not MQTT 3.1.1 ({cause}); check the scheme and port in mqtt.url"
    ))
}

fn connect_error(code: ConnectReturnCode) -> Option<ConnectionError> {
    let cause = match code {
        ConnectReturnCode::Success => return None,
        ConnectReturnCode::RefusedProtocolVersion => "the broker does not speak MQTT 3.1.1",
        ConnectReturnCode::BadClientId => "the broker refuses the client id; try a shorter gateway.id",
        ConnectReturnCode::ServiceUnavailable => "the broker says that it is unavailable",
        ConnectReturnCode::BadUserNamePassword | ConnectReturnCode::NotAuthorized => {
            "the broker refuses the login; check mqtt.username and its password"
        }
    };
    Some(ConnectionError::Other(cause.to_owned()))
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncWriteExt, duplex};

    use super::*;

    /// What the connection makes of these packets, arriving in small pieces, before the broker hangs up.
    async fn received(packets: &[Publish]) -> Vec<Message> {
        let mut bytes = BytesMut::new();
        packets.iter().for_each(|packet| _ = packet.write(&mut bytes).unwrap());
        let (near, mut far) = duplex(61);
        let broker = tokio::spawn(async move {
            far.write_all(&bytes).await.unwrap();
            far.shutdown().await.unwrap();
            far
        });
        let mut connection = Connection::over(Box::new(near), Arc::default());
        let mut messages = Vec::new();
        while let Ok(activity) = connection.next().await {
            assert!(connection.incoming.len() < 2 * MAX_INCOMING_SIZE);
            if let Activity::Message(message) = activity {
                messages.push(message);
            }
        }
        broker.await.unwrap();
        messages
    }

    fn message(topic: &str, payload: Option<&'static str>, retained: bool) -> Message {
        Message {
            topic: topic.to_owned(),
            payload: payload.map(Bytes::from),
            retained,
        }
    }

    #[tokio::test]
    async fn a_redelivery_is_not_passed_on() {
        let first = Publish {
            pkid: 7,
            ..Publish::new("a/set", QoS::AtLeastOnce, "true")
        };
        let again = Publish {
            dup: true,
            ..first.clone()
        };
        assert_eq!(received(&[first, again]).await, [message("a/set", Some("true"), false)]);
    }

    #[tokio::test]
    async fn a_huge_message_is_skipped_and_the_next_one_read() {
        let huge = Publish {
            retain: true,
            ..Publish::new("a/set", QoS::AtMostOnce, vec![0xFF; 300_000])
        };
        let next = Publish::new("b/set", QoS::AtMostOnce, "1");
        assert_eq!(
            received(&[huge, next]).await,
            [message("a/set", None, true), message("b/set", Some("1"), false)]
        );
    }
}
