//! `idlecache purge`.

use std::io::Write;

use anyhow::{Result, ensure};
use idlecache_gateway::backend::StorageKind;
use idlecache_gateway::stats::counted;
use idlecache_shared::cache::{Content, SharedCache, Subject};
use idlecache_shared::content::{Digest, Encoding, HashFn, Hasher};
use idlecache_shared::engine::Purged;
use idlecache_shared::error::{optional, quoted};
use idlecache_shared::transfer::{Lease, Reader};

use super::{InstanceName, Named, purge_builds, tool_keys};
use crate::storage::Storage;

const OUT_OF_REACH: &str = "\
It can't reach these, so treat a secret as leaked:
  other machines' local caches, and the memory of gateways that are running
  the tools' own caches and outputs, such as Bazel's disk cache and output base, also on this machine
  other blobs that contain the same bytes, such as an archive, a log or a command
";

#[derive(clap::Args)]
pub struct Purge {
    /// A blob's HASH or HASH/SIZE, with blake3/ in front if it is not SHA-256; or the key that Turborepo, Nx, Gradle or ccache shows
    #[arg(value_name = "HASH", required_unless_present = "build", conflicts_with = "build")]
    blob: Option<String>,

    /// Remove these builds' records, execution logs and commands instead. Their results stay
    #[arg(long, value_name = "BUILD", num_args = 1..)]
    build: Vec<String>,

    #[command(flatten)]
    name: InstanceName,

    #[command(flatten)]
    storage: Storage,
}

impl Purge {
    pub async fn run(self) -> Result<()> {
        let Some(typed) = &self.blob else { return purge_builds::run(&self.storage, &self.build).await };
        let ((engine, store), place) = (self.storage.open_to_erase().await?, self.storage.place());
        let (cache, mut blobs) = (engine.as_cache(), Vec::new());
        for blob in self.blobs(&cache, typed).await? {
            ensure!(!blob.with_size(0).is_empty_blob(), "that is the empty blob, which is never stored");
            blobs.push(blob);
            blobs.extend(by_every_function(&cache, blob).await.unwrap_or_default());
        }
        let Purged { hashes, records, objects, packs, other_blobs, results } = engine.purge(&blobs, &*store).await?;
        let local: usize = self.storage.local_caches().iter().map(|local| local.purge(hashes.iter().copied())).sum();
        let removed = [
            (records, "record", "of the blob and its chunks"),
            (objects, "object", "of the same"),
            (other_blobs, "other large blob", "that had one of the chunks"),
            (results, "result", "that held the bytes"),
            (packs, "pack", "of directories, which are written again as they are read"),
            (local, "file", "of this machine's local cache"),
        ];
        let is_found = records + objects + results + other_blobs > 0;
        let mut text = match is_found {
            true => format!("Purged from {place}. Results that name it now miss.\n"),
            false => {
                format!("There was no such blob in {place}. It has been purged or has expired, or the hash is wrong.\n")
            }
        };
        for (count, thing, which) in removed.into_iter().filter(|(count, ..)| *count > 0) {
            text += &format!("  {} {which}\n", counted(count as u64, thing));
        }
        text += OUT_OF_REACH;
        text += match self.storage.kind() {
            StorageKind::Directory => "  the free pages of the directory's database, until they are used again\n",
            _ => "  backups of the table or the bucket\n",
        };
        text +=
            "A build that is under way may store it again, so stop its source, and run this once more in a minute.\n";
        Ok(std::io::stdout().write_all(text.as_bytes())?)
    }

    async fn blobs(&self, cache: &SharedCache, typed: &str) -> Result<Vec<Digest>> {
        let cause = match Named::parse(typed) {
            Ok(Named { hash, .. }) => return Ok(vec![hash]),
            Err(cause) => cause,
        };
        let mut blobs = Vec::new();
        for key in tool_keys::find(cache, &self.name.instance, typed).await? {
            if let Some(Content::Result { result, .. }) =
                optional(cache.admin.describe(Subject::Result(key)).await)?.map(|it| it.content)
            {
                blobs.extend(result.blobs());
            }
        }
        let (text, instance) = (quoted(typed.trim()), self.name.instance.as_str());
        ensure!(
            !blobs.is_empty(),
            "{text} is no digest ({cause}), and no key of a tool's entry in the instance {instance:?}"
        );
        Ok(blobs)
    }
}

/// The same bytes may also be stored under another hash function.
async fn by_every_function(cache: &SharedCache, hash: Digest) -> Result<Vec<Digest>> {
    let digest = cache.admin.describe(Subject::Blob(hash)).await?.digest;
    let mut reader = Reader::open(cache.clone(), digest, 0..digest.size(), Encoding::Plain, Lease::default()).await?;
    let mut hashers = HashFn::ALL.map(Hasher::new);
    while let Some(piece) = reader.next().await? {
        hashers.iter_mut().for_each(|hasher| hasher.update(&piece));
    }
    Ok(hashers.map(Hasher::finish).into())
}
