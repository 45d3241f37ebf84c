//! Why a build missed. Its JSON form is public: fields are only ever added.

use idlecache_shared::content::Digest;
use idlecache_shared::limits::MIB;
use serde::{Serialize, Serializer};

use super::Build;
use super::causes::{Cause, Kind};
use super::record::{Label, Record};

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
    /// The most changed actions whose commands are read from the cache. Of more, it is a sample.
    pub sample: usize,
    /// The most bytes that each of the two records and the two logs may take.
    pub memory: usize,
    pub detail: Detail,
}

impl Effort {
    /// For a server, and for anything that explains several builds.
    pub const LIGHT: Self = Self { sample: 400, memory: 48 * MIB, detail: Detail::Names };
}

#[derive(Serialize)]
pub struct Explanation {
    pub build: Build,
    pub against: Option<Build>,
    /// Largest first.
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
    pub examples: Vec<Example>,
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

impl Explanation {
    /// The arrays are for this build and the earlier one.
    pub(super) fn add_notes(&mut self, records: [Option<&Record>; 2], has_log: [bool; 2]) {
        let has = |kind| self.causes.iter().any(|group| group.cause.kind == kind && group.cause.names.is_empty());
        let (has_misses, has_logs) = (self.build.misses() > 0, has_log == [true; 2]);
        let notes = [
            (
                has_misses && self.against.is_none(),
                "No earlier build has any of these targets, so there is nothing to compare with.",
            ),
            (
                self.is_estimate,
                "The counts are estimates, from a sample of the misses. `idlecache explain --all` reads them all.",
            ),
            (
                has(Kind::Inputs) && !has_logs,
                "Which input changed, and so some of the misses that follow from others, can be told only if \
                 both builds ran under `idlecache run --explain`.",
            ),
            (
                has(Kind::Inputs) && has_logs,
                "Where no input is named, the logs show no file that differs: the action has gained or lost \
                 one that others use too.",
            ),
            (
                has(Kind::Unknown),
                "A build that only reads the cache uploads no commands, unless it runs under \
                 `idlecache run --explain`. Clients such as ccache and Gradle never do.",
            ),
        ];
        self.notes.extend(notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.into()));
        for (index, Record { build, is_whole, .. }) in records.into_iter().flatten().enumerate() {
            let lacks_log = !has_log[index] && !build.summary.log.is_empty() && (index == 0 || has_log[0]);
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
