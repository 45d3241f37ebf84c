//! What a client needs to know of a sidecar.

use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use idlecache_gateway::http_cache::escaped;
use idlecache_shared::timeouts;

use super::notices::Notices;

/// The process that reads it from [`Offer::VARIABLE`] may be of another release.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct Offer {
    /// `host:port`, or empty if there is no server.
    pub address: String,
    /// Demanded where the address is not on loopback.
    pub secret: Option<String>,
    /// Without the token's scope, which the server puts in front of whatever name a client sends.
    pub instance: String,
    pub may_write: bool,
    pub downloads: bool,
    pub repositories: bool,
    pub download_all: bool,
    /// A folder for Bazel's own cache of results, and its size.
    pub disk_cache: Option<(PathBuf, u64)>,
    /// The folder for execution logs.
    pub logs: Option<PathBuf>,
    /// Whether `--explain` asks for those.
    pub explains: bool,
    /// Whether the server is a job's, and wants [reports](super::reports) of Bazel's commands.
    pub takes_reports: bool,
    /// Of the command that is about to run, if that will be reported.
    #[serde(skip)]
    pub command_id: Option<u64>,
    pub notices: Notices,
}

impl Offer {
    pub const VARIABLE: &str = "IDLECACHE_OFFER";
    pub const URL_VARIABLE: &str = "IDLECACHE_HTTP_URL";

    /// That of the `run` or the job around this process, unless its server has ended.
    pub fn inherited() -> Option<Self> {
        serde_json::from_str(&std::env::var(Self::VARIABLE).ok()?)
            .ok()
            .filter(|offer: &Self| is_listening(&offer.address))
    }

    /// Whether there is a `run` or a job around this process, even if that has kept its offer from it.
    pub fn is_served() -> bool {
        let address = std::env::var("IDLECACHE_GRPC_URL").unwrap_or_default();
        address.strip_prefix("grpc://").is_some_and(is_listening)
    }

    pub fn http_url(&self) -> String {
        format!(
            "http://{}{}",
            self.address,
            self.secret.as_ref().map(|secret| format!("/{secret}")).unwrap_or_default()
        )
    }

    /// What the paths of HTTP clients start with.
    pub fn instance_url(&self) -> String {
        format!("{}/{}", self.http_url(), escaped(&self.instance)).trim_end_matches('/').to_owned()
    }

    pub fn go_url(&self) -> String {
        format!("{}/kv/go", self.instance_url())
    }
}

fn is_listening(address: &str) -> bool {
    address.parse().is_ok_and(|address| TcpStream::connect_timeout(&address, timeouts::OWN_SERVER).is_ok())
}

/// Nobody can connect to "any address".
pub fn reachable(address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() { (Ipv4Addr::LOCALHOST, address.port()).into() } else { address }
}

pub fn new_secret() -> Result<String> {
    let mut secret = [0; 16];
    getrandom::fill(&mut secret).map_err(|cause| anyhow!("no random numbers: {cause}"))?;
    Ok(hex::encode(secret))
}
