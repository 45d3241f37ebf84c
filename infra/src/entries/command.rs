//! What an action runs, for `inspect`. A client that uploads a result also uploads its Action and Command as blobs.

use anyhow::Result;
use idlecache_proto::reapi;
use idlecache_shared::cache::SharedCache;
use idlecache_shared::content::Digest;
use idlecache_shared::error::optional;
use idlecache_shared::limits::MIB;
use idlecache_shared::transfer::read_all;
use prost::Message;

use super::{Rows, spelled};

/// Decoded, a message can take fifty times its length.
const MAX_MESSAGE: u64 = 4 * MIB as u64;

/// `None` if it is absent, too long or something else.
async fn read<T: Message + Default>(cache: &SharedCache, digest: Option<Digest>) -> Result<Option<T>> {
    let Some(digest) = digest.filter(|it| it.size() <= MAX_MESSAGE) else { return Ok(None) };
    Ok(optional(read_all(cache, digest).await)?.and_then(|bytes| T::decode(&bytes[..]).ok()))
}

/// Nothing if the blob isn't an Action. Variables can hold secrets, so their values show only on request.
#[expect(deprecated, reason = "older clients have the platform in the Command")]
pub async fn rows(cache: &SharedCache, blob: Digest, shows_values: bool) -> Result<Rows> {
    let Some(action) = read::<reapi::Action>(cache, Some(blob)).await? else { return Ok(Rows::new()) };
    let named =
        |it: Option<reapi::Digest>| it.and_then(|it| Digest::parse(blob.function(), &it.hash, it.size_bytes).ok());
    let (Some(digest), Some(inputs)) = (named(action.command_digest), named(action.input_root_digest)) else {
        return Ok(Rows::new());
    };
    let mut rows = vec![("command", spelled(digest)), ("input root", spelled(inputs))];
    let Some(command) = read::<reapi::Command>(cache, Some(digest)).await? else {
        rows[0].1 += ", which is not in the cache or can't be shown";
        return Ok(rows);
    };
    rows.extend(command.arguments.iter().map(|argument| ("argument", format!("{argument:?}"))));
    rows.extend(Some(("runs in", command.working_directory)).filter(|(_, directory)| !directory.is_empty()));
    for it in command.environment_variables {
        rows.push(("variable", if shows_values { format!("{}={:?}", it.name, it.value) } else { it.name }));
    }
    let properties = action.platform.or(command.platform).unwrap_or_default().properties;
    rows.extend(properties.into_iter().map(|it| ("platform", format!("{}={:?}", it.name, it.value))));
    Ok(rows)
}
