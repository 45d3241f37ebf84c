//! The blobs that one FindMissingBlobs reported absent. Bazel now sends them at once, each in its own stream, so the
//! first to arrive waits a moment for the others, and all share one call.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use idlecache_shared::content::Digest;
use idlecache_shared::limits::KIB;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

/// Under one call's time. A client that sends them one by one loses this once.
const WAIT: Duration = Duration::from_millis(25);
/// A larger blob is billed as a request of its own anyway, and a larger family fills batches by itself.
const MAX_SIZE: u64 = 512 * KIB as u64;
const MAX_FAMILY: usize = 100;
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

pub struct Siblings(Mutex<LruCache<Digest, Arc<Family>>>);

/// When the wait ends, once it has begun. Each blob that is still expected holds a reference.
type Family = Mutex<Option<Instant>>;

impl Siblings {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED)))
    }

    pub fn expect(&self, missing: &[Digest]) {
        if missing.len() <= MAX_FAMILY {
            let (family, mut expected) = (Arc::default(), self.0.lock());
            for digest in missing.iter().filter(|digest| digest.size() <= MAX_SIZE) {
                expected.put(*digest, Arc::clone(&family));
            }
        }
    }

    /// Notes that these have arrived. If others are still to come, returns how long to wait for them.
    pub fn arrived(&self, digests: &[Digest]) -> Option<Instant> {
        let mut expected = self.0.lock();
        let family = digests.iter().fold(None, |last, digest| expected.pop(digest).or(last))?;
        (Arc::strong_count(&family) > 1).then(|| *family.lock().get_or_insert_with(|| Instant::now() + WAIT))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::sha256;

    #[tokio::test(start_paused = true)]
    async fn all_but_the_last_of_a_family_wait_and_until_the_same_moment() {
        let (siblings, [a, b, c, stranger]) = (Siblings::new(), [b"a", b"b", b"c", b"d"].map(|it| sha256(it)));
        siblings.expect(&[a, b, c]);
        let end = Some(Instant::now() + WAIT);
        assert_eq!([siblings.arrived(&[b]), siblings.arrived(&[stranger])], [end, None]);
        tokio::time::advance(2 * WAIT).await;
        assert_eq!([siblings.arrived(&[a]), siblings.arrived(&[c])], [end, None]);
    }
}
