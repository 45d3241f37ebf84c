//! `idlecache run`: a server for the length of one command.

mod bazel_hook;
mod child;
mod in_job;
mod witness;

use std::ffi::OsString;

use anyhow::Result;
use tokio::process::Command;

pub use self::bazel_hook::BazelHook;
pub use self::child::Ending;
use self::child::Signals;
pub use self::in_job::stand_in_for_bazel;
pub use self::witness::act_as_witness;
use crate::environment::blank_variables;
use crate::sidecar::{Flags, Offer, Plan, Sidecar, ToolFlags, Tools, bazel, stand_in, summary};

#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    tools: ToolFlags,

    /// The command and its arguments. Bazel gets flags, and any command gets variables
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,

    #[command(flatten)]
    flags: Flags,
}

impl Run {
    pub async fn run(mut self) -> Result<Ending> {
        self.flags.prepare();
        let (program, json) = (&self.command[0], self.flags.summary_json.as_deref());
        let mut command = Command::new(program);
        command.envs(blank_variables());
        let plan = Plan { listen: self.tools.listen, command: self.command.clone(), opening: self.tools.opening() };
        let mut sidecar = match Sidecar::start(&self.flags, plan).await {
            Ok(sidecar) => sidecar,
            Err(cause) if self.tools.strict => return Err(cause.context("the cache can't start")),
            Err(cause) => {
                summary::give_without_cache(&cause, json);
                return child::run(command.args(&self.command[1..]), &mut Signals::catch().await?).await;
            }
        };
        let mut tools = Tools::new(&sidecar.offer, &self.tools, &self.command);
        let variables = tools.variables();
        // A job around this command may have left its own.
        command.env_remove(Offer::VARIABLE).envs(variables.for_host);
        command.envs(stand_in::path_with(&variables.stand_ins).map(|path| ("PATH", path)));
        if bazel::is_bazel(program) {
            let version = |startup: Option<&_>| bazel::ask_version(|| std::process::Command::new(program), startup);
            command.args(bazel::Call::new(&self.command).arguments(&tools.offer, version));
        } else {
            command.args(&self.command[1..]);
        }
        let mut signals = Signals::catch().await?;
        let mut ending = child::run(&mut command, &mut signals).await?;
        sidecar.note_exit(ending.as_number());
        let finish = async {
            tools.stop().await;
            let builds = sidecar.stop().await;
            sidecar.main_cause(builds).await
        };
        let cause = signals.unless_fatal(finish, &mut ending).await.flatten();
        let report = sidecar.report();
        let (lines, is_bypassed) = tools.summary(&report);
        summary::give(&Vec::from_iter(lines.into_iter().chain(cause)));
        summary::write_json(json, Some(&report));
        Ok(if self.tools.strict && is_bypassed && ending == Ending::Code(0) { Ending::Code(1) } else { ending })
    }
}
