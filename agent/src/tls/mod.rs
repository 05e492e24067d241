//! TLS for the HTTP API, and mutual TLS for the data port under Flink's keys.

mod stores;
#[cfg(test)]
mod tests;
mod trust;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use penstock_netbuf::TlsSettings;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::{ClientConfig, ServerConfig};

use self::stores::Store;
use self::trust::{Names, Trust};
use crate::config::{Config, keys};

/// Where distributions keep the system's trusted authorities.
const SYSTEM_BUNDLES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, as Java 17 does, but builds everywhere")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// The API's server side, if a certificate is configured.
pub(crate) fn http_server(config: &Config) -> Result<Option<Arc<ServerConfig>>> {
    let key_file = config.get(&keys::HTTP_TLS_KEY);
    let Some(certificate_file) = config.get(&keys::HTTP_TLS_CERTIFICATE) else {
        ensure!(
            key_file.is_none(),
            "{} is set, so {} must be too",
            keys::HTTP_TLS_KEY.name(),
            keys::HTTP_TLS_CERTIFICATE.name()
        );
        return Ok(None);
    };
    let chain = Store::read(&certificate_file, None)?.certificates()?;
    let key = Store::read(key_file.as_ref().unwrap_or(&certificate_file), None)?.key()?;
    let server = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key);
    Ok(Some(Arc::new(server.with_context(|| format!("cannot use {} with its key", certificate_file.display()))?)))
}

/// A client of the API that trusts the certificates in `ca_file`, or else the system's authorities.
///
/// The system's bundle is large, so call this only for an `https` address.
pub(crate) fn http_client(ca_file: Option<&Path>) -> Result<ClientConfig> {
    let file = ca_file.or_else(|| SYSTEM_BUNDLES.iter().map(Path::new).find(|bundle| bundle.exists()));
    let trusted = file.map(|file| Store::read(file, None)?.certificates()).transpose()?.unwrap_or_default();
    Ok(ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Trust::new(trusted, Names::Checked))
        .with_no_client_auth())
}

/// Both roles of the data port, if `security.ssl.internal.enabled` is set.
///
/// Workers share a key or an authority, and know each other by address, so a certificate's names are not checked.
pub(crate) fn data_port(config: &Config) -> Result<Option<TlsSettings>> {
    if !(config.get(&keys::SSL_ENABLED) && config.get(&keys::DATA_SSL_ENABLED)) {
        return Ok(None);
    }
    if config.is_set(&keys::CERT_FINGERPRINT) {
        bail!(
            "{} is not supported: remove it, and put only that certificate in the truststore",
            keys::CERT_FINGERPRINT.name()
        );
    }
    let [keystore, truststore] =
        [(&keys::KEYSTORE, &keys::KEYSTORE_PASSWORD), (&keys::TRUSTSTORE, &keys::TRUSTSTORE_PASSWORD)].map(
            |(file, password)| {
                let path =
                    config.get(file).with_context(|| format!("{} needs {}", keys::SSL_ENABLED.name(), file.name()))?;
                Store::read(&path, config.get(password).as_deref()).context(file.name())
            },
        );
    let (keystore, trust) = (keystore?, Trust::new(truststore?.certificates()?, Names::Ignored));
    let mismatch = || format!("the key and the first certificate of {} do not go together", keys::KEYSTORE.name());

    let server = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(trust.clone());
    let server = server.with_single_cert(keystore.certificates()?, keystore.key()?).with_context(mismatch)?;
    let client = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(trust);
    let client = client.with_client_auth_cert(keystore.certificates()?, keystore.key()?).with_context(mismatch)?;
    Ok(Some(TlsSettings { server: Arc::new(server), client: Arc::new(client) }))
}
