//! Finds builds in the list: by a filter, by their name or by their invocation id.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use idlecache_shared::builds::{BUILDS_PER_PAGE, BUILDS_PER_SEARCH, BuildId, BuildList, Listed, MAX_PARTS};
use idlecache_shared::cache::SharedCache;
use idlecache_shared::clock::{Clock, DAY, Seconds, SystemClock};
use idlecache_shared::content::{BuildKey, Instance};
use idlecache_shared::error::{Error, Result, quoted};
use idlecache_shared::task::concurrently;

use super::History;
use super::build::{Build, HitSource, Name};
use crate::build_records::summary::{Origin, Site, Source};

/// A search goes back this many builds at most. That many reads cost a quarter of a cent.
pub(super) const MOST_SEARCHED: usize = 20_000;
const CONCURRENT_SEARCHES: usize = 4;

#[derive(Clone, Default)]
pub struct Filter {
    pub instance: Option<Instance>,
    pub branch: Option<String>,
    /// As it is listed, or the name of its token or its rule alone.
    pub writer: Option<String>,
    /// The start of its hash.
    pub commit: Option<String>,
    pub since: Seconds,
}

impl Filter {
    fn admits(&self, build: &Build) -> bool {
        let (writer, commit) = (build.writer_for_people(), build.summary.origin.commit.to_lowercase());
        let short_name = writer.split([' ', ':']).nth(1);
        self.writer.as_deref().is_none_or(|wanted| wanted == writer || Some(wanted) == short_name)
            && self.commit.as_ref().is_none_or(|start| commit.starts_with(&start.to_lowercase()))
            && self.instance.as_ref().is_none_or(|instance| *instance == build.instance)
            && self
                .branch
                .as_ref()
                .is_none_or(|branch| branch.trim_start_matches("refs/heads/") == build.summary.origin.branch)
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
    pub(super) fn home(&self, is_local: bool) -> Result<&SharedCache> {
        if is_local { self.own_store.as_ref().ok_or_else(|| Error::absent("that build")) } else { Ok(&self.cache) }
    }

    pub async fn list(&self, filter: &Filter, most: usize) -> Result<Found> {
        self.search(BuildId::LAST, filter.since, most, |build| filter.admits(build)).await
    }

    /// Up to `most` builds, of those that were listed on the day of `newest` or before.
    pub(super) async fn search(
        &self,
        newest: BuildId,
        since: Seconds,
        most: usize,
        is_wanted: impl Fn(&Build) -> bool,
    ) -> Result<Found> {
        self.search_within(newest, since, most, MOST_SEARCHED, is_wanted).await
    }

    /// The same among the latest `deepest` builds.
    pub(super) async fn search_within(
        &self,
        newest: BuildId,
        since: Seconds,
        most: usize,
        deepest: usize,
        is_wanted: impl Fn(&Build) -> bool,
    ) -> Result<Found> {
        let mut found = Found::default();
        for is_local in [false].into_iter().chain(self.own_store.is_some().then_some(true)) {
            let list = self.home(is_local)?.admin.build_list()?;
            // The two lists give out their numbers independently.
            let mut next = Some(if is_local { BuildId { day: newest.day, ..BuildId::LAST } } else { newest });
            let (enough, mut searched, mut page_size) = (found.builds.len() + most, 0, most.min(BUILDS_PER_PAGE));
            let mut joined = HashSet::new();
            while let Some(start) = next.filter(|_| found.builds.len() < enough && searched < deepest) {
                let page = list.list(start, since, page_size).await?;
                let builds =
                    Build::all_of(with_other_parts(list, page.builds, &mut joined).await?, is_local).into_iter();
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
        self.find_up_to(text, 1).await?.pop().ok_or_else(|| no_such_build(text))
    }

    /// The same, newest first. Several builds have one id if several writers have used it, or in several instances.
    pub async fn find_up_to(&self, text: &str, most: usize) -> Result<Vec<Build>> {
        let text = text.trim();
        let matches =
            |build: &Build| build.summary.invocation.get(..text.len()).is_some_and(|it| it.eq_ignore_ascii_case(text));
        match text.parse::<Name>() {
            Ok(name) => Ok(Vec::from_iter(self.get(name).await?)),
            Err(()) if text.len() < 4 => Ok(Vec::new()),
            Err(()) => Ok(self.search(BuildId::LAST, 0, most, matches).await?.builds),
        }
    }

    /// The build that has a part with this name.
    pub async fn get(&self, Name { id, is_local }: Name) -> Result<Option<Build>> {
        let list = self.home(is_local)?.admin.build_list()?;
        let page = list.list(id, id.start_of_day(), 1).await?;
        let Some(part) = page.builds.into_iter().find(|listed| listed.id == id) else { return Ok(None) };
        let others =
            list.find(&Vec::from_iter(Some(part.build.clone()).filter(|it| !it.invocation.is_empty()))).await?;
        Ok(Build::all_of([vec![part], others].concat(), is_local).pop())
    }

    pub(super) fn is_of_this_machine(&self, build: &Build) -> bool {
        self.machine.is_none_or(|machine| machine == build.summary.origin.machine)
    }

    /// The last build of this job, or else of this workspace, or else of this machine. It comes with a note for people
    /// if it is from somewhere else than they would think.
    pub async fn last_build(&self, here: Site) -> Result<(Build, Option<&'static str>)> {
        let last = async |since, is_wanted: &(dyn Fn(&Build) -> bool + Sync)| {
            let found = self.search(BuildId::LAST, since, 1, |it| self.is_of_this_machine(it) && is_wanted(it)).await;
            found.map(|mut found| found.builds.pop())
        };
        // A job also lists commands that asked the cache nothing. Those count only if it has no others.
        let has_calls = |build: &Build| build.lookups().total() > 0 || build.summary.writes > 0;
        let marks: [fn(Site) -> u64; 2] = [|site| site.job, |site| site.ci_job];
        let marks = Vec::from_iter(marks.into_iter().filter(|mark| mark(here) != 0));
        for (mark, needs_calls) in marks.iter().flat_map(|mark| [(mark, true), (mark, false)]) {
            let is_it = |it: &Build| mark(it.summary.origin.site) == mark(here) && (has_calls(it) || !needs_calls);
            if let Some(build) = last(SystemClock.now().saturating_sub(DAY), &is_it).await? {
                return Ok((build, None));
            }
        }
        if let Some(build) = last(0, &|it| has_calls(it) && it.may_be_of_workspace(here.workspace)).await? {
            let is_of_another_job = !marks.is_empty() && build.summary.origin.site.workspace != 0;
            return Ok((build, is_of_another_job.then_some("This job has no build, so this is its workspace's last.")));
        }
        let none = "the cache has no build of this machine; name one of those that `idlecache builds` lists";
        let build = last(0, &has_calls).await?.ok_or_else(|| Error::NotFound(none.into()))?;
        Ok((build, Some("This workspace has no build, so this is the machine's last, from another workspace.")))
    }

    /// What earlier releases have listed of the same build, as if it were others.
    pub async fn separate_parts(&self, build: &Build) -> Result<Vec<Build>> {
        if build.summary.invocation.is_empty() {
            return Ok(Vec::new());
        }
        let is_another_part = |other: &Build| other.name != build.name && other.key() == build.key();
        Ok(self.search(BuildId::LAST, build.started().saturating_sub(DAY), MAX_PARTS, is_another_part).await?.builds)
    }

    /// Works out which builds these builds' hits came from.
    pub async fn add_sources(&self, builds: &mut [Build]) -> Result<()> {
        for build in builds.iter_mut() {
            let source = |Source { writer, invocation, instance, hits }: &Source| {
                let instance = instance.as_ref().map_or(Some(build.instance.clone()), |it| Instance::new(it).ok())?;
                Some(HitSource { key: BuildKey::new(writer, &instance, invocation), hits: *hits, listed: None })
            };
            build.sources = build.summary.sources.iter().filter_map(source).collect();
            build.sources.sort_by_key(|source| Reverse(source.hits));
        }
        let keys: HashSet<BuildKey> = builds.iter().flat_map(|it| &it.sources).map(|it| it.key.clone()).collect();
        let listed = origins(&self.cache, &Vec::from_iter(keys)).await?;
        builds.iter_mut().flat_map(|it| &mut it.sources).for_each(|it| it.listed = listed.get(&it.key).cloned());
        Ok(())
    }
}

pub fn no_such_build(text: &str) -> Error {
    Error::NotFound(format!("there is no build {}; `idlecache builds` lists them", quoted(text.trim())))
}

/// The name and the origin of those of the builds that are listed.
pub async fn origins(cache: &SharedCache, builds: &[BuildKey]) -> Result<HashMap<BuildKey, (Name, Origin)>> {
    let Ok(list) = cache.admin.build_list() else { return Ok(HashMap::new()) };
    let found = Build::all_of(parts_of(list, builds, BUILDS_PER_SEARCH).await?, false);
    Ok(found.into_iter().map(|build| (build.key(), (build.name, build.summary.origin))).collect())
}

async fn parts_of(list: &dyn BuildList, builds: &[BuildKey], per_call: usize) -> Result<Vec<Listed>> {
    let calls = Vec::from_iter(builds.chunks(per_call).map(|some| list.find(some)));
    Ok(concurrently(CONCURRENT_SEARCHES, calls, |call| call).await?.concat())
}

/// A page, with all parts of the builds that it has a continuation of. `joined` has the builds that earlier pages have
/// had whole in that way.
async fn with_other_parts(
    list: &dyn BuildList,
    mut page: Vec<Listed>,
    joined: &mut HashSet<BuildKey>,
) -> Result<Vec<Listed>> {
    page.retain(|part| !joined.contains(&part.build));
    let continued = page.iter().filter(|part| part.is_continuation && joined.insert(part.build.clone()));
    let continued = Vec::from_iter(continued.map(|part| part.build.clone()));
    page.extend(parts_of(list, &continued, BUILDS_PER_PAGE / MAX_PARTS).await?);
    Ok(page)
}
