//! What the serverless tests run, and what they put in between.

mod contents;
mod stack;
mod tls;
mod web;

pub use contents::{Contents, body, packed};
pub use stack::{Stack, gateway_to, local_stack, secret, with_other_secret};
pub use tls::Tls;
pub use web::{Web, frames};
