//! A blocking client of the public HTTP API, for the command line.

mod error;
mod events;
mod trust;
mod write;

use std::io::BufReader;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use ureq::http::{HeaderValue, Method, Request, Response, Uri, header};
use ureq::{Agent, Body};

pub use error::Error;
pub use events::Message;
pub use write::{Write, random_hex};

/// This is many times the size of the largest plant's tag list.
const MAX_REPLY_BYTES: u64 = 256 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// For an answer from memory, and between the keep-alive comments of a stream.
const REPLY_TIMEOUT: Duration = Duration::from_secs(45);
/// For an answer that takes many exchanges with an instrument.
const LONG_REPLY_TIMEOUT: Duration = Duration::from_secs(900);
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.');

pub struct Client {
    agent: Agent,
    /// Without a slash at the end.
    url: String,
    authorization: Option<HeaderValue>,
}

/// A request under `/api/v1`.
pub struct Call {
    method: Method,
    target: String,
    body: String,
    idempotency_key: Option<String>,
    timeout: Duration,
}

pub struct Reply {
    url: String,
    status: u16,
    pub body: String,
}

impl Call {
    pub fn new(method: Method, path: &[&str]) -> Self {
        let target = path
            .iter()
            .map(|part| format!("/{}", utf8_percent_encode(part, RESERVED)))
            .collect();
        Self {
            method,
            target,
            body: String::new(),
            idempotency_key: None,
            timeout: REPLY_TIMEOUT,
        }
    }

    pub fn get(path: &[&str]) -> Self {
        Self::new(Method::GET, path)
    }

    /// Adds a parameter, if it has a value.
    pub fn query(mut self, name: &str, value: Option<impl ToString>) -> Self {
        if let Some(value) = value {
            let separator = if self.target.contains('?') { '&' } else { '?' };
            self.target += &format!(
                "{separator}{name}={}",
                utf8_percent_encode(&value.to_string(), RESERVED)
            );
        }
        self
    }

    pub fn body(self, body: String) -> Self {
        Self { body, ..self }
    }

    pub fn with_long_timeout(self) -> Self {
        Self {
            timeout: LONG_REPLY_TIMEOUT,
            ..self
        }
    }
}

impl Reply {
    /// The body of an answer that is not JSON.
    pub fn text(&self) -> Result<&str, Error> {
        if self.status == 200 {
            Ok(&self.body)
        } else {
            Err(Error::of_reply(&self.url, self.status, &self.body))
        }
    }

    /// The document, whatever the status: a write that failed answers 502 with its record.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        serde_json::from_str(&self.body).map_err(|error| match self.status {
            200..300 => Error::NotTagwire {
                url: self.url.clone(),
                cause: error.to_string(),
            },
            status => Error::of_reply(&self.url, status, &self.body),
        })
    }
}

impl Client {
    pub fn new(url: &str, token: Option<&str>, ca_file: Option<&Path>) -> Result<Self, Error> {
        let (url, uri) = base_url(url)?;
        let mut config = Agent::config_builder()
            .http_status_as_error(false)
            // A redirected write would be a second write.
            .max_redirects(0)
            .user_agent(concat!("tagwire/", env!("CARGO_PKG_VERSION")))
            .timeout_resolve(Some(CONNECT_TIMEOUT))
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_per_write(Some(REPLY_TIMEOUT));
        if uri.host().is_some_and(is_loopback) {
            config = config.proxy(None);
        }
        if uri.scheme_str() == Some("https") {
            config = config.tls_config(trust::tls_config(ca_file)?);
        } else if ca_file.is_some() {
            return Err(Error::Setup(format!(
                "a CA file is given, but {url} is not encrypted; write https://"
            )));
        } else {
            // A proxy may speak TLS, and ureq panics without a provider.
            config = config.tls_config(trust::tls_config_with(Vec::new()));
        }
        Ok(Self {
            agent: config.build().into(),
            url,
            authorization: token.map(bearer).transpose()?,
        })
    }

    pub fn send(&self, call: Call) -> Result<Reply, Error> {
        self.read(self.open(call)?)
    }

    pub fn fetch<T: DeserializeOwned>(&self, call: Call) -> Result<T, Error> {
        self.send(call)?.parse()
    }

    /// A stream of server-sent events. The iterator has no end: when the stream closes, it returns an error that says
    /// why.
    pub fn events(&self, call: Call) -> Result<impl Iterator<Item = Result<Message, Error>>, Error> {
        let response = self.open(call)?;
        if response.body().mime_type() != Some("text/event-stream") {
            let reply = self.read(response)?;
            return Err(Error::of_reply(&self.url, reply.status, &reply.body));
        }
        let mut stream = BufReader::new(response.into_body().into_reader());
        Ok(std::iter::repeat_with(move || {
            let message = events::next_message(&mut stream).map_err(|error| self.failure(error.into()))?;
            message.ok_or_else(|| Error::Lost {
                url: self.url.clone(),
                cause: "it ended the stream".to_owned(),
            })
        }))
    }

    fn open(&self, call: Call) -> Result<Response<Body>, Error> {
        let mut request = Request::builder()
            .method(&call.method)
            .uri(format!("{}/api/v1{}", self.url, call.target));
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        if let Some(key) = &call.idempotency_key {
            request = request.header("idempotency-key", key);
        }
        if matches!(call.method, Method::PUT | Method::POST) {
            self.run(
                request.header(header::CONTENT_TYPE, "application/json").body(call.body),
                call.timeout,
            )
        } else {
            self.run(request.body(()), call.timeout)
        }
    }

    fn run(
        &self,
        request: ureq::http::Result<Request<impl ureq::AsSendBody>>,
        timeout: Duration,
    ) -> Result<Response<Body>, Error> {
        let request = request.map_err(|error| Error::Setup(format!("the request cannot be made: {error}")))?;
        let request = self
            .agent
            .configure_request(request)
            .timeout_per_read(Some(timeout))
            .build();
        self.agent.run(request).map_err(|error| self.failure(error))
    }

    fn read(&self, response: Response<Body>) -> Result<Reply, Error> {
        let status = response.status().as_u16();
        let body = response
            .into_body()
            .into_with_config()
            .limit(MAX_REPLY_BYTES)
            .lossy_utf8(true)
            .read_to_string();
        Ok(Reply {
            url: self.url.clone(),
            status,
            body: body.map_err(|error| self.failure(error))?,
        })
    }

    fn failure(&self, error: ureq::Error) -> Error {
        Error::of_transport(&self.url, error)
    }
}

/// Takes `plant1:8470` as well as `https://plant1/tagwire/`.
fn base_url(given: &str) -> Result<(String, Uri), Error> {
    let given = given.trim();
    if given.contains(['@', '?', '#']) {
        // The message does not quote the URL, because it may hold a secret.
        return Err(Error::Setup(
            "the gateway's URL takes no user, password or query; use a token".to_owned(),
        ));
    }
    let url = if given.contains("://") {
        given.to_owned()
    } else {
        format!("http://{given}")
    };
    let url = url.trim_end_matches('/').to_owned();
    let usable = |uri: &Uri| {
        let Some(authority) = uri.authority() else { return false };
        let has_valid_port = authority.port_u16().is_some() || authority.as_str() == authority.host();
        matches!(uri.scheme_str(), Some("http" | "https")) && !authority.host().is_empty() && has_valid_port
    };
    match url.parse().ok().filter(usable) {
        Some(uri) => Ok((url, uri)),
        None => Err(Error::Setup(format!(
            "{given:?} is not a gateway's URL; write it as http://127.0.0.1:8470"
        ))),
    }
}

fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|address| address.to_canonical().is_loopback())
}

fn bearer(token: &str) -> Result<HeaderValue, Error> {
    let mut value = HeaderValue::from_str(&format!("Bearer {}", token.trim())).map_err(|_| {
        Error::Setup("the token holds a line break or a control character; give the secret alone".into())
    })?;
    value.set_sensitive(true);
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_completed_or_refused() {
        for (given, url) in [
            ("plant1:8470", "http://plant1:8470"),
            (" https://[::1]/gw/ ", "https://[::1]/gw"),
        ] {
            assert_eq!(base_url(given).unwrap().0, url);
        }
        for given in [
            "",
            "ftp://plant1",
            "http://",
            "http://plant1:99999",
            "a b",
            "http://me:secret@plant1",
        ] {
            assert!(
                !base_url(given).unwrap_err().to_string().contains("secret"),
                "{given:?}"
            );
        }
    }

    #[test]
    fn names_cannot_change_the_route() {
        let call = Call::get(&["tags", "a/b?c"])
            .query("match", Some("ch*&x=1"))
            .query("none", None::<u8>);
        assert_eq!(call.target, "/tags/a%2Fb%3Fc?match=ch%2A%26x%3D1");
    }
}
