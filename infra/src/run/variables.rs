//! The variables that lead each client to the cache.

use std::env;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::process::Stdio;
use std::time::Duration;

use idlecache_gateway::http_cache::escaped;
use tokio::process::Command;

use super::Offer;

const SCCACHE_PORT: &str = "SCCACHE_SERVER_PORT";
const SCCACHE_STOP_TIME: Duration = Duration::from_secs(15);

/// sccache compiles in a daemon that keeps the address it started with. So each run has its own, on a port of its own.
pub struct Sccache(Option<u16>);

impl Sccache {
    pub fn of_its_own() -> Self {
        Self(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|free| free.local_addr()).ok().map(|it| it.port()))
    }

    /// If the build started one.
    pub async fn stop(&self) {
        if let Some(port) = self.0.filter(|port| TcpStream::connect((Ipv4Addr::LOCALHOST, *port)).is_ok()) {
            let mut stop = Command::new("sccache");
            stop.arg("--stop-server").env(SCCACHE_PORT, port.to_string()).stdin(Stdio::null()).kill_on_drop(true);
            _ = tokio::time::timeout(SCCACHE_STOP_TIME, stop.output()).await;
        }
    }
}

pub fn all(Offer { address, instance, may_write }: &Offer, sccache: &Sccache) -> Vec<(&'static str, String)> {
    let (grpc, http) = (format!("grpc://{address}"), format!("http://{address}"));
    let prefix = format!("{http}/{}", escaped(instance)).trim_end_matches('/').to_owned();
    let ccache = format!("{prefix}/ccache{}", if *may_write { "" } else { "|read-only=true" });
    let mut variables = vec![
        ("IDLECACHE_GRPC_URL", grpc.clone()),
        ("IDLECACHE_HTTP_URL", http.clone()),
        ("IDLECACHE_GRADLE_URL", format!("{prefix}/gradle/")),
        ("CCACHE_REMOTE_STORAGE", ccache),
        ("SCCACHE_WEBDAV_ENDPOINT", format!("{prefix}/sccache")),
        ("MOON_REMOTE_HOST", grpc.clone()),
        ("RECC_SERVER", http),
        ("PANTS_REMOTE_STORE_ADDRESS", grpc),
    ];
    variables.extend(sccache.0.map(|port| (SCCACHE_PORT, port.to_string())));
    if !instance.is_empty() {
        let names = ["MOON_REMOTE_CACHE_INSTANCE_NAME", "RECC_INSTANCE", "PANTS_REMOTE_INSTANCE_NAME"];
        variables.extend(names.map(|name| (name, instance.clone())));
    }
    // These yield to the user's own.
    let switches = [
        ("RECC_CACHE_ONLY", true),
        ("RECC_CACHE_UPLOAD_LOCAL_BUILD", *may_write),
        ("PANTS_REMOTE_CACHE_READ", true),
        ("PANTS_REMOTE_CACHE_WRITE", *may_write),
    ];
    let switches = switches.into_iter().filter(|(name, is_on)| *is_on && env::var_os(name).is_none());
    variables.extend(switches.map(|(name, _)| (name, "true".into())));
    variables.extend(past_any_proxy());
    variables
}

fn past_any_proxy() -> Vec<(&'static str, String)> {
    if !env::vars_os().any(|(name, _)| name.to_string_lossy().to_lowercase().ends_with("_proxy")) {
        return Vec::new();
    }
    let with_loopback = |[name, other]: [&'static str; 2]| {
        let list = env::var(name).or_else(|_| env::var(other)).unwrap_or_default();
        (name, if list == "*" { list } else { format!("{list},127.0.0.1").trim_start_matches(',').to_owned() })
    };
    [["no_proxy", "NO_PROXY"], ["NO_PROXY", "no_proxy"]].map(with_loopback).into()
}
