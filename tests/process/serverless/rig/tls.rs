//! HTTPS in front of a plain port, with a certificate that nobody trusts unless told to.

use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use idlecache_tests::KIB;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Command;
use tokio::task::JoinSet;

pub struct Tls {
    pub url: String,
    pub certificate: PathBuf,
    _dir: TempDir,
    _listener: JoinSet<()>,
}

impl Tls {
    /// As AWS does, it prefers HTTP/2. The target must speak both versions.
    pub async fn to(target: &str) -> Self {
        let dir = TempDir::new().unwrap();
        let arguments = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -keyout key -out certificate \
                         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
        let made = Command::new("openssl").args(arguments.split_whitespace()).current_dir(&dir).output().await;
        let made = made.expect("openssl is on PATH");
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        let certificate = dir.path().join("certificate");
        let chain = vec![CertificateDer::from_pem_file(&certificate).unwrap()];
        let key = PrivateKeyDer::from_pem_file(dir.path().join("key")).unwrap();
        let builder = ServerConfig::builder_with_provider(Arc::new(idlecache_tests::tls_provider()));
        let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let mut config = builder.with_single_cert(chain, key).unwrap();
        config.alpn_protocols = vec!["h2".into(), "http/1.1".into()];

        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("https://{}", listener.local_addr().unwrap());
        let (config, target) = (Arc::new(config), target.to_owned());
        let mut task = JoinSet::new();
        task.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                connections.spawn(terminate(ServerConnection::new(config.clone()).unwrap(), client, target.clone()));
            }
        });
        Self { url, certificate, _dir: dir, _listener: task }
    }
}

async fn terminate(mut tls: ServerConnection, mut client: TcpStream, target: String) -> io::Result<()> {
    let mut server = TcpStream::connect(target).await?;
    let (mut sealed, mut plain) = ([0; 4 * KIB], [0; 4 * KIB]);
    loop {
        tokio::select! {
            count = client.read(&mut sealed) => {
                let mut received = &sealed[..count?];
                if received.is_empty() {
                    return Ok(());
                }
                while !received.is_empty() {
                    tls.read_tls(&mut received)?;
                    let state = tls.process_new_packets().map_err(io::Error::other)?;
                    let mut opened = vec![0; state.plaintext_bytes_to_read()];
                    tls.reader().read_exact(&mut opened)?;
                    server.write_all(&opened).await?;
                    if state.peer_has_closed() {
                        return Ok(());
                    }
                }
            }
            count = server.read(&mut plain) => match count? {
                0 => return Ok(()),
                count => tls.writer().write_all(&plain[..count])?,
            },
        }
        let mut outgoing = Vec::new();
        while tls.wants_write() {
            tls.write_tls(&mut outgoing)?;
        }
        client.write_all(&outgoing).await?;
    }
}
