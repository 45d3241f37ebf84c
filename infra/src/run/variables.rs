//! The variables that lead each client to the cache.

use std::env;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::process::Stdio;
use std::time::Duration;

use idlecache_gateway::http_cache::escaped;
use tokio::process::Command;

use super::Offer;
use super::workspace::mentions;
use crate::environment::is_set;

const SCCACHE_PORT: &str = "SCCACHE_SERVER_PORT";
const PANTS_WAIT: &str = "PANTS_SESSION_END_TASKS_TIMEOUT";
/// Turborepo and Nx use a cache only if they have a token, which the server of a run ignores.
const ANY_TOKEN: &str = "idlecache";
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

pub fn all(Offer { address, instance, may_write, .. }: &Offer, sccache: &Sccache) -> Vec<(&'static str, String)> {
    let (grpc, http) = (format!("grpc://{address}"), format!("http://{address}"));
    let prefix = format!("{http}/{}", escaped(instance)).trim_end_matches('/').to_owned();
    let ccache = format!("{prefix}/ccache{}", if *may_write { "" } else { "|read-only=true" });
    let mut variables = vec![
        ("IDLECACHE_GRPC_URL", grpc.clone()),
        ("IDLECACHE_HTTP_URL", http.clone()),
        ("IDLECACHE_GRADLE_URL", format!("{prefix}/gradle/")),
        ("IDLECACHE_KV_URL", format!("{prefix}/kv")),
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
    let switches = switches.into_iter().filter(|(name, is_on)| *is_on && !is_set(name));
    variables.extend(switches.map(|(name, _)| (name, "true".into())));
    // Pants waits only 3 s for its last uploads, and then drops them without a word.
    variables.extend(
        Some((PANTS_WAIT, "600".into()))
            .filter(|_| !is_set(PANTS_WAIT) && !mentions("pants.toml", &["session_end_tasks_timeout"])),
    );
    variables.extend([turborepo(&prefix), nx(&prefix), go(&prefix, *may_write), past_any_proxy()].concat());
    variables
}

/// Nothing if the user has set up another cache, as for the next two.
fn turborepo(prefix: &str) -> Vec<(&'static str, String)> {
    let variables = ["TURBO_API", "TURBO_TOKEN", "TURBO_TEAM", "TURBO_TEAMID", "VERCEL_ARTIFACTS_TOKEN"];
    let files = ["turbo.json", "turbo.jsonc", ".turbo/config.json"];
    if variables.into_iter().any(is_set)
        || files.iter().any(|file| mentions(file, &["\"apiUrl\"", "\"teamId\"", "\"teamSlug\""]))
    {
        return Vec::new();
    }
    // Its hashes leave out the platform, so one system would get another's programs.
    let team = format!("{}-{}", env::consts::OS, env::consts::ARCH);
    vec![("TURBO_API", prefix.into()), ("TURBO_TOKEN", ANY_TOKEN.into()), ("TURBO_TEAM", team)]
}

fn nx(prefix: &str) -> Vec<(&'static str, String)> {
    const SERVER: &str = "NX_SELF_HOSTED_REMOTE_CACHE_SERVER";
    let variables = [SERVER, "NX_CLOUD_ACCESS_TOKEN", "NX_CLOUD_AUTH_TOKEN"];
    if variables.into_iter().any(is_set) || mentions("nx.json", &["\"nxCloudId\"", "\"nxCloudAccessToken\""]) {
        return Vec::new();
    }
    vec![(SERVER, prefix.into()), ("NX_SELF_HOSTED_REMOTE_CACHE_ACCESS_TOKEN", ANY_TOKEN.into())]
}

fn go(prefix: &str, may_write: bool) -> Vec<(&'static str, String)> {
    // Where `go env -w` keeps its settings, on Linux and on macOS.
    let home = env::home_dir().unwrap_or_default();
    let folders = [
        env::var_os("XDG_CONFIG_HOME").map_or(home.join(".config"), Into::into),
        home.join("Library/Application Support"),
    ];
    let mut files = env::var_os("GOENV").map(Into::into).into_iter().chain(folders.map(|folder| folder.join("go/env")));
    let is_chosen = is_set("GOCACHEPROG")
        || files.any(|file| std::fs::read_to_string(file).is_ok_and(|it| it.contains("GOCACHEPROG=")));
    // Go splits the value at spaces outside quotes, and knows no escapes.
    let program = env::current_exe().ok().and_then(|path| path.into_os_string().into_string().ok());
    let program = program.filter(|program| !is_chosen && !program.contains('"'));
    let flag = if may_write { "" } else { " --read-only" };
    Vec::from_iter(program.map(|program| ("GOCACHEPROG", format!("\"{program}\" go-cache --url {prefix}/kv/go{flag}"))))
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
