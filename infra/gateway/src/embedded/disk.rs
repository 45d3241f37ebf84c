//! Where small file operations run. While the page cache answers them, handing one to another thread would cost more
//! than the operation. Once one has waited for the device, the next ones leave the I/O threads.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use idlecache_shared::error::Result;
use idlecache_shared::limits::KIB;
use idlecache_shared::task::blocking;

const SMALL: u64 = 64 * KIB as u64;
const SLOW: Duration = Duration::from_millis(1);
const DETOURS_AFTER_A_SLOW_ONE: u32 = 64;

#[derive(Default)]
pub struct Disk {
    detours: AtomicU32,
}

impl Disk {
    /// Runs work that moves about `bytes` bytes.
    pub async fn run<T: Send + 'static>(
        &self,
        bytes: u64,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if bytes > SMALL || self.detours.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok() {
            return blocking(work).await;
        }
        let (start, outcome) = (Instant::now(), work());
        if start.elapsed() > SLOW {
            self.detours.store(DETOURS_AFTER_A_SLOW_ONE, Relaxed);
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[tokio::test]
    async fn large_work_and_work_after_a_slow_one_leave_the_thread() {
        let (disk, here) = (Disk::default(), thread::current().id());
        let place = |pause| {
            move || {
                thread::sleep(pause);
                Ok(thread::current().id())
            }
        };
        assert_ne!(disk.run(SMALL + 1, place(Duration::ZERO)).await, Ok(here));
        assert_eq!(disk.run(SMALL, place(2 * SLOW)).await, Ok(here));
        for _ in 0..DETOURS_AFTER_A_SLOW_ONE {
            assert_ne!(disk.run(0, place(Duration::ZERO)).await, Ok(here));
        }
        assert_eq!(disk.run(0, place(Duration::ZERO)).await, Ok(here));
    }
}
