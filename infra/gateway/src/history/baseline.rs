//! Chooses the earlier build to compare one with, as an engineer would.

use std::cmp::Reverse;
use std::collections::HashSet;

use idlecache_shared::builds::BuildId;
use idlecache_shared::error::Result;

use super::History;
use super::build::{Build, Name};
use super::explanation::Effort;
use super::list::{Found, MOST_SEARCHED};
use super::record::BuildRecord;
use crate::build_records::summary::commit_mark;
use crate::stats::text::counted;

/// How far the search for earlier builds goes.
struct Reach {
    /// This many of the latest are all considered.
    latest: usize,
    /// If fewer of those are likely baselines, the search goes on for that many, among up to `deepest` builds. So the
    /// builds of another instance, tool or project can't crowd them out.
    likely: usize,
    deepest: usize,
    /// As for [`shortlist`].
    per_kind: usize,
}

const HURRIED: Reach = Reach { latest: 50, likely: 1, deepest: 5000, per_kind: 1 };
const THOROUGH: Reach = Reach { latest: 1000, likely: 20, deepest: MOST_SEARCHED, per_kind: 4 };

pub(super) struct Choice {
    pub best: Option<(BuildRecord, Closeness)>,
    /// If most lookups of the best missed too: an equally close build in which most hit.
    pub last_good: Option<(Build, Closeness)>,
    /// That of a build with these targets, which is not this one's.
    pub other_platform: Option<String>,
    /// Whether there are earlier builds than those searched.
    pub is_cut: bool,
}

/// The fields are in the order of their weight. Of two that are equal, the later build wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Closeness {
    /// As from [`BuildRecord::in_common`].
    in_common: [usize; 3],
    may_use: bool,
    commits_back: Option<Reverse<usize>>,
    has_log: bool,
}

impl Closeness {
    /// Why such a build was chosen.
    pub fn in_words(self, build: &Build) -> String {
        let [with_results, targets, actions] = self.in_common;
        let commit = self.commits_back.map(|Reverse(back)| match back {
            0 => "it is of the same commit".into(),
            _ => format!("it is {} back", counted(back as u64, "commit")),
        });
        let reasons = [
            Some("it has the same tool".into()),
            (with_results > 0)
                .then(|| format!("it has results for the targets of {with_results} of the {} missed", build.misses())),
            (with_results == 0 && targets > 0).then(|| "it has these targets, though no result for them".into()),
            (actions > 0).then(|| format!("it shares {}", counted(actions as u64, "action"))),
            commit,
            self.has_log.then(|| "it has an execution log".into()),
        ];
        Vec::from_iter(reasons.into_iter().flatten()).join("; ")
    }
}

fn commits_back(build: &Build, other: &Build) -> Option<Reverse<usize>> {
    let (origin, commit) = (&build.summary.origin, &other.summary.origin.commit);
    let is_same = !commit.is_empty() && *commit == origin.commit;
    let place = || origin.ancestors.iter().position(|mark| Some(*mark) == commit_mark(commit));
    is_same.then_some(0).or_else(place).map(Reverse)
}

fn mostly_hit(build: &Build) -> bool {
    build.lookups().hits >= build.misses()
}

/// The summaries say which few are worth reading. `earlier` is newest first.
fn shortlist(build: &Build, earlier: &[Build], per_kind: usize) -> HashSet<Name> {
    let rank = |other: &&Build| {
        let (targets, actions) = build.summary.likeness(&other.summary);
        let has_results = 2 * (other.lookups().hits + u64::from(other.summary.writes)) >= other.lookups().total();
        (build.may_use(other), has_results, targets, actions, commits_back(build, other))
    };
    let mut ranked = Vec::from_iter(earlier);
    ranked.sort_by_key(|other| Reverse(rank(other)));
    let first = |is_wanted: &dyn Fn(&Build) -> bool| ranked.iter().copied().find(|it| is_wanted(it));
    let (logged, good) = (first(&|other| build.has_log() && other.has_log()), first(&mostly_hit));
    let usable = || earlier.iter().rev().filter(|other| build.may_use(other) && per_kind > 1);
    let largest = usable().max_by_key(|other| other.lookups().total());
    let nearest = usable().filter(|other| rank(other).1).max_by_key(|other| commits_back(build, other));
    let is_from_here = |other: &&Build| other.summary.origin.machine == build.summary.origin.machine;
    let chosen = ranked.iter().copied().take(per_kind).chain(earlier.iter().filter(is_from_here).take(per_kind / 2));
    chosen.chain([logged, good, largest, nearest].into_iter().flatten()).map(|other| other.name).collect()
}

impl History {
    /// Builds that began before this one, newest first.
    async fn before(&self, build: &Build, reach: &Reach, is_likely: impl Fn(&Build) -> bool) -> Result<Found> {
        let Name { id, is_local } = build.name;
        let newest = if is_local { BuildId { day: id.day, ..BuildId::LAST } } else { id };
        let is_earlier = |other: &Build| other.order() < build.order() && other.summary.record != build.summary.record;
        let mut found = self.search(newest, 0, reach.latest, is_earlier).await?;
        let likely = found.builds.iter().filter(|other| is_likely(other)).count();
        if found.is_cut && likely < reach.likely {
            let known = HashSet::<Name>::from_iter(found.builds.iter().map(|other| other.name));
            let is_wanted = |other: &Build| is_earlier(other) && is_likely(other) && !known.contains(&other.name);
            let older = self.search_within(newest, 0, reach.likely - likely, reach.deepest, is_wanted).await?;
            found.builds.extend(older.builds);
            found.is_cut = older.is_cut;
        }
        Ok(found)
    }

    pub(super) async fn choose_baseline(&self, record: &BuildRecord, effort: Effort) -> Result<Choice> {
        let (build, reach) = (&record.build, if effort.is_hurried { HURRIED } else { THOROUGH });
        let platform = &build.summary.origin.platform;
        let is_here = |other: &Build| {
            let its = &other.summary.origin.platform;
            its == platform || its.is_empty() || platform.is_empty()
        };
        let is_likely = |other: &Build| {
            let has_results = other.lookups().hits > 0 || other.summary.writes > 0;
            let is_alike =
                other.tool() == build.tool() && is_here(other) && build.summary.likeness(&other.summary).0 > 0;
            has_results && is_alike && build.may_use(other)
        };
        let Found { builds: earlier, is_cut } = self.before(build, &reach, is_likely).await?;
        let earlier = earlier.into_iter().filter(|other| other.tool() == build.tool());
        let (earlier, elsewhere): (Vec<Build>, _) = earlier.partition(is_here);
        let other_platform = elsewhere.into_iter().find(|other| build.summary.likeness(&other.summary).0 > 0);
        let other_platform = other_platform.map(|other| other.summary.origin.platform);
        let chosen = shortlist(build, &earlier, reach.per_kind);
        let mut choice = Choice { best: None, last_good: None, other_platform, is_cut };
        for other in earlier.into_iter().filter(|other| chosen.contains(&other.name)) {
            let other = self.record(other, effort.memory).await?;
            let closeness = Closeness {
                in_common: record.in_common(&other),
                may_use: build.may_use(&other.build),
                commits_back: commits_back(build, &other.build),
                // Every build that only reads has a log, which mustn't put it before a later one of CI.
                has_log: build.has_log() && other.build.has_log() && !other.build.name.is_local,
            };
            if mostly_hit(&other.build) && choice.last_good.as_ref().is_none_or(|(_, best)| closeness > *best) {
                choice.last_good = Some((other.build.clone(), closeness));
            }
            if closeness.in_common != [0; 3] && choice.best.as_ref().is_none_or(|(_, best)| closeness > *best) {
                choice.best = Some((other, closeness));
            }
        }
        let bad =
            choice.best.as_ref().filter(|(best, _)| !mostly_hit(&best.build)).map(|(_, closeness)| closeness.in_common);
        choice.last_good = choice.last_good.filter(|(_, closeness)| Some(closeness.in_common) == bad);
        Ok(choice)
    }
}
