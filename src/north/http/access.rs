//! Access control: a request needs a token if any is configured, and must otherwise come from this machine.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::middleware::Next;
use axum::response::Response;
use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;
use tower_http::cors::{AllowOrigin, CorsLayer};

use super::{App, Shared, write};
use crate::api::{Caller, Problem};
use crate::config::Token;
use crate::model::{RejectionKind, Role, WriteRejection};

/// A caller that has passed the access check.
#[derive(Clone)]
pub struct Access {
    pub caller: Caller,
    /// The digest of the secret that it sent.
    digest: Option<Digest>,
}

impl Access {
    /// What the audit trail calls the caller.
    pub fn source(&self) -> String {
        self.caller
            .name
            .as_ref()
            .map_or_else(|| "http".to_owned(), |name| format!("http:{name}"))
    }

    pub fn may_write(&self) -> Result<(), WriteRejection> {
        match self.caller.role {
            Role::Write => Ok(()),
            Role::Read => {
                Err(RejectionKind::Forbidden.because("this token may only read; use one with role = \"write\""))
            }
        }
    }

    /// Returns once a reload has taken the caller's access away.
    pub async fn revoked(&self, app: &App) {
        let mut config = app.gateway.config.clone();
        let _ = config
            .wait_for(|config| admit(&config.http.tokens, self.digest, app.loopback).is_err())
            .await;
    }
}

pub fn needs_token(path: &str) -> bool {
    path.starts_with("/api") || path == "/metrics"
}

pub async fn require_token(State(app): Shared, mut request: Request, next: Next) -> Result<Response, Problem> {
    if needs_token(request.uri().path()) {
        let digest = bearer(request.headers()).map(|secret| digest(&SHA256, secret));
        let caller = admit(&app.gateway.config.borrow().http.tokens, digest, app.loopback)?;
        request.extensions_mut().insert(Access { caller, digest });
    }
    Ok(next.run(request).await)
}

fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, secret) = headers
        .get(header::AUTHORIZATION)?
        .as_bytes()
        .split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| secret.trim_ascii())
}

/// Always compares the digests of all tokens, so that the time taken reveals nothing about a secret, not even its length.
fn admit(tokens: &[Token], shown: Option<Digest>, loopback: bool) -> Result<Caller, Problem> {
    let unauthorized = |detail| Problem::new(StatusCode::UNAUTHORIZED, detail);
    match (tokens, shown) {
        ([], _) if loopback => Ok(Caller {
            name: None,
            role: Role::Write,
        }),
        ([], _) => Err(unauthorized(
            "a reload removed the last token while listening beyond loopback; restart tagwire",
        )),
        (_, None) => Err(unauthorized(
            "this route needs a token; send the header Authorization: Bearer SECRET",
        )),
        (_, Some(shown)) => {
            let fits = |token: &Token| {
                digest(&SHA256, token.secret.0.as_bytes())
                    .as_ref()
                    .ct_eq(shown.as_ref())
            };
            let found = tokens.iter().fold(
                None,
                |found, token| if fits(token).into() { Some(token) } else { found },
            );
            let token =
                found.ok_or_else(|| unauthorized("the token is not known; use the secret of an [[http.token]]"))?;
            Ok(Caller {
                name: Some(token.name.clone()),
                role: token.role,
            })
        }
    }
}

/// Without tokens, keeps out web pages: those of other sites, and those whose name was pointed at this machine.
pub async fn require_loopback(State(app): Shared, request: Request, next: Next) -> Result<Response, Problem> {
    let open = app.gateway.config.borrow().http.tokens.is_empty();
    let Some(header) = open.then(|| foreign_header(request.uri(), request.headers())).flatten() else {
        return Ok(next.run(request).await);
    };
    let rejection = RejectionKind::Forbidden.because(format!(
        "the request's {header} is not loopback; use localhost, or add an [[http.token]] to be reached from elsewhere"
    ));
    let target = request
        .uri()
        .path()
        .strip_prefix("/api/v1/tags/")
        .and_then(|target| target.split_once('/'));
    if let (&Method::PUT, Some((device, tag))) = (request.method(), target) {
        write::record_rejection(&app, device, tag, "http", &[], rejection.clone()).await;
    }
    Err(rejection.into())
}

fn foreign_header(uri: &Uri, headers: &HeaderMap) -> Option<&'static str> {
    let mut hosts = headers
        .get_all(header::HOST)
        .iter()
        .map(|host| Authority::try_from(host.as_bytes()).ok());
    let mut origins = headers
        .get_all(header::ORIGIN)
        .iter()
        .map(|origin| Uri::try_from(origin.as_bytes()).ok());
    if !hosts.all(|host| host.as_ref().is_some_and(is_loopback)) || !uri.authority().is_none_or(is_loopback) {
        Some("Host")
    } else if !origins.all(|origin| origin.as_ref().and_then(Uri::authority).is_some_and(is_loopback)) {
        Some("Origin")
    } else {
        None
    }
}

fn is_loopback(authority: &Authority) -> bool {
    let host = authority.host();
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    let named = host.eq_ignore_ascii_case("localhost");
    !authority.as_str().contains('@') && (named || address.is_ok_and(|address| address.to_canonical().is_loopback()))
}

/// Lets the pages of `cors_origins` call the API.
pub fn cors(app: &Arc<App>) -> CorsLayer {
    let config = app.gateway.config.clone();
    CorsLayer::new()
        .allow_origin(AllowOrigin::predicate(move |origin, _| {
            config
                .borrow()
                .http
                .cors_origins
                .iter()
                .any(|known| known.as_bytes().eq_ignore_ascii_case(origin.as_bytes()))
        }))
        .allow_methods([Method::GET, Method::PUT, Method::POST, Method::DELETE])
        .allow_headers([header::AUTHORIZATION, header::CONTENT_TYPE, write::IDEMPOTENCY_KEY])
        .expose_headers([header::LINK, header::LOCATION])
        .max_age(Duration::from_secs(600))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn foreign(name: header::HeaderName, value: &'static str) -> bool {
        let headers = HeaderMap::from_iter([(name, value.parse().unwrap())]);
        foreign_header(&Uri::from_static("/"), &headers).is_some()
    }

    #[test]
    fn only_loopback_hosts_and_origins_pass() {
        for host in [
            "localhost",
            "LOCALHOST:8470",
            "127.0.0.1:8470",
            "127.1.2.3",
            "[::1]:8470",
        ] {
            assert!(!foreign(header::HOST, host), "{host}");
        }
        for host in [
            "",
            "plant.example",
            "localhost.example",
            "127.0.0.1.example",
            "a@localhost",
            "0.0.0.0",
            "[::]",
        ] {
            assert!(foreign(header::HOST, host), "{host}");
        }
        assert!(!foreign(header::ORIGIN, "http://localhost:3000"));
        for origin in [
            "null",
            "",
            "https://plant.example",
            "http://localhost.example",
            "http://localhost@a.example",
        ] {
            assert!(foreign(header::ORIGIN, origin), "{origin}");
        }
    }

    #[test]
    fn losing_the_last_token_does_not_open_a_public_listener() {
        assert_eq!(admit(&[], None, true).unwrap().role, Role::Write);
        assert_eq!(admit(&[], None, false).unwrap_err().status, 401);
    }
}
