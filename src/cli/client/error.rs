//! Why a request failed, in words that say how to fix it.

use std::io::ErrorKind;

use rustls::CertificateError;
use ureq::Timeout;

use crate::api::Problem;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The URL, the token or the CA file cannot be used.
    #[error("{0}")]
    Setup(String),
    /// Nothing was sent.
    #[error("cannot reach the gateway at {url}: {cause}")]
    Unreachable { url: String, cause: String },
    /// The request may have arrived.
    #[error("lost the gateway at {url}: {cause}")]
    Lost { url: String, cause: String },
    /// The gateway answered with an error.
    #[error("{detail}")]
    Problem { status: u16, detail: String },
    /// The answer of some other server, or of a proxy.
    #[error("{url} did not answer as a tagwire gateway does ({cause}); check --url")]
    NotTagwire { url: String, cause: String },
}

impl Error {
    pub(super) fn of_transport(url: &str, error: ureq::Error) -> Self {
        let url = url.to_owned();
        match (why_unsent(&error), error) {
            (Some(cause), _) => Self::Unreachable { url, cause },
            (None, ureq::Error::Timeout(_)) => Self::Lost {
                url,
                cause: "it did not answer in time".to_owned(),
            },
            (None, ureq::Error::Io(error)) => Self::Lost {
                url,
                cause: error.to_string(),
            },
            (None, ureq::Error::Protocol(_)) => Self::NotTagwire {
                url,
                cause: "not HTTP; a gateway with a certificate takes https://".to_owned(),
            },
            (None, error) => Self::Lost {
                url,
                cause: error.to_string(),
            },
        }
    }

    pub(super) fn of_reply(url: &str, status: u16, body: &str) -> Self {
        match serde_json::from_str(body) {
            Ok(Problem { .. }) if status == 401 => {
                let detail = "the gateway needs one of its tokens; give the secret in TAGWIRE_TOKEN or --token-file";
                Self::Problem {
                    status,
                    detail: detail.to_owned(),
                }
            }
            Ok(Problem { detail, .. }) => Self::Problem { status, detail },
            Err(_) => Self::NotTagwire {
                url: url.to_owned(),
                cause: format!("HTTP status {status}"),
            },
        }
    }
}

/// The cause of the error, if it proves that the request was never sent.
fn why_unsent(error: &ureq::Error) -> Option<String> {
    const NOT_LISTENING: &str = "nothing listens there; start it, or give its address in --url or TAGWIRE_URL";
    Some(match error {
        ureq::Error::HostNotFound => "its host name is unknown".to_owned(),
        ureq::Error::ConnectionFailed => NOT_LISTENING.to_owned(),
        ureq::Error::Timeout(Timeout::Resolve | Timeout::Connect) => "the connection timed out".to_owned(),
        ureq::Error::Rustls(error) => return why_no_handshake(error),
        ureq::Error::Io(error) => match error.kind() {
            ErrorKind::ConnectionRefused => NOT_LISTENING.to_owned(),
            ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => error.to_string(),
            // The standard library gives a failed look-up no kind of its own.
            _ if error.to_string().starts_with("failed to lookup address") => error.to_string(),
            _ => return why_no_handshake(error.get_ref()?.downcast_ref()?),
        },
        _ => return None,
    })
}

fn why_no_handshake(error: &rustls::Error) -> Option<String> {
    Some(match error {
        rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer) => {
            "its certificate is not trusted; give the certificate of its issuer in --ca-file".to_owned()
        }
        rustls::Error::InvalidCertificate(cause) if cause.to_string().contains("CaUsedAsEndEntity") => {
            "its certificate is an authority's; give the gateway one with basicConstraints=CA:FALSE".to_owned()
        }
        rustls::Error::InvalidCertificate(cause) => format!("its certificate is not valid: {cause}"),
        rustls::Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType) => {
            "it does not speak TLS; write http:// instead of https://".to_owned()
        }
        _ => return None,
    })
}
