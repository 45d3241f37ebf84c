//! Runs the functions on one machine, behind a front door as strict as AWS's, for the length of one command.

mod environment;
mod faults;
mod http_api;
mod lambda;
mod options;
mod payload;
mod quotas;
mod recorder;
mod relay;
mod report;
mod runtime_api;
mod store_call;
mod stores;
#[cfg(test)]
mod tests;
mod watchdog;

use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};

use anyhow::{Context, Result};
use clap::Parser;
use http_api::HttpApi;
use idlecache_proto::routes::FUNCTIONS;
use lambda::Variables;
use nix::sys::signal::Signal;
use options::Options;
use recorder::Recorder;
use tokio::process::Command;
use tokio::signal::unix::{SignalKind, signal};
use watchdog::Watchdog;

fn main() -> ExitCode {
    let options = Options::parse();
    match stores::shut_out_aws().and_then(|()| run(&options)) {
        // As a shell reports a death by signal.
        Ok(status) => ExitCode::from(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8),
        Err(error) => {
            eprintln!("local-stack: {error:#}");
            ExitCode::FAILURE
        }
    }
}

#[tokio::main]
async fn run(options: &Options) -> Result<ExitStatus> {
    let name = format!("stack-{:016x}", fastrand::u64(..));
    let mut variables = stores::aws_variables();
    variables.extend(["IDLECACHE_BUCKET", "IDLECACHE_TABLE"].map(|variable| (variable.into(), name.clone())));
    let dynamodb = stores::url_in(stores::DYNAMODB_ENDPOINT);
    let new_table = if options.new_account { Some(quotas::new_table(&dynamodb).await?) } else { None };
    variables.extend(new_table.iter().map(|(url, _)| (stores::DYNAMODB_ENDPOINT.into(), url.clone())));
    let mut variables: Variables = FUNCTIONS.map(|function| (function, variables.clone())).into();
    let _recorder = match &options.store_calls {
        Some(path) => Some(Recorder::start(path, &name, &mut variables).await?),
        None => None,
    };

    let mut watchdog = Watchdog::start()?;
    let api = HttpApi::open(options, variables, watchdog.group()).await?;
    stores::create(&name).await?;
    let token = stores::create_token(&options::own_directory()?.join("idlecache"), &name).await?;

    let mut command = Command::new(&options.command[0]);
    command.args(&options.command[1..]).env("IDLECACHE_UPSTREAM", api.url()).env("IDLECACHE_TOKEN", token);
    command.env("STACK_BUCKET", &name).env("STACK_TABLE", &name);
    match &options.report {
        Some(path) => command.env("STACK_REPORT", std::path::absolute(path)?),
        None => command.env_remove("STACK_REPORT"),
    };
    let status = supervise(command, &mut watchdog).await;
    api.close().await;
    watchdog.dismiss().await;
    status
}

/// The command decides what a signal means, and may need the functions while it winds down.
async fn supervise(mut command: Command, watchdog: &mut Watchdog) -> Result<ExitStatus> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut child = command.spawn().with_context(|| format!("can't run {:?}", command.as_std().get_program()))?;
    watchdog.watch(&child).await?;
    loop {
        let signal = tokio::select! {
            status = child.wait() => return Ok(status?),
            _ = terminate.recv() => Signal::SIGTERM,
            _ = interrupt.recv() => Signal::SIGINT,
        };
        watchdog::signal(&child, signal);
    }
}
