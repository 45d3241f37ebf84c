//! What runs beside a build: the server, the HTTP cache, the client of the functions and the embedded store. It is
//! internal: its API may change in any release.

pub mod assets;
pub mod backend;
pub mod breaker;
pub mod build_records;
pub mod directories;
pub mod early_blobs;
pub mod embedded;
pub mod files;
pub mod guarded;
pub mod history;
pub mod http_cache;
mod limiter;
pub mod read_ahead;
pub mod server;
pub mod side_store;
pub mod stats;
pub mod token_folder;
pub mod upstream;
pub mod withholding;

#[cfg(test)]
#[path = "../../../tests/support/mod.rs"]
mod testing;
