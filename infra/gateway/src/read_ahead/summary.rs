//! A build's entry in the list of builds. docs/internals/format.md describes it.

use idlecache_proto::reapi::RequestMetadata;
use idlecache_shared::content::{ActionResult, Digest};
use idlecache_shared::error::Result;
use idlecache_shared::service::Outcome;
use prost::Message;

use super::record::fingerprint;

const SAMPLE: usize = 16;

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

impl Summary {
    pub fn add(&mut self, action: Digest, outcome: &Result<ActionResult>, client: &RequestMetadata) {
        self.outcomes.resize(Outcome::Failed as usize + 1, 0);
        let count = &mut self.outcomes[Outcome::of(outcome) as usize];
        *count = count.saturating_add(1);
        self.saved_milliseconds = self.saved_milliseconds.saturating_add(outcome.as_ref().map_or(0, run_time));
        offer(&mut self.target_sample, fingerprint([&client.target_id]) as u32);
        offer(&mut self.action_sample, u32::from_le_bytes(action.hash().as_chunks().0[0]));
    }

    /// From 0 for nothing in common, to 32.
    pub fn likeness(&self, other: &Self) -> usize {
        let common = |one: &[u32], other: &[u32]| one.iter().take(SAMPLE).filter(|it| other.contains(it)).count();
        common(&self.target_sample, &other.target_sample) + common(&self.action_sample, &other.action_sample)
    }
}

fn offer(sample: &mut Vec<u32>, hash: u32) {
    if let Err(place @ ..SAMPLE) = sample.binary_search(&hash) {
        sample.insert(place, hash);
        sample.truncate(SAMPLE);
    }
}

/// In milliseconds, by the result's own word. A time of over a day is taken for a mistake.
fn run_time(result: &ActionResult) -> u64 {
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
