//! A TCP relay on loopback that a test can cut or silence, and that counts what it carries.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::KIB;

pub struct Proxy {
    /// `host:port`
    pub address: String,
    is_cut: watch::Sender<bool>,
    counts: Arc<Counts>,
    _listener: JoinSet<()>,
}

#[derive(Default)]
struct Counts {
    connections: AtomicUsize,
    sent: AtomicUsize,
    received: AtomicUsize,
    /// The connections whose number is below this carry nothing, and stay open.
    silent_below: AtomicUsize,
}

impl Proxy {
    pub async fn to(target: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
        let address = listener.local_addr().expect("a bound listener").to_string();
        let (is_cut, watcher) = watch::channel(false);
        let counts = Arc::new(Counts::default());
        let (target, counter) = (target.to_owned(), counts.clone());
        let mut task = JoinSet::new();
        task.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                let number = counter.connections.fetch_add(1, Ordering::SeqCst);
                let (target, counter, mut watcher) = (target.clone(), counter.clone(), watcher.clone());
                connections.spawn(async move {
                    tokio::select! {
                        biased;
                        _ = watcher.wait_for(|is_cut| *is_cut) => {}
                        _ = relay(client, &target, &counter, number) => {}
                    }
                });
            }
        });
        Self { address, is_cut, counts, _listener: task }
    }

    /// Drops every connection, and every new one until `restore`.
    pub fn cut(&self) {
        self.is_cut.send_replace(true);
    }

    pub fn restore(&self) {
        self.counts.silent_below.store(0, Ordering::SeqCst);
        self.is_cut.send_replace(false);
    }

    /// Swallows what every connection sends, new ones too, until `restore`.
    pub fn silence(&self) {
        self.counts.silent_below.store(usize::MAX, Ordering::SeqCst);
    }

    /// The same only for those that are open now.
    pub fn silence_open_connections(&self) {
        self.counts.silent_below.store(self.connections(), Ordering::SeqCst);
    }

    /// Bytes carried towards the target so far.
    pub fn sent(&self) -> usize {
        self.counts.sent.load(Ordering::SeqCst)
    }

    /// Bytes carried back so far.
    pub fn received(&self) -> usize {
        self.counts.received.load(Ordering::SeqCst)
    }

    /// Connections accepted so far. A channel reconnects silently, and only this shows it.
    pub fn connections(&self) -> usize {
        self.counts.connections.load(Ordering::SeqCst)
    }
}

async fn relay(mut client: TcpStream, target: &str, counts: &Counts, number: usize) -> std::io::Result<()> {
    let mut server = TcpStream::connect(target).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (from_client, to_client) = client.split();
    let (from_server, to_server) = server.split();
    let is_silent = || number < counts.silent_below.load(Ordering::SeqCst);
    tokio::select! { result = carry(from_client, to_server, &counts.sent, is_silent) => result,
        result = carry(from_server, to_client, &counts.received, is_silent) => result,
    }
}

async fn carry(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    total: &AtomicUsize,
    is_silent: impl Fn() -> bool,
) -> std::io::Result<()> {
    let mut buffer = vec![0; 64 * KIB];
    loop {
        let count = from.read(&mut buffer).await?;
        if count == 0 {
            return Ok(());
        }
        if is_silent() {
            // A request that has lost a part can never go on.
            return std::future::pending().await;
        }
        to.write_all(&buffer[..count]).await?;
        total.fetch_add(count, Ordering::SeqCst);
    }
}
