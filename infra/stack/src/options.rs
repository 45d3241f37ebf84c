//! The command line.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

/// Runs idlecache's functions behind a front door as strict as AWS's, for the length of one command.
///
/// COMMAND gets the AWS variables, IDLECACHE_UPSTREAM, a writing IDLECACHE_TOKEN, STACK_BUCKET and STACK_TABLE.
#[derive(clap::Parser)]
#[command(name = "local-stack")]
pub struct Options {
    /// The front door's address, on loopback
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0", value_parser = loopback)]
    pub listen: SocketAddr,

    /// How many calls may run at once, over all functions; the rest get 503
    #[arg(long, value_name = "N", default_value_t = 10)]
    pub concurrency: u16,

    /// Also limit calls a second to ten times the concurrency, and the table to a new one's throughput
    #[arg(long)]
    pub new_account: bool,

    /// Refuse this share of calls, half with 429 and half with 503
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = share)]
    pub throttle: f64,

    /// Add this to each call, which counts against the concurrency meanwhile
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = humantime::parse_duration)]
    pub delay: Duration,

    /// Kill the function during this share of calls
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = share)]
    pub kill: f64,

    /// Makes the sequence of throttles and kills repeatable [default: random]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,

    /// Kill a function whose call takes longer; 30s at most
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = timeout)]
    pub timeout: Duration,

    /// Set a variable for the functions; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = variable)]
    pub function_env: Vec<(String, String)>,

    /// Where the functions' binaries are [default: beside this program]
    #[arg(long, value_name = "DIR")]
    pub functions: Option<PathBuf>,

    /// Append a line of JSON for each request to this file, whose path COMMAND gets as STACK_REPORT
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,

    /// Append a line of JSON to this file for each kind of call that a function makes to S3 or DynamoDB
    #[arg(long, value_name = "FILE")]
    pub store_calls: Option<PathBuf>,

    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    pub command: Vec<OsString>,
}

pub fn own_directory() -> Result<PathBuf> {
    let mut path = std::env::current_exe().context("can't find this program's directory")?;
    path.pop();
    Ok(path)
}

fn loopback(text: &str) -> Result<SocketAddr> {
    let address: SocketAddr = text.parse()?;
    ensure!(address.ip().is_loopback(), "the stack has no TLS, so it listens only on loopback, such as 127.0.0.1");
    Ok(address)
}

fn share(text: &str) -> Result<f64> {
    let percent = text.strip_suffix('%').unwrap_or(text).parse().ok().filter(|it| (0.0..=100.0).contains(it));
    percent.map(|percent: f64| percent / 100.0).context("expected a number from 0 to 100")
}

fn timeout(text: &str) -> Result<Duration> {
    let timeout = humantime::parse_duration(text)?;
    ensure!(timeout <= Duration::from_secs(30), "an HTTP API waits for 30s at most");
    Ok(timeout)
}

fn variable(text: &str) -> Result<(String, String)> {
    let (name, value) = text.split_once('=').filter(|(name, _)| !name.is_empty()).context("expected NAME=VALUE")?;
    Ok((name.into(), value.into()))
}
