//! Opens the storage that the flags name.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::ArgAction;
use clap::builder::BoolishValueParser;
use futures::future::try_join_all;
use idlecache_gateway::backend::{Backend, Opened, StorageKind};
use idlecache_gateway::embedded::{self, Embedded, Tenant};
use idlecache_gateway::guarded;
use idlecache_gateway::history::History;
use idlecache_gateway::read_ahead::summary::Origin;
use idlecache_gateway::read_ahead::{self, ReadAhead};
use idlecache_gateway::token_folder::TokenFolder;
use idlecache_gateway::upstream::{Client, DeltaMode, LocalCache, Upstream};
use idlecache_shared::access::{Grants, Rights};
use idlecache_shared::cache::SharedCache;
use idlecache_shared::clock::{Clock, DAY, Seconds, SystemClock};
use idlecache_shared::engine::{Billing, Engine, PROTECTED_AFTER_WRITE, has_object};
use idlecache_shared::error::Error;
use idlecache_shared::store::aws::{Aws, Bucket, Table};
use idlecache_shared::store::{Objects, Records, Stores};
use idlecache_shared::{settings, timeouts};

use crate::deployment::{Acting, Deployment};
use crate::environment::cache_home;
use crate::{origin, own_store};

const DEFAULT_RETENTION: Seconds = 30 * DAY;
const DEFAULT_MAX_SIZE: u64 = 10 << 30;
const DEFAULT_LOCAL_SIZE: u64 = 1 << 30;
/// In a directory: its size in bytes and its retention in seconds.
const LIMITS_FILE: &str = "limits";

const CHANGE_BUCKET: &str = "With another bucket, its entries would all be dropped as lost. If you mean to change \
                             buckets, set the attribute `bucket` of the table's item config/retention to the new name";
const SAMPLED_OBJECTS: usize = 16;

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
    deployment: Deployment,
}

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

/// Whose builds a server records.
pub enum Recording {
    /// `tool` stands for the name of a client that gives none.
    ForThisMachine {
        origin: Origin,
        tool: String,
    },
    ForOthers,
}

impl Storage {
    /// A directory, or a bucket and a table, with the defaults of all other flags.
    pub fn without_upstream(
        dir: Option<PathBuf>,
        bucket: Option<String>,
        table: Option<String>,
        deployment: Deployment,
    ) -> Self {
        let (max_size, retention, inline_limit) = (None, None, None);
        Self {
            dir,
            max_size,
            retention,
            inline_limit,
            deltas: Deltas::Never,
            history: true,
            bucket,
            table,
            create_stores: false,
            deployment,
        }
    }

    pub fn kind(&self) -> StorageKind {
        match (self.deployment.is_named(), &self.bucket) {
            (true, _) => StorageKind::Upstream,
            (_, Some(_)) => StorageKind::Bucket,
            _ => StorageKind::Directory,
        }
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

    /// How long a build may be kept waiting for it.
    pub fn time_to_open(&self) -> Duration {
        // A new table takes that long on a good day.
        if self.create_stores { timeouts::CALL } else { timeouts::START }
    }

    /// For people.
    pub fn place(&self) -> String {
        match (self.kind(), &self.table, self.dir.clone().or_else(default_dir)) {
            (StorageKind::Bucket, Some(table), _) => format!("the table {table}"),
            (StorageKind::Directory, _, Some(dir)) => dir.display().to_string(),
            _ => "the deployment".into(),
        }
    }

    pub async fn open(&self, tenant: Tenant, outage: Outage) -> Result<SharedCache> {
        let storage = self.open_as(Acting::AsItself, tenant, outage).await?;
        Ok(Backend { storage, read_ahead: None }.cache())
    }

    /// Opens it for a server, which records its builds unless `recording` is `None`.
    pub async fn backend(
        &self,
        acting: Acting,
        tenant: Tenant,
        outage: Outage,
        recording: Option<Recording>,
    ) -> Result<Arc<Backend>> {
        let mut backend = Backend { storage: self.open_as(acting, tenant, outage).await?, read_ahead: None };
        if let Some(recording) = recording.filter(|_| self.history) {
            let (origin, tool) = match recording {
                Recording::ForThisMachine { origin, tool } => {
                    (Origin { machine: self.machine().unwrap_or(0), ..origin }, tool)
                }
                Recording::ForOthers => Default::default(),
            };
            let only_reads = origin.machine != 0 && backend.cache().caller().rights == Rights::Read;
            let own_store = only_reads.then(|| own_store::open(Tenant::Build)).flatten();
            // A directory answers at once.
            let settings =
                read_ahead::Settings { reads_ahead: self.kind() != StorageKind::Directory, origin, tool, own_store };
            backend.read_ahead = Some(ReadAhead::new(Arc::new(SystemClock), settings));
        }
        Ok(Arc::new(backend))
    }

    /// As in a [`History`].
    pub fn machine(&self) -> Option<u64> {
        self.deployment.url().or(self.table.clone()).map(|place| origin::machine(&place))
    }

    pub async fn history(&self) -> Result<History> {
        let cache = match self.kind() {
            // Reading the commands of a large build would otherwise renew each of them, and take far longer.
            StorageKind::Directory => self.engine(self.open_directory(Tenant::Tool)?.0, Billing::PerRequest),
            _ => self.open(Tenant::Tool, Outage::Fail).await?,
        };
        let own_store = self.deployment.is_named().then(|| own_store::open(Tenant::Tool)).flatten();
        Ok(History { cache, own_store, machine: self.machine() })
    }

    async fn open_as(&self, acting: Acting, tenant: Tenant, outage: Outage) -> Result<Opened> {
        if let Some(client) = self.deployment.client(acting).await? {
            return self.open_upstream(client, acting, tenant, outage).await.map(Opened::Gateway);
        }
        let ((stores, grants), billing) = match self.bucket.as_ref().zip(self.table.as_ref()) {
            Some((bucket, table)) => (self.open_aws(bucket, table).await?, Billing::PerRequest),
            None => (self.open_directory(tenant)?, Billing::Free),
        };
        Ok(Opened::Stores(self.engine(stores, billing), grants))
    }

    fn engine(&self, stores: Stores, billing: Billing) -> SharedCache {
        let inline_limit = self.inline_limit.unwrap_or(settings::DEFAULT_INLINE_LIMIT);
        Engine::new(stores, Arc::new(SystemClock), billing, inline_limit).with_history(self.history).as_cache()
    }

    async fn open_upstream(
        &self,
        client: Arc<Client>,
        acting: Acting,
        tenant: Tenant,
        outage: Outage,
    ) -> Result<Arc<Upstream>> {
        ensure!(
            self.bucket.is_none() && !self.create_stores,
            "--upstream and --bucket are two kinds of storage; pick one"
        );
        if self.retention.is_some() || self.inline_limit.is_some() {
            tracing::warn!("ignoring --retention and --inline-limit: the deployment has its own");
        }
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
        // A tool may not know the size that the directory was given.
        let local = self
            .dir
            .as_ref()
            .filter(|_| tenant != Tenant::Tool)
            .map(|dir| LocalCache::open(dir, self.max_size.unwrap_or(DEFAULT_MAX_SIZE)));
        Ok(Arc::new(Upstream::new(client, local.transpose()?, self.deltas.mode(), Arc::new(SystemClock))))
    }

    /// A server sets the directory's limits. The others keep to those, so that no default of theirs empties it.
    fn open_directory(&self, tenant: Tenant) -> Result<(Stores, Arc<dyn Grants>)> {
        ensure!(!self.create_stores, "--create-stores needs --bucket and --table");
        let dir = self.dir.clone().or_else(default_dir).context("there is no home directory; pass --dir")?;
        let noted = std::fs::read_to_string(dir.join(LIMITS_FILE)).ok().filter(|_| tenant != Tenant::Server);
        let mut noted = noted.iter().flat_map(|text| text.split_whitespace()).map_while(|number| number.parse().ok());
        let default_size = if tenant == Tenant::Tool { u64::MAX / 2 } else { DEFAULT_MAX_SIZE };
        let max_size = self.max_size.or(noted.next()).unwrap_or(default_size);
        let retention = self.retention.or(noted.next()).unwrap_or(DEFAULT_RETENTION);
        let clock = Arc::new(SystemClock);
        let store = Embedded::open(embedded::Settings {
            dir: dir.clone(),
            max_size,
            retention,
            protected_for: PROTECTED_AFTER_WRITE,
            clock,
            tenant,
        })?;
        crate::suspension::wait_for_commits(&store)?;
        if tenant != Tenant::Tool {
            // A full disk is no reason not to serve what is there.
            _ = replace(&dir.join(LIMITS_FILE), &format!("{max_size} {retention}\n"));
        }
        tracing::info!(?dir, "keeping the cache in a directory");
        Ok(guarded::stores(
            store.stores(),
            Arc::new(TokenFolder::of(&dir)),
            ["the directory", "the directory's database"],
        ))
    }

    async fn open_aws(&self, bucket_name: &str, table_name: &str) -> Result<(Stores, Arc<dyn Grants>)> {
        let aws = Aws::from_env().await?;
        let (bucket, table) = (aws.bucket(bucket_name), aws.table(table_name));
        if self.create_stores {
            table.create().await?;
        }
        ensure!(
            table.exists().await?,
            "the table {table_name} doesn't exist; check the region, or pass --create-stores"
        );
        let current = table.retention().await?;
        let its_bucket = table.bucket().await?;
        if let Some(other) = its_bucket.as_ref().filter(|name| *name != bucket_name) {
            bail!("the table {table_name} belongs with the bucket {other}, not with {bucket_name}. {CHANGE_BUCKET}");
        }
        let retention = current.or(self.retention).unwrap_or(DEFAULT_RETENTION);
        if self.retention.is_some_and(|wanted| wanted != retention) {
            tracing::warn!(
                days = retention / DAY,
                "ignoring --retention: the table has its own, which all servers obey"
            );
        }
        if self.create_stores {
            bucket.create(retention).await?;
        }
        ensure!(
            bucket.exists().await?,
            "the bucket {bucket_name} doesn't exist; check its name, or pass --create-stores"
        );
        if current.is_none() {
            table.propose_retention(retention).await?;
        }
        if its_bucket.is_none() {
            pair(&table, &bucket, bucket_name).await?;
        }
        tracing::info!(bucket = bucket_name, table = table_name, "keeping the cache in S3 and DynamoDB");
        let table = Arc::new(table);
        Ok(guarded::stores(Stores { objects: Arc::new(bucket), records: table.clone() }, table, ["S3", "DynamoDB"]))
    }
}

/// Notes the bucket in a table that names none, unless it lacks all the objects of a sample of the table's records.
async fn pair(table: &Table, bucket: &Bucket, name: &str) -> Result<()> {
    let not_noted = |cause: Error| tracing::info!(%cause, "can't note in the table which bucket belongs with it");
    // Credentials that were made for an earlier release may not scan.
    let Ok(records) = table.sample().await.map_err(not_noted) else { return Ok(()) };
    let live = records.iter().filter(|(key, it)| it.life.expires > SystemClock.now() && has_object(key, it));
    let lengths = try_join_all(live.take(SAMPLED_OBJECTS).map(|(key, _)| bucket.length(key))).await?;
    ensure!(
        lengths.is_empty() || lengths.iter().any(Option::is_some),
        "the bucket {name} has none of the objects that the table names. {CHANGE_BUCKET}"
    );
    _ = table.propose_bucket(name).await.map_err(not_noted);
    Ok(())
}

/// No reader sees a part of the file.
fn replace(path: &Path, text: &str) -> std::io::Result<()> {
    let draft = path.with_added_extension(std::process::id().to_string());
    std::fs::write(&draft, text)
        .and_then(|()| std::fs::rename(&draft, path))
        .inspect_err(|_| _ = std::fs::remove_file(&draft))
}

fn default_dir() -> Option<PathBuf> {
    Some(cache_home()?.join("idlecache"))
}
