//! A server that lives only as long as the builds that it serves: one command under `run`, one job between `start`
//! and `stop`, or one call of a tool's hook.

pub mod bazel;
mod bazelrc;
pub mod command_line;
mod contact;
mod execution_log;
mod memory;
mod notices;
mod offer;
pub mod reports;
pub mod stand_in;
pub mod summary;
mod tools;
mod uploading;
mod variables;
pub mod workspace;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::builder::BoolishValueParser;
use idlecache_gateway::assets::HostPattern;
use idlecache_gateway::backend::{Backend, StorageKind};
use idlecache_gateway::build_records::{Exit, Recorded};
use idlecache_gateway::embedded::Tenant;
use idlecache_gateway::history::History;
use idlecache_gateway::server::{self, Router, Server};
use idlecache_gateway::stats::{Report, Stats};
use idlecache_shared::access::Rights;
use idlecache_shared::service::Services;
use idlecache_shared::settings;
use parking_lot::Mutex;

pub use self::bazelrc::workspace_root;
use self::contact::Contact;
pub use self::contact::{LocalResults, Opening};
use self::execution_log::Logs;
pub use self::memory::{Memory, name_for};
pub use self::notices::say;
pub use self::offer::Offer;
use self::reports::Reports;
pub use self::tools::{ToolFlags, Tools, Variables, lines_of};
pub use self::uploading::Uploading;
use crate::config::Switch;
use crate::deployment::Acting;
use crate::entries::InstanceName;
use crate::origin;
use crate::serve::{CacheDownloads, Lookups, ShareCommands};
use crate::storage::{Recording, Storage};

#[derive(clap::Args)]
pub struct Flags {
    /// Also store Bazel's execution log, from which `idlecache explain` can name the files that changed
    #[arg(long, env = "IDLECACHE_EXPLAIN", switch())]
    explain: bool,

    /// Have Bazel download every output, so that more of a build hits offline
    #[arg(long, env = "IDLECACHE_DOWNLOAD_ALL", switch())]
    download_all: bool,

    /// Also write the summary to this file, as the JSON of `idlecache stats`
    #[arg(long, env = "IDLECACHE_SUMMARY_JSON", value_name = "FILE", value_parser = settings::path)]
    pub summary_json: Option<PathBuf>,

    #[command(flatten)]
    commands: ShareCommands,

    #[command(flatten)]
    downloads: CacheDownloads,

    /// With --upstream, whether to keep a local cache, which spares downloads and lets deltas work
    #[arg(long, env = "IDLECACHE_LOCAL_CACHE", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(action = clap::ArgAction::Set, default_value = "true")]
    local_cache: bool,

    #[command(flatten)]
    pub name: InstanceName,

    #[command(flatten)]
    lookups: Lookups,

    #[command(flatten)]
    pub storage: Storage,
}

pub struct Plan {
    /// `None` for the workspace's own port on loopback.
    pub listen: Option<SocketAddr>,
    /// Empty for a job.
    pub command: Vec<OsString>,
    pub opening: Opening,
}

pub struct Sidecar {
    pub offer: Offer,
    /// `None` once it is stopping.
    server: Option<Server>,
    backend: Arc<Backend>,
    history: History,
    stats: Arc<Stats>,
    contact: Option<Contact>,
    began: Instant,
    last_call: Arc<Mutex<Instant>>,
    logs: Option<Arc<Logs>>,
}

impl Flags {
    /// Decides on the local directory. It comes before anything else.
    pub fn prepare(&mut self) {
        if self.local_cache { self.storage.ensure_local_cache() } else { self.storage.drop_local_cache() }
    }

    /// What Bazel is told whether or not there is a server.
    pub fn offer_without_server(&self) -> Offer {
        let (instance, repositories) = (self.name.instance.as_str().into(), self.downloads.cache_repositories);
        Offer { instance, repositories, download_all: self.download_all, ..Offer::default() }
    }
}

impl Sidecar {
    pub async fn start(flags: &Flags, plan: Plan) -> Result<Self> {
        let started = tokio::time::timeout(flags.storage.time_to_open(), Self::open(flags, plan)).await;
        started.context("its storage doesn't answer").flatten()
    }

    async fn open(flags: &Flags, Plan { listen, command, opening }: Plan) -> Result<Self> {
        let listener = listen.map_or_else(workspace::listen, server::listen);
        let listener = listener
            .with_context(|| format!("can't listen on {}", listen.map_or("loopback".into(), |it| it.to_string())))?;
        let is_private = listener.local_addr()?.ip().is_loopback();
        let downloads = flags.downloads.open(is_private.then(HostPattern::any))?;
        let (storage, is_hook) = (&flags.storage, matches!(opening, Opening::Hook(_)));
        let open = async {
            if storage.kind() == StorageKind::Upstream {
                Contact::open(storage, &flags.name.instance, opening)
                    .await
                    .map(|(opened, contact)| (opened, Some(contact)))
            } else {
                Ok((storage.open_as(Acting::AsItself, Tenant::Build, opening.outage()).await?, None))
            }
        };
        let origin = async { if storage.keeps_history() { Some(origin::of_checkout().await) } else { None } };
        let (opened, origin) = tokio::join!(open, origin);
        let (opened, contact) = opened?;
        let (explains, is_job) = (flags.explain && storage.keeps_history(), command.is_empty());
        let line = command_line::of(&command);
        let tool = line.text.split(' ').next().unwrap_or_default().to_owned();
        let recording = Recording {
            reads_ahead: flags.lookups.read_ahead,
            origin,
            tool,
            awaits_ends: explains || is_job,
            command: Some(line),
        };
        let backend = storage.backend(opened, recording);
        let (cache, shares_commands) = (backend.cache(), flags.commands.share_commands);
        let wants_logs = explains || backend.own_store().is_some();
        let logs = wants_logs.then(|| Logs::create(explains, shares_commands)).flatten().map(Arc::new);
        // Bazel might keep no result on its own disk that it fails to upload.
        let is_cut_off = is_hook && contact.as_ref().is_some_and(Contact::is_down);
        let offer = Offer {
            address: offer::reachable(listener.local_addr()?).to_string(),
            secret: (!is_private).then(offer::new_secret).transpose()?,
            may_write: cache.admin.caller().rights == Rights::Write && !is_cut_off,
            downloads: downloads.is_some(),
            logs: logs.as_ref().map(|logs| logs.path().to_owned()),
            explains,
            takes_reports: is_job && backend.recorders.is_some(),
            ..flags.offer_without_server()
        };
        let services = Services::new(cache, flags.lookups.ensure_outputs_present).within_own_scope();
        let site = storage.site(&backend, services.clone(), downloads, shares_commands)?;
        let (stats, last_call) = (site.stats.clone(), Arc::new(Mutex::new(Instant::now())));
        let mut router = server::router(site, &backend, backend.storage.cache());
        if let Some(recorders) = backend.recorders.clone().filter(|_| is_job) {
            let reports = Reports::new(recorders, backend.storage.cache(), flags.name.instance.clone(), logs.clone());
            router = reports.in_front_of(router);
        }
        let router = noting_calls(router, last_call.clone());
        let router = offer.secret.iter().fold(router, |router, secret| server::behind_secret(router, secret));
        let server = Some(Server::start(listener, None, router, services, backend.clone()));
        let history = storage.history_of(&backend);
        Ok(Self { offer, server, backend, history, stats, contact, began: Instant::now(), last_call, logs })
    }

    pub fn idle_time(&self) -> Duration {
        self.last_call.lock().elapsed()
    }

    /// Waits a moment for a hook's first call to upstream, unless that is known to be down.
    pub async fn await_contact(&mut self) {
        if let Some(contact) = &mut self.contact {
            contact.wait().await;
        }
    }

    /// `code` is negative for a signal.
    pub fn note_exit(&self, code: i32) {
        self.backend
            .recorders
            .iter()
            .for_each(|recorders| recorders.note_exit(Exit { code, after: self.began.elapsed() }));
    }

    /// Lets the calls finish, and stores the builds.
    pub async fn stop(&mut self) -> Vec<Recorded> {
        if let Some((logs, recorders)) = self.logs.as_ref().zip(self.backend.recorders.as_ref()) {
            logs.attach_all(logs.path(), self.began.elapsed(), &recorders.named()).await;
        }
        let Some(server) = self.server.take() else { return Vec::new() };
        server.drain().await
    }

    /// As for [`summary::main_cause`].
    pub async fn main_cause(&self, builds: Vec<Recorded>) -> Option<String> {
        summary::main_cause(&self.history, builds).await
    }

    pub fn report(&self) -> Report {
        let listed = self.backend.recorders.as_ref().and_then(|recorders| recorders.listed_traffic());
        listed.into_iter().fold(self.stats.report(), Report::as_listed)
    }
}

fn noting_calls(router: Router, last_call: Arc<Mutex<Instant>>) -> Router {
    Arc::new(move |request| {
        *last_call.lock() = Instant::now();
        router(request)
    })
}
