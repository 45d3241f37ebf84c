//! What all calls share, and how long a client may sit on its part.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use crate::error::{Error, Result};
use crate::limits::MIB;
use crate::timeouts;
use crate::transfer::Budget;

/// Each transfer has buffers and a zstd context that no budget meters, so their number is bounded too.
const TRANSFER_PERMITS: usize = 192;
const TRANSFER_MEMORY: usize = 64 * MIB;
const TRANSFER_OVERDRAFTS: usize = 4;
const MESSAGE_MEMORY: usize = 64 * MIB;
const MESSAGE_OVERDRAFTS: usize = 1;

#[derive(Clone)]
pub struct Capacity {
    pub permits: Arc<Semaphore>,
    /// Requests as they are received and decoded. It is apart from `transfers`, which their calls go on to wait for.
    pub messages: Budget,
    pub transfers: Budget,
}

impl Default for Capacity {
    fn default() -> Self {
        Self {
            permits: Arc::new(Semaphore::new(TRANSFER_PERMITS)),
            messages: Budget::new(MESSAGE_MEMORY, MESSAGE_OVERDRAFTS),
            transfers: Budget::new(TRANSFER_MEMORY, TRANSFER_OVERDRAFTS),
        }
    }
}

impl Capacity {
    /// Waits for a client's next step, unless it has stalled.
    pub async fn patiently<T>(&self, step: impl Future<Output = T>) -> Result<T> {
        let mut step = std::pin::pin!(step);
        let mut waited = Duration::ZERO;
        loop {
            if let Ok(outcome) = tokio::time::timeout(timeouts::STALL, &mut step).await {
                return Ok(outcome);
            }
            waited += timeouts::STALL;
            if waited >= timeouts::IDLE_CLIENT || self.is_exhausted() {
                let seconds = waited.as_secs();
                return Err(Error::Unavailable(format!("the client left the transfer idle for {seconds} s")));
            }
        }
    }

    /// Not the permits: a busy client fills those by itself, and may well leave one of its many streams waiting.
    fn is_exhausted(&self) -> bool {
        self.messages.is_exhausted() || self.transfers.is_exhausted()
    }
}
