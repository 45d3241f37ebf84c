//! What the unit tests of several crates, and `tests/library`, share. Each includes this file by its path.

#![allow(dead_code, unused_imports, reason = "each crate uses a part")]

mod memory;

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use idlecache_proto::reapi;
use idlecache_shared::clock::{Clock, Seconds};
use idlecache_shared::content::{Digest, HashFn};
use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestCaseError, TestRunner};

pub use self::memory::MemoryStore;

pub fn noise(seed: u64, length: usize) -> Bytes {
    let mut data = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut data);
    data.into()
}

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Runs a property that says whether its input was valid, and so reached the assertions that matter. Most must be.
pub fn mostly_valid<S: Strategy>(cases: u32, inputs: S, property: impl Fn(S::Value) -> Result<bool, TestCaseError>) {
    let valid = std::cell::Cell::new(0);
    let count = |input| property(input).map(|is_valid| valid.set(valid.get() + u32::from(is_valid)));
    TestRunner::new(seeded(cases)).run(&inputs, count).unwrap();
    assert!(valid.get() > cases / 2, "only {} of {cases} inputs were valid", valid.get());
}

pub fn sha256(data: &[u8]) -> Digest {
    HashFn::Sha256.digest(data)
}

pub fn directory(files: &[Digest], directories: &[Digest]) -> reapi::Directory {
    let file = |(index, digest): (usize, &Digest)| reapi::FileNode {
        name: format!("file{index}"),
        digest: Some(digest.to_wire()),
        ..Default::default()
    };
    let directory = |(index, digest): (usize, &Digest)| reapi::DirectoryNode {
        name: format!("directory{index}"),
        digest: Some(digest.to_wire()),
    };
    reapi::Directory {
        files: files.iter().enumerate().map(file).collect(),
        directories: directories.iter().enumerate().map(directory).collect(),
        ..Default::default()
    }
}

/// Written past the test harness, which would hide it.
pub fn not_run(what: &str) {
    std::io::stderr().write_all(format!("not run: {what}\n").as_bytes()).unwrap();
}

/// Whether S3 and DynamoDB servers have been started for the tests. If not, says that `what` is not run.
pub fn has_local_aws(what: &str) -> bool {
    let has = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL_DYNAMODB"].iter().all(|name| std::env::var_os(name).is_some());
    if !has {
        not_run(&format!("{what}; use tests/run"));
    }
    has
}

pub struct TestClock(AtomicU64);

impl TestClock {
    /// Also keeps this thread's hashing on this thread, since a test with such a clock may have paused Tokio's too.
    pub fn new() -> Arc<Self> {
        idlecache_shared::task::compute_inline();
        Arc::new(Self(AtomicU64::new(1_700_000_000)))
    }

    pub fn advance(&self, span: Seconds) {
        self.0.fetch_add(span, Ordering::Relaxed);
    }
}

impl Clock for TestClock {
    fn now(&self) -> Seconds {
        self.0.load(Ordering::Relaxed)
    }
}
