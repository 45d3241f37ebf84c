//! `idlecache inspect`.

use std::fmt::Write as _;
use std::io::Write;

use anyhow::{Result, ensure};
use idlecache_gateway::stats::span;
use idlecache_proto::reapi;
use idlecache_shared::cache::{Content, Description, Subject};
use idlecache_shared::clock::{Clock, Seconds, SystemClock, date};
use idlecache_shared::content::ActionKey;
use idlecache_shared::error::{optional, printable};

use super::{InstanceName, Named, Rows, command, open, spelled};
use crate::storage::Storage;

#[derive(clap::Args)]
pub struct Inspect {
    /// Of an action or a blob: HASH or HASH/SIZE, with blake3/ in front if it is not SHA-256
    #[arg(value_parser = Named::parse)]
    digest: Named,

    /// Also show an action's command. This reads it, and so counts as a use
    #[arg(long)]
    command: bool,

    /// Show the values of the command's variables, which may be secrets
    #[arg(long, requires = "command")]
    show_values: bool,

    #[command(flatten)]
    name: InstanceName,

    #[command(flatten)]
    storage: Storage,
}

impl Inspect {
    /// An action is often a blob too, so both may show.
    pub async fn run(self) -> Result<()> {
        let (cache, hash, instance) = (open(&self.storage).await?, self.digest.hash, self.name.instance.as_str());
        let (mut sections, mut has_command) = (Vec::new(), false);
        for subject in [Subject::Result(ActionKey::new(instance, hash)?), Subject::Blob(hash)] {
            if let Some(description) = optional(cache.describe(subject).await)? {
                let (mut text, mut rows) = (String::new(), rows(&description, instance));
                if self.command && !matches!(description.content, Content::Result { .. }) {
                    rows.extend(command::rows(&cache, description.digest, self.show_values).await?);
                }
                has_command |= rows.iter().any(|(name, _)| *name == "command");
                for (name, value) in rows {
                    writeln!(text, "{name:12}{}", printable(&value))?;
                }
                sections.push(text);
            }
        }
        let (hex, place) = (hash.hex(), self.storage.place());
        ensure!(!sections.is_empty(), "{place} has no blob {hex}, and no result for it in the instance {instance:?}");
        std::io::stdout().write_all(sections.join("\n").as_bytes())?;
        ensure!(has_command || !self.command, "{place} has no Action message {hex}; not every client uploads one");
        Ok(())
    }
}

fn rows(Description { digest, renewed, expires, content }: &Description, instance: &str) -> Rows {
    let left = |until: Seconds| span(until.saturating_sub(SystemClock.now()));
    let life = [
        ("renewed", date(*renewed)),
        ("expires", format!("{}, in {}, unless it is used", date(*expires), left(*expires))),
    ];
    let mut rows = Rows::new();
    match content {
        Content::Whole => {
            rows.extend([("blob", spelled(*digest)), ("stored", "whole".into())]);
            rows.extend(life);
        }
        Content::Chunks(map) => {
            rows.extend([("blob", spelled(*digest)), ("stored", format!("in {} chunks", map.chunks().len()))]);
            rows.extend(life);
            rows.extend(map.chunks().iter().map(|chunk| ("chunk", spelled(*chunk))));
        }
        Content::Result { result, is_invalidated, writer } => {
            rows.extend([("result of", digest.hex()), ("instance", format!("{instance:?}"))]);
            rows.push(("written by", if writer.is_empty() { "not recorded" } else { writer }.into()));
            rows.extend(is_invalidated.then(|| ("invalidated", "so it is a miss".into())));
            rows.extend(life);
            rows.extend(outputs(result.message()));
        }
    }
    rows
}

#[expect(deprecated, reason = "Bazel still fills the older lists of links")]
fn outputs(result: &reapi::ActionResult) -> Rows {
    let named = |digest: Option<&reapi::Digest>| digest.map(|it| format!("{}/{}", it.hash, it.size_bytes));
    let at = |digest, path: &str| format!("{}  {path}", named(digest).unwrap_or_default());
    let mut rows = vec![("exit code", result.exit_code.to_string())];
    let worker = result.execution_metadata.as_ref().map(|it| &it.worker).filter(|worker| !worker.is_empty());
    rows.extend(worker.map(|worker| ("worker", worker.clone())));
    rows.extend(named(result.stdout_digest.as_ref()).map(|digest| ("stdout", digest)));
    rows.extend(named(result.stderr_digest.as_ref()).map(|digest| ("stderr", digest)));
    for file in &result.output_files {
        rows.push((if file.is_executable { "executable" } else { "file" }, at(file.digest.as_ref(), &file.path)));
    }
    for it in &result.output_directories {
        rows.push(("directory", at(it.tree_digest.as_ref().or(it.root_directory_digest.as_ref()), &it.path)));
    }
    let older = result.output_file_symlinks.iter().chain(&result.output_directory_symlinks);
    for link in result.output_symlinks.iter().chain(older.filter(|_| result.output_symlinks.is_empty())) {
        rows.push(("link", format!("{} -> {}", link.path, link.target)));
    }
    rows
}
