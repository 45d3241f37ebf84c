//! What `run` says at its end: on standard error, in a file, and on the page of a GitHub job.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use idlecache_gateway::history::{Build, Effort, History, Name};
use idlecache_gateway::read_ahead::Recorded;
use idlecache_gateway::stats::Report;
use idlecache_shared::error::printable;
use idlecache_shared::timeouts;

use super::say;

const NO_CLIENT: [&str; 2] = [
    "no client connected to the cache. If the command had work to do, it didn't find the cache.",
    "A Bazel that is called by its path needs --remote_cache=\"$IDLECACHE_GRPC_URL\"; docs/guides/clients.md has the other tools.",
];

/// A hit rate that is this many percentage points below the previous build's has fallen sharply.
const SHARP_FALL: u64 = 30;
const SAMPLE: usize = 40;

pub fn lines(report: &Report) -> Vec<String> {
    let had_no_client = report.latency.is_empty() && report.failed_uploads.count == 0;
    if had_no_client { NO_CLIENT.map(String::from).into() } else { report.summary() }
}

/// Of the build with the most misses, if its hit rate has fallen sharply and the cause is quickly found.
pub async fn main_cause(history: &History, builds: Vec<Recorded>) -> Option<String> {
    let percent = |build: &Build| (100 * build.lookups().hits).checked_div(build.lookups().total());
    let misses = |it: &Recorded| it.summary.outcomes.iter().skip(1).map(|count| u64::from(*count)).sum::<u64>();
    let worst = builds.into_iter().max_by_key(misses)?;
    let hits = u64::from(*worst.summary.outcomes.first()?);
    // Most builds end here, without a request.
    if 100 * misses(&worst) < SHARP_FALL * (hits + misses(&worst)) {
        return None;
    }
    let search = async {
        let build = history.get(Name { id: worst.id, is_local: worst.is_own }).await.ok()??;
        let previous = history.previous(&build).await.ok()??;
        if percent(&previous)? < percent(&build)? + SHARP_FALL {
            return None;
        }
        history.explain(build, Some(previous), Effort { sample: SAMPLE, ..Effort::LIGHT }).await.ok()?.main_cause()
    };
    tokio::time::timeout(timeouts::MAIN_CAUSE, search).await.ok()?
}

/// In a job's summary, the lines are indented as code, so that none of their text counts as markup.
pub fn give(lines: &[String]) {
    lines.iter().for_each(|line| say(line));
    let Some(path) = std::env::var_os("GITHUB_STEP_SUMMARY").filter(|path| !path.is_empty()) else { return };
    let code: String = lines.iter().map(|line| format!("    {}\n", printable(line))).collect();
    let file = File::options().create(true).append(true).open(&path);
    warn(path.as_ref(), file.and_then(|mut file| file.write_all(format!("\n### idlecache\n\n{code}\n").as_bytes())));
}

/// There is no report if the command ran without a cache.
pub fn write_json(path: Option<&Path>, report: Option<&Report>) {
    if let Some(path) = path {
        warn(path, std::fs::write(path, format!("{:#}\n", serde_json::json!(report))));
    }
}

/// A summary is no reason to fail a build.
fn warn(path: &Path, outcome: std::io::Result<()>) {
    if let Err(cause) = outcome {
        say(&format!("warning: can't write the summary to {}: {cause}", path.display()));
    }
}
