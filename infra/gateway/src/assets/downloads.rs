//! Downloads an asset into the cache. A download goes on when its call ends, and a retry joins it.

use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::future::{FutureExt, Shared};
use idlecache_shared::access::{Caller, Rights};
use idlecache_shared::cache::SharedCache;
use idlecache_shared::clock::{MINUTE, Seconds, SystemClock};
use idlecache_shared::content::{Digest, Encoding};
use idlecache_shared::engine::{Billing, Engine};
use idlecache_shared::error::{Error, Result};
use idlecache_shared::limits::{DOWNLOAD_SIZE, MIN_RETENTION};
use idlecache_shared::service::{Detour, Services};
use idlecache_shared::task::Task;
use idlecache_shared::timeouts;
use idlecache_shared::transfer::{Account, Writer};
use lru::LruCache;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::checksum::Checksum;
use super::origin::{self, HostPattern, Origins};
use super::request::{Asset, Source};
use super::{Found, record};
use crate::embedded::{Embedded, Settings, Tenant};

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// How long a download that its caller may not store is kept for that caller to read.
const HOLD_FOR: Seconds = 10 * MINUTE;

/// With the time when it ended.
type Download = Shared<Task<(Instant, Result<Found>)>>;

pub struct Downloads {
    origins: Origins,
    /// Those whose outcome no call has been given yet.
    running: Mutex<LruCache<blake3::Hash, Download>>,
    /// A store in a temporary directory, for callers who may only read.
    spare: OnceLock<Result<(SharedCache, TempDir)>>,
    /// What is in it, and since when.
    held: Mutex<LruCache<Digest, Instant>>,
}

impl Detour for Downloads {
    fn cache_for(&self, digest: Digest) -> Option<SharedCache> {
        self.held.lock().peek(&digest).filter(|since| since.elapsed().as_secs() < HOLD_FOR)?;
        self.spare().ok()
    }
}

/// The same for requests that may share a download: all that could make the origin or the cache answer differently.
fn identity(asset: &Asset, caller: &Caller) -> blake3::Hash {
    let mut hasher = blake3::Hasher::new();
    hasher.update(format!("{:?}", (&caller.name, caller.rights, &asset.instance)).as_bytes());
    for source in &asset.sources {
        hasher.update(asset.key_of(source).action().hash());
        for (name, value) in &source.headers {
            hasher.update(name.as_ref()).update(b":").update(value.as_bytes()).update(b"\n");
        }
    }
    hasher.finalize()
}

impl Downloads {
    pub fn new(hosts: Vec<HostPattern>) -> Result<Arc<Self>> {
        let (running, held) = (Mutex::new(LruCache::new(REMEMBERED)), Mutex::new(LruCache::new(REMEMBERED)));
        Ok(Arc::new(Self { origins: Origins::new(hosts)?, running, spare: OnceLock::new(), held }))
    }

    /// `time` is for each of the asset's URIs.
    pub(super) async fn get(
        self: &Arc<Self>,
        services: &Services,
        caller: Caller,
        asset: Asset,
        time: Duration,
    ) -> Result<Found> {
        let identity = identity(&asset, &caller);
        let is_current = |download: &&Download| {
            let ended = (*download).clone().now_or_never();
            ended.is_none_or(|ended| ended.is_ok_and(|(at, _)| at.elapsed() < timeouts::CALL))
        };
        let download = {
            let mut running = self.running.lock();
            running.get(&identity).filter(is_current).cloned().unwrap_or_else(|| {
                let (this, services) = (self.clone(), services.clone());
                let download = async move { this.download(&services, &caller, &asset, time).await };
                let download = Task::spawn(download.map(|outcome| Ok((Instant::now(), outcome)))).shared();
                running.put(identity, download.clone());
                download
            })
        };
        let ended = download.await;
        self.running.lock().pop(&identity);
        ended?.1
    }

    async fn download(&self, services: &Services, caller: &Caller, asset: &Asset, time: Duration) -> Result<Found> {
        let account = services.budget().admit_transfer(caller.name.as_ref(), Arc::new(Semaphore::new(0))).await;
        let may_store = caller.rights == Rights::Write;
        let (cache, mut failures) = (if may_store { services.cache().clone() } else { self.spare()? }, Vec::new());
        for source in &asset.sources {
            let digest = match self.stream(cache.clone(), asset, source, time, &account).await {
                Ok(digest) => digest,
                Err(failure @ (Error::NotFound(_) | Error::Invalid(_) | Error::Denied(_))) => {
                    failures.push(failure);
                    continue;
                }
                Err(fault) => return Err(fault),
            };
            if !may_store {
                self.held.lock().put(digest, Instant::now());
            } else if let Some(key) = asset.key_of_checksum().filter(|it| caller.permit_write_to(it.instance()).is_ok())
            {
                cache.put_results(vec![(key, record::of_blob(digest)?)], caller.name()).await?;
            }
            return Ok(Found { uri: source.uri.clone(), digest });
        }
        // Bytes that came and were wrong say more than a mirror that is down.
        Err(failures
            .into_iter()
            .min_by_key(|it| matches!(it, Error::NotFound(_)))
            .unwrap_or_else(|| Error::absent("the asset")))
    }

    async fn stream(
        &self,
        cache: SharedCache,
        asset: &Asset,
        source: &Source,
        time: Duration,
        account: &Account,
    ) -> Result<Digest> {
        let mut reply = self.origins.get(source, asset.checksum.is_some(), time).await?;
        let (url, length) = (reply.url().clone(), reply.content_length().unwrap_or(0));
        DOWNLOAD_SIZE.check(length).and_then(|()| cache.check_size(length))?;
        let (mut writer, mut verifier) =
            (Writer::unnamed(cache, asset.function), asset.checksum.as_ref().map(Checksum::verifier));
        writer.begin(0, Encoding::Plain, account.lease())?;
        while let Some(piece) = reply.chunk().await.map_err(|cause| origin::failure(&url, cause))? {
            DOWNLOAD_SIZE.check(writer.received() + piece.len() as u64)?;
            verifier.iter_mut().for_each(|verifier| verifier.update(&piece));
            writer.write(piece).await?;
        }
        let wrong = |cause| Error::Invalid(format!("the download from {} is wrong: {cause}", origin::host(&url)));
        writer.finish_if(|_| verifier.map_or(Ok(()), |it| it.finish().map_err(wrong))).await
    }

    fn spare(&self) -> Result<SharedCache> {
        let open = || {
            let dir = TempDir::with_prefix("idlecache-")
                .map_err(|cause| Error::fault("making a temporary directory", &cause))?;
            let store = Embedded::open(Settings {
                dir: dir.path().to_owned(),
                max_size: 2 * DOWNLOAD_SIZE.max,
                retention: MIN_RETENTION,
                // A use may find an entry ten minutes old, and not renew it.
                protected_for: 2 * HOLD_FOR,
                clock: Arc::new(SystemClock),
                tenant: Tenant::Build,
            })?;
            Ok((Engine::new(store.stores(), Arc::new(SystemClock), Billing::Free, 0).unmetered().as_cache(), dir))
        };
        self.spare.get_or_init(open).as_ref().map(|(cache, _)| cache.clone()).map_err(Error::clone)
    }
}
