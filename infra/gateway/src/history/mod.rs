//! Earlier builds: lists them, and says why one missed. docs/internals/history.md has the design.
//!
//! Of all that is read here, the server has verified only a build's id, instance and writer. The rest is the writer's
//! word: it may be missing, huge or false, and it is never more than text.

mod build;
mod causes;
mod commands;
mod compare;
mod explanation;
mod html;
mod inputs;
pub mod log;
mod pages;
mod pairs;
mod quotes;
mod record;
mod tally;
mod text;

use std::cmp::Reverse;
use std::collections::HashSet;

use idlecache_shared::builds::{BUILDS_PER_PAGE, BuildId};
use idlecache_shared::cache::SharedCache;
use idlecache_shared::clock::{DAY, Seconds};
use idlecache_shared::content::Instance;
use idlecache_shared::error::{Error, Result, quoted};

pub use self::build::{Build, Name};
pub use self::explanation::{Detail, Effort, Explanation};
pub use self::html::report;
pub use self::pages::Pages;
pub use self::record::Record;
pub use self::text::table;

/// A search goes back this many builds at most. That many reads cost a quarter of a cent.
const MOST_SEARCHED: usize = 20_000;
/// The closest earlier build is among this many.
const MOST_CANDIDATES: usize = 1000;

#[derive(Clone)]
pub struct History {
    pub cache: SharedCache,
    /// On this machine, with the builds that could only read the cache.
    pub own_store: Option<SharedCache>,
    /// Stands for this machine in the origin of a build. `None` for a directory, where every build is this machine's.
    pub machine: Option<u64>,
}

#[derive(Clone, Default)]
pub struct Filter {
    pub instance: Option<Instance>,
    pub branch: Option<String>,
    pub since: Seconds,
}

impl Filter {
    fn admits(&self, build: &Build) -> bool {
        self.instance.as_ref().is_none_or(|instance| *instance == build.instance)
            && self.branch.as_ref().is_none_or(|branch| *branch == build.summary.origin.branch)
            && build.started() >= self.since
    }
}

#[derive(Default)]
pub struct Found {
    /// Newest first.
    pub builds: Vec<Build>,
    /// Whether there may be older ones.
    pub is_cut: bool,
}

impl History {
    fn home(&self, is_local: bool) -> Result<&SharedCache> {
        if is_local { self.own_store.as_ref().ok_or_else(|| Error::absent("that build")) } else { Ok(&self.cache) }
    }

    pub async fn list(&self, filter: &Filter, most: usize) -> Result<Found> {
        self.search(BuildId::LAST, filter.since, most, |build| filter.admits(build)).await
    }

    /// Up to `most` builds, of those that were listed on the day of `newest` or before.
    async fn search(
        &self,
        newest: BuildId,
        since: Seconds,
        most: usize,
        is_wanted: impl Fn(&Build) -> bool,
    ) -> Result<Found> {
        let mut found = Found::default();
        for is_local in [false].into_iter().chain(self.own_store.is_some().then_some(true)) {
            let list = self.home(is_local)?.build_list()?;
            // The two lists give out their numbers independently.
            let mut next = Some(if is_local { BuildId { day: newest.day, ..BuildId::LAST } } else { newest });
            let (enough, mut searched, mut page_size) = (found.builds.len() + most, 0, most.min(BUILDS_PER_PAGE));
            while let Some(start) = next.filter(|_| found.builds.len() < enough && searched < MOST_SEARCHED) {
                let page = list.list(start, since, page_size).await?;
                let builds = page.builds.into_iter().filter_map(|listed| Build::new(listed, is_local));
                // The own store also has the builds that used other caches.
                let is_ours = |build: &Build| !is_local || Some(build.summary.origin.machine) == self.machine;
                found.builds.extend(builds.filter(|build| is_ours(build) && is_wanted(build)));
                (next, searched, page_size) = (page.next, searched + page_size, BUILDS_PER_PAGE.min(4 * page_size));
            }
            found.is_cut |= next.is_some();
        }
        // A call that was sent twice has listed its build twice, and only one of the two has been kept up to date.
        found.builds.sort_by_key(|build| Reverse((build.lookups().total(), build.written)));
        let mut seen = HashSet::new();
        found.builds.retain(|build| seen.insert((build.summary.record, build.writer.clone())));
        found.builds.sort_by_key(|build| Reverse(build.order()));
        found.is_cut |= found.builds.len() > most;
        found.builds.truncate(most);
        Ok(found)
    }

    /// By its name, or by the start of its invocation id.
    pub async fn find(&self, text: &str) -> Result<Build> {
        let text = text.trim();
        let build = match text.parse::<Name>() {
            Ok(name) => self.get(name).await?,
            Err(()) if text.len() < 4 => None,
            Err(()) => {
                let matches = |build: &Build| build.summary.invocation.starts_with(text);
                self.search(BuildId::LAST, 0, 1, matches).await?.builds.pop()
            }
        };
        build.ok_or_else(|| {
            Error::NotFound(format!("there is no build {}; `idlecache builds` lists them", quoted(text)))
        })
    }

    pub async fn get(&self, Name { id, is_local }: Name) -> Result<Option<Build>> {
        let page = self.home(is_local)?.build_list()?.list(id, id.start_of_day(), 1).await?;
        Ok(page.builds.into_iter().find(|listed| listed.id == id).and_then(|listed| Build::new(listed, is_local)))
    }

    pub async fn last_of_this_machine(&self) -> Result<Build> {
        let is_ours = |build: &Build| self.machine.is_none_or(|machine| machine == build.summary.origin.machine);
        let none = "the cache has no build of this machine; name one of those that `idlecache builds` lists";
        self.search(BuildId::LAST, 0, 1, is_ours).await?.builds.pop().ok_or_else(|| Error::NotFound(none.into()))
    }

    /// The build, and those with its invocation id and writer. One invocation is listed again if its gateway restarts,
    /// or after ten idle minutes.
    pub async fn with_continuations(&self, build: Build) -> Result<Vec<Build>> {
        let identity = |it: &Build| (it.summary.invocation.clone(), it.writer.clone(), it.instance.clone());
        let is_another_part = |other: &Build| other.name != build.name && identity(other) == identity(&build);
        let mut parts = Vec::new();
        if !build.summary.invocation.is_empty() {
            parts = self
                .search(BuildId::LAST, build.started().saturating_sub(DAY), MOST_CANDIDATES, is_another_part)
                .await?
                .builds;
        }
        parts.push(build);
        Ok(parts)
    }

    /// Up to `most` of the builds that began before this one, newest first.
    async fn before(&self, build: &Build, most: usize) -> Result<Vec<Build>> {
        let Name { id, is_local } = build.name;
        let newest = if is_local { BuildId { day: id.day, ..BuildId::LAST } } else { id };
        let is_earlier = |other: &Build| other.order() < build.order() && other.summary.record != build.summary.record;
        Ok(self.search(newest, 0, most, is_earlier).await?.builds)
    }

    /// Of the latest builds in the same instance, the one that has most in common with this by their summaries.
    pub async fn previous(&self, build: &Build) -> Result<Option<Build>> {
        let earlier = self.before(build, 50).await?.into_iter().rev();
        let alike =
            earlier.filter(|other| build.may_use(other)).map(|other| (build.summary.likeness(&other.summary), other));
        Ok(alike.filter(|(likeness, _)| *likeness > 0).max_by_key(|(likeness, _)| *likeness).map(|(_, other)| other))
    }

    /// The earlier build that has the most targets of this one's misses, and then the most of its actions. The
    /// summaries say which few are worth reading.
    async fn closest(&self, record: &Record, memory: usize) -> Result<Option<Record>> {
        let (build, earlier) = (&record.build, self.before(&record.build, MOST_CANDIDATES).await?);
        let mut ranked: Vec<&Build> = earlier.iter().collect();
        ranked.sort_by_key(|other| Reverse((build.may_use(other), build.summary.likeness(&other.summary))));
        let is_from_here = |other: &&Build| other.summary.origin.machine == build.summary.origin.machine;
        let largest = earlier.iter().rev().filter(|other| build.may_use(other)).max_by_key(|it| it.lookups().total());
        let chosen = ranked.into_iter().take(4).chain(earlier.iter().filter(is_from_here).take(2)).chain(largest);
        let chosen: HashSet<Name> = chosen.map(|other| other.name).collect();

        let mut best = ((0, 0, false), None);
        for other in earlier.into_iter().filter(|other| chosen.contains(&other.name)) {
            let other = self.record(other, memory).await?;
            let (targets, actions) = record.in_common(&other);
            let score = (targets, actions, build.may_use(&other.build));
            if score > best.0 && (targets, actions) != (0, 0) {
                best = (score, Some(other));
            }
        }
        Ok(best.1)
    }

    pub async fn record(&self, build: Build, memory: usize) -> Result<Record> {
        Record::read(self.home(build.name.is_local)?.clone(), build, memory).await
    }

    /// Without `against`, it finds the closest earlier build.
    pub async fn explain(&self, build: Build, against: Option<Build>, effort: Effort) -> Result<Explanation> {
        let record = self.record(build, effort.memory).await?;
        let earlier = match against {
            Some(against) => Some(self.record(against, effort.memory).await?),
            None => self.closest(&record, effort.memory).await?,
        };
        compare::explain(&self.cache, &record, earlier.as_ref(), effort).await
    }
}
