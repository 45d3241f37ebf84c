//! Compares a build with an earlier one, and gives each miss its cause.

use std::collections::HashMap;

use idlecache_shared::content::Digest;
use idlecache_shared::error::Result;
use idlecache_shared::service::Outcome;

use super::causes::{Cause, Kind, Topic};
use super::explanation::{Effort, Example, Explanation};
use super::facts::{Facts, SettingLists};
use super::finder::Finder;
use super::inputs::{Change, Inputs};
use super::log::{Log, Run};
use super::pairs::{Counterpart, Pairs};
use super::record::{BuildRecord, PastLookup};
use super::tally::{MOST_CAUSES, Tally};
use super::{History, fixes, quotes};

const MOST_UNSTABLE: usize = 20;
const MISSES_PER_STEP: usize = 1000;
/// For the builds that ran what the earlier build had as hits.
const LEAST_SEARCHES: usize = 64;
/// A test's log has its times in it, and no other action reads it.
const TEST: &str = "TestRunner";

/// One of the two builds.
#[derive(Clone, Copy)]
struct Side<'a> {
    record: &'a BuildRecord,
    log: Option<&'a Log>,
}

impl<'a> Side<'a> {
    fn logged_facts(self, action: Digest) -> Option<&'a Facts> {
        self.log?.run_of(action)?.facts.as_ref()
    }
}

/// The cause of a miss that needs no look at its command. `None` if the action has changed.
fn plain_cause(
    miss: &PastLookup,
    record: &BuildRecord,
    earlier: Option<&BuildRecord>,
    pairs: Option<&Pairs>,
) -> Option<Kind> {
    let before = earlier.and_then(|earlier| Some((earlier, earlier.lookup_of(miss.action)?)));
    Some(match (miss.outcome, before) {
        (Outcome::Failed, _) => Kind::LookupFailed,
        (Outcome::OutputsExpired, _) => Kind::OutputsExpired,
        _ if miss.was_invalidated => Kind::Invalidated,
        (_, Some((_, before))) if before.outputs.is_none() => Kind::NeverUploaded,
        (_, Some((earlier, _))) if earlier.build.instance != record.build.instance => Kind::OtherInstance,
        (_, Some(_)) => Kind::ResultExpired,
        _ if pairs.is_some_and(|pairs| pairs.has_candidates(miss)) => return None,
        _ => Kind::NewAction,
    })
}

fn is_unstable(lookup: &PastLookup, earlier: &BuildRecord) -> bool {
    let before = earlier.lookup_of(lookup.action).and_then(|before| before.outputs);
    lookup.label.mnemonic != TEST && lookup.outputs.zip(before).is_some_and(|(outputs, before)| outputs != before)
}

/// `most` of the misses at most, each with the number that it stands for. The earliest are all taken, since a first
/// miss comes before those that follow from it.
fn sample(misses: Vec<&PastLookup>, most: usize) -> Vec<(&PastLookup, f64)> {
    let head = if misses.len() <= most { misses.len() } else { most / 4 };
    let (first, mut rest) =
        (misses[..head].iter().map(|miss| (*miss, 1.0)), Vec::from_iter(misses[head..].iter().enumerate()));
    let weight = rest.len() as f64 / (most - head).max(1) as f64;
    // Hashes are random, where a stride could fall in step with the kinds of action.
    rest.sort_unstable_by_key(|(_, miss)| miss.action);
    rest.truncate(most - head);
    rest.sort_unstable_by_key(|(place, _)| *place);
    first.chain(rest.into_iter().map(|(_, miss)| (*miss, weight))).collect()
}

struct Comparison<'a> {
    finder: Finder<'a>,
    later: Side<'a>,
    earlier: Side<'a>,
    inputs: Option<Inputs<'a>>,
    pairs: Pairs<'a>,
    lists: SettingLists,
    tally: Tally,
    /// Of the earlier build's actions that its log lacks.
    earlier_facts: HashMap<Digest, Facts>,
    /// How many more of those may be read.
    reads_left: usize,
    /// The cause to which a miss is put down if it reads one of these paths, or with logs an output of these actions.
    changed_paths: HashMap<u64, usize>,
    changed_actions: HashMap<Digest, usize>,
    /// Those that the logs show, and the records don't.
    unstable: HashMap<String, Example>,
}

impl<'a> Comparison<'a> {
    /// Takes the misses in their order, so that an action's cause is known before those that read its outputs come.
    async fn examine(&mut self, misses: &[(&'a PastLookup, f64)]) -> Result<()> {
        let mut unread = Vec::new();
        for (miss, _) in misses {
            let most = if self.earlier.log.is_some() { usize::MAX } else { self.reads_left };
            for candidate in self.pairs.unread(miss, most) {
                match self.earlier.logged_facts(candidate.action) {
                    Some(facts) => self.pairs.learn(candidate, facts),
                    None if self.reads_left == 0 => {}
                    None => {
                        self.reads_left -= 1;
                        unread.push(candidate.action);
                    }
                }
            }
        }
        for unread in unread.chunks(MISSES_PER_STEP) {
            self.finder
                .outlines(unread, |action, outline| {
                    let facts = Facts::of(outline, &mut self.lists);
                    self.earlier.record.lookup_of(action).into_iter().for_each(|it| self.pairs.learn(it, &facts));
                    self.earlier_facts.insert(action, facts);
                })
                .await?;
        }
        // With only one log, the outlines say more than it does. A build that could only read has left none.
        let prefers_log = self.inputs.is_some() || self.later.record.build.name.is_local;
        let is_logged = |action| prefers_log && self.later.logged_facts(action).is_some();
        let unread: Vec<Digest> =
            misses.iter().map(|(miss, _)| miss.action).filter(|action| !is_logged(*action)).collect();
        let mut read = HashMap::new();
        self.finder
            .outlines(&unread, |action, outline| _ = read.insert(action, Facts::of(outline, &mut self.lists)))
            .await?;

        for &(miss, weight) in misses {
            let facts = read.get(&miss.action).or_else(|| self.later.logged_facts(miss.action));
            let (place, has_changed) = if is_unstable(miss, self.earlier.record) {
                // It has been counted, and is here only for the sake of those that read its outputs.
                (self.tally.place(Cause::unstable(&miss.label.target)), true)
            } else {
                let (counterpart, place, follows) = self.judge(miss, facts);
                self.tally.add(place, miss, counterpart, follows, weight);
                (place, miss.outputs.is_none() || miss.outputs != counterpart.and_then(|it| it.outputs))
            };
            if self.inputs.is_some() {
                self.changed_actions.insert(miss.action.with_size(0), place);
            } else if has_changed {
                self.changed_paths.extend(facts.iter().flat_map(|facts| &facts.written).map(|path| (*path, place)));
            }
        }
        Ok(())
    }

    /// A changed action's counterpart, the place of its cause, and whether it only follows from another miss.
    fn judge(&mut self, miss: &PastLookup, facts: Option<&Facts>) -> (Option<&'a PastLookup>, usize, bool) {
        let mut plain = |kind, counterpart| (counterpart, self.tally.place(Cause::plain(kind)), false);
        let (facts, counterpart) = match facts.map(|facts| (facts, self.pairs.counterpart(miss, facts))) {
            Some((facts, Counterpart::Is(counterpart))) => (facts, counterpart),
            Some((_, Counterpart::None)) => return plain(Kind::NewAction, None),
            _ => return plain(Kind::Unknown, None),
        };
        let before = self.earlier.logged_facts(counterpart.action).or(self.earlier_facts.get(&counterpart.action));
        let Some(before) = before else { return plain(Kind::Unknown, Some(counterpart)) };
        let settings = |kind, before, after| {
            let names = self.lists.differing(before, after);
            let verb = match names.first().map(|name| [before, after].map(|list| self.lists.has(list, name))) {
                Some([false, _]) => "is new",
                Some([_, false]) => "is gone",
                _ => "changed",
            };
            Cause::settings(kind, &names, verb)
        };
        let argument = || match Cause::plain(Kind::Argument) {
            cause if facts.program != before.program => cause.about(Topic::Toolchain),
            cause if facts.relative_arguments == before.relative_arguments => cause.about(Topic::AbsolutePath),
            cause => cause,
        };
        let differences = [
            (facts.platform != before.platform).then(|| settings(Kind::Platform, before.platform, facts.platform)),
            (facts.variables != before.variables).then(|| settings(Kind::Variable, before.variables, facts.variables)),
            (facts.arguments != before.arguments).then(argument),
        ];
        let mut differences = Vec::from_iter(differences.into_iter().flatten());
        if differences.is_empty() && !facts.differs_otherwise(before) {
            let (place, follows) = self.judge_inputs(miss, counterpart, facts);
            return (Some(counterpart), place, follows);
        }
        // Another toolchain brings its own variables and files.
        differences.sort_by_key(|cause| cause.topic != Some(Topic::Toolchain));
        let runs = self
            .runs(miss, counterpart)
            .filter(|_| differences.first().is_none_or(|it| it.topic != Some(Topic::Toolchain)));
        let mut sources = runs.map(|(inputs, run, before)| inputs.sources(run, before));
        // Those hold only more arguments.
        sources.iter_mut().for_each(|sources| sources.retain(|(path, _)| !path.ends_with(".params")));
        let sources =
            sources.filter(|it| !it.is_empty()).map(Cause::inputs).filter(|it| it.topic != Some(Topic::Toolchain));
        let first = if differences.is_empty() { Cause::plain(Kind::OtherSetting) } else { differences.remove(0) };
        differences.extend(sources);
        (Some(counterpart), self.tally.place(Cause { also: differences, ..first }), false)
    }

    /// `None` unless both builds have logs, and those have the two actions.
    fn runs(&self, miss: &PastLookup, counterpart: &PastLookup) -> Option<(&Inputs<'a>, &'a Run, &'a Run)> {
        Some((
            self.inputs.as_ref()?,
            self.later.log?.run_of(miss.action)?,
            self.earlier.log?.run_of(counterpart.action)?,
        ))
    }

    fn judge_inputs(&mut self, miss: &PastLookup, counterpart: &PastLookup, facts: &Facts) -> (usize, bool) {
        let cause = match self.runs(miss, counterpart).and_then(|(inputs, run, before)| inputs.change(run, before)) {
            Some(Change::Sources(sources)) => Cause::inputs(sources),
            Some(Change::Generated(path, writer)) => match writer.action.and_then(|it| self.changed_actions.get(&it)) {
                Some(place) => return (*place, true),
                None => Cause::input(path, "changed"),
            },
            Some(Change::Unstable(path, writer)) => {
                let lookup = writer.action.and_then(|action| self.later.record.lookup_of(action));
                let Some(label) = writer.label.as_deref().or(lookup.map(|it| &*it.label)) else {
                    return (self.tally.place(Cause::input(path, "changed")), false);
                };
                let example = Example::new(label, lookup.map(|it| it.action), None);
                if self.unstable.len() < MOST_CAUSES {
                    self.unstable.insert(example.name(), Example { details: vec![format!("{path:.200}")], ..example });
                }
                return (self.tally.place(Cause::unstable(&label.target)), true);
            }
            None => match facts.mentioned.iter().find_map(|path| self.changed_paths.get(path)) {
                Some(place) => return (*place, true),
                None if facts.reads_stamp => Cause::plain(Kind::Inputs).about(Topic::Stamp),
                None => Cause::plain(Kind::Inputs),
            },
        };
        (self.tally.place(cause), false)
    }
}

pub async fn explain(
    history: &History,
    record: &BuildRecord,
    earlier: Option<&BuildRecord>,
    effort: Effort,
) -> Result<Explanation> {
    let (mut tally, pairs, mut changed) = (Tally::default(), earlier.map(|it| Pairs::new(record, it)), Vec::new());
    for miss in record.misses() {
        let kind = plain_cause(miss, record, earlier, pairs.as_ref());
        if let Some(place) = kind.map(|kind| tally.place(Cause::plain(kind))) {
            tally.add(place, miss, None, false, 1.0);
        }
        changed.extend((kind.is_none() || earlier.is_some_and(|it| is_unstable(miss, it))).then_some(miss));
    }
    let mut explanation = Explanation {
        build: record.build.clone(),
        against: earlier.map(|earlier| earlier.build.clone()),
        against_reason: None,
        causes: Vec::new(),
        is_estimate: false,
        unstable: Vec::new(),
        unstable_count: 0,
        notes: Vec::new(),
    };
    let Some((earlier, pairs)) = earlier.zip(pairs) else {
        explanation.causes = tally.into_groups();
        fixes::add(&mut explanation);
        explanation.add_notes([Some(record), None], [false; 2]);
        return Ok(explanation);
    };

    let (mut lists, mut logs) = (SettingLists::default(), [None, None]);
    // The earlier build's log is of no use alone, unless it has commands that the cache lacks.
    if !changed.is_empty() {
        logs[0] = Log::read(history, record, &mut lists, effort.memory).await?;
        if logs[0].is_some() || earlier.build.name.is_local {
            logs[1] = Log::read(history, earlier, &mut lists, effort.memory).await?;
        }
    }
    let inputs = logs[0].as_ref().zip(logs[1].as_ref()).map(|(log, earlier)| Inputs::compare(log, earlier));
    let most = if inputs.is_some() { usize::MAX } else { effort.sample };
    explanation.is_estimate = changed.len() > most;
    let sides = [Side { record, log: logs[0].as_ref() }, Side { record: earlier, log: logs[1].as_ref() }];
    let mut comparison = Comparison {
        finder: Finder::new(history, vec![record, earlier], effort.sample.max(LEAST_SEARCHES)),
        later: sides[0],
        earlier: sides[1],
        inputs,
        pairs,
        lists,
        tally,
        earlier_facts: HashMap::new(),
        reads_left: effort.sample.saturating_mul(8),
        changed_paths: HashMap::new(),
        changed_actions: HashMap::new(),
        unstable: HashMap::new(),
    };
    for misses in sample(changed, most).chunks(MISSES_PER_STEP) {
        comparison.examine(misses).await?;
    }

    let Comparison { tally, unstable: mut logged, mut finder, .. } = comparison;
    let unstable = record.actions().filter(|lookup| is_unstable(lookup, earlier));
    let unstable = unstable.map(|lookup| Example::new(&lookup.label, Some(lookup.action), None));
    let mut unstable: Vec<Example> =
        unstable.map(|example| logged.remove(&example.name()).unwrap_or(example)).collect();
    let mut others: Vec<Example> = logged.into_values().collect();
    others.sort_by_key(Example::name);
    unstable.extend(others);
    explanation.unstable_count = unstable.len();
    explanation.unstable = unstable.into_iter().take(MOST_UNSTABLE).collect();
    explanation.causes = tally.into_groups();
    if quotes::add(&mut finder, &mut explanation.causes, effort.detail).await? {
        let note = "The arguments and values of a command stay on the machine that ran it. Elsewhere they are hidden.";
        explanation.notes.push(note.into());
    }
    if let [Some(log), Some(_)] = &logs {
        quotes::name_files_in_directories(history, [record, earlier], log, &mut explanation.causes).await?;
    }
    fixes::add(&mut explanation);
    explanation.add_notes([Some(record), Some(earlier)], sides.map(|side| side.log.is_some()));
    Ok(explanation)
}
