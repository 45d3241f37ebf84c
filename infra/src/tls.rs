//! The flags for serving TLS.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use idlecache_gateway::upstream::crypto_provider;
use idlecache_shared::settings;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

#[derive(clap::Args)]
#[command(next_help_heading = "TLS")]
pub struct Tls {
    /// Serve TLS, with the certificate chain in this PEM file
    #[arg(long, env = "IDLECACHE_TLS_CERT", value_name = "FILE", value_parser = settings::path, requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// Its private key, as PEM
    #[arg(long, env = "IDLECACHE_TLS_KEY", value_name = "FILE", value_parser = settings::path, requires = "tls_cert")]
    #[arg(hide_env_values = true)]
    tls_key: Option<PathBuf>,

    /// Also require a client certificate from one of the authorities in this PEM file
    #[arg(long, env = "IDLECACHE_TLS_CLIENT_CA", value_name = "FILE", value_parser = settings::path, requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
}

impl Tls {
    /// `None` without `--tls-cert`.
    pub fn acceptor(&self) -> Result<Option<TlsAcceptor>> {
        let Some((chain, key)) = self.tls_cert.as_ref().zip(self.tls_key.as_ref()) else { return Ok(None) };
        let provider = Arc::new(crypto_provider());
        let builder = ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
        let builder = match &self.tls_client_ca {
            Some(path) => {
                let mut roots = RootCertStore::empty();
                for certificate in certificates(path, "--tls-client-ca")? {
                    roots.add(certificate).context("--tls-client-ca has a malformed certificate")?;
                }
                builder.with_client_cert_verifier(
                    WebPkiClientVerifier::builder_with_provider(roots.into(), provider).build()?,
                )
            }
            None => builder.with_no_client_auth(),
        };
        // Neither the path nor the parser's message is shown: either may hold the key.
        let key = PrivateKeyDer::from_pem_slice(&read(key).context("can't read --tls-key")?);
        let key = key.ok().context("--tls-key holds no private key as PEM, or one with a passphrase")?;
        let config = builder.with_single_cert(certificates(chain, "--tls-cert")?, key);
        let mut config = config.context("--tls-key is not the key of the first certificate in --tls-cert")?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Some(Arc::new(config).into()))
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let saved = std::fs::read(path)?;
    Ok(saved.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&saved).to_vec())
}

fn certificates(path: &Path, flag: &str) -> Result<Vec<CertificateDer<'static>>> {
    let saved = read(path).with_context(|| format!("can't read {flag} {}", path.display()))?;
    let certificates = CertificateDer::pem_slice_iter(&saved).collect::<Result<Vec<_>, _>>().unwrap_or_default();
    ensure!(!certificates.is_empty(), "{flag} {} is not a list of certificates as PEM", path.display());
    Ok(certificates)
}
