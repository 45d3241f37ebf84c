//! The list of builds: a counter for each day, and a record for each number that it has given out.

use async_trait::async_trait;
use bytes::Bytes;

use super::Engine;
use super::entry::{Body, Entry, Value, build_counter_key, build_key};
use crate::builds::{BUILDS_PER_PAGE, BuildId, BuildList, Listed, MAX_SUMMARY, Page};
use crate::clock::{DAY, Seconds};
use crate::content::Instance;
use crate::error::{Error, Result};

const DAYS_PER_PAGE: usize = 100;
/// Another process's clock may be in the next day already.
const CLOCK_MARGIN: Seconds = 600;

fn day_of(moment: Seconds) -> u32 {
    (moment / DAY).try_into().unwrap_or(u32::MAX)
}

fn listed(id: BuildId, entry: Entry) -> Option<Listed> {
    let Value { body: Some(Body::Document(summary)), writer, instance, .. } = entry.value else { return None };
    Some(Listed { id, instance: Instance::new(&instance).ok()?, writer, written: entry.life.written, summary })
}

#[async_trait]
impl BuildList for Engine {
    async fn put(&self, id: Option<BuildId>, instance: &Instance, summary: Bytes, writer: &str) -> Result<BuildId> {
        if summary.len() > MAX_SUMMARY {
            return Err(Error::Invalid(format!("a build's summary is past the limit of {MAX_SUMMARY} bytes")));
        }
        let life = self.expiry_policy().await?.fresh();
        let earlier = self.load(id.into_iter().map(build_key).collect()).await?.pop().flatten();
        let is_own = earlier.is_some_and(|it| it.value.writer == writer && it.value.instance == instance.as_str());
        let id = match id.filter(|_| is_own) {
            Some(id) => id,
            None => {
                let day = day_of(life.written);
                BuildId { day, number: self.stores.records.count(&build_counter_key(day), life).await? as u32 }
            }
        };
        let value = Value {
            writer: writer.into(),
            instance: instance.as_str().into(),
            ..Value::new(0, Body::Document(summary))
        };
        self.stores.records.put(vec![value.into_record(build_key(id), life)]).await.map(|()| id)
    }

    async fn list(&self, newest: BuildId, since: Seconds, most: usize) -> Result<Page> {
        let policy = self.expiry_policy().await?;
        let first_day = day_of(since.max(policy.now.saturating_sub(policy.retention)));
        let last_day = newest.day.min(day_of(policy.now + CLOCK_MARGIN));
        let days: Vec<u32> = (first_day..=last_day).rev().take(DAYS_PER_PAGE).collect();
        let counters = self.stores.records.get(&Vec::from_iter(days.iter().copied().map(build_counter_key))).await?;
        let mut all = days.iter().zip(counters).flat_map(|(&day, counter)| {
            let count = counter.map_or(0, |counter| counter.stamp as u32);
            let count = if day == newest.day { count.min(newest.number) } else { count };
            (1..=count).rev().map(move |number| BuildId { day, number })
        });
        let ids: Vec<BuildId> = all.by_ref().take(most.clamp(1, BUILDS_PER_PAGE)).collect();
        let earlier_day =
            days.last().filter(|day| **day > first_day).map(|day| BuildId { day: day - 1, ..BuildId::LAST });
        let next = all.next().or(earlier_day);
        let entries = self.load(ids.iter().copied().map(build_key).collect()).await?;
        let builds = ids.into_iter().zip(entries).filter_map(|(id, entry)| listed(id, entry?)).collect();
        Ok(Page { builds, next })
    }
}
