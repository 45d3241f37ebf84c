//! `idlecache run`: a server for the length of one command.

mod bazel;
mod child;
mod variables;

use std::ffi::OsString;
use std::io::Write;
use std::net::Ipv4Addr;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result};
use clap::builder::BoolishValueParser;
use idlecache_gateway::embedded::Tenant;
use idlecache_gateway::http_cache::HttpCache;
use idlecache_gateway::server::{self, Server};
use idlecache_gateway::stats::Stats;
use idlecache_shared::access::Rights;
use idlecache_shared::error::printable;
use idlecache_shared::service::Services;
use tokio::process::Command;

use self::child::Signals;
use self::variables::Sccache;
use crate::deployment::Acting;
use crate::entries::InstanceName;
use crate::serve::Lookups;
use crate::storage::{Outage, Storage};

#[derive(clap::Args)]
pub struct Run {
    /// Fail if the cache can't start, instead of building without it
    #[arg(long, env = "IDLECACHE_STRICT", value_parser = BoolishValueParser::new())]
    strict: bool,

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
struct Offer {
    /// `host:port`
    address: String,
    instance: String,
    may_write: bool,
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
        let started = tokio::time::timeout(self.storage.time_to_open(), self.start()).await;
        let (server, stats, offer) = match started.context("its storage doesn't answer").flatten() {
            Ok(started) => started,
            Err(cause) if self.strict => return Err(cause.context("the cache can't start")),
            Err(cause) => {
                say(&format!("warning: running without the cache, which can't start: {cause:#}"));
                return child::run(command.args(&self.command[1..]), &mut Signals::catch()?).await;
            }
        };
        let sccache = Sccache::of_its_own();
        command.args(bazel::arguments(&self.command, &offer).await).envs(variables::all(&offer, &sccache));
        let mut signals = Signals::catch()?;
        let code = child::run(&mut command, &mut signals).await?;
        let finish = async {
            sccache.stop().await;
            server.drain().await;
        };
        tokio::select! { () = finish => {}, _ = signals.next() => {} }
        stats.report().summary().iter().for_each(|line| say(line));
        Ok(code)
    }

    async fn start(&self) -> Result<(Server, Arc<Stats>, Offer)> {
        let listener = server::listen((Ipv4Addr::LOCALHOST, 0).into()).context("can't listen on loopback")?;
        let outage = if self.strict { Outage::Fail } else { Outage::Warn };
        let backend = self.storage.backend(Acting::AsItself, Tenant::Build, outage, self.lookups.read_ahead).await?;
        let cache = backend.cache();
        let offer = Offer {
            address: listener.local_addr()?.to_string(),
            instance: cache.caller().own(&self.name.instance)?.as_str().to_owned(),
            may_write: cache.caller().rights == Rights::Write,
        };
        let (services, stats) = (
            Services::new(cache, self.lookups.ensure_outputs_present).within_own_scope(),
            Stats::new(self.storage.kind())?,
        );
        Ok((
            Server::start(
                listener,
                None,
                server::router(&HttpCache::new(services.clone()), stats.clone()),
                services,
                backend,
            ),
            stats,
            offer,
        ))
    }
}
