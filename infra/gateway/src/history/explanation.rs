//! Why a build missed. Its JSON form is public: fields are only ever added.

use std::collections::{BTreeMap, BTreeSet};

use idlecache_proto::reapi::Command;
use idlecache_shared::content::Digest;
use idlecache_shared::limits::MIB;
use serde::{Serialize, Serializer};

use super::causes::{Cause, Kind};
use super::record::{Label, Record};
use super::{Build, commands};

/// Of an argument or a value, in characters.
const EXCERPT: usize = 80;
const CONTEXT: usize = 20;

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
                "Which input changed, and so some of the misses that follow from others, can be told only if both builds ran under `idlecache run --explain`.",
            ),
            (
                has(Kind::Inputs) && has_logs,
                "Where no input is named, the logs show no file that differs: the action has gained or lost one that others use too.",
            ),
            (
                has(Kind::Unknown),
                "A build that only reads the cache uploads no commands, unless it runs under `idlecache run --explain`. Clients such as ccache and Gradle never do.",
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

impl Detail {
    pub(super) fn quotes(self, kind: Kind) -> bool {
        match kind {
            Kind::Argument => self != Self::Names,
            Kind::Variable | Kind::Platform => self == Self::Values,
            _ => false,
        }
    }

    /// How two commands differ in what this kind of cause is about.
    pub(super) fn differences(self, kind: Kind, before: &Command, after: &Command) -> Vec<String> {
        match kind {
            Kind::Variable => settings(commands::variables(before).collect(), commands::variables(after).collect()),
            Kind::Platform => settings(commands::platform(before).collect(), commands::platform(after).collect()),
            _ => vec![excerpts(Some(&self.command_line(before)), Some(&self.command_line(after)))],
        }
    }

    /// An argument may repeat the value of a variable, and then shows its name instead. A short value is no secret, and
    /// would be found all over.
    fn command_line(self, command: &Command) -> String {
        let hidden = commands::variables(command).filter(|(_, value)| self != Self::Values && value.len() >= 6);
        let hide = |line: String, (name, value): (&str, &str)| {
            // No replacement is longer than what it replaces, so that no command can make the line grow.
            line.replace(value, &if name.len() < value.len() { format!("${name}") } else { "$…".into() })
        };
        hidden.take(256).fold(command.arguments.join(" "), hide)
    }
}

fn settings(before: BTreeMap<&str, &str>, after: BTreeMap<&str, &str>) -> Vec<String> {
    let names: BTreeSet<&str> = before.keys().chain(after.keys()).copied().collect();
    let changed = names.into_iter().filter(|name| before.get(name) != after.get(name)).take(5);
    changed
        .map(|name| format!("{name:.200}: {}", excerpts(before.get(name).copied(), after.get(name).copied())))
        .collect()
}

/// Both texts around their first difference.
fn excerpts(before: Option<&str>, after: Option<&str>) -> String {
    let [one, other] = [before, after].map(|text| text.unwrap_or_default().chars());
    let start = one.clone().zip(other.clone()).take_while(|(one, other)| one == other).count();
    let end = one.rev().zip(other.rev()).take_while(|(one, other)| one == other).count();
    let excerpt = |text: &str| {
        let (length, from) = (text.chars().count(), start.saturating_sub(CONTEXT));
        let to = ((length - end).max(start) + CONTEXT).min(from + EXCERPT).min(length);
        let dots = |is_cut| if is_cut { "…" } else { "" };
        format!("\"{}{}{}\"", dots(from > 0), String::from_iter(text.chars().take(to).skip(from)), dots(to < length))
    };
    format!("{} → {}", before.map_or("unset".into(), excerpt), after.map_or("unset".into(), excerpt))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_excerpt_shows_where_two_texts_part() {
        let long = |middle| format!("{}{middle}{}", "é".repeat(100), "z".repeat(100));
        let around = |middle| format!("\"…{}{middle}{}…\"", "é".repeat(20), "z".repeat(20));
        assert_eq!(excerpts(Some(&long("-O2")), Some(&long("+g"))), format!("{} → {}", around("-O2"), around("+g")));
        assert_eq!(excerpts(Some("aa"), Some("aaa")), "\"aa\" → \"aaa\"");
        assert_eq!(excerpts(None, Some("")), "unset → \"\"");
    }
}
