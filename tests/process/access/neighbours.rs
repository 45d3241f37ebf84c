//! A caller that is slow on purpose holds up nobody else.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use futures::channel::oneshot;
use futures::{StreamExt, stream};
use idlecache_proto::reapi::FindMissingBlobsRequest;
use idlecache_proto::routes::FIND_MISSING_BLOBS;
use idlecache_tests::*;
use tokio::task::JoinHandle;
use tower::ServiceExt;

use super::{Holder, Team, for_every_team};

for_every_team!(trickling_requests_hold_up_no_other_caller_and_are_ended);

/// Claims a message of 23 MiB, sends this much of it, and then a byte every second. Ends with the gRPC status.
async fn trickle(client: &Client, token: &str, sent: usize) -> JoinHandle<tonic::Status> {
    let (is_sent, all_sent) = oneshot::channel::<()>();
    let start = [&[0][..], &(23 * MIB as u32).to_be_bytes()].concat();
    let bulk = stream::iter([start].into_iter().chain((0..sent / KIB / 64).map(|_| vec![0; 64 * KIB])));
    let drops = stream::unfold(Some(is_sent), |is_sent| async {
        drop(is_sent);
        tokio::time::sleep(Duration::from_secs(1)).await;
        Some((vec![0], None))
    });
    let body = axum::body::Body::from_stream(bulk.chain(drops).map(|data| Ok::<_, Infallible>(Bytes::from(data))));
    let request = (http::Request::post(FIND_MISSING_BLOBS.path()).header("content-type", "application/grpc"))
        .header("authorization", format!("Bearer {token}"))
        .body(tonic::body::Body::new(body));
    let call = Client::connect(&client.address).await.channel.oneshot(request.unwrap());
    let call = tokio::spawn(async { tonic::Status::from_header_map(call.await.unwrap().headers()).unwrap() });
    _ = all_sent.await;
    call
}

async fn trickling_requests_hold_up_no_other_caller_and_are_ended(team: Team) {
    let server = team.start().await;
    let (slow, honest) = (team.tokens("create slow").await, team.tokens("create honest").await);
    // Those that only claim hold nothing. The last two take all of their caller's share, and its overdraft.
    let mut calls = Vec::new();
    for sent in [0, 0, 20 * MIB, 22 * MIB] {
        calls.push(trickle(&server.client, &slow, sent).await);
    }
    let request = FindMissingBlobsRequest { blob_digests: vec![Blob::empty().digest; 15_000], ..Default::default() };
    server.client.cas().find_missing_blobs(Holder(&server.client, &honest).signed(request)).await.unwrap();
    assert!(!calls[3].is_finished(), "the other caller waited until the trickle was ended");
    assert_mentions(futures::future::select_all(calls.split_off(2)).await.0.unwrap().message(), &["idle"]);
}
