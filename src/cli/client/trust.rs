//! Which certificates the client trusts.

use crate::config::read_argument;
use std::path::Path;
use std::sync::Arc;

use ureq::tls::{Certificate, PemItem, RootCerts, TlsConfig};

use super::Error;

/// Trusts the certificates in `ca_file`, or without one those of the system.
pub(super) fn tls_config(ca_file: Option<&Path>) -> Result<TlsConfig, Error> {
    let Some(path) = ca_file else {
        let system = rustls_native_certs::load_native_certs().certs;
        return Ok(tls_config_with(
            system.iter().map(|der| Certificate::from_der(der).to_owned()).collect(),
        ));
    };
    let source = read_argument(path).map_err(|error| Error::Setup(error.to_string()))?;
    let roots: Vec<_> = ureq::tls::parse_pem(source.text.as_bytes())
        .map_while(Result::ok)
        .filter_map(|item| {
            if let PemItem::Certificate(root) = item {
                Some(root)
            } else {
                None
            }
        })
        .collect();
    if roots.is_empty() {
        return Err(Error::Setup(format!(
            "{}: holds no certificate; give a PEM file",
            source.name
        )));
    }
    Ok(tls_config_with(roots))
}

#[expect(
    deprecated,
    reason = "ring is our one provider; it lacks only post-quantum key exchange"
)]
pub(super) fn tls_config_with(roots: Vec<Certificate<'static>>) -> TlsConfig {
    TlsConfig::builder()
        .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .root_certs(RootCerts::Specific(Arc::new(roots)))
        .build()
}
