//! Gets an execution log from each Bazel that the command runs: with `--explain`, and for a build that may only read,
//! which uploads no commands to explain its misses from.
//!
//! Bazel writes only one log. It refuses the flags for two formats, and of two flags for one format the last wins. So
//! ours is added only if nothing that Bazel reads has such a flag. A compact log of the user's own is read instead.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use idlecache_gateway::build_records::Recorder;
use idlecache_gateway::history::log::{self, BazelLog};
use idlecache_shared::limits::KIB;
use idlecache_shared::timeouts;
use tempfile::TempDir;

use super::bazelrc::Options;
use super::notices::say;

const ANY_LOG: &str = "execution_log_";
const COMPACT_LOG: &str = "execution_log_compact_file";
/// A script with one of these words may run Bazel where our folder doesn't exist, and Bazel would then fail.
const ELSEWHERE: [&str; 5] = ["docker", "podman", "flatpak", "bwrap", "ssh "];

/// The folder that the logs are written to. It is private, since they have the text of commands.
pub struct Logs {
    folder: TempDir,
    /// Whether `--explain` asks for them. Only then do they go to the cache, and is a failure worth a warning.
    pub are_asked_for: bool,
    shares_commands: bool,
}

/// The flag that has this Bazel write its log into `folder`. If it has a log of its own, `folder` gets a link to that.
pub fn flag(options: &Options, folder: &Path, is_asked_for: bool) -> Option<String> {
    let (here, new_name) =
        (std::env::current_dir().unwrap_or_default(), || folder.join(format!("{:x}", fastrand::u64(..))));
    if !options.all_words().iter().any(|word| word.contains(ANY_LOG) && word.contains("_file")) {
        return Some(format!("--{COMPACT_LOG}={}", new_name().to_str()?));
    }
    let own = options.all_values(COMPACT_LOG).into_iter().map(|path| here.join(options.in_workspace(path)));
    if own.filter(|path| symlink(path, new_name()).is_ok()).count() == 0 && is_asked_for {
        say("warning: --explain has no effect, since the build asks for an execution log in another format");
    }
    None
}

/// Whether a log that nobody has asked for could break this call of Bazel.
pub fn is_risky(program: &OsStr, options: &Options) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain([PathBuf::new()]);
    let runs_elsewhere = |file: PathBuf| {
        let mut start = Vec::new();
        _ = File::open(file).and_then(|file| file.take(64 * KIB as u64).read_to_end(&mut start));
        start.starts_with(b"#!") && ELSEWHERE.iter().any(|word| String::from_utf8_lossy(&start).contains(word))
    };
    options.has_foreign_wrapper() || folders.map(|it| it.join(program)).filter(|it| it.is_file()).any(runs_elsewhere)
}

impl Logs {
    pub fn create(are_asked_for: bool, shares_commands: bool) -> Option<Self> {
        let folder = tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o700)).tempdir().ok()?;
        Some(Self { folder, are_asked_for, shares_commands })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Gives each log in `folder` that was written within the last `span` to its build, if that is one of `builds`.
    pub async fn attach_all(&self, folder: &Path, span: Duration, builds: &[Arc<Recorder>]) {
        // Files get their times from a coarser clock.
        let began = SystemTime::now().checked_sub(span.saturating_add(Duration::from_secs(1)));
        let is_new = |path: &PathBuf| path.metadata().is_ok_and(|it| it.is_file() && it.modified().ok() >= began);
        let entries = folder.read_dir().into_iter().flatten().flatten();
        for path in entries.filter_map(|entry| entry.path().canonicalize().ok()).filter(is_new).collect::<HashSet<_>>()
        {
            let attached = tokio::time::timeout(timeouts::EXECUTION_LOGS, self.attach(path, builds)).await;
            if let Err(cause) = attached.context("it takes too long").flatten()
                && self.are_asked_for
            {
                say(&format!("warning: can't store the execution log: {cause:#}"));
            }
        }
    }

    async fn attach(&self, path: PathBuf, builds: &[Arc<Recorder>]) -> Result<()> {
        let log = BazelLog::open(&path)?;
        // Bazel 7 gives no id in its log, which then must be of the only build that there is.
        let is_its = |build: &&Arc<Recorder>| log.invocation.is_empty() || build.identity.invocation == log.invocation;
        let [build] = Vec::from_iter(builds.iter().filter(is_its))[..] else { return Ok(()) };
        let kept = build.keep_log(path).await;
        if !self.are_asked_for || build.identity.writer.is_none() {
            return Ok(kept?);
        }
        build.attach_log(log::store(build.cache(), log, self.shares_commands).await?);
        Ok(())
    }
}
