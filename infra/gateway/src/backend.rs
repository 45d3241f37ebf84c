//! What a server keeps its data in.

use std::sync::Arc;

use idlecache_shared::access::Grants;
use idlecache_shared::cache::SharedCache;

use crate::read_ahead::{ReadAhead, Recorded};
use crate::upstream::Upstream;

pub struct Backend {
    pub storage: Opened,
    /// `None` if it is turned off, and then no build is recorded.
    pub read_ahead: Option<Arc<ReadAhead>>,
}

pub enum Opened {
    /// An engine in this process, and the tokens that are kept beside its data.
    Stores(SharedCache, Arc<dyn Grants>),
    /// A deployment's functions.
    Gateway(Arc<Upstream>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StorageKind {
    Directory,
    Bucket,
    Upstream,
}

impl Backend {
    pub fn cache(&self) -> SharedCache {
        self.reading_ahead(match &self.storage {
            Opened::Stores(cache, _) => cache.clone(),
            Opened::Gateway(upstream) => upstream.clone(),
        })
    }

    /// Puts this server's read-ahead in front of one way to its storage.
    pub fn reading_ahead(&self, cache: SharedCache) -> SharedCache {
        self.read_ahead.as_ref().map_or_else(|| cache.clone(), |read_ahead| read_ahead.over(cache.clone()))
    }

    /// As in [`Settings`](crate::read_ahead::Settings).
    pub fn own_store(&self) -> Option<SharedCache> {
        self.read_ahead.as_ref()?.own_store()
    }

    /// Stores what must outlast the server.
    pub async fn finish(&self) -> Vec<Recorded> {
        match &self.read_ahead {
            Some(read_ahead) => read_ahead.finish().await,
            None => Vec::new(),
        }
    }
}
