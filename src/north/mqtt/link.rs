//! One connection to the broker, speaking MQTT 3.1.1. No other file knows rumqttc.
//!
//! rumqttc encodes and decodes the packets. Its event loop is left out: that makes a system call for each message,
//! and hangs up on a message that is too large, which a retained one would repeat for ever.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use rumqttc::tokio_rustls::TlsConnector;
use rumqttc::{Connect, ConnectReturnCode, LastWill, Packet, PubAck, Publish, QoS, Subscribe, SubscribeReasonCode};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::{TcpSocket, TcpStream, lookup_host};
use tokio::time::timeout;

use super::topics::{OFFLINE, Topics};
use super::{MqttHealth, tls};
use crate::config::MqttConfig;

/// A broker that says nothing for this long is given up. It waits half as long again before it publishes the will.
pub const KEEP_ALIVE: Duration = Duration::from_secs(15);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// So that a dead address leaves time for the host's next one.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(4);

/// With this much unwritten, the link is full.
const HIGH_WATER: usize = 64 * 1024;

/// With this much unwritten, nothing more is read: each `set` message adds a result.
const MAX_UNWRITTEN: usize = 8 << 20;

/// The kernel's default grows to megabytes, in which values would go stale on a slow network.
const SEND_BUFFER: u32 = 128 * 1024;

/// A larger packet is not kept in memory. The longest topic fits.
const MAX_INCOMING: usize = 128 * 1024;
const MAX_OUTGOING: usize = 268_435_455;

pub type PacketId = u16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retain {
    Yes,
    No,
}

#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error("the broker closed the connection")]
    Closed,
    #[error("the broker does not answer")]
    Silent,
    #[error("{0}")]
    Other(String),
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
            Some(cause @ rustls::Error::InvalidCertificate(_)) => {
                Self::Other(format!("{cause}; check mqtt.ca_file, and that the certificate names the host in mqtt.url"))
            }
            Some(cause) => Self::Other(format!("TLS: {cause}; check the port, mqtt.cert_file and mqtt.key_file")),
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

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Packets are queued without waiting, and leave together while [`Link::next`] is awaited.
pub struct Link {
    stream: Box<dyn Stream>,
    incoming: BytesMut,
    /// What is still to come of a packet that is too large.
    skip: usize,
    outgoing: BytesMut,
    unflushed: bool,
    last_id: PacketId,
    health: Arc<MqttHealth>,
}

impl Link {
    /// Starts a clean session, so that the broker has kept no message for us.
    pub async fn connect(config: &MqttConfig, topics: &Topics, health: Arc<MqttHealth>) -> Result<Self, LinkError> {
        let mut hello = Connect::new(topics.client_id());
        hello.clean_session = true;
        hello.keep_alive = KEEP_ALIVE.as_secs() as u16;
        hello.last_will = Some(LastWill::new(topics.status(), OFFLINE, QoS::AtLeastOnce, true));
        if let Some(username) = &config.username {
            hello.set_login(username, config.password.as_ref().map_or("", |password| &password.0));
        }
        let handshake = async {
            let mut link = Self::over(open(config).await?, health);
            link.queue(&Packet::Connect(hello));
            while link.next().await? != Activity::Accepted {}
            Ok(link)
        };
        timeout(CONNECT_TIMEOUT, handshake).await.unwrap_or(Err(LinkError::Silent))
    }

    fn over(stream: Box<dyn Stream>, health: Arc<MqttHealth>) -> Self {
        let (incoming, outgoing) = (BytesMut::new(), BytesMut::new());
        Self { stream, incoming, skip: 0, outgoing, unflushed: false, last_id: 0, health }
    }

    /// Whatever can wait should.
    pub fn is_full(&self) -> bool {
        self.outgoing.len() >= HIGH_WATER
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
        self.queue(&Packet::Subscribe(Subscribe { pkid, ..Subscribe::new(filter, QoS::AtMostOnce) }));
        pkid
    }

    /// [`Activity::Pong`] then proves that the broker has all that was queued before.
    pub fn ping(&mut self) {
        self.queue(&Packet::PingReq);
    }

    /// Leaves in good order, so that the broker drops the will.
    pub async fn disconnect(&mut self) -> Result<(), LinkError> {
        self.queue(&Packet::Disconnect);
        Ok(poll_fn(|context| self.poll_write(context)).await?)
    }

    /// Writes and reads until something happens. Safe to cancel.
    pub async fn next(&mut self) -> Result<Activity, LinkError> {
        poll_fn(|context| {
            if self.unflushed && self.poll_write(context)?.is_ready() {
                return Poll::Ready(Ok(Activity::Drained));
            }
            loop {
                if let Some(activity) = self.decode()? {
                    return Poll::Ready(Ok(activity));
                }
                if self.outgoing.len() > MAX_UNWRITTEN {
                    ready!(self.poll_write(context))?;
                }
                self.incoming.reserve(1024);
                if ready!(pin!(self.stream.read_buf(&mut self.incoming)).poll(context))? == 0 {
                    return Poll::Ready(Err(LinkError::Closed));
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

    fn decode(&mut self) -> Result<Option<Activity>, LinkError> {
        loop {
            let skipped = self.skip.min(self.incoming.len());
            self.incoming.advance(skipped);
            self.skip -= skipped;
            let packet = match Packet::read(&mut self.incoming, MAX_INCOMING) {
                Ok(packet) => packet,
                Err(rumqttc::Error::InsufficientBytes(_)) => return Ok(None),
                Err(rumqttc::Error::PayloadSizeLimitExceeded(length)) => return self.skip_message(length),
                Err(error) => return Err(not_mqtt(error)),
            };
            return Ok(Some(match packet {
                Packet::ConnAck(answer) => refusal(answer.code).map_or(Ok(Activity::Accepted), Err)?,
                Packet::Publish(Publish { dup, qos, retain, topic, pkid, payload }) => {
                    if qos == QoS::AtLeastOnce {
                        self.queue(&Packet::PubAck(PubAck::new(pkid)));
                    }
                    // The session began with this connection, so the first copy has come by already.
                    if dup && qos != QoS::AtMostOnce {
                        continue;
                    }
                    Activity::Message(Message { topic, payload: Some(payload), retained: retain })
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

    /// Takes the topic from the head of a packet that is too large, and lets the rest go by.
    fn skip_message(&mut self, length: usize) -> Result<Option<Activity>, LinkError> {
        const PUBLISH: u8 = 3;
        let first = self.incoming[0];
        if first >> 4 != PUBLISH {
            return Err(not_mqtt("a packet is too large"));
        }
        if self.incoming.len() < MAX_INCOMING {
            return Ok(None);
        }
        let header = 2 + self.incoming[1..].iter().take_while(|byte| **byte >= 0x80).count();
        let mut body = &self.incoming[header..];
        let topic_length = body.get_u16().into();
        let topic = String::from_utf8_lossy(&body[..topic_length]).into_owned();
        self.skip = header + length;
        Ok(Some(Activity::Message(Message { topic, payload: None, retained: first & 1 == 1 })))
    }

    fn queue_message(&mut self, topic: String, payload: &[u8], retain: Retain, qos: QoS, pkid: PacketId) {
        let (payload, retain) = (Bytes::copy_from_slice(payload), retain == Retain::Yes);
        self.queue(&Packet::Publish(Publish { dup: false, qos, retain, topic, pkid, payload }));
        self.health.published.fetch_add(1, Relaxed);
    }

    fn queue(&mut self, packet: &Packet) {
        self.unflushed = true;
        if let Err(error) = packet.write(&mut self.outgoing, MAX_OUTGOING) {
            tracing::error!("an MQTT packet could not be sent: {error}");
        }
    }

    fn next_id(&mut self) -> PacketId {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }
}

fn not_mqtt(cause: impl std::fmt::Display) -> LinkError {
    LinkError::Other(format!("the answer is not MQTT 3.1.1 ({cause}); check the scheme and port in mqtt.url"))
}

fn refusal(code: ConnectReturnCode) -> Option<LinkError> {
    let cause = match code {
        ConnectReturnCode::Success => return None,
        ConnectReturnCode::RefusedProtocolVersion => "the broker does not speak MQTT 3.1.1",
        ConnectReturnCode::BadClientId => "the broker refuses the client id; try a shorter gateway.id",
        ConnectReturnCode::ServiceUnavailable => "the broker says that it is unavailable",
        ConnectReturnCode::BadUserNamePassword | ConnectReturnCode::NotAuthorized => {
            "the broker refuses the login; check mqtt.username and its password"
        }
    };
    Some(LinkError::Other(cause.to_owned()))
}

/// Looks the host up and reads the certificates anew each time, since both change over the years.
async fn open(config: &MqttConfig) -> Result<Box<dyn Stream>, LinkError> {
    let host = config.host.trim_matches(['[', ']']);
    let mut stream = Err(LinkError::Other(format!("{host} has no address")));
    for address in lookup_host((host, config.port)).await? {
        stream = timeout(ADDRESS_TIMEOUT, dial(address)).await.unwrap_or(Err(LinkError::Silent));
        if stream.is_ok() {
            break;
        }
    }
    let stream = stream?;
    if !config.tls {
        return Ok(Box::new(stream));
    }
    let name = ServerName::try_from(host.to_owned()).map_err(|error| LinkError::Other(format!("{host}: {error}")))?;
    let config = config.clone();
    let trust = tokio::task::spawn_blocking(move || tls::client_config(&config)).await.map_err(io::Error::from)?;
    let connector = TlsConnector::from(Arc::new(trust.map_err(LinkError::Other)?));
    Ok(Box::new(connector.connect(name, stream).await?))
}

async fn dial(address: SocketAddr) -> Result<TcpStream, LinkError> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_nodelay(true)?;
    socket.set_send_buffer_size(SEND_BUFFER)?;
    Ok(socket.connect(address).await?)
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncWriteExt, duplex};

    use super::*;

    /// What the link makes of these packets, arriving in small pieces, before the broker hangs up.
    async fn heard(packets: &[Publish]) -> Vec<Message> {
        let mut bytes = BytesMut::new();
        packets.iter().for_each(|packet| _ = packet.write(&mut bytes).unwrap());
        let (near, mut far) = duplex(61);
        let broker = tokio::spawn(async move {
            far.write_all(&bytes).await.unwrap();
            far.shutdown().await.unwrap();
            far
        });
        let mut link = Link::over(Box::new(near), Arc::default());
        let mut messages = Vec::new();
        while let Ok(activity) = link.next().await {
            assert!(link.incoming.len() < 2 * MAX_INCOMING);
            if let Activity::Message(message) = activity {
                messages.push(message);
            }
        }
        broker.await.unwrap();
        messages
    }

    fn message(topic: &str, payload: Option<&'static str>, retained: bool) -> Message {
        Message { topic: topic.to_owned(), payload: payload.map(Bytes::from), retained }
    }

    #[tokio::test]
    async fn a_redelivery_is_not_passed_on() {
        let first = Publish { pkid: 7, ..Publish::new("a/set", QoS::AtLeastOnce, "true") };
        let again = Publish { dup: true, ..first.clone() };
        assert_eq!(heard(&[first, again]).await, [message("a/set", Some("true"), false)]);
    }

    #[tokio::test]
    async fn a_huge_message_is_skipped_and_the_next_one_read() {
        let huge = Publish { retain: true, ..Publish::new("a/set", QoS::AtMostOnce, vec![0xFF; 300_000]) };
        let next = Publish::new("b/set", QoS::AtMostOnce, "1");
        assert_eq!(heard(&[huge, next]).await, [message("a/set", None, true), message("b/set", Some("1"), false)]);
    }
}
