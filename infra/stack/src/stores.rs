//! The bucket, table and token of one run. They are only ever made at endpoints that the caller named.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use idlecache_shared::clock::{DAY, Seconds};
use idlecache_shared::store::aws::Aws;
use tokio::process::Command;

pub const S3_ENDPOINT: &str = "AWS_ENDPOINT_URL_S3";
pub const DYNAMODB_ENDPOINT: &str = "AWS_ENDPOINT_URL_DYNAMODB";
const RETENTION: Seconds = 30 * DAY;

/// A profile can tell the SDK to ignore endpoints, and looking for credentials can reach AWS too.
const ISOLATION: [(&str, &str); 4] = [
    ("AWS_CONFIG_FILE", "/dev/null"),
    ("AWS_SHARED_CREDENTIALS_FILE", "/dev/null"),
    ("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "false"),
    ("AWS_EC2_METADATA_DISABLED", "true"),
];

pub fn url_in(endpoint: &str) -> String {
    env::var(endpoint).or_else(|_| env::var("AWS_ENDPOINT_URL")).unwrap_or_default()
}

/// Returns only in a process whose AWS clients, and those of its children, have nowhere to go but the endpoints.
pub fn shut_out_aws() -> Result<()> {
    for endpoint in [S3_ENDPOINT, DYNAMODB_ENDPOINT] {
        let url = url_in(endpoint);
        ensure!(
            url.starts_with("http://") || url.starts_with("https://"),
            "{endpoint} must be the URL of a local server; with no endpoint set, infra/local-stack starts its own"
        );
    }
    for name in ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"] {
        ensure!(!env::var(name).unwrap_or_default().trim().is_empty(), "set {name} for the local S3 and DynamoDB");
    }
    let region = ["AWS_REGION", "AWS_DEFAULT_REGION"].into_iter().find_map(|name| env::var(name).ok());
    let wanted = ISOLATION.into_iter().chain([("AWS_REGION", region.as_deref().unwrap_or("us-east-1"))]);
    if wanted.clone().all(|(name, value)| env::var(name).is_ok_and(|current| current == value)) {
        return Ok(());
    }
    // The SDK reads these from the environment, and starting again is the safe way to change one's own.
    let mut again = std::process::Command::new(env::current_exe()?);
    Err(again.args(env::args_os().skip(1)).envs(wanted).env_remove("AWS_PROFILE").exec()).context("can't restart")
}

/// What a function needs in order to reach the stores.
pub fn aws_variables() -> Vec<(String, String)> {
    let endpoints = ["AWS_ENDPOINT_URL", S3_ENDPOINT, DYNAMODB_ENDPOINT];
    let identity = ["AWS_REGION", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
    let names = endpoints.into_iter().chain(identity).chain(ISOLATION.map(|(name, _)| name));
    names.filter_map(|name| Some((name.into(), env::var(name).ok()?))).collect()
}

/// Creates a bucket and a table of this name.
pub async fn create(name: &str) -> Result<()> {
    let aws = Aws::from_env().await?;
    let table = aws.table(name);
    table.create().await?;
    aws.bucket(name).create(RETENTION).await?;
    table.propose_retention(RETENTION).await?;
    table.propose_bucket(name).await?;
    Ok(())
}

pub async fn create_token(idlecache: &Path, table: &str) -> Result<String> {
    let mut command = Command::new(idlecache);
    command.args(["token", "create", "local-stack", "--table", table, "--write"]).stdin(Stdio::null());
    let output = command.output().await.with_context(|| format!("can't run {}", idlecache.display()))?;
    ensure!(output.status.success(), "can't create a token: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8(output.stdout)?.trim().into())
}
