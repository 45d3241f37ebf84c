//! Action results. One is a hit only if everything that it names is there, and the hit promises all of it.

use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt};
use prost::Message;

use super::Engine;
use super::check::CheckReuse;
use super::entry::{Entry, Value, result_key};
use super::expiry::{ExpiryPolicy, Renewal};
use crate::cache::{Generation, Lookup, ResultAhead};
use crate::content::{ActionKey, ActionResult, Digest, distinct, total_size};
use crate::error::{Error, Result};
use crate::limits::{KIB, MIB};
use crate::task::concurrently;
use crate::transfer::{files_below_root, files_in_tree};

const CONCURRENT_RESULTS: usize = 100;
const CONCURRENT_DIRECTORIES: usize = 4;
/// A result or a tree above this size waits its turn.
const LIGHT: u64 = 64 * KIB as u64;

/// A guess is left out if its result names more blobs, more bytes or a larger tree than this. Checking it would take
/// many requests, which may all be wasted.
const GUESS_BLOBS: usize = 64;
const GUESS_BYTES: u64 = 32 * MIB as u64;
const GUESS_TREE: u64 = 8 * KIB as u64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// A client waits for it.
    Demand,
    ReadAhead,
}

fn is_cheap_to_check(result: &ActionResult) -> bool {
    result.roots().is_empty()
        && result.blobs().count() <= GUESS_BLOBS
        && total_size(result.blobs()) <= GUESS_BYTES
        && total_size(result.trees().iter().copied()) <= GUESS_TREE
}

impl Engine {
    /// Each outcome as soon as it is known, with the index of its lookup. Only a guess can be left out.
    pub async fn look_up_each<'a>(
        &'a self,
        lookups: &'a [Lookup],
        purpose: Purpose,
    ) -> Result<BoxStream<'a, (usize, ResultAhead)>> {
        let policy = self.expiry_policy().await?;
        let load_entries = || self.load(lookups.iter().map(|lookup| result_key(&lookup.key)).collect());
        let instances = lookups.iter().map(|lookup| lookup.key.instance()).collect();
        let (entries, stamps) = match purpose {
            Purpose::Demand => {
                let (entries, generations) = futures::try_join!(load_entries(), self.generations(instances))?;
                (entries, generations.into_iter().map(|generation| (generation, None)).collect())
            }
            // The gateway's lease starts with its call, so a cached generation would be too old. The entries come
            // second, or one that has just been invalidated could be held under the revision that followed.
            Purpose::ReadAhead => {
                let stamps = self.read_revisions(instances).await?;
                (load_entries().await?, stamps)
            }
        };
        let look_up = move |(index, (entry, (generation, revision))): (
            usize,
            (Option<Entry>, (Generation, Generation)),
        )| async move {
            let lookup = &lookups[index];
            let subject = || format!("the result of the action {}", lookup.key.action());
            let outcome = match entry.filter(|entry| policy.is_renewable(entry.life) && self.may_have(&lookup.key)) {
                Some(entry) if entry.is_invalidated(generation) => Err(Error::invalidated(subject())),
                Some(entry) => self.check_result(lookup, &entry, purpose, policy).await.transpose()?,
                None => Err(Error::absent(subject())),
            };
            let generation = generation.into_iter().chain(revision).reduce(|one, other| one ^ other);
            match outcome {
                _ if lookup.key.is_of_build_record() => {}
                Ok(_) => self.meter().hits.add(1),
                // A guess that misses is looked up again if a client wants it.
                Err(Error::NotFound(_) | Error::Incomplete(_)) if purpose == Purpose::Demand => {
                    self.meter().misses.add(1)
                }
                Err(_) => {}
            }
            Some((index, ResultAhead { outcome, generation }))
        };
        Ok(futures::stream::iter(entries.into_iter().zip(stamps).enumerate())
            .map(look_up)
            .buffer_unordered(CONCURRENT_RESULTS)
            .filter_map(std::future::ready)
            .boxed())
    }

    /// `None` for a guess that is not worth checking.
    async fn check_result(
        &self,
        lookup: &Lookup,
        entry: &Entry,
        purpose: Purpose,
        policy: ExpiryPolicy,
    ) -> Result<Option<ActionResult>> {
        if purpose == Purpose::ReadAhead && entry.value.document_length > LIGHT && !lookup.key.is_of_build_record() {
            return Ok(None);
        }
        let function = lookup.key.action().function();
        let heavy = &self.shared.heavy_lookups;
        let mut turn = if entry.value.document_length > LIGHT { Some(heavy.acquire().await) } else { None };
        let result = self.read_document(entry, function, policy, move |it| ActionResult::decode(function, it)).await?;
        if purpose == Purpose::ReadAhead && !is_cheap_to_check(&result) {
            return Ok(None);
        }
        if turn.is_none() && (!result.roots().is_empty() || result.trees().iter().any(|tree| tree.size() > LIGHT)) {
            turn = Some(heavy.acquire().await);
        }
        let renewal = policy.renewal(entry.life, entry.stamp);
        let renew = || Box::pin(self.renew_document(entry, function, &[], policy));
        if lookup.ensure_outputs {
            self.check_outputs(&result, policy).await?;
            match renewal {
                Renewal::Needed => _ = renew().await?,
                Renewal::Due => self.shared.renewals.if_time_allows(renew()).await,
                Renewal::NotDue => {}
            }
        } else if renewal != Renewal::NotDue {
            // A result that outlived its outputs would break builds for ever.
            self.shared.renewals.if_time_allows(self.check_outputs(&result, policy).and_then(|()| renew())).await;
        }
        drop(turn);
        Ok(Some(result))
    }

    /// Goes on past the first loss, so that the rebuild finds every lost blob missing and uploads it.
    async fn check_outputs(&self, result: &ActionResult, policy: ExpiryPolicy) -> Result<()> {
        let trees = distinct(result.trees().iter().copied()).into_iter().map(|tree| (tree, true));
        let roots = distinct(result.roots().iter().copied()).into_iter().map(|root| (root, false));
        let directories: Vec<(Digest, bool)> = trees.chain(roots).collect();
        let directory = |(digest, is_tree)| async move {
            let cache = self.unmetered().as_cache();
            let blobs =
                if is_tree { files_in_tree(&cache, digest).await } else { files_below_root(&cache, digest).await };
            match blobs {
                Ok(blobs) => self.first_loss(blobs, CheckReuse::All, policy).await,
                Err(lost @ Error::NotFound(_)) => Ok(Some(lost)),
                Err(error) => Err(error),
            }
        };
        let named = self.first_loss(result.blobs().collect(), CheckReuse::Maps, policy);
        let (named, inside) = futures::try_join!(named, concurrently(CONCURRENT_DIRECTORIES, directories, directory))?;
        match inside.into_iter().chain([named]).flatten().next() {
            Some(lost) => Err(Error::Incomplete(format!("the action's result is incomplete: {lost}"))),
            None => Ok(()),
        }
    }

    async fn first_loss(&self, blobs: Vec<Digest>, reuse: CheckReuse, policy: ExpiryPolicy) -> Result<Option<Error>> {
        let blobs = distinct(blobs.into_iter().filter(|digest| !digest.is_empty_blob()));
        Ok(self.check(&blobs, reuse, policy).await?.into_iter().min().map(Error::absent))
    }

    pub(super) async fn store_results(&self, mut results: Vec<(ActionKey, ActionResult)>, writer: &str) -> Result<()> {
        results.retain(|(key, _)| self.may_have(key));
        let generations = self.generations(results.iter().map(|(key, _)| key.instance()).collect()).await?;
        let record = |((key, result), generation): ((ActionKey, ActionResult), Generation)| async move {
            let (value, life) = self.write_document(key.action(), result.message().encode_to_vec().into(), &[]).await?;
            Ok(Value { generation, writer: writer.into(), ..value }.into_record(result_key(&key), life))
        };
        self.stores
            .records
            .put(concurrently(CONCURRENT_RESULTS, results.into_iter().zip(generations), record).await?)
            .await
    }
}
