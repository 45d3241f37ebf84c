//! The commands beside `serve`, and what a server shows of itself.

mod browser;
mod entries;
mod help;
mod history;
mod run;
mod status;
