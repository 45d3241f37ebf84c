//! Opens the storage that the flags name.

mod bucket;
mod erasable;

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ArgAction;
use clap::builder::BoolishValueParser;
use idlecache_gateway::assets::Downloads;
use idlecache_gateway::backend::{Backend, Opened, StorageKind};
use idlecache_gateway::build_records::summary::Origin;
use idlecache_gateway::build_records::{self, CommandFolder, CommandLine, Recorders};
use idlecache_gateway::directories::Directories;
use idlecache_gateway::early_blobs::EarlyBlobs;
use idlecache_gateway::embedded::{self, Embedded, Tenant};
use idlecache_gateway::history::{History, Pages};
use idlecache_gateway::http_cache::HttpCache;
use idlecache_gateway::read_ahead::ReadAhead;
use idlecache_gateway::server::Site;
use idlecache_gateway::side_store::SideStore;
use idlecache_gateway::stats::Stats;
use idlecache_gateway::token_folder::TokenFolder;
use idlecache_gateway::upstream::{Client, DeltaMode, LocalCache, Upstream};
use idlecache_gateway::withholding::Withholding;
use idlecache_gateway::{files, guarded};
use idlecache_shared::access::{Grants, Rights};
use idlecache_shared::cache::SharedCache;
use idlecache_shared::clock::{DAY, Seconds, SystemClock};
use idlecache_shared::engine::{Billing, Engine};
use idlecache_shared::error::Error;
use idlecache_shared::service::Services;
use idlecache_shared::store::Stores;
use idlecache_shared::{settings, timeouts};

use crate::deployment::{Acting, Deployment};
use crate::environment::cache_home;
use crate::{config, origin, suspension};

const DEFAULT_RETENTION: Seconds = 30 * DAY;
const DEFAULT_MAX_SIZE: u64 = 10 << 30;
const DEFAULT_LOCAL_SIZE: u64 = 1 << 30;
/// In a directory: its size in bytes and its retention in seconds.
const LIMITS_FILE: &str = "limits";

#[derive(clap::Args)]
#[command(next_help_heading = "Storage")]
pub struct Storage {
    /// The directory to keep the cache in [default: ~/.cache/idlecache]. With --upstream, a local cache [default: none; for `run`, ~/.cache/idlecache/gateway]
    #[arg(long, env = "IDLECACHE_DIR", value_parser = settings::path, conflicts_with = "bucket")]
    dir: Option<PathBuf>,

    /// The most that the directory holds [default: 10GiB; 1GiB for `run`'s own local cache]
    #[arg(long, env = "IDLECACHE_MAX_SIZE", value_name = "SIZE", value_parser = settings::max_size)]
    #[arg(conflicts_with = "bucket")]
    max_size: Option<u64>,

    /// How long an unused entry is kept, 3 days at least. A table keeps the one that it was first given [default: 30d]
    #[arg(long, env = "IDLECACHE_RETENTION", value_name = "DURATION", value_parser = settings::retention)]
    retention: Option<Seconds>,

    /// Blobs of up to this size, as stored, live in their record; 0 turns that off [default: 4KiB]
    #[arg(long, env = "IDLECACHE_INLINE_LIMIT", value_name = "SIZE", value_parser = settings::inline_limit)]
    inline_limit: Option<usize>,

    /// With --upstream and a local cache, when blobs move as their differences from others. `auto` is where that pays
    #[arg(long, env = "IDLECACHE_DELTAS", value_name = "WHEN", default_value = "auto", ignore_case = true)]
    deltas: Deltas,

    /// Whether to keep and show the records of builds. Without them there is no read-ahead. A deployment has its own setting
    #[arg(long, env = "IDLECACHE_HISTORY", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(action = ArgAction::Set, num_args = 0..=1, default_value = "true", default_missing_value = "true")]
    history: bool,

    /// Keep blobs in this S3 bucket instead of a directory
    #[arg(long, env = "IDLECACHE_BUCKET", value_parser = settings::bucket, requires = "table")]
    bucket: Option<String>,

    /// Keep records in this DynamoDB table
    #[arg(long, env = "IDLECACHE_TABLE", value_parser = settings::table, requires = "bucket")]
    table: Option<String>,

    /// Create the bucket and the table if they are missing, with their expiry rules
    #[arg(long, env = "IDLECACHE_CREATE_STORES", value_parser = BoolishValueParser::new())]
    create_stores: bool,

    #[command(flatten)]
    pub deployment: Deployment,

    /// The directory, once it is open.
    #[arg(skip)]
    store: OnceLock<Weak<Embedded>>,
}

enum Mode<'a> {
    /// `None` if none is named, and there is no home directory either.
    Directory(Option<PathBuf>),
    Bucket {
        bucket: &'a str,
        table: &'a str,
    },
    Upstream,
}

type GuardedStores = (Stores, Arc<dyn Grants>);

#[derive(Clone, Copy, clap::ValueEnum)]
enum Deltas {
    Always,
    Auto,
    Never,
}

impl Deltas {
    fn mode(self) -> DeltaMode {
        // GitHub's own runners are outside AWS, however near.
        let bytes_are_billed = std::env::var("RUNNER_ENVIRONMENT").is_ok_and(|it| it == "github-hosted");
        match self {
            Self::Always => DeltaMode::Always,
            Self::Auto => DeltaMode::Auto { bytes_are_billed },
            Self::Never => DeltaMode::Never,
        }
    }
}

/// What to do about an upstream that is down at the start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outage {
    Warn,
    Fail,
}

/// What a server knows of the builds that it records.
pub struct Recording {
    pub reads_ahead: bool,
    /// `None` unless they run on this machine.
    pub origin: Option<Origin>,
    /// Stands for the name of a client that gives none.
    pub tool: String,
    /// As in [`build_records::Settings`].
    pub awaits_ends: bool,
    /// `None` for `serve`.
    pub command: Option<CommandLine>,
}

impl Storage {
    /// A directory, or a bucket and a table, with the defaults of all other flags.
    pub fn without_upstream(
        dir: Option<PathBuf>,
        bucket: Option<String>,
        table: Option<String>,
        deployment: Deployment,
    ) -> Self {
        let (max_size, retention, inline_limit, deltas) = (None, None, None, Deltas::Never);
        let (history, create_stores) = (true, false);
        Self {
            dir,
            max_size,
            retention,
            inline_limit,
            deltas,
            history,
            bucket,
            table,
            create_stores,
            deployment,
            store: OnceLock::new(),
        }
    }

    /// The one place that tells the mode from the flags.
    fn mode(&self) -> Mode<'_> {
        match self.bucket.as_ref().zip(self.table.as_ref()) {
            _ if self.deployment.address.is_given() => Mode::Upstream,
            Some((bucket, table)) => Mode::Bucket { bucket, table },
            None if self.deployment.address.is_named() => Mode::Upstream,
            None => Mode::Directory(self.dir.clone().or_else(default_dir)),
        }
    }

    pub fn kind(&self) -> StorageKind {
        match self.mode() {
            Mode::Directory(_) => StorageKind::Directory,
            Mode::Bucket { .. } => StorageKind::Bucket,
            Mode::Upstream => StorageKind::Upstream,
        }
    }

    pub fn bucket_and_table(&self) -> Option<(&str, &str)> {
        if let Mode::Bucket { bucket, table } = self.mode() { Some((bucket, table)) } else { None }
    }

    pub fn keeps_history(&self) -> bool {
        self.history
    }

    /// Gives a gateway that has no `--dir` a small local cache in the user's cache directory, if that can be used.
    pub fn ensure_local_cache(&mut self) {
        if self.kind() == StorageKind::Upstream && self.dir.is_none() {
            self.dir = default_dir()
                .map(|dir| dir.join("gateway"))
                .filter(|dir| std::fs::create_dir_all(dir.join("local")).is_ok());
            self.max_size.get_or_insert(DEFAULT_LOCAL_SIZE);
        }
    }

    pub fn drop_local_cache(&mut self) {
        if self.kind() == StorageKind::Upstream {
            self.dir = None;
        }
    }

    /// A gateway's local directory.
    pub fn local_dir(&self) -> Option<&Path> {
        self.dir.as_deref().filter(|_| self.kind() == StorageKind::Upstream)
    }

    /// How long a build may be kept waiting for it.
    pub fn time_to_open(&self) -> Duration {
        // A new table takes that long on a good day.
        if self.create_stores { timeouts::CALL } else { timeouts::START }
    }

    /// For people.
    pub fn place(&self) -> String {
        match self.mode() {
            Mode::Directory(dir) => dir.unwrap_or_default().display().to_string(),
            Mode::Bucket { table, .. } => format!("the table {table}"),
            Mode::Upstream => "the deployment".into(),
        }
    }

    pub async fn open(&self, tenant: Tenant, outage: Outage) -> Result<SharedCache> {
        Ok(self.open_as(Acting::AsItself, tenant, outage).await?.cache())
    }

    /// For a server, which records its builds unless history is off.
    pub fn backend(&self, storage: Opened, recording: Recording) -> Arc<Backend> {
        let clock = Arc::new(SystemClock);
        let blobs = if let Opened::Gateway(it) = &storage { it.early_blobs() } else { EarlyBlobs::new(clock.clone()) };
        // A cache on the local disk answers at once.
        let directories = (self.kind() != StorageKind::Directory).then(|| Directories::new(blobs, clock.clone()));
        if !self.history {
            return Arc::new(Backend { storage, directories, recorders: None, read_ahead: None });
        }
        let Recording { reads_ahead, origin, tool, awaits_ends, command } = recording;
        let commands = origin.as_ref().and_then(|_| command_folder());
        let origin = origin.map(|it| Origin { machine: self.machine().unwrap_or(0), ..it }).unwrap_or_default();
        let only_reads = origin.machine != 0 && storage.cache().admin.caller().rights == Rights::Read;
        let own_store = only_reads.then(|| own_store(Tenant::Build)).flatten().map(|store| store.cache);
        let ahead_of = directories.clone().filter(|_| reads_ahead);
        let settings = build_records::Settings {
            leaves_pointers: ahead_of.is_some(),
            origin,
            tool,
            // A reader's builds get their execution logs.
            awaits_ends: awaits_ends || own_store.is_some() && command.is_some(),
            own_store,
            commands,
            command,
        };
        let recorders = Recorders::new(clock.clone(), settings);
        let read_ahead = ahead_of.map(|directories| ReadAhead::new(recorders.clone(), directories, clock));
        Arc::new(Backend { storage, directories, recorders: Some(recorders), read_ahead })
    }

    pub fn site(
        &self,
        backend: &Backend,
        services: Services,
        downloads: Option<Arc<Downloads>>,
        shares_commands: bool,
    ) -> Result<Site> {
        // A container may be able to write nowhere else.
        let dir = if let Mode::Directory(dir) = self.mode() { dir } else { self.dir.clone() };
        let scratch = dir.filter(|dir| dir.is_dir()).unwrap_or_else(std::env::temp_dir);
        Ok(Site {
            http_cache: HttpCache::new(services),
            downloads,
            stats: Stats::new(self.kind(), self.store.get().cloned().unwrap_or_default())?,
            pages: Pages::new(self.history_of(backend)),
            recorders: backend.recorders.clone(),
            withholding: (!shares_commands).then(|| Withholding::new(scratch)),
        })
    }

    /// As a running server sees it.
    pub fn history_of(&self, backend: &Backend) -> History {
        let commands = backend.recorders.as_ref().and_then(|recorders| recorders.command_folder());
        History { cache: backend.storage.cache(), own_store: backend.own_store(), machine: self.machine(), commands }
    }

    /// As in a [`History`].
    pub fn machine(&self) -> Option<u64> {
        match self.mode() {
            Mode::Directory(_) => None,
            Mode::Bucket { table, .. } => Some(origin::machine(table)),
            Mode::Upstream => self.deployment.address.url().ok()?.map(|url| origin::machine(&url)),
        }
    }

    pub async fn history(&self) -> Result<History> {
        config::check()?;
        let cache = match self.mode() {
            // Reading the commands of a large build would otherwise renew each of them, and take far longer.
            Mode::Directory(dir) => self.engine(self.open_directory(dir, Tenant::Tool)?.0, Billing::PerRequest),
            _ => self.open(Tenant::Tool, Outage::Fail).await?,
        };
        let own_store = (self.kind() == StorageKind::Upstream).then(|| own_store(Tenant::Tool)).flatten();
        let own_store = own_store.map(|store| store.cache);
        Ok(History { cache, own_store, machine: self.machine(), commands: command_folder() })
    }

    pub async fn open_as(&self, acting: Acting, tenant: Tenant, outage: Outage) -> Result<Opened> {
        config::check()?;
        let ((stores, grants), billing) = match self.mode() {
            Mode::Directory(dir) => (self.open_directory(dir, tenant)?, Billing::Free),
            Mode::Bucket { bucket, table } => {
                (bucket::open(bucket, table, self.retention, self.create_stores).await?, Billing::PerRequest)
            }
            Mode::Upstream => {
                let client = self.deployment.client(acting).await?;
                let gateway = self.gateway(client.clone(), tenant)?;
                return greet(&client, acting, outage).await.map(|()| gateway);
            }
        };
        Ok(Opened::Stores(self.engine(stores, billing), grants))
    }

    fn engine(&self, stores: Stores, billing: Billing) -> SharedCache {
        let inline_limit = self.inline_limit.unwrap_or(settings::DEFAULT_INLINE_LIMIT);
        Engine::new(stores, Arc::new(SystemClock), billing, inline_limit).with_history(self.history).as_cache()
    }

    /// It makes no call yet.
    pub fn gateway(&self, client: Arc<Client>, tenant: Tenant) -> Result<Opened> {
        ensure!(
            self.bucket.is_none() && !self.create_stores,
            "--upstream and --bucket are two kinds of storage; pick one"
        );
        if self.retention.is_some() || self.inline_limit.is_some() {
            tracing::warn!("ignoring --retention and --inline-limit: the deployment has its own");
        }
        // A tool may not know the size that the directory was given.
        let dir = self.dir.as_ref().filter(|_| tenant != Tenant::Tool);
        let local = dir.map(|dir| LocalCache::open(dir, self.max_size.unwrap_or(DEFAULT_MAX_SIZE)));
        let local =
            local.and_then(|it| it.inspect_err(|cause| tracing::warn!(%cause, "going on without a local cache")).ok());
        Ok(Opened::Gateway(Arc::new(Upstream::new(client, local, self.deltas.mode(), Arc::new(SystemClock)))))
    }

    /// A server sets the directory's limits. The others keep to those, so that no default of theirs empties it.
    fn open_directory(&self, dir: Option<PathBuf>, tenant: Tenant) -> Result<GuardedStores> {
        ensure!(!self.create_stores, "--create-stores needs --bucket and --table");
        let dir = dir.context("there is no home directory; pass --dir")?;
        let noted = std::fs::read_to_string(dir.join(LIMITS_FILE)).ok().filter(|_| tenant != Tenant::Server);
        let mut noted = noted.iter().flat_map(|text| text.split_whitespace()).map_while(|number| number.parse().ok());
        let default_size = if tenant == Tenant::Tool { u64::MAX / 2 } else { DEFAULT_MAX_SIZE };
        let max_size = self.max_size.or(noted.next()).unwrap_or(default_size);
        let retention = self.retention.or(noted.next()).unwrap_or(DEFAULT_RETENTION);
        let store = Embedded::open(embedded::Settings::new(dir.clone(), max_size, retention, tenant))?;
        suspension::wait_for_commits(&store)?;
        _ = self.store.set(Arc::downgrade(&store));
        if tenant != Tenant::Tool {
            // A full disk is no reason not to serve what is there.
            _ = files::replace(&dir.join(LIMITS_FILE), format!("{max_size} {retention}\n").as_bytes());
        }
        tracing::info!(?dir, "keeping the cache in a directory");
        let names = ["the directory", "the directory's database"];
        Ok(guarded::stores(store.stores(), Arc::new(TokenFolder::of(&dir)), names))
    }
}

/// Tries the URL and the token.
pub async fn greet(client: &Client, acting: Acting, outage: Outage) -> Result<()> {
    match client.greet().await {
        Ok(greeting) => {
            tracing::info!(rights = greeting.caller.rights.name(), version = ?greeting.version, "upstream answers")
        }
        Err(Error::Unauthenticated(_)) if acting == Acting::OnlyForCallers => tracing::info!("upstream answers"),
        // The circuit breaker has logged it.
        Err(Error::Outage(_)) if outage == Outage::Warn => {}
        Err(cause @ Error::Unavailable(_)) if outage == Outage::Warn => {
            tracing::warn!(%cause, "upstream doesn't answer as it should")
        }
        Err(error) => return Err(error.into()),
    }
    Ok(())
}

/// Where this machine keeps the records of builds that can only read a deployment. Only a build creates it.
fn own_store(tenant: Tenant) -> Option<SideStore> {
    let dir = Some(cache_home()?.join("idlecache-builds")).filter(|dir| tenant != Tenant::Tool || dir.exists())?;
    let open = || {
        let store = SideStore::for_records(dir, tenant)?;
        anyhow::Ok(suspension::wait_for_commits(&store.embedded).map(|()| store)?)
    };
    open().inspect_err(|cause| tracing::info!(%cause, "can't keep the records of builds on this machine")).ok()
}

/// Where this machine keeps the text of its builds' commands.
pub fn command_folder() -> Option<CommandFolder> {
    Some(CommandFolder::at(cache_home()?.join("idlecache-commands")))
}

fn default_dir() -> Option<PathBuf> {
    Some(cache_home()?.join("idlecache"))
}
