//! `run --explain`: gets an execution log from each Bazel that the command runs, and stores it with the build's record.
//!
//! Bazel writes only one log. It refuses the flags for two formats, and of two flags for one format the last wins. So
//! ours is added only if nothing that Bazel reads has such a flag. A compact log of the user's own is read instead.

use std::collections::HashSet;
use std::ffi::OsString;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};
use idlecache_gateway::history::log::{self, BazelLog};
use idlecache_gateway::read_ahead::ReadAhead;
use idlecache_shared::timeouts;

use super::say;

const ANY_LOG: &str = "execution_log_";
const COMPACT_LOG: &str = "execution_log_compact_file";
const SYSTEM_RC: &str = "/etc/bazel.bazelrc";
const ROOT_FILES: [&str; 4] = ["MODULE.bazel", "REPO.bazel", "WORKSPACE.bazel", "WORKSPACE"];
const MOST_FILES: usize = 200;

/// The flag that has this Bazel write its log into `folder`. If it has a log of its own, `folder` gets a link to that.
pub fn flag(command: &[OsString], folder: &Path) -> Option<String> {
    let here = std::env::current_dir().unwrap_or_default();
    let root = here.ancestors().find(|it| ROOT_FILES.iter().any(|file| it.join(file).exists())).unwrap_or(&here);
    let words = words(command, root, std::env::home_dir().as_deref());
    let new_name = || folder.join(format!("{:x}", fastrand::u64(..)));
    if !words.iter().any(|word| word.contains(ANY_LOG) && word.contains("_file")) {
        return Some(format!("--{COMPACT_LOG}={}", new_name().to_str()?));
    }
    let own = values(&words, COMPACT_LOG).map(|path| here.join(in_workspace(path, root)));
    if own.filter(|path| symlink(path, new_name()).is_ok()).count() == 0 {
        say("warning: --explain has no effect, since the build asks for an execution log in another format");
    }
    None
}

fn in_workspace(path: &str, root: &Path) -> PathBuf {
    path.strip_prefix("%workspace%/").map_or_else(|| path.into(), |rest| root.join(rest))
}

/// What follows each flag that ends in this name, after an equals sign or as the next word.
fn values<'a>(words: &'a [String], name: &'a str) -> impl Iterator<Item = &'a str> {
    words.iter().enumerate().filter_map(move |(at, word)| match word.split_once('=') {
        Some((flag, value)) => flag.ends_with(name).then_some(value),
        None => words.get(at + 1).filter(|_| word.ends_with(name)).map(String::as_str),
    })
}

/// The words of the command, of every rc file that Bazel may read, and of the workspace's wrapper script. It doesn't
/// matter that some of them won't apply.
fn words(command: &[OsString], root: &Path, home: Option<&Path>) -> Vec<String> {
    let mut words: Vec<String> = command.iter().map(|word| word.to_string_lossy().into()).collect();
    let listed = std::env::var("BAZELRC").unwrap_or_default();
    let mut unread: Vec<PathBuf> = values(&words, "--bazelrc").chain(listed.split(',')).map(PathBuf::from).collect();
    unread.extend([SYSTEM_RC.into(), root.join(".bazelrc"), root.join("tools/bazel")]);
    unread.extend(home.map(|home| home.join(".bazelrc")));
    let mut seen = HashSet::new();
    while let Some(path) = unread.pop().filter(|_| seen.len() < MOST_FILES) {
        // Reading a pipe would take its content away from Bazel.
        let text = (path.is_file() && seen.insert(path.clone())).then(|| std::fs::read(&path).ok()).flatten();
        for line in String::from_utf8_lossy(&text.unwrap_or_default()).lines() {
            let line = line.split_whitespace().take_while(|word| !word.starts_with('#'));
            let line: Vec<String> = line.map(|word| word.replace(['"', '\'', '\u{feff}'], "")).collect();
            if line.first().is_some_and(|first| first.contains("import")) {
                unread.extend(line[1..].iter().chain([&line[1..].join(" ")]).map(|path| in_workspace(path, root)));
            }
            words.extend(line);
        }
    }
    words
}

/// Stores the logs in `folder` that were written since `started`. A failure is only a warning.
pub async fn store_all(folder: &Path, started: SystemTime, read_ahead: &ReadAhead) {
    let is_new =
        |path: &PathBuf| path.metadata().is_ok_and(|it| it.is_file() && it.modified().is_ok_and(|at| at >= started));
    let paths = folder.read_dir().into_iter().flatten().flatten().filter_map(|entry| entry.path().canonicalize().ok());
    for path in paths.filter(is_new).collect::<HashSet<_>>() {
        let stored = tokio::time::timeout(timeouts::EXECUTION_LOGS, store(&path, read_ahead)).await;
        if let Err(cause) = stored.context("it takes too long").flatten() {
            say(&format!("warning: can't store the execution log: {cause:#}"));
        }
    }
}

async fn store(path: &Path, read_ahead: &ReadAhead) -> Result<()> {
    let log = BazelLog::open(path)?;
    Ok(read_ahead.attach_log(&log.invocation.clone(), async |cache| log::store(cache, log).await).await?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_flag_is_found_wherever_bazel_would_read_it() {
        let root = tempfile::TempDir::new().unwrap();
        let write = |name: &str, text: &str| std::fs::write(root.path().join(name), text).unwrap();
        write(".bazelrc", "\u{feff}try-import '%workspace%/a b.rc'\r\n# build --execution_log_compact_file=no\n");
        write(
            "a b.rc",
            "import %workspace%/.bazelrc\nbuild:ci \\\n  --experimental_execution_log_compact_file \"one\"",
        );
        write("other", "common --execution_log_compact_file=two # --execution_log_compact_file=no");
        let other = format!("--bazelrc={}/other", root.path().display());
        let command = ["bazel", &other, "build", "--execution_log_compact_file", "three"].map(OsString::from);
        let words = words(&command, root.path(), None);
        let mut found: Vec<_> = values(&words, COMPACT_LOG).collect();
        found.sort_unstable();
        assert_eq!(found, ["one", "three", "two"]);
    }
}
