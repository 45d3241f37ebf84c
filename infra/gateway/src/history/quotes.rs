//! Quotes where the commands of an explanation's examples differ.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use idlecache_proto::reapi::Command;
use idlecache_shared::cache::SharedCache;
use idlecache_shared::content::Digest;
use idlecache_shared::error::Result;

use super::causes::Kind;
use super::explanation::{Detail, Group};
use super::record::Record;
use super::{commands, log};

/// Only the largest causes get their commands quoted.
const MOST_QUOTED: usize = 10;
/// Of an argument or a value, in characters.
const EXCERPT: usize = 80;
const CONTEXT: usize = 20;

/// Reads the examples' commands again, since only their fingerprints were kept. `logged` are the builds that have
/// an execution log.
pub async fn add(cache: &SharedCache, logged: &[&Record], groups: &mut [Group], detail: Detail) -> Result<()> {
    let mut examples = Vec::new();
    for Group { cause, examples: all, .. } in
        groups.iter_mut().take(MOST_QUOTED).filter(|it| detail.quotes(it.cause.kind))
    {
        examples.extend(all.iter_mut().filter(|example| !example.follows).map(|example| (cause.kind, example)));
    }
    let actions: HashSet<Digest> =
        examples.iter().flat_map(|(_, it)| [it.action, it.earlier_action]).flatten().collect();
    let (mut unread, mut found) = (Vec::from_iter(actions), HashMap::<Digest, Command>::new());
    commands::read(cache, &unread, |action, command, _| _ = found.insert(action, command.clone())).await?;
    for record in logged {
        unread.retain(|action| !found.contains_key(action));
        if !unread.is_empty() {
            log::commands(record, &unread, |action, command| _ = found.insert(action, command.clone())).await?;
        }
    }
    for (kind, example) in examples {
        if let [Some(before), Some(after)] = [example.earlier_action, example.action].map(|it| found.get(&it?)) {
            example.details = detail.differences(kind, before, after);
        }
    }
    Ok(())
}

impl Detail {
    fn quotes(self, kind: Kind) -> bool {
        match kind {
            Kind::Argument => self != Self::Names,
            Kind::Variable | Kind::Platform => self == Self::Values,
            _ => false,
        }
    }

    /// How two commands differ in what this kind of cause is about.
    fn differences(self, kind: Kind, before: &Command, after: &Command) -> Vec<String> {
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
