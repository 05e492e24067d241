//! Reads keys and certificates from PEM and PKCS#12 files.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use p12_keystore::{KeyStore, KeyStoreEntry, Pkcs12ImportPolicy};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};

const MAX_FILE_BYTES: u64 = 16 << 20;
const JKS_MAGIC: [u8; 4] = [0xFE, 0xED, 0xFE, 0xED];

pub(super) struct Store {
    path: PathBuf,
    key: Option<PrivateKeyDer<'static>>,
    /// The key's chain comes first.
    certificates: Vec<CertificateDer<'static>>,
}

impl Store {
    /// The contents tell the format.
    pub(super) fn read(path: &Path, password: Option<&str>) -> Result<Self> {
        let mut store = Self { path: path.to_owned(), key: None, certificates: Vec::new() };
        store.fill(password).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(store)
    }

    fn fill(&mut self, password: Option<&str>) -> Result<()> {
        let mut bytes = Vec::new();
        File::open(&self.path)?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
        if bytes.starts_with(&JKS_MAGIC) {
            bail!("it is a JKS store; convert it with `keytool -importkeystore -deststoretype PKCS12`");
        }
        if memchr::memmem::find(&bytes, b"-----BEGIN ").is_some() {
            self.key = PrivateKeyDer::from_pem_slice(&bytes).ok();
            self.certificates = CertificateDer::pem_slice_iter(&bytes).collect::<Result<_, _>>()?;
            return Ok(());
        }
        let store = KeyStore::from_pkcs12(&bytes, password.unwrap_or_default(), Pkcs12ImportPolicy::Relaxed)
            .context("it is neither PEM nor PKCS#12, or its password is wrong")?;
        let chain = store.private_key_chain().map(|(_, chain)| chain);
        self.key = chain.map(|chain| PrivatePkcs8KeyDer::from(chain.key().as_der().to_vec()).into());
        let loose = store.entries().filter_map(|(_, entry)| match entry {
            KeyStoreEntry::Certificate(certificate) => Some(certificate),
            _ => None,
        });
        let all = chain.into_iter().flat_map(|chain| chain.certs()).chain(loose);
        self.certificates = all.map(|certificate| certificate.as_der().to_vec().into()).collect();
        Ok(())
    }

    pub(super) fn key(&self) -> Result<PrivateKeyDer<'static>> {
        let key = self.key.as_ref().map(PrivateKeyDer::clone_key);
        key.with_context(|| format!("{} has no private key (one in PEM must not be encrypted)", self.path.display()))
    }

    pub(super) fn certificates(&self) -> Result<Vec<CertificateDer<'static>>> {
        ensure!(!self.certificates.is_empty(), "{} has no certificate", self.path.display());
        Ok(self.certificates.clone())
    }
}
