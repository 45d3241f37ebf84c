//! Collects one build's lookups, and decides when to store them.

use std::collections::VecDeque;
use std::time::Duration;

use idlecache_proto::reapi::RequestMetadata;
use idlecache_shared::clock::Seconds;
use idlecache_shared::content::{ActionKey, ActionResult, Digest, HashFn, Instance};
use idlecache_shared::error::Result;
use idlecache_shared::service::Outcome;
use tokio::time::Instant;

use super::record::{self, Entry, FIRST_POINTERS, Pointer, SEGMENT_ENTRIES, Segment};

/// A shorter record would cost more to store than it could save.
const LEAST_ENTRIES: usize = 8;
/// Lookups are stored once they are a quarter of those stored before, within these bounds. So a gateway that is killed
/// leaves most of its record, and a build makes few calls for it.
const BATCH: (usize, usize) = (16, 4 * SEGMENT_ENTRIES);
/// If the cache can't keep up, further lookups are left out.
const MAX_UNSAVED: usize = 64 * SEGMENT_ENTRIES;
/// A build that has been quiet for this long may be over, so all of it is stored. If it goes on, the time doubles.
const FIRST_QUIET: Duration = Duration::from_secs(2);

pub struct Recorder {
    /// Without entries.
    header: Segment,
    next: Pointer,
    /// The number of entries before the unsaved ones.
    saved: usize,
    unsaved: VecDeque<Entry>,
    /// How many of those were there at the last tick. By the next, the build has read what it wants of their outputs.
    settled: usize,
    quiet: Duration,
}

impl Recorder {
    pub fn new(client: &RequestMetadata, started: Seconds) -> Self {
        let tool = client.tool_details.as_ref().map(|tool| format!("{} {}", tool.tool_name, tool.tool_version));
        let header = Segment {
            entries: Vec::new(),
            invocation: record::short(&client.tool_invocation_id),
            tool: record::short(tool.unwrap_or_default().trim()),
            started,
        };
        let next = Pointer { record: getrandom::u64().unwrap_or_else(|_| fastrand::u64(..)), segment: 0 };
        Self { header, next, saved: 0, unsaved: VecDeque::new(), settled: 0, quiet: FIRST_QUIET }
    }

    /// Returns the entry's number.
    pub fn add(&mut self, action: Digest, outcome: Outcome, client: &RequestMetadata) -> Option<usize> {
        (self.unsaved.len() < MAX_UNSAVED).then(|| {
            self.unsaved.push_back(Entry {
                action: Digest::encode_list(&[action]),
                outcome: outcome as u32,
                read: 0,
                target: record::short(&client.target_id),
                mnemonic: record::short(&client.action_mnemonic),
            });
            self.saved + self.unsaved.len() - 1
        })
    }

    pub fn note_read(&mut self, entry: usize, output: u32) {
        if let Some(entry) = entry.checked_sub(self.saved).and_then(|index| self.unsaved.get_mut(index)) {
            entry.read |= 1 << output;
        }
    }

    /// How many entries to store now. It is asked at each tick.
    pub fn due(&mut self, last_lookup: Instant) -> usize {
        let settled = std::mem::replace(&mut self.settled, self.unsaved.len());
        if last_lookup.elapsed() >= self.quiet && self.all() > 0 {
            self.quiet *= 2;
            return self.all();
        }
        if settled >= (self.saved / 4).clamp(BATCH.0, BATCH.1) { settled } else { 0 }
    }

    /// How many entries to store at the build's end.
    pub fn all(&self) -> usize {
        if self.saved + self.unsaved.len() < LEAST_ENTRIES { 0 } else { self.unsaved.len() }
    }

    /// Takes this many entries, as the results that store them: segments, and pointers to those.
    pub fn take(&mut self, count: usize, instance: &Instance) -> Result<Vec<(ActionKey, ActionResult)>> {
        let (mut results, end) = (Vec::new(), self.saved + count);
        self.settled = self.settled.saturating_sub(count);
        while self.saved < end {
            let entries: Vec<Entry> = self.unsaved.drain(..SEGMENT_ENTRIES.min(end - self.saved)).collect();
            let (first, pointer) = (self.saved, record::to_result(&self.next)?);
            self.saved += entries.len();
            // A key takes only the hash, so any hash function will do.
            for (number, action) in (first..).zip(entries.iter().filter_map(|entry| entry.action(HashFn::Sha256))) {
                if number < FIRST_POINTERS || record::always_has_pointer(action) {
                    results.push((record::pointer_key(instance, action), pointer.clone()));
                }
            }
            let segment = record::to_result(&Segment { entries, ..self.header.clone() })?;
            results.push((record::segment_key(instance, self.next), segment));
            self.next = self.next.plus(1);
        }
        Ok(results)
    }
}
