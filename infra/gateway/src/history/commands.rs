//! What is known of an action's command, and how to read one that a build has shared as two blobs.

use std::collections::HashMap;

use bytes::Bytes;
use idlecache_proto::reapi::{Action, Command};
use idlecache_shared::cache::{SharedCache, UploadedCommand};
use idlecache_shared::content::{Blob, Digest, Encoding, distinct};
use idlecache_shared::error::{Result, optional};
use idlecache_shared::limits::MIB;
use idlecache_shared::task::{Task, concurrently};
use idlecache_shared::transfer::{Lease, Reader};
use prost::Message;

use crate::build_records::outline::{self, MAX_ACTION, Outline};
use crate::withholding::{Extent, may_be_command};

const CONCURRENT_READS: usize = 4;
const BLOBS_PER_READ: usize = 250;
const BYTES_PER_READ: u64 = 2 * MIB as u64;
/// Decoded, a message can take twenty-four times its length.
const MAX_SHARED_COMMAND: u64 = MIB as u64;

pub struct Known {
    pub outline: Outline,
    /// As [`outline::decode`] returns it. `None` unless the build has shared it, or has run on this machine.
    pub text: Option<Command>,
    /// `None` also where the text is from an execution log.
    pub action: Option<Action>,
}

impl Known {
    pub(super) fn outline(outline: Outline) -> Self {
        Self { outline, text: None, action: None }
    }

    pub(super) fn decode(digest: Digest, messages: &UploadedCommand) -> Option<Self> {
        let (action, command) = outline::decode(messages)?;
        Some(Self { outline: Outline::of_action(digest, &action, &command), text: Some(command), action: Some(action) })
    }
}

/// Hands each blob that is there to `take`, a few megabytes at a time.
async fn read_each(cache: &SharedCache, digests: Vec<Digest>, mut take: impl FnMut(Blob) + Send) -> Result<()> {
    let mut groups: Vec<(u64, Vec<Digest>)> = Vec::new();
    for digest in distinct(digests) {
        match groups.last_mut().filter(|(bytes, group)| *bytes < BYTES_PER_READ && group.len() < BLOBS_PER_READ) {
            Some((bytes, group)) => {
                *bytes += digest.size();
                group.push(digest);
            }
            None => groups.push((digest.size(), vec![digest])),
        }
    }
    while !groups.is_empty() {
        let some = groups.split_off(groups.len().saturating_sub(CONCURRENT_READS));
        let read = |(_, group): (u64, Vec<Digest>)| {
            let cache = cache.clone();
            Task::spawn(async move { cache.reads.get_blobs(&group).await })
        };
        for blob in concurrently(CONCURRENT_READS, some, read).await?.into_iter().flatten() {
            optional(blob)?.into_iter().for_each(&mut take);
        }
    }
    Ok(())
}

/// Hands `take` each of the blobs that is there and is an Action, with the digest of its command.
async fn read_actions(
    cache: &SharedCache,
    actions: &[Digest],
    mut take: impl FnMut(Blob, Digest) + Send,
) -> Result<()> {
    let plausible = actions.iter().copied().filter(|action| (1..=MAX_ACTION).contains(&action.size()));
    read_each(cache, plausible.collect(), |blob| {
        let Ok(action) = Action::decode(&blob.plain()[..]) else { return };
        if let Ok(command) = Digest::required(blob.digest().function(), action.command_digest.as_ref(), "command") {
            take(blob, command);
        }
    })
    .await
}

/// Hands `take` each action that the cache has both messages for.
pub(super) async fn read(
    cache: &SharedCache,
    actions: &[Digest],
    mut take: impl FnMut(Digest, Known) + Send,
) -> Result<()> {
    let mut users: HashMap<Digest, Vec<(Digest, Bytes)>> = HashMap::new();
    read_actions(cache, actions, |action, command| {
        if command.size() <= MAX_SHARED_COMMAND {
            users.entry(command).or_default().push((action.digest(), action.plain().clone()));
        }
    })
    .await?;
    read_each(cache, users.keys().copied().collect(), |blob| {
        for (digest, action) in users.remove(&blob.digest()).unwrap_or_default() {
            if let Some(known) = Known::decode(digest, &UploadedCommand { action, command: blob.plain().clone() }) {
                take(digest, known);
            }
        }
    })
    .await
}

/// The blobs that hold these actions' commands: first the `Command` messages, and then the actions' own. A record may
/// name any digest, so only blobs that have such a form count.
pub async fn blobs_of(cache: &SharedCache, actions: &[Digest]) -> Result<[Vec<Digest>; 2]> {
    let mut commands = Vec::new();
    read_actions(cache, actions, |_, command| commands.push(command)).await?;
    Ok([with_form_of_command(cache, &commands).await?, with_form_of_command(cache, actions).await?])
}

async fn with_form_of_command(cache: &SharedCache, blobs: &[Digest]) -> Result<Vec<Digest>> {
    let (large, whole): (Vec<Digest>, _) = blobs.iter().partition(|blob| blob.is_large());
    let mut found = Vec::new();
    read_each(cache, whole, |blob| found.extend(may_be_command(blob.plain(), Extent::Whole).then_some(blob.digest())))
        .await?;
    for blob in distinct(large) {
        let start = async {
            Reader::open(cache.clone(), blob, 0..blob.size(), Encoding::Plain, Lease::default()).await?.next().await
        };
        found.extend(
            optional(start.await)?.flatten().filter(|start| may_be_command(start, Extent::Start)).map(|_| blob),
        );
    }
    Ok(found)
}
