//! Certificates and keys in PEM files. An error starts with the path.

use std::path::Path;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::read::read_bytes;

/// At least one.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    read(path, "certificate", |pem| {
        CertificateDer::pem_slice_iter(pem)
            .collect::<Result<Vec<_>, _>>()
            .ok()
            .filter(|chain| !chain.is_empty())
    })
}

pub fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    read(path, "unencrypted key", |pem| PrivateKeyDer::from_pem_slice(pem).ok())
}

fn read<T>(path: &Path, what: &str, parse: fn(&[u8]) -> Option<T>) -> Result<T, String> {
    read_bytes(path)
        .and_then(|bytes| parse(&bytes).ok_or_else(|| format!("holds no {what} in PEM format; convert it")))
        .map_err(|cause| format!("{} {cause}", path.display()))
}
