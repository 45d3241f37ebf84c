//! What is too large or too slow for one call of a function still works through a gateway.

use std::time::{Duration, Instant};

use idlecache_proto::routes::SPLICE_STEP;
use idlecache_tests::results::with_files;
use idlecache_tests::*;
use prost::Message;

use super::rig::Stack;
use crate::aws::S3_ENDPOINT;

#[tokio::test]
async fn result_of_nearly_16_mib_passes_in_parts() {
    let stack = Stack::start(&[]).await;
    let mut result = with_files(&vec![Blob::empty().digest; 1000]);
    result.output_files.iter_mut().for_each(|file| file.path.push_str(&hex::encode(random_bytes(8 * KIB))));
    assert!(result.encoded_len() > 15 * MIB);
    let action = stack.gateway().await.client.put_result(&result).await;
    assert!(stack.gateway().await.client.result(&action).await.unwrap() == result);
    stack.assert_calls_were_within_limits();
}

#[tokio::test]
async fn results_that_fill_several_replies_all_arrive() {
    let stack = Stack::start(&["--delay", "100ms"]).await;
    let (writer, reader) = (stack.gateway().await, stack.gateway().await);
    let result = |_| {
        let mut result = with_files(&[Blob::empty().digest]);
        result.output_files[0].path = hex::encode(random_bytes(400 * KIB));
        result
    };
    let results: Vec<_> = (0..24).map(result).collect();
    let actions = futures::future::join_all(results.iter().map(|result| writer.client.put_result(result))).await;
    let found = futures::future::try_join_all(actions.iter().map(|action| reader.client.result(action))).await;
    assert!(found.unwrap() == results);
    stack.assert_calls_were_within_limits();
}

#[tokio::test]
async fn chunk_map_over_2_mib_passes_in_parts() {
    let stack = Stack::start(&[]).await;
    let (writer, reader) = (stack.gateway().await, stack.gateway().await);
    let pieces = [41; 8].map(Blob::random);
    writer.client.put_all(&pieces).await;
    // A map has 40 bytes for each chunk.
    let chunks: Vec<_> = (0..2 * MIB / 40 + 100).map(|_| pieces[fastrand::usize(..8)].clone()).collect();
    let blob = Blob::new(chunks.iter().flat_map(|chunk| chunk.data.clone()).collect());
    writer.client.splice(&blob.digest, &digests(&chunks)).await.unwrap();
    assert!(reader.client.chunk_mapping(&blob.digest).await.unwrap() == digests(&blob.chunks()));
    reader.client.assert_holds(&blob).await;
    stack.assert_calls_were_within_limits();
}

#[tokio::test]
async fn splice_that_outlasts_a_call_is_verified_in_steps() {
    let (stack, s3) = Stack::with_relay_to(S3_ENDPOINT).await;
    let gateway = stack.gateway().await;
    // Small as objects, but too large for their records.
    let chunks: Vec<_> = (0..128).map(|_| Blob::new(random_bytes(8 * KIB).repeat(256))).collect();
    for batch in chunks.chunks(4) {
        gateway.client.put_all(batch).await;
    }
    let whole = Blob::new(chunks.iter().map(|chunk| &chunk.data[..]).collect::<Vec<_>>().concat()).digest;
    let chunks = chunks.into_iter().map(|chunk| chunk.digest).collect::<Vec<_>>();

    // At this pace, reading the chunks takes longer than the front door waits.
    let mut turn = Instant::now();
    s3.follow(move |request| {
        if request.method != "GET" {
            return Action::Pass;
        }
        turn = turn.max(Instant::now()) + Duration::from_millis(240);
        Action::PassAfter(turn.saturating_duration_since(Instant::now()))
    });
    let calls = stack.calls_during(async { gateway.client.splice(&whole, &chunks).await.unwrap() }).await;
    assert!(calls.iter().filter(|call| call.is(SPLICE_STEP)).count() > 1, "{calls:?}");
    assert!(stack.gateway().await.client.has(&whole).await);
    stack.assert_calls_were_within_limits();
}
