//! `idlecache purge --build`: removes builds with their records, their execution logs and their commands.

use std::collections::HashSet;
use std::io::Write;

use anyhow::{Context, Result, ensure};
use idlecache_gateway::history::{Build, History, Name, commands, log, no_such_build, part_keys};
use idlecache_gateway::stats::counted;
use idlecache_shared::cache::{SharedCache, Subject};
use idlecache_shared::content::{Digest, distinct};
use idlecache_shared::engine::{Engine, Erasable};
use idlecache_shared::error::{optional, printable, quoted};
use idlecache_shared::task::concurrently;

use crate::history::MEMORY;
use crate::storage::{Storage, command_folder};

/// Builds with one invocation id: of several writers or instances, or parts that an earlier release has listed.
const MOST_BUILDS: usize = 1000;
const CONCURRENT_READS: usize = 32;
const OUT_OF_REACH: &str = "\
Their results and outputs stay, and still hit. It can't reach these, so treat a secret as leaked:
  the machines that ran the builds, other machines' local caches, and backups
  the command of an action whose build was killed while it uploaded that
  the files that Bazel uploaded for build events, with --share-commands or an earlier release
  other builds that had the same secret
";

pub async fn run(storage: &Storage, names: &[String]) -> Result<()> {
    let is_local = |text: &&str| text.parse::<Name>().is_ok_and(|name| name.is_local);
    let (local, shared): (Vec<&str>, Vec<&str>) = names.iter().map(|name| name.trim()).partition(is_local);
    // Every name is checked before anything is removed.
    let mut found = Vec::new();
    if !shared.is_empty() {
        let (engine, store) = storage.open_to_erase().await?;
        let history = History::of(engine.as_cache());
        found.push((find(&history, &shared).await?, history, engine, store));
    }
    if let Some(first) = local.first() {
        let (engine, store) = Storage::own_store_to_erase().with_context(|| no_such_build(first))?;
        let history = History { own_store: Some(engine.as_cache()), ..History::of(engine.as_cache()) };
        found.push((find(&history, &local).await?, history, engine, store));
    }
    let mut done = HashSet::new();
    for (builds, history, engine, store) in found {
        for build in builds {
            let line = purge(storage, &history, (&engine, &*store), build, &mut done).await?;
            writeln!(std::io::stdout(), "{}", printable(&line))?;
        }
    }
    Ok(std::io::stdout().write_all(OUT_OF_REACH.as_bytes())?)
}

async fn find(history: &History, names: &[&str]) -> Result<Vec<Build>> {
    let mut all = Vec::new();
    for text in names {
        let mut builds = history.find_up_to(text, MOST_BUILDS).await?;
        let first = builds.first().with_context(|| no_such_build(text))?;
        let is_one = builds.iter().all(|build| build.summary.invocation == first.summary.invocation);
        ensure!(is_one, "the invocation ids of several builds start with {}; give more of it", quoted(text));
        if !first.name.is_local && !first.is_named_by_its_results {
            builds.extend(history.separate_parts(first).await?);
        }
        all.extend(builds);
    }
    let mut seen = HashSet::new();
    all.retain(|build| seen.insert(build.name));
    Ok(all)
}

/// What leads to a thing goes after it, so that a run which has failed can be repeated. `done` has the actions of the
/// builds before this one.
async fn purge(
    storage: &Storage,
    history: &History,
    (engine, store): (&Engine, &dyn Erasable),
    build: Build,
    done: &mut HashSet<Digest>,
) -> Result<String> {
    let record = history.record(build, MEMORY).await?;
    let (build, cache) = (&record.build, &history.cache);
    // A hit's command is this build's too, though another has stored it.
    let all = distinct(record.lookups.iter().map(|lookup| lookup.action).chain(record.writes.keys().copied()));
    let actions =
        with_sizes(cache, all.into_iter().filter(|it| !build.name.is_local && done.insert(*it)).collect()).await?;
    let [commands, actions] = commands::blobs_of(cache, &actions).await?;
    let logs = log::blobs_of(&record).await?;

    let commands = engine.erase_blobs(&commands, store).await?;
    let actions = engine.erase_blobs(&actions, store).await?;
    let logs = engine.erase_blobs(&logs, store).await?;
    let hashes = || commands.hashes.iter().chain(&actions.hashes).chain(&logs.hashes).copied();
    let mut files: usize = storage.local_caches().iter().map(|local| local.purge(hashes())).sum();
    for (folder, part) in command_folder().iter().flat_map(|it| build.parts.iter().map(move |part| (it, part))) {
        files += folder.remove(part.record).context("can't delete this machine's copy of the commands")?;
    }
    engine.erase_results(&part_keys(build), store).await?;
    engine.unlist(build.name.id, &build.key()).await?;

    let mut removed = vec!["its record".to_owned()];
    removed.extend((logs.blobs > 0).then(|| "its execution log".into()));
    let counts = [(actions.blobs.max(commands.blobs), "shared command"), (files, "local file")];
    removed.extend(counts.into_iter().filter(|(count, _)| *count > 0).map(|(count, it)| counted(count as u64, it)));
    let place = if build.name.is_local { "this machine".into() } else { storage.place() };
    let gap = if record.is_whole { "" } else { " Its record was not whole, so some commands may be left." };
    Ok(format!("Purged the build {} from {place}: {}.{gap}", build.name, removed.join(", ")))
}

/// HTTP names an action by its hash alone. Those of them that are no blob are left out.
async fn with_sizes(cache: &SharedCache, actions: Vec<Digest>) -> Result<Vec<Digest>> {
    let sized = |action: Digest| async move {
        if action.size() > 0 {
            return Ok(Some(action));
        }
        Ok(optional(cache.admin.describe(Subject::Blob(action)).await)?.map(|found| found.digest))
    };
    Ok(concurrently(CONCURRENT_READS, actions, sized).await?.into_iter().flatten().collect())
}
