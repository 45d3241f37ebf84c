//! A build's whole record, read back into memory.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures::{Stream, StreamExt, TryStreamExt};
use idlecache_shared::cache::{Content, SharedCache, Subject};
use idlecache_shared::content::{ActionKey, ActionResult, Digest, HashFn};
use idlecache_shared::error::{Result, optional};
use idlecache_shared::service::Outcome;
use prost::Message;

use super::Build;
use crate::build_records::record::{self, Pointer, Segment, Writes};
use crate::build_records::summary::Summary;

const CONCURRENT_PARTS: usize = 16;
/// More than a record of a million lookups has.
const MOST_PARTS: u32 = 8192;
/// A record is given up after this many parts in a row are missing, so that a false count costs few requests.
const MOST_MISSING: usize = 64;
/// What a lookup, a write or a label takes with its entries in maps, beside its text.
const ITEM_MEMORY: usize = 128;

/// What a client calls an action.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Label {
    pub target: String,
    pub mnemonic: String,
}

pub struct PastLookup {
    pub action: Digest,
    pub label: Arc<Label>,
    pub outcome: Outcome,
    pub was_invalidated: bool,
    /// The fingerprint of the outputs of its hit, or of the result that the build then stored.
    pub outputs: Option<u64>,
    /// How long the action took to run, or 0.
    pub milliseconds: u32,
}

/// A result that a build stored.
#[derive(Clone, Copy)]
pub struct PastWrite {
    /// Their fingerprint.
    pub outputs: u64,
    pub milliseconds: u32,
    /// Where the outline of its command is, if it may have one.
    pub outline: Option<OutlinePart>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct OutlinePart {
    pub record: u64,
    pub number: u32,
}

pub struct BuildRecord {
    pub build: Build,
    /// Where it is stored.
    pub home: SharedCache,
    /// In the order of their answers. So an action comes after those whose outputs it reads. Retries are here too.
    pub lookups: Vec<PastLookup>,
    /// By their actions.
    pub writes: HashMap<Digest, PastWrite>,
    /// False if parts of it are missing, or didn't fit the memory.
    pub is_whole: bool,
    /// The place of each action's last lookup, by its digest without a size.
    places: HashMap<Digest, usize>,
}

/// `None` for a part that is missing, or that somebody else has put in its place. Describing a result, unlike looking
/// it up, also finds one from before an invalidation, and doesn't renew it.
pub(super) async fn read_part(home: &SharedCache, writer: &str, key: ActionKey) -> Result<Option<ActionResult>> {
    Ok(match optional(home.admin.describe(Subject::Result(key)).await)?.map(|it| it.content) {
        Some(Content::Result { result, writer: its_writer, .. }) if its_writer == writer => Some(result),
        _ => None,
    })
}

fn parts<'a, T: Message + Default>(
    home: &'a SharedCache,
    writer: &'a str,
    count: u32,
    key: impl Fn(u32) -> ActionKey + 'a,
) -> impl Stream<Item = Result<Option<T>>> + 'a {
    let read =
        move |key| async move { Ok(read_part(home, writer, key).await?.and_then(|it| record::from_result(&it))) };
    let mut missing = 0;
    let parts = futures::stream::iter(0..count.min(MOST_PARTS)).map(key).map(read).buffered(CONCURRENT_PARTS);
    parts.take_while(move |part| {
        missing = if matches!(part, Ok(None)) { missing + 1 } else { 0 };
        std::future::ready(missing <= MOST_MISSING)
    })
}

/// Takes `bytes` out of `memory`, if that has as many.
fn fits(memory: &mut usize, bytes: usize) -> bool {
    memory.checked_sub(bytes).map(|rest| *memory = rest).is_some()
}

/// Leaves out what doesn't fit `memory`, and takes the rest out of that. Also says whether they are all there.
pub(super) async fn read_writes(
    home: &SharedCache,
    build: &Build,
    memory: &mut usize,
) -> Result<(HashMap<Digest, PastWrite>, bool)> {
    let (mut writes, mut is_whole) = (HashMap::new(), true);
    for summary in &build.parts {
        is_whole &= !summary.is_cut && summary.segments.max(summary.parts_with_writes) <= MOST_PARTS;
        let function = HashFn::from_wire(summary.digest_function)?;
        let key = |part| record::writes_key(&build.instance, summary.record, part);
        let mut stored = parts::<Writes>(home, &build.writer, summary.parts_with_writes, key).enumerate().boxed();
        while let Some((number, part)) = stored.next().await {
            let part = part?.and_then(|it| Some((Digest::decode_list(function, &it.actions)?, it)));
            let Some((actions, part)) = part.filter(|(actions, _)| fits(memory, actions.len() * ITEM_MEMORY)) else {
                is_whole = false;
                continue;
            };
            let outline = part.has_outlines.then_some(OutlinePart { record: summary.record, number: number as u32 });
            let times = part.milliseconds.into_iter().chain(std::iter::repeat(0));
            let past = |(outputs, milliseconds)| PastWrite { outputs, milliseconds, outline };
            writes.extend(actions.into_iter().zip(part.outputs.into_iter().zip(times).map(past)));
        }
    }
    Ok((writes, is_whole))
}

/// The keys of all that a build's summaries say it has stored of its record, but for the pointers.
pub fn part_keys(Build { instance, parts, .. }: &Build) -> Vec<ActionKey> {
    let mut keys = Vec::new();
    for &Summary { record, segments, parts_with_writes, .. } in parts {
        let segments = (0..segments.min(MOST_PARTS)).map(|segment| Pointer { record, segment });
        keys.extend(segments.map(|pointer| record::segment_key(instance, pointer)));
        for number in 0..parts_with_writes.min(MOST_PARTS) {
            keys.extend([record::writes_key, record::outlines_key].map(|key| key(instance, record, number)));
        }
    }
    keys
}

impl BuildRecord {
    /// Leaves out what doesn't fit `memory` bytes.
    pub(super) async fn read(home: SharedCache, build: Build, mut memory: usize) -> Result<Self> {
        let (writes, mut is_whole) = read_writes(&home, &build, &mut memory).await?;
        let Build { instance, writer, .. } = &build;
        let (mut lookups, mut places, mut labels) = (Vec::new(), HashMap::new(), HashSet::<Arc<Label>>::new());
        'reading: for summary in &build.parts {
            let function = HashFn::from_wire(summary.digest_function)?;
            let key = |segment| record::segment_key(instance, Pointer { record: summary.record, segment });
            let mut segments = parts::<Segment>(&home, writer, summary.segments, key).boxed();
            while let Some(segment) = segments.try_next().await? {
                is_whole &= segment.is_some();
                for entry in segment.unwrap_or_default().entries.into_iter().take(record::SEGMENT_ENTRIES) {
                    let Some(action) = entry.action(function) else { continue };
                    let label =
                        Label { target: record::short(&entry.target), mnemonic: record::short(&entry.mnemonic) };
                    let known = labels.get(&label).cloned();
                    let label_memory = ITEM_MEMORY + label.target.len() + label.mnemonic.len();
                    if !fits(&mut memory, ITEM_MEMORY + if known.is_some() { 0 } else { label_memory }) {
                        is_whole = false;
                        break 'reading;
                    }
                    let label = known.unwrap_or_else(|| Arc::new(label));
                    labels.insert(label.clone());
                    places.insert(action.with_size(0), lookups.len());
                    let hit = (entry.outputs != 0).then_some((entry.outputs, entry.milliseconds));
                    let (outputs, time) =
                        hit.or_else(|| writes.get(&action).map(|it| (it.outputs, it.milliseconds))).unzip();
                    let outcome = Outcome::from_number(entry.outcome);
                    lookups.push(PastLookup {
                        action,
                        label,
                        outcome,
                        was_invalidated: entry.invalidated,
                        outputs,
                        milliseconds: time.unwrap_or(0),
                    });
                }
            }
        }
        Ok(Self { build, home, lookups, writes, is_whole, places })
    }

    pub(super) fn lookup_of(&self, action: Digest) -> Option<&PastLookup> {
        self.places.get(&action.with_size(0)).map(|place| &self.lookups[*place])
    }

    /// The last lookup of each action.
    pub(super) fn actions(&self) -> impl Iterator<Item = &PastLookup> {
        self.lookups.iter().filter(|it| self.lookup_of(it.action).is_some_and(|last| std::ptr::eq(last, *it)))
    }

    pub(super) fn misses(&self) -> impl Iterator<Item = &PastLookup> {
        self.lookups.iter().filter(|lookup| lookup.outcome != Outcome::Hit)
    }

    /// How many of its misses have a label for which the other has a result, how many have one that the other has at
    /// all, and how many of its actions have a result in the other.
    pub(super) fn in_common(&self, other: &Self) -> [usize; 3] {
        let mut has_result: HashMap<&Label, bool> = HashMap::new();
        other.lookups.iter().for_each(|it| *has_result.entry(&it.label).or_default() |= it.outputs.is_some());
        let known = || self.misses().filter_map(|miss| has_result.get(&*miss.label));
        let actions = self.actions().filter(|it| other.lookup_of(it.action).is_some_and(|it| it.outputs.is_some()));
        [known().filter(|has| **has).count(), known().count(), actions.count()]
    }
}
