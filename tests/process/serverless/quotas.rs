//! A new account's quotas slow a build down, and fail none of its calls.

use std::time::Instant;

use futures::StreamExt;
use idlecache_proto::routes::GET_CAPABILITIES;
use idlecache_tests::steps::{Invocation, Step};
use idlecache_tests::*;

use super::rig::{Stack, body};

#[tokio::test]
async fn calls_a_second_are_ten_times_the_concurrency() {
    let (stack, start) = (Stack::start(&["--new-account", "--concurrency=1"]).await, Instant::now());
    for _ in 0..200 {
        stack.web().post(GET_CAPABILITIES, body(())).await;
    }
    let served = stack.calls().iter().filter(|call| call.status == 200).count();
    assert!(served >= 10 && served as f64 <= 10.0 * (start.elapsed().as_secs_f64() + 1.0), "{served}");
}

/// Its outputs are all kept in the table, so that local stores can reach the table's throughput.
#[tokio::test]
async fn cold_build_succeeds_though_both_quotas_bind() {
    let stack = Stack::start(&["--new-account", "--function-env=IDLECACHE_INLINE_LIMIT=256KiB"]).await;
    let (gateway, blobs) = (stack.gateway().await, Vec::from_iter((0..150).map(|_| Blob::random(200 * KIB))));
    let steps = Vec::from_iter((0..500).map(|number| Step::new("//:target", &format!("{number}.o"))));
    let hits = async |id| {
        let invocation = Invocation { client: &gateway.client, id, tool: "bazel", uploads: true };
        let outcomes: Vec<bool> =
            futures::stream::iter(&steps).map(|it| invocation.take(it)).buffered(64).collect().await;
        outcomes.into_iter().filter(|is_hit| *is_hit).count()
    };
    let (start, uploads) =
        (Instant::now(), futures::future::join_all(blobs.iter().map(|blob| gateway.client.put(blob))));
    assert_eq!(tokio::join!(hits("cold"), uploads).0, 0);
    // 30,000 write units, less a second's worth and the batch that may overdraw.
    assert!(start.elapsed().as_secs() >= 5);
    println!(
        "{} calls were refused; {}",
        stack.calls().iter().filter(|call| call.status != 200).count(),
        stack.process.stderr()
    );
    assert_eq!(hits("warm").await, steps.len());
    assert_eq!(stack.gateway().await.client.missing(&digests(&blobs)).await.unwrap(), []);
}
