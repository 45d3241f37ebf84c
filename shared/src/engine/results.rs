//! Action results. One is a hit only if everything that it names is there, and the hit promises all of it.

use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt};
use prost::Message;

use super::Engine;
use super::check::CheckReuse;
use super::entry::{Entry, Value, result_key};
use super::expiry::{ExpiryPolicy, Renewal};
use super::generations::Generation;
use super::presence::if_time_allows;
use crate::cache::Lookup;
use crate::content::{ActionKey, ActionResult, Digest, distinct};
use crate::error::{Error, Result};
use crate::limits::KIB;
use crate::task::concurrently;
use crate::transfer::{files_below_root, files_in_tree};

const CONCURRENT_RESULTS: usize = 100;
const CONCURRENT_DIRECTORIES: usize = 4;
/// A result or a tree above this size waits its turn.
const LIGHT: u64 = 64 * KIB as u64;

impl Engine {
    /// Each outcome as soon as it is known, with the index of its lookup.
    pub async fn look_up_each<'a>(
        &'a self,
        lookups: &'a [Lookup],
    ) -> Result<BoxStream<'a, (usize, Result<ActionResult>)>> {
        let policy = self.expiry_policy().await?;
        let entries = self.load(lookups.iter().map(|lookup| result_key(&lookup.key)).collect());
        let generations = self.generations(lookups.iter().map(|lookup| lookup.key.instance()).collect());
        let (mut entries, generations) = futures::try_join!(entries, generations)?;
        entries
            .iter_mut()
            .zip(generations)
            .for_each(|(entry, generation)| _ = entry.take_if(|entry| !entry.is_of(generation)));
        let look_up = move |(index, entry): (usize, Option<Entry>)| async move {
            let lookup = &lookups[index];
            let outcome = match entry.filter(|entry| policy.is_renewable(entry.life)) {
                Some(entry) => self.look_up(lookup, &entry, policy).await,
                None => Err(Error::absent(format_args!("the result of the action {}", lookup.key.action()))),
            };
            match outcome {
                Ok(_) => self.meter().hits.add(1),
                Err(Error::NotFound(_) | Error::Incomplete(_)) => self.meter().misses.add(1),
                Err(_) => {}
            }
            (index, outcome)
        };
        Ok(futures::stream::iter(entries.into_iter().enumerate())
            .map(look_up)
            .buffer_unordered(CONCURRENT_RESULTS)
            .boxed())
    }

    async fn look_up(&self, lookup: &Lookup, entry: &Entry, policy: ExpiryPolicy) -> Result<ActionResult> {
        let function = lookup.key.action().function();
        let heavy = &self.shared.heavy_lookups;
        let mut turn = if entry.value.document_length > LIGHT { Some(heavy.acquire().await) } else { None };
        let result = self.read_document(entry, function, policy, move |it| ActionResult::decode(function, it)).await?;
        if turn.is_none() && (!result.roots().is_empty() || result.trees().iter().any(|tree| tree.size() > LIGHT)) {
            turn = Some(heavy.acquire().await);
        }
        let renewal = policy.renewal(entry.life, entry.stamp);
        let renew = || Box::pin(self.renew_document(entry, function, &[], policy));
        if lookup.ensure_outputs {
            self.check_outputs(&result, policy).await?;
            match renewal {
                Renewal::Needed => _ = renew().await?,
                Renewal::Due => if_time_allows(renew()).await,
                Renewal::NotDue => {}
            }
        } else if renewal != Renewal::NotDue {
            // A result that outlived its outputs would break builds for ever.
            if_time_allows(self.check_outputs(&result, policy).and_then(|()| renew())).await;
        }
        drop(turn);
        Ok(result)
    }

    /// Goes on past the first loss, so that the rebuild finds every lost blob missing and uploads it.
    async fn check_outputs(&self, result: &ActionResult, policy: ExpiryPolicy) -> Result<()> {
        let trees = distinct(result.trees().iter().copied()).into_iter().map(|tree| (tree, true));
        let roots = distinct(result.roots().iter().copied()).into_iter().map(|root| (root, false));
        let directories: Vec<(Digest, bool)> = trees.chain(roots).collect();
        let directory = |(digest, is_tree)| async move {
            let cache = self.as_cache();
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

    pub(super) async fn store_results(&self, results: Vec<(ActionKey, ActionResult)>, writer: &str) -> Result<()> {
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
