//! A Bazel command that passes through the stand-in or the hook, on its way to a server that is already there.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};
use std::time::Instant;

use anyhow::{Context, Result};
use idlecache_gateway::build_records::Exit;

use super::child::{self, Ending, Signals};
use crate::sidecar::reports::{self, COMMAND_HEADER, Report};
use crate::sidecar::stand_in::StandIn;
use crate::sidecar::{Offer, command_line, say};
use crate::{inherited, origin};

/// Returns only if Bazel can't be run.
pub fn become_bazel(bazel: &mut Command) -> Result<Ending> {
    let cause = inherited::restore(bazel).exec();
    Err(cause).with_context(|| format!("can't run {}", bazel.get_program().display()))
}

/// Runs Bazel with the arguments that an offer gives it. For a job's server this process stays, to report how Bazel
/// has ended. `typed` is the command as the user gave it.
pub async fn run(
    mut bazel: Command,
    typed: &[OsString],
    offer: Offer,
    arguments: impl FnOnce(&Offer) -> Vec<OsString>,
) -> Result<Ending> {
    if !offer.takes_reports {
        return become_bazel(bazel.args(arguments(&offer)));
    }
    let id = fastrand::u64(..);
    let logs = offer.logs.as_deref().map(|logs| reports::log_folder(logs, id));
    let offer = Offer { command_id: Some(id), logs: logs.filter(|it| std::fs::create_dir(it).is_ok()), ..offer };
    bazel.args(arguments(&offer));
    if !bazel.get_args().any(|word| word.to_string_lossy().ends_with(&format!("{COMMAND_HEADER}={id}"))) {
        offer.logs.iter().for_each(|folder| _ = std::fs::remove_dir(folder));
        return become_bazel(&mut bazel);
    }
    let (mut signals, began) = (Signals::catch().await?, Instant::now());
    let mut ending = child::run(&mut bazel.into(), &mut signals).await?;
    let exit = Exit { code: ending.as_number(), after: began.elapsed() };
    let report = Report { line: command_line::of(typed), exit, workspace: origin::site().workspace };
    signals.unless_fatal(reports::send(&offer.http_url(), id, &report), &mut ending).await;
    Ok(ending)
}

/// Returns `None` at once unless this process was called under Bazel's name.
pub fn stand_in_for_bazel() -> Option<ExitCode> {
    let stand_in = match StandIn::of_this_process()? {
        Ok(stand_in) => stand_in,
        Err(cause) => {
            say(&cause.to_string());
            return Some(ExitCode::from(127));
        }
    };
    let ending = match Offer::inherited() {
        Some(offer) => serve(&stand_in, offer),
        None => become_bazel(stand_in.bazel().args(&stand_in.command[1..])),
    };
    Some(ending.map(Ending::repeat).unwrap_or_else(|cause| {
        say(&format!("{cause:#}"));
        ExitCode::from(126)
    }))
}

#[tokio::main(flavor = "current_thread")]
async fn serve(stand_in: &StandIn, offer: Offer) -> Result<Ending> {
    run(stand_in.bazel(), &stand_in.command, offer, |offer| stand_in.arguments(offer)).await
}
