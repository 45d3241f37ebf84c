//! The plain model: what has been promised until when, what was ever sent, and what was damaged from outside.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use idlecache_shared::clock::Seconds;
use idlecache_shared::content::Digest;

use super::universe::Item;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Item(usize),
    Action(usize),
}

#[derive(Clone, Default)]
pub struct Ledger {
    /// Until when each stays readable.
    pub promises: BTreeMap<Subject, Seconds>,
    /// Until this time, a shortened retention may make a promised entry "missing", though it is still readable.
    pub shortened_until: Seconds,
    /// Blobs and chunks that somebody has sent.
    pub sent: HashSet<Digest>,
    /// The outcomes that each action may have.
    pub outcomes: BTreeMap<usize, BTreeSet<usize>>,
    /// Nothing is promised about what needs one of these, until it has been healed.
    pub damaged: HashSet<Digest>,
}

impl Ledger {
    pub fn promise(&mut self, subject: Subject, until: Seconds) {
        let known = self.promises.entry(subject).or_default();
        *known = until.max(*known);
    }

    pub fn is_damaged(&self, item: &Item) -> bool {
        self.damaged.contains(&item.digest) || item.chunks.iter().any(|chunk| self.damaged.contains(&chunk.digest()))
    }

    /// Whether a chunk that was just called present may be refused in a splice. A retry then uploads it.
    pub fn is_unsettled(&self, now: Seconds) -> bool {
        !self.damaged.is_empty() || now <= self.shortened_until
    }

    pub fn must_be_readable(&self, subject: Subject, now: Seconds) -> bool {
        self.promises.get(&subject).is_some_and(|until| now <= *until)
    }

    pub fn must_be_present(&self, subject: Subject, now: Seconds) -> bool {
        self.must_be_readable(subject, now) && now > self.shortened_until
    }
}
