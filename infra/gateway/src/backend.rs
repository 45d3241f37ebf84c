//! What a server keeps its data in.

use std::sync::Arc;

use idlecache_shared::access::Grants;
use idlecache_shared::cache::SharedCache;

use crate::upstream::Upstream;

pub enum Backend {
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
        match self {
            Self::Stores(cache, _) => cache.clone(),
            Self::Gateway(upstream) => upstream.clone(),
        }
    }
}
