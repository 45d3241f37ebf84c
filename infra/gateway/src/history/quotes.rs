//! Quotes where the commands of an explanation's examples differ.

use std::collections::{BTreeSet, HashSet};

use idlecache_shared::content::distinct;
use idlecache_shared::error::Result;

use super::causes::{Cause, InputChange, MOST_NAMES};
use super::explanation::{Detail, Difference, Group};
use super::finder::Finder;
use super::log::Log;
use super::record::BuildRecord;
use super::{History, log};

/// Only the largest causes get their commands quoted.
const MOST_QUOTED: usize = 10;

/// Reads the examples' commands again, since only their fingerprints were kept. Says whether one of them had to be
/// quoted from its outline.
pub async fn add(finder: &mut Finder<'_>, groups: &mut [Group], detail: Detail) -> Result<bool> {
    let quoted = |cause: &Cause| {
        Vec::from_iter([cause].into_iter().chain(&cause.also).map(|it| it.kind).filter(|kind| detail.quotes(*kind)))
    };
    let groups = Vec::from_iter(groups.iter_mut().take(MOST_QUOTED).filter(|group| !quoted(&group.cause).is_empty()));
    let examples = groups.iter().flat_map(|group| &group.examples).filter(|example| !example.follows);
    let actions = distinct(examples.flat_map(|it| [it.action, it.earlier_action]).flatten());
    let (found, mut lacks_text) = (finder.commands(&actions).await?, false);
    for Group { cause, examples, difference, .. } in groups {
        for example in examples.iter_mut().filter(|example| !example.follows) {
            if let [Some(before), Some(after)] = [example.earlier_action, example.action].map(|it| found.get(&it?)) {
                let sides = [before, after];
                example.details = quoted(cause).into_iter().flat_map(|kind| detail.differences(kind, sides)).collect();
                difference.get_or_insert_with(|| Difference::between(sides));
                lacks_text |= sides.iter().any(|side| side.text.is_none());
            }
        }
    }
    Ok(lacks_text)
}

/// Where a cause names a directory, names the files in it instead. `log` is that of the first of the two builds.
pub async fn name_files_in_directories(
    history: &History,
    records: [&BuildRecord; 2],
    log: &Log,
    groups: &mut [Group],
) -> Result<()> {
    let paths_of = |cause: &Cause| {
        Vec::from_iter([cause].into_iter().chain(&cause.also).flat_map(|it| &it.inputs).map(|it| it.0.clone()))
    };
    let paths = groups.iter().take(MOST_QUOTED).flat_map(|group| paths_of(&group.cause));
    let directories: HashSet<String> = paths.filter(|path| log.is_directory(path)).collect();
    if directories.is_empty() {
        return Ok(());
    }
    let after = log::files_in(history, records[0], &directories).await?;
    let before = log::files_in(history, records[1], &directories).await?;
    let files_of = |(path, verb): InputChange| {
        let Some((before, after)) = before.get(&path).zip(after.get(&path)) else { return vec![(path, verb)] };
        let verb_of = |name| match (before.get(name), after.get(name)) {
            (None, _) => Some("is new"),
            (_, None) => Some("is gone"),
            (one, other) => (one != other).then_some("changed"),
        };
        let names = BTreeSet::from_iter(before.keys().chain(after.keys())).into_iter();
        names.filter_map(|name| Some((format!("{path}/{name}"), verb_of(name)?))).take(MOST_NAMES + 1).collect()
    };
    let rename = |cause: &mut Cause| {
        if !cause.inputs.is_empty() {
            let inputs = std::mem::take(&mut cause.inputs).into_iter().flat_map(files_of).collect();
            *cause = Cause { also: std::mem::take(&mut cause.also), ..Cause::inputs(inputs) };
        }
    };
    for Group { cause, .. } in groups {
        rename(cause);
        cause.also.iter_mut().for_each(rename);
    }
    Ok(())
}
