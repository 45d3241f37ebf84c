//! What only S3 and DynamoDB have: stores to create, a network to lose, and items to edit.

use aws_sdk_dynamodb::types::TimeToLiveStatus;
use aws_sdk_s3::types::ExpirationStatus;
use futures::future::try_join_all;
use idlecache_tests::results::with_file;
use idlecache_tests::*;
use nix::sys::signal::Signal;
use tokio::process::Command;
use tonic::Code::{NotFound, Unavailable};

use crate::aws::{self, Aws, DYNAMODB_ENDPOINT, S3_ENDPOINT};
use crate::server::{self, Server, refusal};
use crate::storage::blob_key;

fn serve(bucket: &str, table: &str) -> Command {
    let mut command = server::serve();
    command.args(["--listen", "127.0.0.1:0", "--bucket", bucket, "--table", table]);
    command
}

fn create(aws: &Aws) -> Command {
    let mut command = serve(&aws.name, &aws.name);
    command.arg("--create-stores");
    command
}

/// A server that reaches one of its stores through a proxy.
async fn start_behind_proxy(aws: &Aws, endpoint: &str) -> (Server, Proxy) {
    let proxy = Proxy::to(&aws::address(endpoint)).await;
    (Server::start(create(aws).env(endpoint, format!("http://{}", proxy.address))).await, proxy)
}

async fn assert_expiry_rules(aws: &Aws, days: i32) {
    let lifecycle = aws.s3.get_bucket_lifecycle_configuration().bucket(&aws.name).send().await.unwrap();
    let rules =
        lifecycle.rules().iter().filter(|rule| rule.filter().and_then(|filter| filter.prefix()) == Some("cas/"));
    let rules: Vec<_> = rules.map(|rule| (rule.status().clone(), rule.expiration().and_then(|it| it.days()))).collect();
    assert_eq!(rules, [(ExpirationStatus::Enabled, Some(days))]);

    let ttl = aws.dynamodb.describe_time_to_live().table_name(&aws.name).send().await.unwrap();
    let ttl = ttl.time_to_live_description.unwrap();
    assert_eq!(ttl.time_to_live_status(), Some(&TimeToLiveStatus::Enabled));
    assert_eq!(ttl.attribute_name(), Some("expires"));
}

#[tokio::test]
async fn created_stores_keep_objects_two_days_longer_than_the_retention() {
    for (arguments, days) in [(&[][..], 32), (&["--retention", "7d"], 9)] {
        let aws = Aws::new();
        let _server = Server::start(create(&aws).args(arguments)).await;
        assert_expiry_rules(&aws, days).await;
    }
}

#[tokio::test]
async fn creating_stores_again_changes_nothing() {
    let aws = Aws::new();
    let blobs = [Blob::random(100), Blob::random(100 * KIB)];
    let first = Server::start(&mut create(&aws)).await;
    first.client.put_all(&blobs).await;
    first.stop(Signal::SIGTERM).await;
    let second = Server::start(&mut create(&aws)).await;
    for blob in &blobs {
        second.client.assert_holds(blob).await;
    }
    assert_expiry_rules(&aws, 32).await;
}

#[tokio::test]
async fn missing_store_is_named_and_then_created_on_request() {
    let (existing, missing, table_alone) = (Aws::new(), Aws::new(), Aws::new());
    Server::start(&mut create(&existing)).await.stop(Signal::SIGTERM).await;
    idlecache_shared::store::aws::Aws::from_env().await.unwrap().table(&table_alone.name).create().await.unwrap();
    for (bucket, table, kind) in
        [(&missing.name, &table_alone.name, "bucket"), (&existing.name, &missing.name, "table")]
    {
        let message = refusal(&mut serve(bucket, table)).await;
        for expected in [kind, &missing.name, "--create-stores"] {
            assert_mentions(&message, &[expected]);
        }
        let server = Server::start(serve(bucket, table).arg("--create-stores")).await;
        let blob = Blob::random(100 * KIB);
        server.client.put(&blob).await;
        server.client.assert_holds(&blob).await;
    }
    assert_expiry_rules(&missing, 32).await;
}

#[tokio::test]
async fn servers_set_up_by_flags_and_by_variables_share_one_cache() {
    let aws = Aws::new();
    let variables = [
        ("IDLECACHE_LISTEN", "127.0.0.1:0"),
        ("IDLECACHE_BUCKET", &aws.name),
        ("IDLECACHE_TABLE", &aws.name),
        ("IDLECACHE_CREATE_STORES", "true"),
        ("IDLECACHE_RETENTION", "10d"),
    ];
    let writer = Server::start(server::serve().envs(variables)).await;
    assert_expiry_rules(&aws, 12).await;
    let reader = Server::start(&mut serve(&aws.name, &aws.name)).await;
    for blob in [100, 100 * KIB, 3 * MIB].map(Blob::random) {
        reader.client.assert_lacks(&blob.digest).await;
        writer.client.put(&blob).await;
        let result = with_file(&blob);
        assert_eq!(reader.client.result(&writer.client.put_result(&result).await).await.unwrap(), result);
        reader.client.assert_holds(&blob).await;
    }
}

#[tokio::test]
async fn truncated_result_is_a_miss_until_stored_again() {
    let aws = Aws::new();
    let server = Server::start(&mut create(&aws)).await;
    let client = &server.client;
    let result = with_file(&Blob::empty());
    let action = client.put_result(&result).await;
    let (key, value) = aws.record(&format!("ac/v1/sha256/{}/", action.hash)).await;
    // A protobuf cut between two fields still parses, so try every length.
    for length in 0..value.len() {
        aws.set_value(&key, &value[..length]).await;
        assert_code(client.result(&action).await, NotFound);
        client.update_result(&action, &result).await.unwrap();
    }
    assert_eq!(client.result(&action).await.unwrap(), result);
}

#[tokio::test]
async fn corrupt_blob_in_a_record_is_never_served() {
    let aws = Aws::new();
    let server = Server::start(&mut create(&aws)).await;
    let blob = Blob::random(KIB);
    server.client.put(&blob).await;
    let (key, mut value) = aws.record(&blob_key(&blob.digest)).await;
    value[KIB / 2] ^= 1;
    aws.set_value(&key, &value).await;
    assert_code(server.client.read(&blob.digest, Encoding::Plain).await, NotFound);
    server.client.assert_lacks(&blob.digest).await;
    server.client.put(&blob).await;
    server.client.assert_holds(&blob).await;
}

#[tokio::test]
async fn unreachable_store_is_unavailable_and_loses_nothing() {
    for endpoint in [S3_ENDPOINT, DYNAMODB_ENDPOINT] {
        let (server, proxy) = start_behind_proxy(&Aws::new(), endpoint).await;
        let client = &server.client;
        let [whole, chunked, new] = [100 * KIB, 3 * MIB, 100 * KIB].map(Blob::random);
        client.put_all(&[whole.clone(), chunked.clone()]).await;
        let result = with_file(&whole);
        let action = client.put_result(&result).await;

        proxy.cut();
        tokio::join!(
            async { assert_code(client.read(&whole.digest, Encoding::Plain).await, Unavailable) },
            async { assert_code(client.read(&chunked.digest, Encoding::Zstd).await, Unavailable) },
            async { assert_code(client.batch_read_one(&whole.digest).await, Unavailable) },
            async { assert_code(client.split(&chunked.digest).await, Unavailable) },
            async { assert_code(client.result(&action).await, Unavailable) },
            async { assert_code(client.write(&new, Encoding::Plain).await, Unavailable) },
            async {
                if endpoint == DYNAMODB_ENDPOINT {
                    assert_code(client.missing(std::slice::from_ref(&new.digest)).await, Unavailable);
                }
            },
        );
        // Bazel can fail a build when this one fails.
        client.capabilities().await.unwrap();

        proxy.restore();
        eventually("the circuit breaker closes", async || client.result(&action).await.ok()).await;
        client.assert_holds(&whole).await;
        client.assert_holds(&chunked).await;
        client.assert_lacks(&new.digest).await;
        assert_eq!(client.result(&action).await.unwrap(), result);
    }
}

#[tokio::test]
async fn presence_is_answered_without_s3() {
    let (server, proxy) = start_behind_proxy(&Aws::new(), S3_ENDPOINT).await;
    let blobs = [100, 100 * KIB, 3 * MIB].map(Blob::random);
    server.client.put_all(&blobs).await;
    let before = proxy.sent();
    assert_eq!(server.client.missing(&digests(&blobs)).await.unwrap(), []);
    assert_eq!(proxy.sent(), before);
}

#[tokio::test]
async fn bytes_go_to_s3_once() {
    let (server, proxy) = start_behind_proxy(&Aws::new(), S3_ENDPOINT).await;
    for blob in [MIB, 8 * MIB].map(Blob::random) {
        let before = proxy.sent();
        try_join_all((0..8).map(|_| server.client.write(&blob, Encoding::Plain))).await.unwrap();
        server.client.put_all(std::slice::from_ref(&blob)).await;
        let sent = proxy.sent() - before;
        assert!(sent < blob.data.len() * 3 / 2, "{sent} bytes went to S3 for a blob of {}", blob.size());
    }
}

#[tokio::test]
async fn server_with_the_right_table_and_another_bucket_refuses_to_start() {
    let (aws, other, blob) = (Aws::new(), Aws::new(), Blob::random(100 * KIB));
    Server::start(&mut create(&aws)).await.client.put(&blob).await;
    Server::start(&mut create(&other)).await;
    assert_mentions(
        &refusal(&mut serve(&other.name, &aws.name)).await,
        &[&format!("belongs with the bucket {}", aws.name)],
    );

    // As the first release left it.
    let key = aws_sdk_dynamodb::types::AttributeValue::S("config/retention".into());
    let forget = aws.dynamodb.update_item().table_name(&aws.name).key("pk", key).update_expression("REMOVE #bucket");
    forget.expression_attribute_names("#bucket", "bucket").send().await.unwrap();
    assert_mentions(&refusal(&mut serve(&other.name, &aws.name)).await, &["has none of the objects"]);
    Server::start(&mut serve(&aws.name, &aws.name)).await.client.assert_holds(&blob).await;
    assert_mentions(&refusal(&mut serve(&other.name, &aws.name)).await, &["belongs with the bucket"]);
}
