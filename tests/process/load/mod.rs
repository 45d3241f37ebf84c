//! Crowds of calls and requests at the limits, each against a new server whose peak memory has a cap.
//!
//! `TESTS_LONG=1` selects the long version. Run these one at a time: each takes the whole machine.

mod crowds;
mod expansion;
mod limits;

use std::time::{Duration, Instant};

use idlecache_tests::{Client, MIB, peak_memory};

use crate::server::Server;
use crate::storage::Storage;

const MEMORY_CAP: u64 = 512 * MIB as u64;

fn is_long() -> bool {
    std::env::var_os("TESTS_LONG").is_some_and(|value| value == "1")
}

/// The time only tells a hang from a slow machine.
async fn within_caps(server: &Server, work: impl AsyncFnOnce(&Client)) {
    let (start, time) = (Instant::now(), Duration::from_secs(if is_long() { 1800 } else { 300 }));
    tokio::time::timeout(time, work(&server.client)).await.expect("the calls finish");
    let peak = peak_memory(server.process.id()).unwrap();
    println!("peak memory {} MiB, in {:.1} s", peak / MIB as u64, start.elapsed().as_secs_f64());
    assert!(peak < MEMORY_CAP, "the server's memory reached {} MiB", peak / MIB as u64);
}

async fn on_embedded(work: impl AsyncFnOnce(&Client)) {
    let storage = Storage::embedded();
    within_caps(&Server::start(storage.serve().arg("--max-size=20GiB")).await, work).await;
}
