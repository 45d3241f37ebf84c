//! The rates that a new account and a new table allow.

use std::sync::{Arc, Once};

use anyhow::Result;
use bytes::Bytes;
use http::request::Parts;
use http::{Response, StatusCode};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::relay::{self, Target};

/// Lambda's requests a second, for each call that may run at once.
pub const REQUESTS_PER_CONCURRENCY: f64 = 10.0;
const READ_UNITS: f64 = 12_000.0;
const WRITE_UNITS: f64 = 4_000.0;
const THROTTLED: &str = r#"{"__type":"com.amazonaws.dynamodb.v20120810#ThrottlingException"}"#;

/// A token bucket that holds one second's worth.
pub struct Rate {
    per_second: f64,
    left: Mutex<(f64, Instant)>,
}

impl Rate {
    pub fn new(per_second: f64) -> Self {
        Self { per_second, left: Mutex::new((per_second, Instant::now())) }
    }

    /// Takes one, if there is one.
    pub fn admit(&self) -> bool {
        let (left, counted) = &mut *self.left.lock();
        let since = std::mem::replace(counted, Instant::now());
        *left = (*left + (*counted - since).as_secs_f64() * self.per_second).min(self.per_second);
        let is_admitted = *left >= 1.0;
        *left -= f64::from(is_admitted);
        is_admitted
    }

    /// Takes more for a request that was admitted, and so may leave a debt.
    fn charge(&self, amount: f64) {
        self.left.lock().0 -= amount;
    }
}

/// About the bytes that DynamoDB counts for an item in its JSON.
fn size(item: &Value) -> usize {
    let value = |typed: &Value| match typed.as_object().and_then(|it| it.iter().next()) {
        Some((kind, Value::String(text))) => text.len() * if kind == "B" { 3 } else { 4 } / 4,
        _ => 1,
    };
    item.as_object().into_iter().flatten().map(|(name, typed)| name.len() + value(typed)).sum()
}

/// The values under each table's name in one field of a batch.
fn tables<'a>(message: &'a Value, field: &str) -> impl Iterator<Item = &'a Value> {
    message[field].as_object().into_iter().flat_map(|tables| tables.values())
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Any request but a batch counts as one.
fn units(request: &Value, reply: &Value) -> usize {
    let written =
        tables(request, "RequestItems").flat_map(list).map(|it| size(&it["PutRequest"]["Item"]).div_ceil(1024));
    let asked = tables(request, "RequestItems").map(|table| list(&table["Keys"]).len());
    let over_one = tables(reply, "Responses").flat_map(list).map(|item| size(item).saturating_sub(1) / 4096);
    written.chain(asked).chain(over_one).sum::<usize>().max(1)
}

/// A relay to DynamoDB that refuses whole requests while the table is over its throughput. Returns its URL and its
/// task.
pub async fn new_table(url: &str) -> Result<(String, AbortOnDropHandle<()>)> {
    let shared = Arc::new((Target::new(url)?, Rate::new(READ_UNITS), Rate::new(WRITE_UNITS), Once::new()));
    relay::start(move |head: Parts, body: Bytes| {
        let shared = shared.clone();
        async move {
            let (target, reads, writes, first_refusal) = &*shared;
            let is_read = head.headers.get("x-amz-target").is_some_and(|it| it.as_bytes().ends_with(b"GetItem"));
            let rate = if is_read { reads } else { writes };
            if !rate.admit() {
                first_refusal.call_once(|| eprintln!("local-stack: the table has reached its throughput"));
                return Ok(Response::builder().status(StatusCode::BAD_REQUEST).body(THROTTLED.into())?);
            }
            // What it names counts at once, or requests that arrive together would all get through.
            let request = serde_json::from_slice(&body).unwrap_or_default();
            let known = units(&request, &Value::Null);
            rate.charge((known - 1) as f64);
            let reply = target.pass(head, body).await?;
            rate.charge((units(&request, &serde_json::from_slice(reply.body()).unwrap_or_default()) - known) as f64);
            Ok(reply)
        }
    })
    .await
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_batch_counts_each_item_by_its_size() {
        let item = |bytes: usize| json!({"pk": {"S": "k"}, "value": {"B": "A".repeat(bytes * 4 / 3)}});
        let put = |bytes| json!({"PutRequest": {"Item": item(bytes)}});
        assert_eq!(units(&json!({"RequestItems": {"t": [put(9), put(3000)]}}), &json!({})), 4);
        let read = json!({"RequestItems": {"t": {"Keys": [item(0), item(0), item(0)]}}});
        assert_eq!(units(&read, &json!({"Responses": {"t": [item(9), item(9000)]}})), 5);
    }
}
