//! Holds the bucket's lifecycle rules and the table's TTL against the retention. This alone needs AWS credentials.

use idlecache_gateway::upstream::StoreNames;
use idlecache_shared::clock::{DAY, Seconds};
use idlecache_shared::error::Result;
use idlecache_shared::limits::MIN_RETENTION;
use idlecache_shared::store::aws::{Aws, Expiry, lifecycle_days};
use idlecache_shared::store::{OBJECT_PREFIX, Records};

use super::{Finding, Report};

const APPLY: &str = "run `terraform apply` again";

/// `bucket` and `table` are the flags, and `used` is what the functions say.
pub async fn check(bucket: Option<String>, table: Option<String>, used: Option<StoreNames>, report: &mut Report) {
    // Credentials that happen to be around may be another account's, which is no fault of the deployment.
    let was_asked_for = table.is_some();
    let unchecked = |cause: String| match was_asked_for {
        true => Finding::Failure(
            cause,
            "check the names, and use AWS credentials that can read both stores' settings".into(),
        ),
        false => Finding::Skipped(cause),
    };
    let (region, used_bucket, used_table) =
        used.map_or((None, None, None), |it| (Some(it.region), Some(it.bucket), Some(it.table)));
    let Some((bucket, table)) = bucket.or(used_bucket).zip(table.or(used_table)) else {
        return report.add("expiry", unchecked("the bucket and the table aren't known".into()));
    };
    let aws = match Aws::in_region(region).await {
        Ok(aws) if aws.has_credentials().await => aws,
        Ok(_) => return report.add("expiry", unchecked("there are no AWS credentials".into())),
        Err(error) => return report.add("expiry", unchecked(error.to_string())),
    };
    let (bucket, table) = (aws.bucket(&bucket), aws.table(&table));
    let mut add =
        |name, finding: Result<Finding>| report.add(name, finding.unwrap_or_else(|it| unchecked(it.to_string())));
    let retention = match table.retention().await {
        Ok(retention) => retention,
        Err(error) => return add("expiry", Err(error)),
    };
    add("retention", Ok(judge_retention(retention)));
    let retention = retention.unwrap_or(0).max(MIN_RETENTION);
    add("lifecycle rule", bucket.expiry().await.map(|expiry| judge_lifecycle(&expiry, retention)));
    add("TTL", table.has_ttl().await.map(judge_ttl));
}

fn judge_retention(retention: Option<Seconds>) -> Finding {
    match retention.filter(|retention| *retention >= MIN_RETENTION) {
        Some(retention) => Finding::Fine(format!("{} days", retention / DAY)),
        None => Finding::Failure("the table has no valid retention item, so entries last 3 days".into(), APPLY.into()),
    }
}

fn judge_lifecycle(expiry: &Expiry, retention: Seconds) -> Finding {
    let needed = lifecycle_days(retention);
    let fix = format!("{APPLY}, or have one lifecycle rule expire {OBJECT_PREFIX} after {needed} days");
    match (expiry.earliest, expiry.latest) {
        (Some(days), _) if days < needed => {
            Finding::Failure(format!("a rule deletes objects after {days} days, while hits may still name them"), fix)
        }
        (_, None) => {
            Finding::Failure(format!("no lifecycle rule expires {OBJECT_PREFIX}, so the bucket only grows"), fix)
        }
        (_, Some(days)) if days > needed => Finding::Warning(
            format!("objects are kept for {days} days, longer than needed"),
            format!("25 hours or more after shortening the retention, {fix}"),
        ),
        (_, Some(days)) => Finding::Fine(format!("objects expire after {days} days")),
    }
}

fn judge_ttl(enabled: bool) -> Finding {
    let fix = format!("{APPLY}, or enable TTL on the attribute `expires`");
    if enabled {
        Finding::Fine("on".into())
    } else {
        Finding::Failure("it is off, so the table only grows".into(), fix)
    }
}
