//! Action results. Inlined bytes are stored as blobs, and inlined again on request.

use std::collections::HashSet;

use idlecache_proto::reapi::action_cache_server::ActionCache;
use idlecache_proto::reapi::{self, GetActionResultRequest, UpdateActionResultRequest};
use prost::Message;
use tonic::{Request, Response};

use super::batches::Upload;
use super::{COPIES, OutcomeSlot, Reply, Services, metadata};
use crate::access::Caller;
use crate::cache::{ClientLookup, ClientWrite, Lookup};
use crate::content::{ActionKey, ActionResult, BuildKey, Digest, Encoding, HashFn, Instance, total_size};
use crate::error::{Error, Result};
use crate::limits::{self, MIB};
use crate::transfer::Account;

/// Inlining stops short of this size of the whole reply. Most clients can't receive over 4 MiB.
const MAX_INLINED_REPLY: usize = 3 * MIB;
/// A field's tag and length, and the growth of those around it.
const FIELD_OVERHEAD: usize = 8;

#[tonic::async_trait]
impl ActionCache for Services {
    async fn get_action_result(&self, request: Request<GetActionResultRequest>) -> Reply<reapi::ActionResult> {
        let build = metadata::of(&request);
        let ensure_outputs = self.ensure_outputs || metadata::asks_to_ensure_outputs(&build);
        let (_, extensions, request) = request.into_parts();
        let caller = self.caller(&extensions);
        let key =
            self.action_key(&caller, &request.instance_name, request.digest_function, request.action_digest.as_ref())?;
        let lookup = Lookup::new(key, ensure_outputs);

        let result = self.look_up(ClientLookup { lookup: lookup.clone(), caller: &caller, build: Some(build) }).await;
        OutcomeSlot::fill(&extensions, lookup.key.instance(), &result);
        let mut result = result?.into_message();
        // Buck2 refuses a result without it.
        result.execution_metadata.get_or_insert_default();
        self.inline(&mut result, &request, &lookup, &Account::of(&extensions)).await?;
        Ok(Response::new(result))
    }

    async fn update_action_result(&self, request: Request<UpdateActionResultRequest>) -> Reply<reapi::ActionResult> {
        let build = metadata::of(&request);
        let (_, extensions, request) = request.into_parts();
        let caller = self.caller(&extensions);
        caller.permit_write()?;
        let key =
            self.action_key(&caller, &request.instance_name, request.digest_function, request.action_digest.as_ref())?;
        let message = request.action_result.ok_or_else(|| Error::Invalid("action_result is missing".into()))?;
        let services = self.of_request(&extensions);
        let result = services.store_result(&caller, key, message, build, &Account::of(&extensions)).await?;
        Ok(Response::new(result.into_message()))
    }
}

/// A place for a blob's bytes, beside its digest.
enum Place<'a> {
    Stdout,
    Stderr,
    File(&'a str),
}

fn places(
    result: &mut reapi::ActionResult,
) -> impl Iterator<Item = (Place<'_>, &mut Option<reapi::Digest>, &mut Vec<u8>)> {
    let stdout = (Place::Stdout, &mut result.stdout_digest, &mut result.stdout_raw);
    let stderr = (Place::Stderr, &mut result.stderr_digest, &mut result.stderr_raw);
    let files =
        result.output_files.iter_mut().map(|file| (Place::File(&file.path), &mut file.digest, &mut file.contents));
    [stdout, stderr].into_iter().chain(files)
}

/// Moves inlined bytes out of a result, and gives them a digest if they have none.
fn take_inlined(function: HashFn, result: &mut reapi::ActionResult) -> Result<Vec<Result<Upload>>> {
    let filled = places(result).filter(|(_, _, bytes)| !bytes.is_empty());
    filled
        .map(|(_, digest, bytes)| {
            let digest = Digest::from_wire(function, digest.get_or_insert_with(|| function.digest(bytes).to_wire()))?;
            Ok(Ok(Upload { digest, data: std::mem::take(bytes).into(), encoding: Encoding::Plain }))
        })
        .collect()
}

impl Services {
    fn action_key(
        &self,
        caller: &Caller,
        instance: &str,
        function: i32,
        action: Option<&reapi::Digest>,
    ) -> Result<ActionKey> {
        let action = Digest::required(HashFn::from_wire(function)?, action, "action_digest")?;
        Ok(ActionKey::at(self.instance_for(caller, Instance::new(instance)?), action))
    }

    pub async fn store_result(
        &self,
        caller: &Caller,
        key: ActionKey,
        mut message: reapi::ActionResult,
        build: reapi::RequestMetadata,
        account: &Account,
    ) -> Result<ActionResult> {
        caller.permit_write_to(key.instance())?;
        limits::RESULT_SIZE.check(message.encoded_len())?;
        let function = key.action().function();
        let inlined = take_inlined(function, &mut message)?;
        let writer = BuildKey::new(caller.name(), key.instance(), metadata::invocation(&build));
        let result = ActionResult::new(function, message)?.written_by(writer);
        self.store_uploads(inlined, account).await?.into_iter().collect::<Result<()>>()?;
        let write = ClientWrite { key, result: result.clone(), caller, build, command: None };
        self.cache.results.update(write).await.map(|()| result)
    }

    async fn inline(
        &self,
        result: &mut reapi::ActionResult,
        request: &GetActionResultRequest,
        lookup: &Lookup,
        account: &Account,
    ) -> Result<()> {
        let paths: HashSet<&str> = request.inline_output_files.iter().map(String::as_str).collect();
        let mut room = MAX_INLINED_REPLY.saturating_sub(result.encoded_len());
        let (mut digests, mut targets) = (Vec::new(), Vec::new());
        for (place, digest, bytes) in places(result) {
            let wanted = match place {
                Place::Stdout => request.inline_stdout,
                Place::Stderr => request.inline_stderr,
                Place::File(path) => paths.contains(path),
            };
            let Some(digest) = digest.as_ref().filter(|digest| wanted && digest.size_bytes > 0) else { continue };
            let digest = Digest::from_wire(lookup.key.action().function(), digest)?;
            if !digest.is_large()
                && let Some(rest) = room.checked_sub(digest.size() as usize + FIELD_OVERHEAD)
            {
                room = rest;
                digests.push(digest);
                targets.push(bytes);
            }
        }
        if digests.is_empty() {
            return Ok(());
        }
        account.charge(COPIES * total_size(digests.iter().copied()) as usize).await;
        for (target, blob) in targets.into_iter().zip(self.cache.reads.get_blobs(&digests).await?) {
            match blob {
                Ok(blob) => *target = blob.plain().to_vec(),
                Err(Error::NotFound(_)) if !lookup.ensure_outputs => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
