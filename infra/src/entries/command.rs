//! What an action runs, for `inspect`: its text where that is to be had, and else its outline.

use anyhow::Result;
use idlecache_gateway::build_records::outline::{self, Outline};
use idlecache_gateway::build_records::words::Word;
use idlecache_gateway::history::commands::Known;
use idlecache_gateway::history::{Finder, Name};
use idlecache_proto::reapi::{self, Command};
use idlecache_shared::content::Digest;

use super::rows::Rows;
use super::spelled;

/// Nothing if nothing is known of it. Variables can hold secrets, so their values show only on request.
pub async fn rows(mut finder: Finder<'_>, digest: Digest, shows_values: bool) -> Result<Rows> {
    let Some(Known { outline, text, action }) = finder.commands(&[digest]).await?.remove(&digest) else {
        return Ok(Rows::new());
    };
    let row =
        |name, blob: Option<reapi::Digest>| Some((name, spelled(Digest::from_wire(digest.function(), &blob?).ok()?)));
    let blobs = action.map(|it| [row("command", it.command_digest), row("input root", it.input_root_digest)]);
    let rest = text.map_or_else(|| of_outline(&outline, finder.writer_of(digest)), |it| of_text(&it, shows_values));
    Ok(blobs.into_iter().flatten().flatten().chain(rest).collect())
}

fn of_text(command: &Command, shows_values: bool) -> Rows {
    let mut rows = Rows::from_iter(command.arguments.iter().map(|argument| ("argument", format!("{argument:?}"))));
    rows.extend(Some(("runs in", command.working_directory.clone())).filter(|(_, folder)| !folder.is_empty()));
    let variable =
        |(name, value): (&str, &str)| if shows_values { format!("{name}={value:?}") } else { name.to_owned() };
    rows.extend(outline::variables(command).map(|it| ("variable", variable(it))));
    rows.extend(outline::platform(command).map(|(name, value)| ("platform", format!("{name}={value:?}"))));
    rows
}

fn of_outline(outline: &Outline, build: Option<Name>) -> Rows {
    let mut words = Vec::from_iter(outline.words.iter().map(Word::shown));
    words.dedup_by(|word, earlier| word == earlier && !word.starts_with('-'));
    let mut rows = vec![("outline", words.join(" "))];
    rows.extend(outline.variables.iter().map(|variable| ("variable", variable.name.clone())));
    rows.extend(outline.platform.iter().map(|property| ("platform", property.name.clone())));
    let build = build.map_or("the build".into(), |name| format!("the build {name}"));
    let place = format!(
        "the arguments and values are only on the machine that ran {build}, for up to 30 days, and nowhere if that \
         used a shared gateway. --share-commands has later builds store them in the cache"
    );
    rows.push(("withheld", place));
    rows
}
