//! `idlecache run`: a server for the length of one command.

mod bazel;
mod child;
mod execution_log;
mod stand_in;
mod summary;
mod variables;
mod workspace;

use std::ffi::OsString;
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use clap::builder::BoolishValueParser;
use idlecache_gateway::assets::HostPattern;
use idlecache_gateway::backend::Backend;
use idlecache_gateway::embedded::Tenant;
use idlecache_gateway::history::{History, Pages};
use idlecache_gateway::http_cache::HttpCache;
use idlecache_gateway::server::{self, Server};
use idlecache_gateway::stats::Stats;
use idlecache_shared::access::Rights;
use idlecache_shared::error::printable;
use idlecache_shared::settings;
use tokio::process::Command;

use self::child::Signals;
pub use self::stand_in::stand_in_for_bazel;
use self::variables::Sccache;
use crate::deployment::Acting;
use crate::entries::InstanceName;
use crate::environment::blank_variables;
use crate::origin;
use crate::serve::{self, CacheDownloads, Lookups};
use crate::storage::{Outage, Recording, Storage};

#[derive(clap::Args)]
pub struct Run {
    /// Fail if the cache can't start, instead of building without it
    #[arg(long, env = "IDLECACHE_STRICT", value_parser = BoolishValueParser::new())]
    strict: bool,

    /// The loopback address to serve on [default: a port that follows from the workspace's path]
    #[arg(long, env = "IDLECACHE_RUN_LISTEN", value_name = "HOST:PORT", value_parser = serve::address)]
    listen: Option<SocketAddr>,

    /// Whether a `bazel` or `bazelisk` that the command calls through PATH gets the cache too
    #[arg(long, env = "IDLECACHE_REACH_BAZEL", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(action = clap::ArgAction::Set, default_value = "true")]
    reach_bazel: bool,

    /// Also record Bazel's execution log, from which `idlecache explain` can name the files that changed
    #[arg(long, env = "IDLECACHE_EXPLAIN", value_parser = BoolishValueParser::new())]
    explain: bool,

    /// Also write the summary to this file, as the JSON of `idlecache stats`
    #[arg(long, env = "IDLECACHE_SUMMARY_JSON", value_name = "FILE", value_parser = settings::path)]
    summary_json: Option<PathBuf>,

    #[command(flatten)]
    downloads: CacheDownloads,

    /// With --upstream, whether to keep blobs in a local cache, which spares downloads and lets deltas work
    #[arg(long, env = "IDLECACHE_LOCAL_CACHE", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(action = clap::ArgAction::Set, default_value = "true")]
    local_cache: bool,

    #[command(flatten)]
    name: InstanceName,

    #[command(flatten)]
    lookups: Lookups,

    /// The command and its arguments. Bazel gets flags, and any command gets variables
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,

    #[command(flatten)]
    storage: Storage,
}

/// What a client needs to know.
#[derive(serde::Serialize, serde::Deserialize)]
struct Offer {
    /// `host:port`
    address: String,
    /// Without the token's scope, which the server puts in front of whatever name a client sends.
    instance: String,
    may_write: bool,
    downloads: bool,
    /// The folder for execution logs.
    logs: Option<PathBuf>,
}

struct Started {
    server: Server,
    backend: Arc<Backend>,
    stats: Arc<Stats>,
    offer: Offer,
}

fn say(line: &str) {
    _ = writeln!(std::io::stderr(), "idlecache: {}", printable(line));
}

impl Run {
    pub async fn run(mut self) -> Result<ExitCode> {
        if self.local_cache {
            self.storage.ensure_local_cache()
        } else {
            self.storage.drop_local_cache()
        }
        let mut command = Command::new(&self.command[0]);
        command.envs(blank_variables());
        let started = tokio::time::timeout(self.storage.time_to_open(), self.start()).await;
        let Started { server, backend, stats, mut offer } =
            match started.context("its storage doesn't answer").flatten() {
                Ok(started) => started,
                Err(cause) if self.strict => return Err(cause.context("the cache can't start")),
                Err(cause) => {
                    summary::give(&[format!("warning: running without the cache, which can't start: {cause:#}")]);
                    summary::write_json(self.summary_json.as_deref(), None);
                    return child::run(command.args(&self.command[1..]), &mut Signals::catch()?).await;
                }
            };
        let logs = (self.explain && backend.read_ahead.is_some()).then(tempfile::TempDir::new).and_then(Result::ok);
        offer.logs = logs.as_ref().map(|logs| logs.path().to_owned());
        // Files get their times from a coarser clock.
        let (sccache, began) = (Sccache::of_its_own(), SystemTime::now() - Duration::from_secs(1));
        let arguments = bazel::arguments(&self.command, std::process::Command::new(&self.command[0]), &offer);
        command.args(arguments).envs(variables::all(&offer, &sccache));
        let reaches_bazel = self.reach_bazel && !bazel::is_bazel(&self.command[0]);
        let scratch = reaches_bazel.then(tempfile::TempDir::new).and_then(Result::ok);
        command.envs(scratch.iter().flat_map(|scratch| stand_in::variables(&offer, scratch.path())));
        let mut signals = Signals::catch()?;
        let code = child::run(&mut command, &mut signals).await?;
        let finish = async {
            sccache.stop().await;
            if let Some((logs, read_ahead)) = logs.as_ref().zip(backend.read_ahead.as_ref()) {
                execution_log::store_all(logs.path(), began, read_ahead).await;
            }
            let recorded = server.drain().await;
            let history =
                History { cache: backend.cache(), own_store: backend.own_store(), machine: self.storage.machine() };
            summary::main_cause(&history, recorded).await
        };
        let cause = tokio::select! { cause = finish => cause, _ = signals.next() => None };
        let report = stats.report();
        summary::give(&Vec::from_iter(summary::lines(&report).into_iter().chain(cause)));
        summary::write_json(self.summary_json.as_deref(), Some(&report));
        Ok(code)
    }

    async fn start(&self) -> Result<Started> {
        ensure!(
            self.listen.is_none_or(|it| it.ip().is_loopback()),
            "--listen must be on loopback; for a team, use `serve`"
        );
        let listener =
            self.listen.map_or_else(workspace::listen, server::listen).context("can't listen on loopback")?;
        let downloads = self.downloads.open(Some(HostPattern::any()))?;
        let outage = if self.strict { Outage::Fail } else { Outage::Warn };
        let recording = if self.lookups.read_ahead {
            let tool = Path::new(&self.command[0]).file_name().unwrap_or_default().to_string_lossy().into();
            Some(Recording::ForThisMachine { origin: origin::of_checkout().await, tool })
        } else {
            None
        };
        let backend = self.storage.backend(Acting::AsItself, Tenant::Build, outage, recording).await?;
        let cache = backend.cache();
        let offer = Offer {
            address: listener.local_addr()?.to_string(),
            instance: self.name.instance.as_str().to_owned(),
            may_write: cache.caller().rights == Rights::Write,
            downloads: downloads.is_some(),
            logs: None,
        };
        let services = serve::services(cache, &self.lookups, &downloads).within_own_scope();
        let stats = Stats::new(self.storage.kind())?;
        let pages = Pages::new(backend.own_store(), self.storage.machine());
        let router = server::router(&HttpCache::new(services.clone()), downloads, stats.clone(), pages);
        Ok(Started { server: Server::start(listener, None, router, services, backend.clone()), backend, stats, offer })
    }
}
