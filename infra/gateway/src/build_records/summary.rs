//! A build's entry in the list of builds. docs/internals/format.md describes it.

use std::cmp::Reverse;

use bytes::Bytes;
use idlecache_proto::reapi::RequestMetadata;
use idlecache_shared::builds::MAX_SUMMARY;
use idlecache_shared::content::{ActionResult, BuildKey, Digest, Instance};
use idlecache_shared::error::Result;
use idlecache_shared::meter::bill::{self, Item};
use idlecache_shared::meter::{DOWN, UP};
use idlecache_shared::service::Outcome;
use idlecache_shared::tab::{Charge, Tab};
use prost::Message;

use super::record::fingerprint;

const SAMPLE: usize = 16;
pub const MOST_TARGETS: usize = 4;
const MOST_SOURCES: usize = 32;

#[derive(Clone, PartialEq, Message)]
pub struct Summary {
    /// As in a [`Pointer`](super::record::Pointer).
    #[prost(fixed64, tag = "1")]
    pub record: u64,
    #[prost(uint32, tag = "2")]
    pub segments: u32,
    #[prost(uint32, tag = "3")]
    pub parts_with_writes: u32,
    /// Whether lookups or writes were left out, since the cache couldn't keep up.
    #[prost(bool, tag = "4")]
    pub is_cut: bool,
    #[prost(int32, tag = "5")]
    pub digest_function: i32,
    /// In seconds since 1970.
    #[prost(uint64, tag = "6")]
    pub started: u64,
    #[prost(string, tag = "7")]
    pub invocation: String,
    #[prost(string, tag = "8")]
    pub tool: String,
    #[prost(message, required, tag = "9")]
    pub origin: Origin,
    /// The number of lookups with each outcome.
    #[prost(uint32, repeated, tag = "10")]
    pub outcomes: Vec<u32>,
    #[prost(uint32, tag = "11")]
    pub writes: u32,
    /// How long the actions that hit once took to run.
    #[prost(uint64, tag = "12")]
    pub saved_milliseconds: u64,
    #[prost(message, required, tag = "13")]
    pub traffic: Traffic,
    /// The smallest hashes of its targets, and of its actions. Similar builds have many of the same.
    #[prost(fixed32, repeated, tag = "14")]
    pub target_sample: Vec<u32>,
    #[prost(fixed32, repeated, tag = "15")]
    pub action_sample: Vec<u32>,
    /// A digest list of one, if the build has an [execution log](crate::history::log).
    #[prost(bytes = "vec", tag = "16")]
    pub log: Vec<u8>,
    /// The builds that most of its hits came from.
    #[prost(message, repeated, tag = "17")]
    pub sources: Vec<Source>,
    /// Of a build under `run` or a hook, without any word that could be a secret.
    #[prost(string, tag = "18")]
    pub command: String,
    /// Those that the command names, or else the last few that it looked up.
    #[prost(string, repeated, tag = "19")]
    pub targets: Vec<String>,
    /// Of the command, or else from the build's first call to its last.
    #[prost(uint64, tag = "20")]
    pub milliseconds: u64,
    /// The command's exit code, or minus the number of the signal that ended it.
    #[prost(sint32, optional, tag = "21")]
    pub exit: Option<i32>,
    /// Whether its machine has kept Bazel's execution log, in a [`CommandFolder`](super::CommandFolder).
    #[prost(bool, tag = "22")]
    pub has_kept_log: bool,
}

/// A build whose results another has used.
#[derive(Clone, PartialEq, Message)]
pub struct Source {
    #[prost(string, tag = "1")]
    pub writer: String,
    #[prost(string, tag = "2")]
    pub invocation: String,
    /// Only if it is not that of the build with the hits.
    #[prost(string, optional, tag = "3")]
    pub instance: Option<String>,
    #[prost(uint32, tag = "4")]
    pub hits: u32,
}

/// Where a server's builds run, as far as it knows.
#[derive(Clone, PartialEq, Message)]
pub struct Origin {
    #[prost(string, tag = "1")]
    pub branch: String,
    #[prost(string, tag = "2")]
    pub commit: String,
    /// The URL of the CI job.
    #[prost(string, tag = "3")]
    pub link: String,
    /// A fingerprint of the host's name, the user and the cache. 0 for a shared server.
    #[prost(fixed64, tag = "4")]
    pub machine: u64,
    /// Like `linux-x86_64`. Empty for a shared server.
    #[prost(string, tag = "5")]
    pub platform: String,
    /// The [`commit_mark`]s of the commit and of those before it, latest first.
    #[prost(fixed32, repeated, tag = "6")]
    pub ancestors: Vec<u32>,
    #[prost(message, required, tag = "7")]
    pub site: Site,
}

/// Tells apart the builds of one machine. Each is a fingerprint, or 0 if it isn't known.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Site {
    /// Of the job between `start` and `stop`.
    #[prost(fixed64, tag = "1")]
    pub job: u64,
    /// Of the job that a CI system's variables name.
    #[prost(fixed64, tag = "2")]
    pub ci_job: u64,
    /// Of the workspace's path.
    #[prost(fixed64, tag = "3")]
    pub workspace: u64,
}

/// The first eight digits of a commit's hash.
pub fn commit_mark(commit: &str) -> Option<u32> {
    u32::from_str_radix(commit.get(..8)?, 16).ok()
}

/// Between the server and its storage.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Traffic {
    #[prost(uint64, tag = "1")]
    pub bytes_up: u64,
    #[prost(uint64, tag = "2")]
    pub bytes_down: u64,
    #[prost(uint64, tag = "3")]
    pub request_nanodollars: u64,
    /// Billed only outside the region.
    #[prost(uint64, tag = "4")]
    pub transfer_nanodollars: u64,
}

impl Traffic {
    /// All that this process has moved and been billed.
    pub fn of_process() -> Self {
        let (usage, nano) = (bill::so_far(), |dollars: f64| (dollars * 1e9).round() as u64);
        Self {
            bytes_up: UP.moved.get(),
            bytes_down: DOWN.moved.get(),
            request_nanodollars: nano(usage.dollars_for_requests()),
            transfer_nanodollars: nano(usage.dollars_for(Item::BytesOut)),
        }
    }

    pub fn without(self, part: Self) -> Self {
        Self {
            bytes_up: self.bytes_up.saturating_sub(part.bytes_up),
            bytes_down: self.bytes_down.saturating_sub(part.bytes_down),
            request_nanodollars: self.request_nanodollars.saturating_sub(part.request_nanodollars),
            transfer_nanodollars: self.transfer_nanodollars.saturating_sub(part.transfer_nanodollars),
        }
    }

    pub fn taken_from(tab: &Tab) -> Self {
        let nano = |charge| tab.take(charge) / 1000;
        Self {
            bytes_up: tab.take(Charge::BytesUp),
            bytes_down: tab.take(Charge::BytesDown),
            request_nanodollars: nano(Charge::RequestPicodollars),
            transfer_nanodollars: nano(Charge::TransferPicodollars),
        }
    }

    pub fn add(&mut self, more: Self) {
        self.bytes_up = self.bytes_up.saturating_add(more.bytes_up);
        self.bytes_down = self.bytes_down.saturating_add(more.bytes_down);
        self.request_nanodollars = self.request_nanodollars.saturating_add(more.request_nanodollars);
        self.transfer_nanodollars = self.transfer_nanodollars.saturating_add(more.transfer_nanodollars);
    }
}

impl Summary {
    /// Adds a lookup of a build in this instance.
    pub fn add(&mut self, action: Digest, outcome: &Result<ActionResult>, client: &RequestMetadata, own: &Instance) {
        self.outcomes.resize(Outcome::Failed as usize + 1, 0);
        let count = &mut self.outcomes[Outcome::of(outcome) as usize];
        *count = count.saturating_add(1);
        self.saved_milliseconds = self.saved_milliseconds.saturating_add(outcome.as_ref().map_or(0, run_time));
        offer(&mut self.target_sample, fingerprint([&client.target_id]) as u32);
        offer(&mut self.action_sample, u32::from_le_bytes(action.hash().as_chunks().0[0]));
        if let Some(BuildKey { writer, instance, invocation }) =
            outcome.as_ref().ok().and_then(|it| it.build()).cloned()
        {
            let instance = (instance != *own).then(|| instance.as_str().to_owned());
            self.add_source(Source { writer, invocation, instance, hits: 1 });
        }
    }

    /// The targets that were asked for tend to come last.
    pub fn note_target(&mut self, target: &str) {
        let target = &target[..target.floor_char_boundary(100)];
        if !target.is_empty() && self.targets.iter().all(|known| known != target) {
            self.targets.truncate(MOST_TARGETS - 1);
            self.targets.insert(0, target.into());
        }
    }

    /// Without room, it takes the place of the earliest of those with the fewest hits.
    fn add_source(&mut self, new: Source) {
        let is_same = |it: &&mut Source| {
            (&it.invocation, &it.writer, &it.instance) == (&new.invocation, &new.writer, &new.instance)
        };
        if let Some(known) = self.sources.iter_mut().find(is_same) {
            known.hits = known.hits.saturating_add(new.hits);
            return;
        }
        if self.sources.len() >= MOST_SOURCES {
            let least = (0..self.sources.len()).min_by_key(|index| self.sources[*index].hits);
            self.sources.remove(least.unwrap_or(0));
        }
        self.sources.push(new);
    }

    /// Adds the figures of a later part of the same build.
    pub fn absorb(&mut self, later: &Self) {
        self.outcomes.resize(Outcome::Failed as usize + 1, 0);
        self.outcomes.iter_mut().zip(&later.outcomes).for_each(|(count, more)| *count = count.saturating_add(*more));
        self.writes = self.writes.saturating_add(later.writes);
        self.saved_milliseconds = self.saved_milliseconds.saturating_add(later.saved_milliseconds);
        self.traffic.add(later.traffic);
        self.milliseconds = self
            .milliseconds
            .max(later.started.saturating_sub(self.started).saturating_mul(1000).saturating_add(later.milliseconds));
        self.exit = later.exit.or(self.exit);
        self.has_kept_log |= later.has_kept_log;
        later.target_sample.iter().for_each(|hash| offer(&mut self.target_sample, *hash));
        later.action_sample.iter().for_each(|hash| offer(&mut self.action_sample, *hash));
        later.sources.iter().for_each(|source| self.add_source(source.clone()));
        if !later.log.is_empty() {
            self.log.clone_from(&later.log);
        }
    }

    /// Leaves out the smallest sources, as far as the list of builds has no room for them.
    pub fn encode_to_fit(mut self) -> Bytes {
        self.sources.sort_by_key(|source| Reverse(source.hits));
        while self.encoded_len() > MAX_SUMMARY && self.sources.pop().is_some() {}
        self.encode_to_vec().into()
    }

    /// Of their targets, and of their actions. Each is from 0 for nothing in common, to 16.
    pub fn likeness(&self, other: &Self) -> (usize, usize) {
        let common = |one: &[u32], other: &[u32]| one.iter().take(SAMPLE).filter(|it| other.contains(it)).count();
        (common(&self.target_sample, &other.target_sample), common(&self.action_sample, &other.action_sample))
    }
}

fn offer(sample: &mut Vec<u32>, hash: u32) {
    if let Err(place @ ..SAMPLE) = sample.binary_search(&hash) {
        sample.insert(place, hash);
        sample.truncate(SAMPLE);
    }
}

/// In milliseconds, by the result's own word. A time of over a day is taken for a mistake.
pub fn run_time(result: &ActionResult) -> u64 {
    let Some(it) = &result.message().execution_metadata else { return 0 };
    let milliseconds = |seconds: i64, nanos: i32| i128::from(seconds) * 1000 + i128::from(nanos) / 1_000_000;
    let spans = [
        (&it.execution_start_timestamp, &it.execution_completed_timestamp),
        (&it.worker_start_timestamp, &it.worker_completed_timestamp),
    ];
    let span = spans.into_iter().find_map(|(start, end)| start.as_ref().zip(end.as_ref()));
    let time = span.map(|(start, end)| milliseconds(end.seconds, end.nanos) - milliseconds(start.seconds, start.nanos));
    time.filter(|time| (0..86_400_000).contains(time)).map_or(0, |time| time as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_main_sources_outlast_many_small_ones_and_the_summary_fits() {
        let source = |number: u32| Source { invocation: format!("{number:200}"), hits: 1, ..Source::default() };
        let mut summary = Summary::default();
        (0..3000).for_each(|number| {
            summary.add_source(source(if number > 999 && number % 4 == 0 { 0 } else { number + 1 }))
        });
        let encoded = summary.encode_to_fit();
        assert!((MAX_SUMMARY - 300..=MAX_SUMMARY).contains(&encoded.len()));
        assert_eq!(Summary::decode(encoded).unwrap().sources[0], Source { hits: 500, ..source(0) });
    }
}
