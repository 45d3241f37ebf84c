//! Bounds the memory of all transfers together, by making them wait.
//!
//! Transfers take bytes from a pool as they need them. With a pool alone, half-finished transfers could each wait for
//! the others' memory. So a few transfers at a time get an overdraft: they may exceed the pool until they finish.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::limits::KIB;

/// Transfers below this size never wait, so that stalled large ones can't hold up a build's many small ones.
pub const FREE: usize = 64 * KIB;

#[derive(Clone)]
pub struct Budget {
    /// One permit for each KiB.
    pool: Arc<Semaphore>,
    overdrafts: Arc<Semaphore>,
}

impl Budget {
    pub fn new(pool_bytes: usize, overdrafts: usize) -> Self {
        Self { pool: Arc::new(Semaphore::new(pool_bytes / KIB)), overdrafts: Arc::new(Semaphore::new(overdrafts)) }
    }

    pub fn lease(&self) -> Lease {
        Lease { budget: Some(self.clone()), share: None, overdraft: None }
    }

    /// Whether a transfer may be waiting for memory.
    pub fn is_exhausted(&self) -> bool {
        self.overdrafts.available_permits() == 0
    }
}

/// One transfer's memory. The default is unmetered, for work that a metered caller already bounds.
#[derive(Default)]
pub struct Lease {
    budget: Option<Budget>,
    share: Option<OwnedSemaphorePermit>,
    overdraft: Option<OwnedSemaphorePermit>,
}

impl Lease {
    /// Makes the lease cover `bytes` if the pool can do so at once.
    pub fn try_hold(&mut self, bytes: usize) -> bool {
        let Some(budget) = &self.budget else { return true };
        let (wanted, held) = (permits(bytes), self.held());
        if wanted <= held {
            drop(self.share.as_mut().and_then(|share| share.split((held - wanted) as usize)));
        } else if let Ok(more) = budget.pool.clone().try_acquire_many_owned(wanted - held) {
            self.add(more);
        } else {
            return false;
        }
        self.overdraft = None;
        true
    }

    /// Makes the lease cover `bytes`, waiting for the pool or an overdraft.
    pub async fn hold(&mut self, bytes: usize) {
        if self.try_hold(bytes) || self.overdraft.is_some() {
            return;
        }
        let Some(Budget { pool, overdrafts }) = self.budget.clone() else { return };
        tokio::select! {
            biased;
            Ok(overdraft) = overdrafts.acquire_owned() => self.overdraft = Some(overdraft),
            Ok(more) = pool.acquire_many_owned(permits(bytes) - self.held()) => self.add(more),
        }
    }

    fn held(&self) -> u32 {
        self.share.as_ref().map_or(0, |share| share.num_permits() as u32)
    }

    fn add(&mut self, more: OwnedSemaphorePermit) {
        match &mut self.share {
            Some(share) => share.merge(more),
            None => self.share = Some(more),
        }
    }
}

fn permits(bytes: usize) -> u32 {
    u32::try_from(bytes.saturating_sub(FREE).div_ceil(KIB)).unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;
    use crate::limits::MIB;

    #[tokio::test]
    async fn past_the_pool_and_the_overdrafts_only_small_transfers_go_on() {
        let budget = Budget::new(MIB, 1);
        let [mut pooled, mut in_overdraft, mut waiting, mut small] = [(); 4].map(|()| budget.lease());
        pooled.hold(MIB).await;
        in_overdraft.hold(MIB).await;
        in_overdraft.hold(9 * MIB).await;
        small.hold(FREE).await;
        assert!(budget.is_exhausted());
        assert!(waiting.hold(MIB).now_or_never().is_none());
        pooled.hold(0).await;
        assert!(waiting.hold(MIB).now_or_never().is_some());
    }
}
