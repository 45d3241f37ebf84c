//! Finds what is known of actions' commands: their text, where the cache or this machine has that, or their outlines.
//!
//! An outline is in the record of the build that ran the action. For a hit that is another build, which its result
//! names.

use std::collections::{HashMap, HashSet};

use idlecache_shared::builds::BuildId;
use idlecache_shared::cache::{Content, Subject};
use idlecache_shared::content::{ActionKey, BuildKey, Digest, Instance};
use idlecache_shared::error::{Result, optional};
use idlecache_shared::limits::MIB;
use idlecache_shared::task::{blocking, concurrently};

use super::commands::{self, Known};
use super::record::{BuildRecord, OutlinePart, read_part, read_writes};
use super::{Build, History, Name, log};
use crate::build_records::outline::{self, Outline, short_hash};
use crate::build_records::record::outlines_key;

const CONCURRENT_READS: usize = 16;
/// A client without invocation ids leaves results that name no build, so this many of the latest are tried.
const UNNAMED_BUILDS: usize = 20;
/// For the writes of all the other builds together.
const MEMORY: usize = 64 * MIB;

type ByShortHash = HashMap<u64, Digest>;

pub struct Finder<'a> {
    history: &'a History,
    /// The builds whose own writes are looked at first.
    records: Vec<&'a BuildRecord>,
    /// Where the results are looked for, in turn.
    instances: Vec<Instance>,
    /// The other builds that have been read, and where among them the outline of each action is.
    writers: Vec<Build>,
    places: HashMap<u64, (usize, OutlinePart)>,
    memory: usize,
    searched: HashSet<Digest>,
    visited: HashSet<BuildKey>,
    /// How many more results may be read in search of other builds.
    searches_left: usize,
}

impl<'a> Finder<'a> {
    /// `searches` bounds the requests for finding other builds than these.
    pub fn new(history: &'a History, records: Vec<&'a BuildRecord>, searches: usize) -> Self {
        let mut finder = Self::in_instance(history, None, searches);
        for Build { instance, summary, .. } in records.iter().rev().map(|record| &record.build) {
            // A scoped token's hits may be from the instance that it falls back to.
            let fallback = summary.sources.iter().find_map(|source| Instance::new(source.instance.as_ref()?).ok());
            for instance in [Some(instance.clone()), fallback].into_iter().flatten() {
                finder.instances.extend((!finder.instances.contains(&instance)).then_some(instance));
            }
        }
        Self { records, ..finder }
    }

    pub fn in_instance(history: &'a History, instance: Option<Instance>, searches: usize) -> Self {
        Self {
            history,
            records: Vec::new(),
            instances: Vec::from_iter(instance),
            writers: Vec::new(),
            places: HashMap::new(),
            memory: MEMORY,
            searched: HashSet::new(),
            visited: HashSet::new(),
            searches_left: searches,
        }
    }

    /// Hands `take` the outline of each of these actions that has one, or whose command the cache has.
    pub(super) async fn outlines(
        &mut self,
        actions: &[Digest],
        mut take: impl FnMut(Digest, Outline) + Send,
    ) -> Result<()> {
        let rest = self.take_shared(actions, |action, known| take(action, known.outline)).await?;
        self.locate(&rest).await?;
        self.read_outlines(&rest, take).await
    }

    /// The most that is known of each of a few actions.
    pub async fn commands(&mut self, actions: &[Digest]) -> Result<HashMap<Digest, Known>> {
        let mut found = HashMap::new();
        let rest = self.take_shared(actions, |action, known| _ = found.insert(action, known)).await?;
        self.locate(&rest).await?;
        self.read_outlines(&rest, |action, outline| _ = found.insert(action, Known::outline(outline))).await?;
        found.extend(self.read_kept(&rest).await?);
        for record in &self.records {
            let has_text = |action: &Digest| found.get(action).is_some_and(|known| known.text.is_some());
            let rest = Vec::from_iter(rest.iter().copied().filter(|action| !has_text(action)));
            for (action, logged) in log::commands(self.history, record, &rest).await? {
                let known = found.entry(action).or_insert_with(|| Known::outline(logged.outline));
                known.text = logged.text;
            }
        }
        Ok(found)
    }

    /// The build whose record has the action's outline, once that has been looked for.
    pub fn writer_of(&self, action: Digest) -> Option<Name> {
        self.place(action).map(|(build, _)| build.name)
    }

    fn place(&self, action: Digest) -> Option<(&Build, OutlinePart)> {
        let own = self.records.iter().find_map(|it| Some((&it.build, it.writes.get(&action)?.outline?)));
        own.or_else(|| self.places.get(&short_hash(action)).map(|(writer, part)| (&self.writers[*writer], *part)))
    }

    /// Hands `take` those that are not known to have an outline, and whose command is a blob in the cache. Returns all
    /// others.
    async fn take_shared(&self, actions: &[Digest], mut take: impl FnMut(Digest, Known) + Send) -> Result<Vec<Digest>> {
        let unplaced = Vec::from_iter(actions.iter().copied().filter(|action| self.place(*action).is_none()));
        let mut taken = HashSet::new();
        commands::read(&self.history.cache, &unplaced, |action, known| {
            taken.insert(action);
            take(action, known);
        })
        .await?;
        Ok(actions.iter().copied().filter(|action| !taken.contains(action)).collect())
    }

    /// Reads the writes of the builds that ran these actions. One build tends to have run many of them, so only a few
    /// results are read at a time.
    async fn locate(&mut self, actions: &[Digest]) -> Result<()> {
        // An action that missed everywhere and wasn't stored has no result to ask.
        let had_result = |action: &Digest| {
            let mut lookups = self.records.iter().filter_map(|record| record.lookup_of(*action)).peekable();
            lookups.peek().is_none() || lookups.any(|lookup| lookup.outputs.is_some())
        };
        let mut waiting = Vec::from_iter(actions.iter().copied().filter(had_result)).into_iter();
        loop {
            let is_open = |action: &Digest| self.place(*action).is_none() && !self.searched.contains(action);
            let some = Vec::from_iter(waiting.by_ref().filter(is_open).take(CONCURRENT_READS.min(self.searches_left)));
            if some.is_empty() {
                return Ok(());
            }
            self.searches_left -= some.len();
            self.searched.extend(&some);
            let writers = concurrently(CONCURRENT_READS, some, |action| self.writer_of_result(action)).await?;
            let new = Vec::from_iter(writers.into_iter().flatten().filter(|key| self.visited.insert(key.clone())));
            let builds = concurrently(CONCURRENT_READS, new, |key| self.builds_with(key)).await?;
            self.add_writers(builds.concat()).await?;
        }
    }

    async fn writer_of_result(&self, action: Digest) -> Result<Option<BuildKey>> {
        for instance in &self.instances {
            let subject = Subject::Result(ActionKey::at(instance.clone(), action));
            match self.history.cache.admin.describe(subject).await.map(|description| description.content) {
                Ok(Content::Result { result, writer, .. }) => {
                    return Ok(Some(BuildKey::new(&writer, instance, result.invocation())));
                }
                Err(fault) if !fault.is_miss() => return Err(fault),
                _ => {}
            }
        }
        Ok(None)
    }

    async fn builds_with(&self, key: BuildKey) -> Result<Vec<Build>> {
        let Ok(list) = self.history.cache.admin.build_list() else { return Ok(Vec::new()) };
        if !key.invocation.is_empty() {
            return Ok(Build::all_of(optional(list.find(&[key]).await)?.unwrap_or_default(), false));
        }
        let may_be_it = |build: &Build| !build.name.is_local && build.key() == key && build.summary.writes > 0;
        let found = self.history.search_within(BuildId::LAST, 0, UNNAMED_BUILDS, 50 * UNNAMED_BUILDS, may_be_it);
        Ok(found.await?.builds)
    }

    async fn add_writers(&mut self, builds: Vec<Build>) -> Result<()> {
        let (cache, share) = (&self.history.cache, self.memory / builds.len().max(1));
        let read = |build: Build| async move {
            let mut left = share;
            let (writes, _) = read_writes(cache, &build, &mut left).await?;
            Ok((build, writes, share - left))
        };
        for (build, writes, used) in concurrently(CONCURRENT_READS, builds, read).await? {
            let writer = self.writers.len();
            let places =
                writes.into_iter().filter_map(|(action, it)| Some((short_hash(action), (writer, it.outline?))));
            self.places.extend(places);
            self.writers.push(build);
            self.memory -= used;
        }
        Ok(())
    }

    async fn read_outlines(&self, actions: &[Digest], mut take: impl FnMut(Digest, Outline) + Send) -> Result<()> {
        let mut parts: HashMap<(Name, OutlinePart), (&Build, ByShortHash)> = HashMap::new();
        for (action, (build, part)) in actions.iter().filter_map(|action| Some((*action, self.place(*action)?))) {
            parts.entry((build.name, part)).or_insert((build, HashMap::new())).1.insert(short_hash(action), action);
        }
        let mut parts = Vec::from_iter(parts);
        while !parts.is_empty() {
            let some = parts.split_off(parts.len().saturating_sub(CONCURRENT_READS));
            let mut reads = Vec::new();
            for ((_, part), (build, _)) in &some {
                let key = outlines_key(&build.instance, part.record, part.number);
                reads.push(read_part(self.history.home(build.name.is_local)?, &build.writer, key));
            }
            let stored = futures::future::try_join_all(reads).await?;
            for ((_, (_, mut wanted)), result) in some.into_iter().zip(stored) {
                let Some(result) = result else { continue };
                outline::read_part(&result, |outline| {
                    if let Some(action) = wanted.remove(&outline.action) {
                        take(action, outline);
                    }
                });
            }
        }
        Ok(())
    }

    /// The text of those that this machine has run.
    async fn read_kept(&self, actions: &[Digest]) -> Result<Vec<(Digest, Known)>> {
        let Some(folder) = self.history.commands.clone() else { return Ok(Vec::new()) };
        let mut by_record: HashMap<u64, Vec<Digest>> = HashMap::new();
        for (action, (_, part)) in actions.iter().filter_map(|action| Some((*action, self.place(*action)?))) {
            by_record.entry(part.record).or_default().push(action);
        }
        blocking(move || {
            let kept = by_record.iter().flat_map(|(record, actions)| folder.commands(*record, actions));
            Ok(kept.filter_map(|(action, messages)| Some((action, Known::decode(action, &messages)?))).collect())
        })
        .await
    }
}
