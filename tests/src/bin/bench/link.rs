//! A wide-area link between two places on loopback. Its connections share its speed, and opening one takes a round
//! trip. It has no loss, no slow start and no TLS handshake.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use idlecache_tests::KIB;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Command;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

/// Busy connections take turns in pieces of this size.
const PIECE: usize = 32 * KIB;
/// How far a sender may run ahead of the wire, which covers the timer's grain.
const QUEUE: Duration = Duration::from_millis(5);

#[derive(clap::Args, Clone)]
#[group(id = "link")]
pub struct Options {
    /// The far end. Without it, the link is an HTTP proxy, for HTTP_PROXY
    #[arg(long, value_name = "IP:PORT")]
    to: Option<SocketAddr>,
    #[arg(long, default_value = "30ms", value_parser = humantime::parse_duration)]
    round_trip: Duration,
    /// In each direction
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    megabits: u32,
}

impl Options {
    /// The same link, to another far end.
    pub fn to(&self, to: Option<SocketAddr>) -> Self {
        Self { to, ..self.clone() }
    }
}

static CARRIED: AtomicU64 = AtomicU64::new(0);

/// The bytes that this process's links have carried, both ways.
pub fn carried() -> u64 {
    CARRIED.load(Ordering::Relaxed)
}

/// Makes a gateway go through the link whose near end is this proxy.
pub fn behind(proxy: SocketAddr, gateway: &mut Command) -> &mut Command {
    gateway
        .env_remove("NO_PROXY")
        .env_remove("no_proxy")
        .env_remove("http_proxy")
        .env("HTTP_PROXY", format!("http://{proxy}"))
}

struct Link {
    options: Options,
    /// When each direction's wire is next free.
    free: [Mutex<Instant>; 2],
}

pub async fn run(options: Options) -> Result<()> {
    let (address, link) = open(options).await?;
    println!("{address}");
    link.await
}

/// The near end's address, and the work of carrying its connections.
pub async fn open(options: Options) -> Result<(SocketAddr, impl Future<Output = Result<()>>)> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    Ok((listener.local_addr()?, accept(listener, options)))
}

async fn accept(listener: TcpListener, options: Options) -> Result<()> {
    let link = Arc::new(Link { options, free: [(); 2].map(|()| Mutex::new(Instant::now())) });
    loop {
        let (near, link) = (listener.accept().await?.0, link.clone());
        tokio::spawn(async move { link.connect(near).await });
    }
}

impl Link {
    async fn connect(&self, mut near: TcpStream) -> Result<()> {
        sleep(self.options.round_trip).await;
        let target = if let Some(target) = self.options.to { target } else { proxied_to(&near).await? };
        ensure!(target.ip().is_loopback(), "{target} is not on loopback");
        let mut far = TcpStream::connect(target).await?;
        near.set_nodelay(true)?;
        far.set_nodelay(true)?;
        let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
        let [up, down] = &self.free;
        tokio::try_join!(self.carry(from_near, to_far, up), self.carry(from_far, to_near, down)).map(drop)
    }

    async fn carry(&self, mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, free: &Mutex<Instant>) -> Result<()> {
        let (sender, mut in_flight) = mpsc::channel(1024);
        let send = async move {
            loop {
                let mut piece = Vec::with_capacity(PIECE);
                if from.read_buf(&mut piece).await? == 0 {
                    return anyhow::Ok(());
                }
                CARRIED.fetch_add(piece.len() as u64, Ordering::Relaxed);
                let time = Duration::from_micros(8 * piece.len() as u64) / self.options.megabits;
                let sent = {
                    let mut free = free.lock();
                    *free = Instant::now().max(*free) + time;
                    *free
                };
                sender.send((sent + self.options.round_trip / 2, piece)).await?;
                if sent > Instant::now() + QUEUE {
                    sleep_until(sent - QUEUE).await;
                }
            }
        };
        let deliver = async move {
            while let Some((arrival, piece)) = in_flight.recv().await {
                sleep_until(arrival).await;
                to.write_all(&piece).await?;
            }
            Ok(to.shutdown().await?)
        };
        tokio::try_join!(send, deliver).map(drop)
    }
}

/// A client keeps a connection to its proxy for one host, and servers accept a request that names theirs.
async fn proxied_to(near: &TcpStream) -> Result<SocketAddr> {
    let mut start = [0; 64];
    let length = near.peek(&mut start).await?;
    let line = String::from_utf8_lossy(&start[..length]);
    Ok(line.split('/').nth(2).context("the request has no host")?.parse()?)
}
