//! Whom the client trusts, and how it proves who it is.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};

use crate::config::MqttConfig;
use crate::config::pem;

/// Reads the certificates from disk. The error says what to fix.
#[expect(
    deprecated,
    reason = "ring is our one provider; it lacks only post-quantum key exchange"
)]
pub fn client_config(config: &MqttConfig) -> Result<ClientConfig, String> {
    let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_root_certificates(roots(config.ca_file.as_deref())?);
    let Some(identity) = &config.identity else {
        return Ok(builder.with_no_client_auth());
    };
    let chain = certificates("cert_file", &identity.cert_file)?;
    let key = pem::private_key(&identity.key_file).map_err(|cause| format!("mqtt.key_file {cause}"))?;
    builder
        .with_client_auth_cert(chain, key)
        .map_err(|error| format!("mqtt.cert_file and key_file: {error}; give an X.509 v3 certificate and its own key"))
}

fn roots(ca_file: Option<&Path>) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match ca_file {
        Some(path) => certificates("ca_file", path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    match ca_file {
        _ if !roots.is_empty() => Ok(roots),
        Some(path) => Err(format!(
            "mqtt.ca_file {}: none of its certificates can be read",
            path.display()
        )),
        None => Err("this system has no root certificates; install ca-certificates, or set mqtt.ca_file".to_owned()),
    }
}

fn certificates(key: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    pem::certificates(path).map_err(|cause| format!("mqtt.{key} {cause}"))
}
