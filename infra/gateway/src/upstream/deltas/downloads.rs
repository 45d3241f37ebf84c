//! Deltas on the way down. The gateway gets a blob's sketch, names a base that it has, and verifies what it rebuilds.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use idlecache_proto::extension::fetch_response::item::Outcome;
use idlecache_proto::extension::{FetchRequest, FetchResponse, GetDeltasResponse, deltas_request, fetch_response};
use idlecache_proto::routes;
use idlecache_shared::content::{Blob, Digest, HashFn, Sketch, delta};
use idlecache_shared::error::Result;
use idlecache_shared::meter::DOWN;
use idlecache_shared::wire;

use super::{Deltas, item, request};
use crate::upstream::{Class, Client, Upstream};

pub type Sketched = fetch_response::Item;

/// Also gets each blob's URL, for when it has no base.
pub async fn sketch(
    client: Arc<Client>,
    function: HashFn,
    digests: Vec<Digest>,
    percent: u32,
) -> Result<Vec<Sketched>> {
    let request = FetchRequest {
        digest_function: function.to_wire(),
        digests: wire::from_digests(&digests),
        link_above: 0,
        links_only: true,
        sketch_up_to_percent: percent,
    };
    Ok(client.call::<FetchResponse>(Class::Read, routes::FETCH, request).await?.items)
}

pub async fn get(client: Arc<Client>, function: HashFn, items: Vec<deltas_request::Item>) -> Result<Vec<Bytes>> {
    Ok(client.call::<GetDeltasResponse>(Class::Read, routes::GET_DELTAS, request(function, items)).await?.deltas)
}

impl Upstream {
    /// `None` unless deltas are in use, and there is something that could be a base.
    pub(in crate::upstream) async fn deltas_down(&self) -> Option<&Deltas> {
        let deltas = self.deltas()?;
        deltas.bases.with_index(|index, _| !index.is_empty()).await.then_some(deltas)
    }

    /// Those of the blobs that could be rebuilt from deltas. They know their stored form.
    pub(in crate::upstream) async fn download_deltas(&self, digests: &[Digest]) -> Result<Vec<Blob>> {
        let is_large_enough = |digest: &Digest| self.deltas().is_some_and(|it| it.bases.is_large_enough(*digest));
        let digests: Vec<Digest> = digests.iter().copied().filter(is_large_enough).collect();
        let deltas = if digests.is_empty() { None } else { self.deltas_down().await };
        let Some(deltas) = deltas.filter(|it| it.bases.is_worth_looking()) else { return Ok(Vec::new()) };
        match self.rebuild(deltas, digests).await {
            Err(fault) if fault.is_fault() => Err(fault),
            // The functions may have been rolled back to a release without deltas.
            outcome => Ok(outcome.unwrap_or_default()),
        }
    }

    async fn rebuild(&self, Deltas { bases, sketches, gets, .. }: &Deltas, digests: Vec<Digest>) -> Result<Vec<Blob>> {
        let replies = sketches.run(digests.iter().map(|it| (it.function(), *it, it.size() as usize)).collect()).await?;
        let mut sketched = Vec::new();
        for (digest, Sketched { outcome, sketch }) in digests.into_iter().zip(replies) {
            if let Some(Outcome::Url(url)) = outcome {
                self.downloads.links.keep(digest, url);
            }
            sketched.push((digest, Sketch::decode(&sketch)));
        }
        let chosen = bases.choose(sketched).await;
        if chosen.is_empty() {
            bases.fruitless.fetch_add(1, Ordering::Relaxed);
            return Ok(Vec::new());
        }
        bases.fruitless.store(0, Ordering::Relaxed);
        let deltas = gets.run(chosen.iter().map(|(digest, base)| item(*digest, base, Bytes::new())).collect()).await?;
        let (lost, items): (Vec<_>, Vec<_>) = (chosen.into_iter().zip(deltas))
            .map(|((digest, base), delta)| (base, (digest, delta)))
            .partition(|(_, (_, delta))| delta.is_empty());
        bases.forget(lost.into_iter().flat_map(|(base, _)| base).collect()).await;
        let apply = |(digest, delta): (Digest, Bytes), base: &[Bytes]| {
            delta::apply(digest, &delta, base)?.packed().inspect(|blob| DOWN.carry_as(blob, delta.len()))
        };
        Ok(bases.with_bytes(items, apply).await?.into_iter().flatten().collect())
    }
}
