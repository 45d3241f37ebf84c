//! `idlecache inspect`.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use idlecache_gateway::history::{Finder, Traced, Wanted};
use idlecache_shared::cache::{Description, SharedCache, Subject};
use idlecache_shared::content::{ActionKey, Digest, HashFn, Hasher};
use idlecache_shared::error::{Error, printable_json, quoted};
use idlecache_shared::limits::MIB;

use super::rows::{Rows, as_json, as_text, rows, writing_build};
use super::{InstanceName, Named, command, open, tool_keys};
use crate::history::MEMORY;
use crate::origin;
use crate::storage::Storage;

const WHY_NO_COMMAND: &str = "not every client uploads one, and its outline expires with the record of its build";

#[derive(clap::Args)]
pub struct Inspect {
    /// A target's label, an output file, the key that Turborepo, Nx, Gradle or ccache shows, or the digest of an action or a blob: HASH or HASH/SIZE, with blake3/ in front if it is not SHA-256
    #[arg(value_name = "WHAT")]
    digest: String,

    /// For a label or a file, the build to look in [default: the latest that has it, of this workspace if it has one]
    #[arg(long, value_name = "BUILD")]
    build: Option<String>,

    /// Also show an action's command: in full on the machine that ran it, and elsewhere its outline
    #[arg(long)]
    command: bool,

    /// Show the values of the command's variables, which may be secrets
    #[arg(long, requires = "command")]
    show_values: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    name: InstanceName,

    #[command(flatten)]
    storage: Storage,
}

impl Inspect {
    pub async fn run(self) -> Result<()> {
        let text = self.digest.trim();
        let wanted = match Named::parse(text) {
            Ok(Named { hash, .. }) => return self.show_digest(hash).await,
            Err(_) if ["//", "@", ":"].iter().any(|start| text.starts_with(start)) => Wanted::Label(text.into()),
            Err(cause) => match output_file(Path::new(text)) {
                Some(file) => file,
                None => return self.show_tool_key(text, &cause).await,
            },
        };
        self.show_trace(&wanted).await
    }

    /// An action is often a blob too, so both may show.
    async fn show_digest(&self, hash: Digest) -> Result<()> {
        let (history, instance) = (self.storage.history().await?, self.name.instance.as_str());
        let (mut sections, mut action) = (Vec::new(), hash);
        for subject in [Subject::Result(ActionKey::new(instance, hash)?), Subject::Blob(hash)] {
            match history.cache.admin.describe(subject).await {
                Err(Error::NotFound(_)) => {}
                found => {
                    action = found.as_ref().map_or(action, |description| description.digest);
                    sections.push(self.section(&history.cache, hash, instance, found).await?);
                }
            }
        }
        let (hex, place) = (hash.hex(), self.storage.place());
        let Some(last) = sections.last_mut() else {
            bail!("{place} has no blob {hex}, and no result for it in the instance {instance:?}");
        };
        let finder = Finder::in_instance(&history, Some(self.name.instance.clone()), 1);
        let command = if self.command { command::rows(finder, action, self.show_values).await? } else { Rows::new() };
        let lacks_command = self.command && command.is_empty();
        last.extend(command);
        self.print(&sections)?;
        ensure!(!lacks_command, "{place} knows no command of {hex}; {WHY_NO_COMMAND}");
        Ok(())
    }

    async fn show_tool_key(&self, text: &str, why_no_digest: &str) -> Result<()> {
        let (cache, instance, mut sections) = (open(&self.storage).await?, &self.name.instance, Vec::new());
        for key in tool_keys::find(&cache, instance, text).await? {
            let found = cache.admin.describe(Subject::Result(key.clone())).await;
            sections.push(self.section(&cache, key.action(), instance.as_str(), found).await?);
        }
        let (text, instance) = (quoted(text), instance.as_str());
        ensure!(
            !sections.is_empty(),
            "{text} is no digest ({why_no_digest}), no label, no output file, and no key of a tool's entry in the instance {instance:?}"
        );
        self.print(&sections)
    }

    async fn show_trace(&self, wanted: &Wanted) -> Result<()> {
        let history = self.storage.history().await?;
        let (traced, searched) = match &self.build {
            Some(name) => {
                let build = history.find(name).await?;
                let searched = format!("the build {}", build.name);
                (history.trace_among(vec![build], wanted, MEMORY).await?, searched)
            }
            None => (history.trace(wanted, origin::site().workspace, MEMORY).await?, "this machine's builds".into()),
        };
        let Some((record, found)) = traced else {
            bail!("no result of {searched} has {}; name another build with --build", quoted(self.digest.trim()));
        };
        let mut sections = Vec::new();
        for Traced { action, label, was_a_hit, instance, result, is_replaced } in found {
            let usage = format!("{}, as {}", record.build.name, if was_a_hit { "a hit" } else { "its own result" });
            let mut rows = vec![("target", label), ("used by", usage)];
            rows.extend(is_replaced.then(|| ("replaced", "since then, by this result with other outputs".into())));
            rows.extend(self.section(&history.cache, action, instance.as_str(), result).await?);
            if self.command {
                let command = command::rows(Finder::new(&history, vec![&record], 1), action, self.show_values).await?;
                rows.extend(command.is_empty().then(|| ("command", format!("not known; {WHY_NO_COMMAND}"))));
                rows.extend(command);
            }
            sections.push(rows);
        }
        self.print(&sections)
    }

    async fn section(
        &self,
        cache: &SharedCache,
        hash: Digest,
        instance: &str,
        found: Result<Description, Error>,
    ) -> Result<Rows> {
        let gone = |row: (&'static str, &str)| {
            vec![("result of", hash.hex()), ("instance", format!("{instance:?}")), (row.0, row.1.into())]
        };
        let description = match found {
            Err(Error::Invalidated(_)) => return Ok(gone(("invalidated", "so it is a miss, and its content is gone"))),
            Err(Error::NotFound(_)) => return Ok(gone(("expired", "or never stored"))),
            found => found?,
        };
        Ok(rows(&description, instance, writing_build(cache, &description).await?))
    }

    fn print(&self, sections: &[Rows]) -> Result<()> {
        let text = match self.json {
            true => printable_json(&serde_json::json!({"entries": Vec::from_iter(sections.iter().map(as_json))})),
            false => Vec::from_iter(sections.iter().map(as_text)).join("\n"),
        };
        Ok(std::io::stdout().write_all(text.as_bytes())?)
    }
}

/// One that Bazel hasn't downloaded is known only by its path.
fn output_file(file: &Path) -> Option<Wanted> {
    let parts = Vec::from_iter(file.iter().map(|part| part.to_string_lossy()));
    let below = parts.iter().enumerate().find_map(|(at, part)| match &**part {
        "bazel-bin" | "bazel-testlogs" => parts.get(at + 1..),
        "bazel-out" => parts.get(at + 3..),
        _ => None,
    });
    let hash = |function| {
        let (mut file, mut hasher, mut piece) = (File::open(file).ok()?, Hasher::new(function), vec![0; MIB]);
        loop {
            match file.read(&mut piece).ok()? {
                0 => return Some(hasher.finish()),
                length => hasher.update(&piece[..length]),
            }
        }
    };
    let (path, hashes) = (
        below.map(|it| it.join("/")),
        Vec::from_iter(HashFn::ALL.into_iter().filter(|_| file.is_file()).filter_map(hash)),
    );
    let changed = file.metadata().ok().and_then(|it| it.ctime().try_into().ok());
    (path.is_some() || !hashes.is_empty()).then_some(Wanted::File { path, hashes, changed })
}
