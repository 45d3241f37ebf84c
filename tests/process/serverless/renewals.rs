//! Renewals on an S3 that is as slow as the real one, or that refuses copies.

use std::time::Duration;

use idlecache_proto::reapi::Digest;
use idlecache_tests::results::with_files;
use idlecache_tests::*;

use super::rig::Stack;
use crate::aws::S3_ENDPOINT;
use crate::faults::recovery::calendar::{Calendar, DAY};

fn is_copy(request: &http::request::Parts) -> bool {
    request.headers.contains_key("x-amz-copy-source")
}

/// Results that are due for renewal, though no promise needs it yet, and the number of their objects.
async fn aged_results(stack: &Stack) -> (Vec<Digest>, usize) {
    let (gateway, mut actions) = (stack.gateway().await, Vec::new());
    let outputs = [20 * KIB, 20 * KIB, 20 * KIB, 20 * KIB, 3 * MIB].map(Blob::random);
    for output in &outputs {
        gateway.client.put(output).await;
        actions
            .push(gateway.client.in_instance("").put_result(&with_files(std::slice::from_ref(&output.digest))).await);
    }
    Calendar::of(stack).await.advance(20 * DAY).await;
    (actions, stack.objects().object_count().await)
}

#[tokio::test]
async fn each_object_is_copied_once_however_slow_s3_is() {
    for delay in [150, 400] {
        let (stack, s3) = Stack::with_relay_to(S3_ENDPOINT).await;
        let ((actions, objects), gateway) = (aged_results(&stack).await, stack.gateway().await);
        s3.follow(move |_| Action::PassAfter(Duration::from_millis(delay)));
        for _ in 0..3 {
            for action in &actions {
                gateway.client.in_instance("").result(action).await.unwrap();
            }
        }
        assert_eq!(s3.take().into_iter().filter(is_copy).count(), objects, "at {delay} ms");
        s3.follow(|_| Action::Pass);
        // They are now older than the retention.
        Calendar::of(&stack).await.advance(20 * DAY).await;
        for action in &actions {
            stack.gateway().await.client.in_instance("").result(action).await.unwrap();
        }
    }
}

#[tokio::test]
async fn denied_copy_is_a_warning_and_fails_doctor_but_no_hit() {
    let (stack, s3) = Stack::with_relay_to(S3_ENDPOINT).await;
    let (actions, _) = aged_results(&stack).await;
    let denial = || (http::StatusCode::FORBIDDEN, "<Error><Code>AccessDenied</Code></Error>");
    s3.follow(move |it| {
        if is_copy(it) { Action::Answer(axum::response::IntoResponse::into_response(denial())) } else { Action::Pass }
    });
    stack.gateway().await.client.in_instance("").result(&actions[0]).await.unwrap();
    let log = stack.process.stderr();
    assert!(
        log.lines().any(|line| ["WARN", "a renewal failed", "AccessDenied"].iter().all(|it| line.contains(it))),
        "{log}"
    );
    let report = super::doctor::assert_fails(&mut super::doctor::doctor(&stack), &["renewal"]).await;
    assert_mentions(&report, &["AccessDenied"]);
}
