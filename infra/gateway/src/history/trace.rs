//! From a target or an output file back to the results that a build used for it.

use std::cmp::Reverse;
use std::collections::HashSet;

use idlecache_shared::builds::BuildId;
use idlecache_shared::cache::{Content, Description, Subject};
use idlecache_shared::clock::Seconds;
use idlecache_shared::content::{ActionKey, ActionResult, Digest, Instance};
use idlecache_shared::error::{Error, Result};
use idlecache_shared::service::Outcome;
use idlecache_shared::task::concurrently;

use super::list::MOST_SEARCHED;
use super::record::{BuildRecord, PastLookup};
use super::{Build, History, Name};
use crate::build_records::record::{fingerprint, fingerprint_of_outputs};

/// A search for a file reads this many of a build's results, the likeliest first.
const MOST_READ: usize = 2000;
/// And this many of all builds together.
const MOST_READ_IN_ALL: usize = 20_000;
/// A result outlasts the record of a build that hit it, for as long as others use it. So this many of the largest
/// builds of other machines are searched too.
const OTHER_BUILDS: usize = 20;
/// A search starts with the workspace's latest builds, and goes on through this many of the machine's.
const LATEST_BUILDS: usize = 20;
const MOST_BUILDS: usize = 2000;
const CONCURRENT_BUILDS: usize = 8;
const CONCURRENT_READS: usize = 16;

pub enum Wanted {
    Label(String),
    /// Its path below `bin` or `testlogs`, if it is in Bazel's folders, and its hash by each function if it is on disk.
    File {
        path: Option<String>,
        hashes: Vec<Digest>,
        /// When it was put on the disk.
        changed: Option<Seconds>,
    },
}

pub struct Traced {
    pub action: Digest,
    /// For people.
    pub label: String,
    pub was_a_hit: bool,
    pub instance: Instance,
    /// What the cache has for the action now. The error is a miss.
    pub result: Result<Description>,
    /// Whether that has other outputs than the result which the build had.
    pub is_replaced: bool,
}

fn result_of(description: &Description) -> Option<&ActionResult> {
    if let Content::Result { result, .. } = &description.content { Some(result) } else { None }
}

/// `//a/b` is `//a/b:b`, `:b` is in any package, and the main repository has several spellings.
fn is_label(target: &str, typed: &str) -> bool {
    let [target, typed] = [target, typed].map(|it| it.trim_start_matches('@'));
    let name = typed.rsplit('/').next().unwrap_or_default();
    target == typed || target == format!("{typed}:{name}") || (typed.starts_with(':') && target.ends_with(typed))
}

impl Wanted {
    /// Whether the record alone shows that the action made it. That works also for a result that is gone.
    fn is_surely_of(&self, lookup: &PastLookup) -> bool {
        match self {
            Self::Label(label) => is_label(&lookup.label.target, label),
            Self::File { hashes, .. } => {
                hashes.iter().any(|hash| hash.size() > 0 && lookup.outputs == Some(fingerprint([hash.hash()])))
            }
        }
    }

    /// Another workspace or configuration has other bytes under the same path, so those of a file on disk must match.
    /// They can't in a result that has been replaced.
    fn is_in(&self, result: &ActionResult, is_replaced: bool) -> bool {
        let (Self::File { path, hashes, .. }, message) = (self, result.message()) else { return false };
        let Some(path) = path else { return result.blobs().any(|blob| blob.size() > 0 && hashes.contains(&blob)) };
        let below = |output: &str| output.splitn(4, '/').nth(3).map(str::to_owned).unwrap_or_default();
        let may_be_it = |blob: Digest| hashes.is_empty() || is_replaced || hashes.contains(&blob);
        message
            .output_files
            .iter()
            .zip(result.blobs())
            .any(|(file, blob)| below(&file.path) == *path && may_be_it(blob))
            || message
                .output_directories
                .iter()
                .any(|it| format!("{path}/").starts_with(&format!("{}/", below(&it.path))))
    }

    /// The length of the action's package, if the file lies in that.
    fn nearness(&self, lookup: &PastLookup) -> Option<usize> {
        let Self::File { path: Some(path), .. } = self else { return None };
        let package = lookup.label.target.split_once("//")?.1.split(':').next()?;
        path.contains(package).then_some(package.len())
    }
}

impl History {
    /// The first build that has the target or the file, with its results for that. `workspace` is as in a build's
    /// origin, and `memory` is for the records.
    pub async fn trace(
        &self,
        wanted: &Wanted,
        workspace: u64,
        memory: usize,
    ) -> Result<Option<(BuildRecord, Vec<Traced>)>> {
        let is_here = |build: &Build| self.is_of_this_machine(build) && build.may_be_of_workspace(workspace);
        let latest = self.search(BuildId::LAST, 0, LATEST_BUILDS, is_here).await?.builds;
        let searched = HashSet::<Name>::from_iter(latest.iter().map(|build| build.name));
        if let Some(found) = self.trace_among(latest, wanted, memory).await? {
            return Ok(Some(found));
        }
        let mut older = self.builds_to_trace(wanted, workspace).await?;
        older.retain(|build| !searched.contains(&build.name));
        self.trace_among(older, wanted, memory).await
    }

    /// The builds that may have made or fetched it, likeliest first. An incremental build looks up only what has
    /// changed, so an output may be from one long ago.
    async fn builds_to_trace(&self, wanted: &Wanted, workspace: u64) -> Result<Vec<Build>> {
        let all = self.search(BuildId::LAST, 0, MOST_SEARCHED, |build| build.lookups().total() > 0).await?.builds;
        let (mut own, mut others): (Vec<_>, Vec<_>) = all.into_iter().partition(|it| self.is_of_this_machine(it));
        let (changed, is_on_disk) = match wanted {
            Wanted::File { hashes, changed, .. } => (*changed, !hashes.is_empty()),
            Wanted::Label(_) => (None, false),
        };
        // The last build that began before the file was written comes first.
        own.sort_by_key(|build| {
            (!build.may_be_of_workspace(workspace), changed.is_some_and(|at| build.started() > at))
        });
        own.truncate(MOST_BUILDS);
        others.sort_by_key(|build| Reverse(build.lookups().total().ilog2()));
        own.extend(others.into_iter().take(if is_on_disk { OTHER_BUILDS } else { 0 }));
        Ok(own)
    }

    /// The same among these builds.
    pub async fn trace_among(
        &self,
        builds: Vec<Build>,
        wanted: &Wanted,
        memory: usize,
    ) -> Result<Option<(BuildRecord, Vec<Traced>)>> {
        let (mut builds, mut read) = (builds.into_iter().peekable(), HashSet::new());
        // Most searches end with the first build.
        let mut count = 1;
        while builds.peek().is_some() {
            let some = Vec::from_iter(builds.by_ref().take(count));
            for record in concurrently(count, some, |build| self.record(build, memory / count)).await? {
                let found = self.trace_in(&record, wanted, &mut read).await?;
                if !found.is_empty() {
                    return Ok(Some((record, found)));
                }
            }
            count = CONCURRENT_BUILDS;
        }
        Ok(None)
    }

    /// Those results of the build that are the target's, or the one that has the file. `searched` are the actions whose
    /// results have been read for other builds.
    async fn trace_in(
        &self,
        record: &BuildRecord,
        wanted: &Wanted,
        searched: &mut HashSet<Digest>,
    ) -> Result<Vec<Traced>> {
        let (sure, mut others): (Vec<_>, Vec<_>) =
            record.actions().filter(|it| it.outputs.is_some()).partition(|it| wanted.is_surely_of(it));
        let read = async |lookups: &[&PastLookup]| {
            concurrently(CONCURRENT_READS, Vec::from_iter(lookups.iter().map(|it| self.traced(record, it))), |it| it)
                .await
        };
        let has_it = |traced: &Traced| {
            traced.result.as_ref().ok().and_then(result_of).is_some_and(|it| wanted.is_in(it, traced.is_replaced))
        };
        let mut found = read(&sure[..sure.len().min(MOST_READ)]).await?;
        if matches!(wanted, Wanted::Label(_)) {
            return Ok(found);
        }
        // Several actions may have made the same bytes.
        found.retain(|traced| has_it(traced) || traced.result.is_err());
        others.retain(|lookup| !searched.contains(&lookup.action));
        others.sort_by_key(|lookup| Reverse(wanted.nearness(lookup)));
        others.truncate(MOST_READ.min(MOST_READ_IN_ALL - searched.len()));
        searched.extend(others.iter().map(|lookup| lookup.action));
        for some in others.chunks(4 * CONCURRENT_READS) {
            if !found.is_empty() {
                break;
            }
            found.extend(read(some).await?.into_iter().filter(has_it));
        }
        Ok(found)
    }

    async fn traced(&self, record: &BuildRecord, lookup: &PastLookup) -> Result<Traced> {
        let (build, was_a_hit) = (&record.build, lookup.outcome == Outcome::Hit);
        // A scoped token's hits may be from the instance that it falls back to.
        let fallbacks = build.summary.sources.iter().filter_map(|source| Instance::new(source.instance.as_ref()?).ok());
        let mut instance = build.instance.clone();
        let describe = |instance: &Instance| {
            self.cache.admin.describe(Subject::Result(ActionKey::at(instance.clone(), lookup.action)))
        };
        let mut result = describe(&instance).await;
        if let Some(other) = fallbacks.take(1).find(|_| was_a_hit && matches!(result, Err(Error::NotFound(_)))) {
            (result, instance) = (describe(&other).await, other);
        }
        if let Err(fault) = &result
            && !fault.is_miss()
        {
            return Err(fault.clone());
        }
        let now = result.as_ref().ok().and_then(result_of).map(fingerprint_of_outputs);
        let label = format!("{} {}", lookup.label.target, lookup.label.mnemonic).trim().to_owned();
        Ok(Traced {
            action: lookup.action,
            label,
            was_a_hit,
            instance,
            is_replaced: now.is_some() && now != lookup.outputs,
            result,
        })
    }
}
