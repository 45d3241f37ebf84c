//! The `idlecache` command.

mod allocator;
mod deployment;
mod doctor;
mod entries;
mod environment;
mod go_cache;
mod helper;
mod history;
mod identity;
mod origin;
mod own_store;
mod run;
mod serve;
mod stats;
mod storage;
mod suspension;
mod tls;
mod token;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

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
    /// Say why a build missed
    #[command(after_help = examples!(
        "idlecache explain",
        "idlecache explain 20270301-17 --against 20270301-9 --show-values",
    ))]
    Explain(Box<history::Explain>),
    /// Write a blob to a file
    #[command(after_help = examples!("idlecache download HASH/SIZE libfoo.a", "idlecache download HASH - | less"))]
    Download(Box<entries::Download>),
    /// Store a file, and print its digest
    #[command(after_help = examples!("idlecache upload libfoo.a", "tar -c out | idlecache upload -"))]
    Upload(Box<entries::Upload>),
    /// Show an action's result or a blob's chunks, and when it expires
    #[command(after_help = examples!("idlecache inspect HASH", "idlecache inspect --instance main HASH/SIZE"))]
    Inspect(Box<entries::Inspect>),
    /// Make a miss of every result that an instance has now, of one action's, or of one build's
    #[command(after_help = examples!(
        "idlecache invalidate",
        "idlecache invalidate --instance main --upstream URL",
        "idlecache invalidate --action HASH",
        "idlecache invalidate --build 20270301-17",
    ))]
    Invalidate(Box<entries::Invalidate>),
    /// Give Bazel this machine's token, as its credential helper
    #[command(after_help = examples!(
        "bazel build //... --remote_cache=grpcs://HOST --credential_helper=HOST=idlecache",
        r#"echo '{"uri": "https://HOST"}' | idlecache get"#,
    ))]
    Get(helper::Get),
    /// Give Go the cache, as its GOCACHEPROG. `run` sets that up by itself
    #[command(after_help = examples!("GOCACHEPROG='idlecache go-cache --url http://127.0.0.1:9092/kv/go' go build ./..."))]
    GoCache(go_cache::GoCache),
    /// Create, list and revoke tokens. Those in a table need AWS credentials
    #[command(subcommand, after_help = examples!(
        "idlecache token create ci --table idlecache --write",
        "idlecache token create trial --dir ~/cache --write --instance-prefix trial --expires 30d",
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
    async fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Run(run) => return run.run().await,
            Self::Serve(serve) => serve.run().await,
            Self::Stats(stats) => stats.run().await,
            Self::Builds(builds) => builds.run().await,
            Self::Explain(explain) => explain.run().await,
            Self::Download(download) => download.run().await,
            Self::Upload(upload) => upload.run().await,
            Self::Inspect(inspect) => inspect.run().await,
            Self::Invalidate(invalidate) => invalidate.run().await,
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
        .map(|()| ExitCode::SUCCESS)
    }
}

fn main() -> ExitCode {
    allocator::prepare();
    if let Some(code) = run::stand_in_for_bazel() {
        return code;
    }
    environment::hide_blank_variables();
    let Arguments { command } = Arguments::parse();
    start_logging(if matches!(command, Command::Serve(_)) { Level::INFO } else { Level::WARN });
    command.run().unwrap_or_else(|error| {
        _ = writeln!(std::io::stderr(), "error: {error:#}");
        ExitCode::FAILURE
    })
}

/// Only our own events: the libraries' can hold headers and signed URLs.
fn start_logging(level: Level) {
    let colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_ansi(colour).with_target(false);
    tracing_subscriber::registry().with(lines).with(Targets::new().with_target("idlecache", level)).init();
}
