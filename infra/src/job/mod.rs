//! `idlecache start` and `idlecache stop`: a server for all the steps of a job.

mod folder;
mod server;

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use idlecache_shared::clock::Seconds;
use idlecache_shared::{settings, timeouts};

use self::folder::Folder;
use self::server::{POLL, Started};
use crate::environment::blank_variables;
use crate::run::Ending;
use crate::sidecar::{Flags, ToolFlags, Variables, lines_of, say, summary};

/// Set only for the process in the background. It names the job's folder.
const SERVES: &str = "IDLECACHE_SERVES_JOB";
/// The first of them that is set names the job that a process is part of.
pub const VARIABLES: [&str; 2] = [SERVES, folder::VARIABLE];

#[derive(clap::Args)]
pub struct Start {
    /// How to print the variables
    #[arg(long, default_value = "shell", ignore_case = true)]
    format: Format,

    /// End by itself after this long without a call, in case nobody stops it
    #[arg(long, env = "IDLECACHE_IDLE_TIMEOUT", value_name = "DURATION", default_value = "3h", value_parser = idle_timeout)]
    idle_timeout: Seconds,

    #[command(flatten)]
    tools: ToolFlags,

    #[command(flatten)]
    flags: Flags,
}

#[derive(clap::Args)]
pub struct Stop {}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// For `eval` in sh, bash or zsh
    Shell,
    /// For `docker run --env-file`
    Docker,
    /// To append to $GITHUB_ENV. It also appends to $GITHUB_PATH
    Github,
}

fn idle_timeout(text: &str) -> Result<Seconds, String> {
    let seconds = settings::duration(text).ok().filter(|seconds| *seconds > 0 && text.trim().parse::<u64>().is_err());
    seconds.ok_or_else(|| "write a duration with its unit, like 30min or 3h".into())
}

impl Start {
    pub async fn run(mut self) -> Result<()> {
        if let Some(folder) = std::env::var_os(SERVES) {
            self.flags.prepare();
            return server::serve(
                Folder(folder.into()),
                &self.flags,
                &self.tools,
                Duration::from_secs(self.idle_timeout),
            )
            .await;
        }
        match start_in_background() {
            Ok(variables) => Ok(std::io::stdout().write_all(self.format.print(&variables)?.as_bytes())?),
            Err(cause) if self.tools.strict => Err(cause.context("the cache can't start")),
            Err(cause) => {
                summary::give_without_cache(&cause, self.flags.summary_json.as_deref());
                Ok(())
            }
        }
    }
}

/// Runs this same command again as the server, and waits until that is ready.
fn start_in_background() -> Result<Variables> {
    let (folder, log) = Folder::create()?;
    let start = || {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(std::env::args_os().skip(1)).envs(blank_variables()).env(SERVES, &folder.0);
        let (mut server, mut line) = (command.stdout(Stdio::piped()).stderr(log).spawn()?, String::new());
        BufReader::new(server.stdout.take().context("no pipe")?).read_line(&mut line)?;
        serde_json::from_str::<Started>(&line).context("its server ended at once")?.map_err(|cause| anyhow!(cause))
    };
    let started = start();
    folder.show_log();
    started.inspect_err(|_| folder.remove())
}

impl Format {
    fn print(self, Variables { for_host, for_container, stand_ins }: &Variables) -> Result<String> {
        let stand_ins = Vec::from_iter(stand_ins.iter().filter_map(|folder: &PathBuf| folder.to_str()));
        match self {
            Self::Shell => {
                let exports =
                    for_host.iter().map(|(name, value)| Ok(format!("export {name}={}\n", shlex::try_quote(value)?)));
                let paths =
                    stand_ins.iter().map(|folder| Ok(format!("export PATH={}:\"$PATH\"\n", shlex::try_quote(folder)?)));
                exports.chain(paths).collect()
            }
            Self::Docker => Ok(lines_of(for_container)),
            Self::Github => {
                if let Some(file) = std::env::var_os("GITHUB_PATH").filter(|file| !file.is_empty()) {
                    let mut file = std::fs::File::options()
                        .create(true)
                        .append(true)
                        .open(file)
                        .context("can't write to $GITHUB_PATH")?;
                    stand_ins.iter().try_for_each(|folder| writeln!(file, "{folder}"))?;
                }
                // GitHub shows each step's variables in its log.
                for (_, secret) in for_host.iter().filter(|(name, _)| name == "IDLECACHE_SECRET") {
                    writeln!(std::io::stderr(), "::add-mask::{secret}")?;
                }
                Ok(lines_of(for_host))
            }
        }
    }
}

impl Stop {
    pub async fn run(self) -> Result<Ending> {
        // A job's last step runs also where its first has failed.
        let Some(folder) = Folder::find()? else {
            say("no job is running here");
            return Ok(Ending::Code(0));
        };
        folder.ask_to_stop()?;
        let began = std::time::Instant::now();
        while folder.is_running() {
            ensure!(
                began.elapsed() < timeouts::JOB_END,
                "the job's server doesn't stop; its log is in {}",
                folder.0.display()
            );
            tokio::time::sleep(POLL).await;
        }
        folder.show_log();
        let outcome = folder.outcome();
        folder.remove();
        let killed = || vec!["warning: the job's server was killed, so there is no summary".into()];
        summary::give(&outcome.as_ref().map_or_else(killed, |outcome| outcome.summary.clone()));
        Ok(Ending::Code(outcome.is_some_and(|outcome| outcome.has_failed).into()))
    }
}
