//! The `idlecache` command.

mod allocator;
mod config;
mod deployment;
mod doctor;
mod entries;
mod environment;
mod go_cache;
mod helper;
mod history;
mod identity;
mod inherited;
mod init;
mod job;
mod login;
mod logins;
mod origin;
mod run;
mod serve;
mod sidecar;
mod stats;
mod storage;
mod suspension;
mod tls;
mod token;
mod usage;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use self::run::Ending;

macro_rules! examples {
    ($($line:literal),+ $(,)?) => { concat!("Examples:", $("\n  ", $line),+) };
}

/// A Bazel remote cache with no server to run.
#[derive(Parser)]
#[command(name = "idlecache", version)]
#[command(after_help = examples!("idlecache run -- bazel build //...", "idlecache serve", "idlecache help run"))]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a build with the cache, and say what that saved
    #[command(after_help = examples!(
        "idlecache run -- bazel test //...",
        "idlecache run --upstream https://API.execute-api.REGION.amazonaws.com -- bazelisk build //...",
        "idlecache run --cache-downloads -- ./ci/build.sh",
        "idlecache run -- make CC='ccache cc'",
    ))]
    Run(Box<run::Run>),
    /// Set up a repository, so that plain `bazel` commands use the cache
    #[command(after_help = examples!("idlecache init --upstream https://API.execute-api.REGION.amazonaws.com", "idlecache init"))]
    Init(init::Init),
    /// Check a token, and store it for a deployment
    #[command(after_help = examples!("idlecache login", "idlecache login <token", "idlecache login --token-command 'sso print-token'"))]
    Login(login::LogIn),
    /// Remove the stored token
    #[command(after_help = examples!("idlecache logout", "idlecache logout --upstream URL"))]
    Logout(login::LogOut),
    /// Serve a job's later steps from the background, and print the variables that they need
    #[command(after_help = examples!(
        r#"eval "$(idlecache start)""#,
        r#"idlecache start --format github >>"$GITHUB_ENV""#,
        "idlecache start --listen 172.17.0.1:0 --format docker >cache.env",
    ))]
    Start(Box<job::Start>),
    /// End what `start` began: finish the uploads, store the builds, and print the summary
    #[command(after_help = examples!("idlecache stop"))]
    Stop(job::Stop),
    /// Serve the cache, and print the .bazelrc lines that use it
    #[command(after_help = examples!(
        "idlecache serve --dir ~/cache --max-size 50GB",
        "idlecache serve --bucket BUCKET --table TABLE",
        "idlecache serve --upstream https://API.execute-api.REGION.amazonaws.com --token-file token",
        "idlecache serve --listen 0.0.0.0:9092 --require-auth --tls-cert chain.pem --tls-key key.pem",
    ))]
    Serve(Box<serve::Serve>),
    /// Show a running server's hits, savings, latency and cost
    #[command(after_help = examples!("idlecache stats", "idlecache stats --server localhost:9092 --json"))]
    Stats(stats::ShowStats),
    /// List recent builds, with their hit rate, cost and the time that they saved
    #[command(after_help = examples!(
        "idlecache builds",
        "idlecache builds --branch main --since 7d --json",
        "idlecache builds --html builds.html",
    ))]
    Builds(Box<history::Builds>),
    /// Say why a build missed, and what to do about it
    #[command(after_help = examples!(
        "idlecache explain",
        "idlecache explain 20270301-17 --against 20270301-9 --show-values",
    ))]
    Explain(Box<history::Explain>),
    /// Show what each token and OIDC rule has spent on a deployment
    #[command(after_help = examples!("idlecache usage", "idlecache usage --since 7d --by day --json"))]
    Usage(Box<usage::Usage>),
    /// Write a blob to a file
    #[command(after_help = examples!("idlecache download HASH/SIZE libfoo.a", "idlecache download HASH - | less"))]
    Download(Box<entries::Download>),
    /// Store a file, and print its digest
    #[command(after_help = examples!("idlecache upload libfoo.a", "tar -c out | idlecache upload -"))]
    Upload(Box<entries::Upload>),
    /// Show the result behind a target, an output file or an action, and who wrote it; or a blob's chunks
    #[command(after_help = examples!("idlecache inspect //app:server", "idlecache inspect bazel-bin/app/server", "idlecache inspect --instance main HASH/SIZE"))]
    Inspect(Box<entries::Inspect>),
    /// Make a miss of every result that an instance has now, of one action's, or of one build's
    #[command(after_help = examples!(
        "idlecache invalidate --dry-run",
        "idlecache invalidate --instance main --upstream URL",
        "idlecache invalidate --action HASH",
        "idlecache invalidate --build 20270301-17",
    ))]
    Invalidate(Box<entries::Invalidate>),
    /// Remove a blob and its copies for good, or a build's record, log and commands. On AWS it needs your own credentials
    #[command(after_help = examples!(
        "idlecache purge HASH --bucket BUCKET --table TABLE",
        "idlecache purge HASH --dir ~/cache",
        "idlecache purge --build 20270301-17 20270301-18",
    ))]
    Purge(Box<entries::Purge>),
    /// Give Bazel this machine's token, as its credential helper
    #[command(after_help = examples!(
        "bazel build //... --remote_cache=grpcs://HOST --credential_helper=HOST=idlecache",
        r#"echo '{"uri": "https://HOST"}' | idlecache get"#,
    ))]
    Get(helper::Get),
    /// Give Go the cache, as its GOCACHEPROG. `run` sets that up by itself
    #[command(after_help = examples!(
        "go env -w GOCACHEPROG='idlecache go-cache'",
        "GOCACHEPROG='idlecache go-cache --url http://127.0.0.1:9092/kv/go' go build ./...",
    ))]
    GoCache(Box<go_cache::GoCache>),
    /// Give Bazel the cache, from a repository's tools/bazel. `init` writes that
    #[command(after_help = examples!(r#"exec idlecache bazel-hook -- "$BAZEL_REAL" "$@""#))]
    BazelHook(Box<run::BazelHook>),
    /// Create, list and revoke tokens. Those in a table need AWS credentials
    #[command(subcommand, after_help = examples!(
        "idlecache token create ci --table idlecache --write",
        "idlecache token create trial --dir ~/cache --write --instance-prefix trial --expires 30d",
        "idlecache token budget ci 20 --table idlecache",
    ))]
    Token(token::TokenCommand),
    /// Check a deployment, a bucket and table, or a directory, and name the fix for what is wrong
    #[command(after_help = examples!("idlecache doctor --upstream https://API.execute-api.REGION.amazonaws.com", "idlecache doctor --dir ~/cache"))]
    Doctor(doctor::Doctor),
    /// Print a shell's completion script
    #[command(after_help = examples!(
        "source <(idlecache completions bash)",
        "idlecache completions fish >~/.config/fish/completions/idlecache.fish",
    ))]
    Completions { shell: clap_complete::Shell },
}

impl Command {
    #[tokio::main]
    async fn run(self) -> anyhow::Result<Ending> {
        match self {
            Self::Run(run) => return run.run().await,
            Self::BazelHook(hook) => return hook.run().await,
            Self::Init(init) => init.run(),
            Self::Login(login) => login.run().await,
            Self::Logout(logout) => logout.run(),
            Self::Start(start) => start.run().await,
            Self::Stop(stop) => return stop.run().await,
            Self::Serve(serve) => serve.run().await,
            Self::Stats(stats) => stats.run().await,
            Self::Builds(builds) => builds.run().await,
            Self::Explain(explain) => explain.run().await,
            Self::Download(download) => download.run().await,
            Self::Upload(upload) => upload.run().await,
            Self::Inspect(inspect) => inspect.run().await,
            Self::Invalidate(invalidate) => invalidate.run().await,
            Self::Purge(purge) => purge.run().await,
            Self::Usage(usage) => usage.run().await,
            Self::Get(get) => get.run().await,
            Self::GoCache(go_cache) => go_cache.run().await,
            Self::Token(token) => token.run().await,
            Self::Doctor(doctor) => doctor.run().await,
            Self::Completions { shell } => {
                // The generator would panic on a closed pipe.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Arguments::command(), "idlecache", &mut script);
                Ok(std::io::stdout().write_all(&script)?)
            }
        }
        .map(|()| Ending::Code(0))
    }
}

fn main() -> ExitCode {
    allocator::prepare();
    if let Some(code) = run::stand_in_for_bazel().or_else(run::act_as_witness) {
        return code;
    }
    environment::hide_blank_variables();
    let command = parse();
    start_logging(if matches!(command, Command::Serve(_)) { Level::INFO } else { Level::WARN });
    command.run().map(Ending::repeat).unwrap_or_else(|error| {
        _ = writeln!(std::io::stderr(), "error: {error:#}");
        ExitCode::FAILURE
    })
}

fn parse() -> Command {
    let program = config::apply(Arguments::command());
    let is_hook = std::env::args_os().nth(1).is_some_and(|verb| verb == "bazel-hook" || verb == "go-cache");
    let matches = match program.clone().try_get_matches() {
        // A wrong variable must not break every build on the machine, so a hook goes on without the cache.
        Err(mistake) if is_hook && mistake.use_stderr() => {
            let message = mistake.to_string();
            config::note_mistake(format!(
                "a variable is wrong: {}",
                message.lines().next().unwrap_or_default().trim_start_matches("error: ")
            ));
            program.mut_subcommands(|command| command.mut_args(|flag| flag.env(None))).get_matches()
        }
        matches => matches.unwrap_or_else(|mistake| mistake.exit()),
    };
    Arguments::from_arg_matches(&matches).unwrap_or_else(|mistake| mistake.exit()).command
}

/// Only our own events: the libraries' can hold headers and signed URLs.
fn start_logging(level: Level) {
    let colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_ansi(colour).with_target(false);
    tracing_subscriber::registry().with(lines).with(Targets::new().with_target("idlecache", level)).init();
}
