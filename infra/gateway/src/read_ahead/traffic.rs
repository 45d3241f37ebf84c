//! Shares out the process's bytes and bill among its builds. Most requests don't say which build they are for, so all
//! that is moved or billed goes to the build with the latest lookup or write. For builds that overlap, it is an
//! estimate.

use std::sync::{Arc, Weak};

use idlecache_shared::meter::bill::{self, Item};
use idlecache_shared::meter::{DOWN, UP};
use parking_lot::Mutex;

use super::summary::Traffic;

/// One build's share.
pub type Share = Arc<Mutex<Traffic>>;

#[derive(Default)]
pub struct Shares {
    latest: Weak<Mutex<Traffic>>,
    /// What has been shared out so far.
    settled: Traffic,
}

impl Shares {
    pub fn note_active(&mut self, share: &Share) {
        if !std::ptr::eq(self.latest.as_ptr(), Arc::as_ptr(share)) {
            self.settle();
            self.latest = Arc::downgrade(share);
        }
    }

    /// Brings the shares up to date.
    pub fn settle(&mut self) {
        let (usage, nano) = (bill::so_far(), |dollars: f64| (dollars * 1e9) as u64);
        let now = Traffic {
            bytes_up: UP.moved.get(),
            bytes_down: DOWN.moved.get(),
            request_nanodollars: nano(usage.dollars_for_requests()),
            transfer_nanodollars: nano(usage.dollars_for(Item::BytesOut)),
        };
        let before = std::mem::replace(&mut self.settled, now);
        let Some(share) = self.latest.upgrade() else { return };
        let share = &mut *share.lock();
        share.bytes_up += now.bytes_up.saturating_sub(before.bytes_up);
        share.bytes_down += now.bytes_down.saturating_sub(before.bytes_down);
        share.request_nanodollars += now.request_nanodollars.saturating_sub(before.request_nanodollars);
        share.transfer_nanodollars += now.transfer_nanodollars.saturating_sub(before.transfer_nanodollars);
    }
}
