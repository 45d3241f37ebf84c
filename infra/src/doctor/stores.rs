//! Checks the storage of a server that has no upstream.

use idlecache_gateway::backend::StorageKind;
use idlecache_gateway::embedded::Tenant;

use super::{Finding, Report, round_trips};
use crate::storage::{Outage, Storage};

const DIRECTORY_FIX: &str = "give this user the right to write there and some free space, or pick another --dir; \
                             for a deployment, pass --upstream";
const AWS_FIX: &str =
    "check the names, AWS_REGION, and the credentials' rights, which docs/reference/configuration.md lists";

/// Returns whether it could be opened.
pub async fn check(storage: &Storage, report: &mut Report) -> bool {
    let (name, fix) = if storage.kind() == StorageKind::Directory {
        ("directory", DIRECTORY_FIX)
    } else {
        ("bucket and table", AWS_FIX)
    };
    let opened = storage.open(Tenant::Tool, Outage::Fail).await;
    report.add(name, Finding::of(opened.as_ref().map(|_| format!("{} can be opened", storage.place())), fix));
    let Ok(cache) = opened else { return false };
    round_trips::check(&|| cache.clone(), fix, report).await;
    true
}
