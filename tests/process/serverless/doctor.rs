//! `idlecache doctor` passes on a sound deployment, and names what is wrong with another.

use aws_sdk_dynamodb::types::TimeToLiveSpecification;
use aws_sdk_s3::types::{
    BucketLifecycleConfiguration, ExpirationStatus, LifecycleExpiration, LifecycleRule, LifecycleRuleFilter,
};
use idlecache_tests::Action;
use tokio::process::Command;

use super::rig::{Stack, secret, with_other_secret};
use crate::aws::S3_ENDPOINT;
use crate::server;

pub fn doctor(stack: &Stack) -> Command {
    let mut command = server::program("idlecache");
    command.args(["doctor"]).env("IDLECACHE_UPSTREAM", &stack.url).env("IDLECACHE_TOKEN", &stack.token);
    command
}

/// Expects exactly these checks to fail, each with a fix, and returns the report.
pub async fn assert_fails(command: &mut Command, checks: &[&str]) -> String {
    let output = command.output().await.unwrap();
    let report = String::from_utf8(output.stdout).unwrap();
    let lines: Vec<&str> = report.lines().collect();
    let failed: Vec<usize> = (0..lines.len()).filter(|index| lines[*index].starts_with("FAILED")).collect();
    assert_eq!(failed.iter().map(|index| lines[*index][8..30].trim()).collect::<Vec<_>>(), checks, "{report}");
    assert!(failed.iter().all(|index| lines[index + 1].trim().starts_with("fix: ")), "{report}");
    assert_eq!(output.status.code(), Some(i32::from(!checks.is_empty())), "{report}");
    report
}

#[tokio::test]
async fn sound_deployment_passes_every_check_that_the_caller_can_run() {
    let stack = Stack::start(&[]).await;
    let report = assert_fails(&mut doctor(&stack), &[]).await;
    println!("{report}");
    assert!(report.lines().all(|line| line.starts_with("ok")) && !report.contains(secret(&stack.token)), "{report}");
    for check in
        ["bytestream function", "latency", "chunked round trip", "renewal", "direct read", "lifecycle rule", "TTL"]
    {
        assert!(report.contains(check), "{report}");
    }

    let mut reader = doctor(&stack);
    reader.env("IDLECACHE_TOKEN", stack.read_only_token().await).env_remove("AWS_ACCESS_KEY_ID");
    let report = assert_fails(reader.env_remove("AWS_SECRET_ACCESS_KEY"), &[]).await;
    assert!(report.contains("may only read") && report.contains("no AWS credentials"), "{report}");
    assert_fails(reader.args(["--bucket", &stack.bucket, "--table", &stack.table]), &["expiry"]).await;
}

#[tokio::test]
async fn wrong_url_and_wrong_token_are_told_apart() {
    let stack = Stack::start(&[]).await;
    let report = assert_fails(doctor(&stack).args(["--upstream", &format!("{}/wrong", stack.url)]), &["URL"]).await;
    assert!(report.contains("404"), "{report}");
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    assert_fails(doctor(&stack).args(["--upstream", &format!("http://{closed}")]), &["URL"]).await;
    assert_fails(doctor(&stack).env("IDLECACHE_TOKEN", with_other_secret(&stack.token)), &["token"]).await;
    assert_fails(doctor(&stack).env("IDLECACHE_TOKEN", "two words"), &["token"]).await;
    assert_fails(doctor(&stack).args(["--upstream", "ftp://cache.example"]), &["URL"]).await;
    let web_server = idlecache_tests::Relay::answering(|| Action::status(501)).await;
    assert!(assert_fails(doctor(&stack).args(["--upstream", &web_server.url]), &["URL"]).await.contains("501"));
}

#[tokio::test]
async fn directory_and_bucket_are_checked_without_a_deployment() {
    let (dir, stack) = (tempfile::TempDir::new().unwrap(), Stack::start(&[]).await);
    let check = async |flags: &[&str], failures| {
        assert_fails(server::program("idlecache").arg("doctor").args(flags), failures).await
    };
    assert!(check(&["--dir", dir.path().to_str().unwrap()], &[]).await.contains("chunked round trip"));
    check(&["--dir", "/dev/null/cache"], &["directory"]).await;
    std::fs::write(dir.path().join("limits"), "4000000 259200").unwrap();
    assert!(check(&["--dir", dir.path().to_str().unwrap()], &["chunked round trip"]).await.contains("--max-size"));
    assert!(check(&["--bucket", &stack.bucket, "--table", &stack.table], &[]).await.contains("lifecycle rule"));
    check(&["--bucket", &stack.bucket, "--table", "absent"], &["bucket and table"]).await;
}

#[tokio::test]
async fn missing_or_early_lifecycle_rule_and_missing_ttl_are_named() {
    let stack = Stack::start(&[]).await;
    let aws = stack.items();
    aws.s3.delete_bucket_lifecycle().bucket(&stack.bucket).send().await.unwrap();
    assert!(assert_fails(&mut doctor(&stack), &["lifecycle rule"]).await.contains("no lifecycle rule"));

    let rule = |prefix: &str, days| {
        let rule = LifecycleRule::builder().id(format!("after {days}")).status(ExpirationStatus::Enabled);
        let rule = rule.filter(LifecycleRuleFilter::builder().prefix(prefix).build());
        rule.expiration(LifecycleExpiration::builder().days(days).build()).build().unwrap()
    };
    let rules =
        BucketLifecycleConfiguration::builder().rules(rule("cas/", 32)).rules(rule("logs/", 1)).rules(rule("c", 31));
    let put = aws.s3.put_bucket_lifecycle_configuration().bucket(&stack.bucket);
    put.lifecycle_configuration(rules.build().unwrap()).send().await.unwrap();
    let off = TimeToLiveSpecification::builder().attribute_name("expires").enabled(false).build().unwrap();
    aws.dynamodb.update_time_to_live().table_name(&stack.table).time_to_live_specification(off).send().await.unwrap();
    assert!(assert_fails(&mut doctor(&stack), &["lifecycle rule", "TTL"]).await.contains("after 31 days"));
}

#[tokio::test]
async fn refused_presigned_urls_are_named_although_reads_fall_back() {
    let (stack, relay) = Stack::with_relay_to(S3_ENDPOINT).await;
    relay.follow_if_presigned(|| Action::status(403));
    assert!(assert_fails(&mut doctor(&stack), &["direct read"]).await.contains("refuses"));
}
