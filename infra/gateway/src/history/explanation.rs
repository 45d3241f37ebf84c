//! Why a build missed. Its JSON form is public: fields are only ever added.

use std::collections::HashSet;

use idlecache_shared::content::Digest;
use idlecache_shared::limits::MIB;
use serde::{Serialize, Serializer};

use super::Build;
use super::causes::{Cause, Kind};
use super::record::{BuildRecord, Label};
use crate::build_records::words::Word;

/// How much of a command an explanation may quote.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    /// For a page or a job's summary, which others see.
    Names,
    Arguments,
    /// The values of variables too, which may be secrets.
    Values,
}

#[derive(Clone, Copy)]
pub struct Effort {
    /// The most changed actions whose commands are compared. Of more, it is a sample.
    pub sample: usize,
    /// The most bytes that each of the two records and the two logs may take.
    pub memory: usize,
    pub detail: Detail,
    /// Whether a build is waiting for it. Then the baseline is chosen among few builds.
    pub is_hurried: bool,
}

impl Effort {
    /// For a server, and for anything that explains several builds.
    pub const LIGHT: Self = Self { sample: 400, memory: 48 * MIB, detail: Detail::Names, is_hurried: false };
}

#[derive(Serialize)]
pub struct Explanation {
    pub build: Build,
    pub against: Option<Build>,
    /// Why that build was chosen, unless it was asked for.
    pub against_reason: Option<String>,
    /// Most costly first.
    pub causes: Vec<Group>,
    /// Whether the counts come from a sample of the misses.
    pub is_estimate: bool,
    /// Some of the actions that have given two different outputs, and the number of them all.
    pub unstable: Vec<Example>,
    pub unstable_count: usize,
    /// What it can't know.
    pub notes: Vec<String>,
}

#[derive(Serialize)]
pub struct Group {
    #[serde(flatten)]
    pub cause: Cause,
    /// All of them, with those that follow.
    pub misses: u64,
    /// Those that missed only because they read an output of one that this cause changed.
    pub following: u64,
    /// How long they took to run, added up. 0 if no result says.
    pub milliseconds: u64,
    pub examples: Vec<Example>,
    pub fix: Option<Fix>,
    /// Of the first example's arguments, if those may be quoted.
    #[serde(skip)]
    pub difference: Option<Difference>,
}

#[derive(Serialize)]
pub struct Fix {
    pub advice: String,
    /// A line for `.bazelrc`.
    pub bazelrc: Option<String>,
    /// A command to run.
    pub command: Option<String>,
}

/// Between two commands' arguments. Each pair has the earlier first.
pub struct Difference {
    pub earlier_program: Option<String>,
    /// Like `k8-fastbuild`.
    pub configurations: Option<[String; 2]>,
    /// The words that only one of them has.
    pub words: [Vec<Word>; 2],
}

#[derive(Clone, Serialize)]
pub struct Example {
    pub target: String,
    pub mnemonic: String,
    #[serde(serialize_with = "as_text")]
    pub action: Option<Digest>,
    #[serde(serialize_with = "as_text")]
    pub earlier_action: Option<Digest>,
    pub follows: bool,
    /// How the two commands differ, or which file does.
    pub details: Vec<String>,
}

fn as_text<S: Serializer>(digest: &Option<Digest>, serializer: S) -> Result<S::Ok, S::Error> {
    digest.map(|digest| digest.to_string()).serialize(serializer)
}

impl Example {
    pub(super) fn new(label: &Label, action: Option<Digest>, earlier_action: Option<Digest>) -> Self {
        let (target, mnemonic) = (label.target.clone(), label.mnemonic.clone());
        Self { target, mnemonic, action, earlier_action, follows: false, details: Vec::new() }
    }

    /// A client that names no targets leaves only the action's hash.
    pub fn name(&self) -> String {
        let target = Some(self.target.clone()).filter(|it| !it.is_empty()).or(self.action.map(Digest::hex));
        let target = target.unwrap_or_else(|| "an action".into());
        if self.mnemonic.is_empty() { target } else { format!("{target} ({})", self.mnemonic) }
    }
}

/// A cause raises an alarm only if it accounts for this many percent of a build's lookups.
pub const ALARMING_SHARE: u64 = 30;

impl Explanation {
    /// The most costly cause that no ordinary edit has, if it is a large one.
    pub(super) fn alarming(&self) -> Option<&Group> {
        let earlier_lookups = self.against.as_ref()?.lookups().total();
        // A changed BUILD file changes the arguments of a few actions, and of the links above them. A flag changes most.
        let is_widespread = |group: &Group| {
            let first = group
                .examples
                .iter()
                .filter(|it| !it.follows && !it.mnemonic.contains("Link") && !it.mnemonic.contains("Archive"));
            let count = group.misses.saturating_sub(group.following);
            HashSet::<&String>::from_iter(first.map(|it| &it.target)).len() > 1 && 3 * count >= earlier_lookups
        };
        let is_unusual = |group: &&Group| match group.cause.kind {
            Kind::Argument => group.cause.topic.is_some() || is_widespread(group),
            Kind::Inputs => group.cause.topic.is_some(),
            Kind::Platform | Kind::Variable | Kind::UnstableOutput => true,
            Kind::OutputsExpired | Kind::Invalidated | Kind::OtherInstance => true,
            Kind::NewAction | Kind::ResultExpired | Kind::NeverUploaded | Kind::OtherSetting => false,
            Kind::LookupFailed | Kind::Unknown => false,
        };
        let unusual = || self.causes.iter().filter(is_unusual);
        let share = 100 * unusual().map(|group| group.misses).sum::<u64>();
        unusual().next().filter(|_| share >= ALARMING_SHARE * self.build.lookups().total())
    }

    /// The arrays are for this build and the earlier one.
    pub(super) fn add_notes(&mut self, records: [Option<&BuildRecord>; 2], has_log: [bool; 2]) {
        let has = |kind| self.causes.iter().any(|group| group.cause.kind == kind && group.cause.names.is_empty());
        let (has_misses, has_logs) = (self.build.misses() > 0, has_log == [true; 2]);
        let (is_bazel, is_reader) = (self.build.tool() == "bazel", self.build.name.is_local);
        let misses = || records[0].into_iter().flat_map(BuildRecord::misses);
        let (has_unstored, names_targets) =
            (misses().any(|it| it.outputs.is_none()), misses().any(|it| !it.label.target.is_empty()));
        let lacks_commands = has(Kind::Unknown) && (is_bazel || names_targets);
        let notes = [
            (
                has_misses && self.against.is_none(),
                "No earlier build of this tool has any of these targets, so there is nothing to compare with.",
            ),
            (
                self.is_estimate,
                "The counts are estimates, from a sample of the misses. `idlecache explain --all` reads them all.",
            ),
            (
                has(Kind::Inputs) && !has_logs && is_bazel,
                if has_log[0] {
                    "Which input changed can be told only if the earlier build ran under `idlecache run --explain` too."
                } else {
                    "Which input changed, and so some of the misses that follow from others, can be told only if \
                     both builds ran under `idlecache run --explain`."
                },
            ),
            (
                has(Kind::Inputs) && has_logs,
                "Where no input is named, the logs show no file that differs: the action has gained or lost \
                 one that others use too.",
            ),
            (
                lacks_commands && is_reader && !has_log[0],
                "This build could only read the cache, so its commands are known only from Bazel's execution log, \
                 and it has none. A log takes Bazel 7.4 or later under `idlecache run`, `start` or the hook, and \
                 --explain if Bazel has a wrapper that may start a container.",
            ),
            (
                lacks_commands && !is_reader && has_unstored,
                if self.build.outcome() == Some("interrupted") {
                    "The build was interrupted before it stored these actions, so their commands are not known."
                } else {
                    "The build stored no result for some actions, so their commands are not known. They failed, or \
                     the build ended first."
                },
            ),
            (has(Kind::Unknown) && !lacks_commands, "This tool sends only keys, so the cache can't tell what changed."),
        ];
        self.notes.extend(notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.into()));
        let tools = self.against.as_ref().map(|against| [against, &self.build].map(|it| &it.summary.tool));
        if let Some([earlier, later]) = tools.filter(|[earlier, later]| has_misses && earlier != later) {
            self.notes.push(format!(
                "This build is of {later}, and the earlier one of {earlier}. Those may share no results."
            ));
        }
        for (index, BuildRecord { build, is_whole, .. }) in records.into_iter().flatten().enumerate() {
            let lacks_log = !has_log[index] && build.has_log() && (index == 0 || has_log[0]);
            if !is_whole {
                self.notes
                    .push(format!("The record of {} is not whole: parts are lost, or it is too large.", build.name));
            }
            if lacks_log && (has(Kind::Inputs) || has(Kind::Unknown)) {
                self.notes.push(format!("The execution log of {} is lost, or too large.", build.name));
            }
        }
    }
}
