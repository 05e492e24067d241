use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tempfile::TempDir;
use tokio_rustls::rustls::{ClientConnection, Connection, Error, ServerConnection};

use super::*;

/// PEM files: an authority `ca`, `one` and `two` signed by it, and `alone`, which signs itself as OpenSSL's do.
fn make_files() -> TempDir {
    let directory = TempDir::new().unwrap();
    let write = |name: &str, parts: &[String]| fs::write(directory.path().join(name), parts.concat()).unwrap();
    let named = |name: &str, is_ca| {
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        params.is_ca = is_ca;
        params
    };
    let self_signed = |name| {
        CertifiedIssuer::self_signed(
            named(name, IsCa::Ca(BasicConstraints::Unconstrained)),
            KeyPair::generate().unwrap(),
        )
        .unwrap()
    };
    let (authority, alone) = (self_signed("ca"), self_signed("alone"));
    write("ca", &[authority.pem()]);
    write("alone", &[alone.pem(), alone.key().serialize_pem()]);
    for name in ["one", "two"] {
        let key = KeyPair::generate().unwrap();
        write(name, &[key.serialize_pem(), named(name, IsCa::NoCa).signed_by(&key, &authority).unwrap().pem()]);
    }
    directory
}

fn worker(files: &TempDir, keystore: &str, truststore: &str) -> Result<TlsSettings> {
    let path = |name| files.path().join(name).display().to_string();
    let settings = [("enabled", "true".to_owned()), ("keystore", path(keystore)), ("truststore", path(truststore))];
    let config = Config::load(None, &settings.map(|(key, value)| format!("security.ssl.internal.{key}={value}")))?;
    Ok(data_port(&config)?.unwrap())
}

fn handshake(client: Arc<ClientConfig>, server: Arc<ServerConfig>, name: &'static str) -> Result<(), Error> {
    let mut ends: [Connection; 2] =
        [ClientConnection::new(client, name.try_into().unwrap())?.into(), ServerConnection::new(server)?.into()];
    while ends.iter().any(|end| end.is_handshaking()) {
        let mut bytes = Vec::new();
        ends[0].write_tls(&mut bytes).unwrap();
        let mut unread = &bytes[..];
        while !unread.is_empty() {
            ends[1].read_tls(&mut unread).unwrap();
            ends[1].process_new_packets()?;
        }
        ends.reverse();
    }
    Ok(())
}

#[test]
fn the_data_port_admits_only_trusted_peers_in_both_roles() {
    let files = make_files();
    let meet = |client: [&str; 2], server: [&str; 2]| {
        let [client, server] =
            [client, server].map(|[keystore, truststore]| worker(&files, keystore, truststore).unwrap());
        handshake(client.client, server.server, "127.0.0.1").is_ok()
    };
    assert!(meet(["one", "ca"], ["two", "ca"]));
    assert!(meet(["alone", "alone"], ["alone", "alone"]));
    assert!(!meet(["alone", "ca"], ["two", "ca"]));
    assert!(!meet(["one", "ca"], ["alone", "ca"]));

    let anonymous = Arc::new(http_client(Some(&files.path().join("ca"))).unwrap());
    assert_eq!(
        handshake(anonymous, worker(&files, "one", "ca").unwrap().server, "one"),
        Err(Error::NoCertificatesPresented)
    );
}

#[test]
fn a_client_of_the_api_checks_the_name_too() {
    let files = make_files();
    for (certificate, ca_file) in [("one", "ca"), ("alone", "alone")] {
        let setting = format!("penstock.http.tls.certificate={}", files.path().join(certificate).display());
        let server = http_server(&Config::load(None, &[setting]).unwrap()).unwrap().unwrap();
        let client = Arc::new(http_client(Some(&files.path().join(ca_file))).unwrap());
        assert_eq!(handshake(client.clone(), server.clone(), certificate), Ok(()));
        assert!(handshake(client, server, "other").is_err());
    }
}

#[test]
fn a_store_that_cannot_be_used_is_explained() {
    let files = make_files();
    fs::write(files.path().join("jks"), [0xFE, 0xED, 0xFE, 0xED, 0]).unwrap();
    fs::write(files.path().join("junk"), "junk").unwrap();
    for (keystore, words) in
        [("ca", "has no private key"), ("jks", "keytool"), ("junk", "neither PEM nor"), ("none", "No such file")]
    {
        let message = format!("{:#}", worker(&files, keystore, "ca").unwrap_err());
        assert!(message.contains(words), "{message}");
    }
}
