//! Opens the storage with the operator's own rights, for `idlecache purge`.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use idlecache_gateway::embedded::Tenant;
use idlecache_gateway::upstream::{LocalCache, StoreNames};
use idlecache_shared::clock::SystemClock;
use idlecache_shared::engine::{Billing, Engine, Erasable};
use idlecache_shared::error::Error;
use idlecache_shared::settings::DEFAULT_INLINE_LIMIT;
use idlecache_shared::store::aws::{Aws, Bucket, Table};
use idlecache_shared::store::{Key, Record, Stores};

use super::{DEFAULT_MAX_SIZE, Mode, Storage, default_dir, own_store};
use crate::config;
use crate::deployment::Acting;

struct OnAws(Arc<Bucket>, Arc<Table>);

#[async_trait]
impl Erasable for OnAws {
    async fn records(&self, after: Option<Key>) -> Result<(Vec<(Key, Record)>, Option<Key>), Error> {
        self.1.scan(after).await
    }

    async fn erase_objects(&self, prefix: &str) -> Result<usize, Error> {
        self.0.erase(prefix).await
    }
}

impl Storage {
    pub async fn open_to_erase(&self) -> Result<(Engine, Arc<dyn Erasable>)> {
        config::check()?;
        let engine = |stores| Engine::new(stores, Arc::new(SystemClock), Billing::PerRequest, DEFAULT_INLINE_LIMIT);
        let (region, bucket, table) = match (self.bucket.clone().zip(self.table.clone()), self.mode()) {
            (Some((bucket, table)), _) => (None, bucket, table),
            (_, Mode::Directory(dir)) => {
                let (stores, _) = self.open_directory(dir, Tenant::Tool)?;
                let store = self.store.get().and_then(std::sync::Weak::upgrade).context("the directory is closed")?;
                return Ok((engine(stores), store));
            }
            // The token serves only to learn the names.
            _ => {
                let names = self.deployment.client(Acting::AsItself).await?.greet().await?.stores;
                let StoreNames { region, bucket, table } =
                    names.context("the deployment names no stores; pass --bucket and --table")?;
                (Some(region), bucket, table)
            }
        };
        let aws = Aws::in_region(region).await?;
        ensure!(
            aws.has_credentials().await,
            "purging takes your own AWS credentials, and there are none; no token can do it"
        );
        let (objects, records) = (Arc::new(aws.bucket(&bucket)), Arc::new(aws.table(&table)));
        ensure!(
            records.exists().await? && objects.exists().await?,
            "the table {table} or the bucket {bucket} doesn't exist; check the region"
        );
        ensure!(
            records.bucket().await?.is_none_or(|own| own == bucket),
            "the table {table} belongs with another bucket than {bucket}"
        );
        Ok((engine(Stores { objects: objects.clone(), records: records.clone() }), Arc::new(OnAws(objects, records))))
    }

    /// The store of the builds that could only read. `None` if there is none.
    pub fn own_store_to_erase() -> Option<(Engine, Arc<dyn Erasable>)> {
        let store = own_store(Tenant::Tool)?.embedded;
        Some((Engine::new(store.stores(), Arc::new(SystemClock), Billing::PerRequest, DEFAULT_INLINE_LIMIT), store))
    }

    /// Those that a gateway has on this machine.
    pub fn local_caches(&self) -> Vec<LocalCache> {
        let dirs = self.dir.clone().into_iter().chain(default_dir().map(|dir| dir.join("gateway")));
        dirs.filter(|dir| dir.join("local").is_dir())
            .filter_map(|dir| LocalCache::open(&dir, DEFAULT_MAX_SIZE).ok())
            .collect()
    }
}
