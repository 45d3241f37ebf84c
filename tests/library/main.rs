//! Tests of the crates' Rust API that take more than one module: stores, engine and gateway together, in one process.

mod compatibility;
mod contract;
mod engine;
mod fuzz;
mod history;
mod layers;
mod model;
mod read_ahead;
mod rig;
mod scale;
#[path = "../support/mod.rs"]
mod testing;
