//! Inspects the bucket and the table, and creates them. Every step may be repeated.

use std::time::Duration;

use aws_sdk_dynamodb::client::Waiters;
use aws_sdk_dynamodb::types::{
    AttributeDefinition, BillingMode, KeySchemaElement, KeyType, KeysAndAttributes, ScalarAttributeType,
    TimeToLiveSpecification, TimeToLiveStatus,
};
use aws_sdk_s3::error::ProvideErrorMetadata;
use aws_sdk_s3::types::{
    BucketLifecycleConfiguration, CreateBucketConfiguration, ExpirationStatus, LifecycleExpiration, LifecycleRule,
    LifecycleRuleFilter,
};

use super::dynamodb::{EXPIRES, KEY, RETENTION_KEY, key_item};
use super::{Bucket, Table, fault, unbuilt};
use crate::clock::{DAY, Seconds};
use crate::error::{Error, Result};
use crate::store::OBJECT_PREFIX;

const LIFECYCLE_RULE: &str = "idlecache-expiry";
/// Objects outlast their records by this much, so that no renewal races a deletion.
const GRACE_DAYS: u64 = 2;

/// After how many days the lifecycle rule is to delete objects.
pub fn lifecycle_days(retention: Seconds) -> i32 {
    i32::try_from(retention.div_ceil(DAY) + GRACE_DAYS).unwrap_or(i32::MAX)
}

/// After how many days a bucket's rules delete the first of our objects, and the last.
pub struct Expiry {
    pub earliest: Option<i32>,
    pub latest: Option<i32>,
}

impl Bucket {
    pub async fn exists(&self) -> Result<bool> {
        let Err(error) = self.client.head_bucket().bucket(&self.name).send().await else { return Ok(true) };
        let advice = match error.raw_response().map(|response| response.status().as_u16()) {
            Some(404) => return Ok(false),
            Some(301) => "it is in another region than the configured one",
            Some(403) => "it belongs to another account, or the credentials are wrong or lack s3:ListBucket",
            _ => return Err(fault(format_args!("looking for the bucket {}", self.name), error)),
        };
        Err(Error::Unavailable(format!("can't use the bucket {}: {advice}", self.name)))
    }

    pub async fn create(&self, retention: Seconds) -> Result<()> {
        if !self.exists().await? {
            // S3 refuses a location constraint that names its first region.
            let region = self.client.config().region().map(AsRef::as_ref).filter(|region| *region != "us-east-1");
            let location = region.map(|it| CreateBucketConfiguration::builder().location_constraint(it.into()).build());
            let create = self.client.create_bucket().bucket(&self.name).set_create_bucket_configuration(location);
            if let Err(error) = create.send().await
                && error.code() != Some("BucketAlreadyOwnedByYou")
            {
                return Err(fault(format_args!("creating the bucket {}", self.name), error));
            }
        }
        self.add_lifecycle_rule(retention).await
    }

    pub async fn expiry(&self) -> Result<Expiry> {
        let (mut of_some, mut of_all) = (Vec::new(), Vec::new());
        for rule in self.lifecycle_rules().await?.iter().filter(|rule| rule.status == ExpirationStatus::Enabled) {
            let (filter, both) = (rule.filter(), rule.filter().and_then(LifecycleRuleFilter::and));
            #[expect(deprecated, reason = "older tools still write it")]
            let prefix = rule.prefix().or(filter.and_then(|it| it.prefix())).or(both.and_then(|it| it.prefix()));
            let prefix = prefix.unwrap_or_default();
            // Our objects have no tags.
            let by_tag = filter.is_some_and(|it| it.tag.is_some()) || both.is_some_and(|it| !it.tags().is_empty());
            let bounds = [
                filter.and_then(|it| it.object_size_greater_than.max(it.object_size_less_than)),
                both.and_then(|it| it.object_size_greater_than.max(it.object_size_less_than)),
            ];
            // From its date on, such a rule deletes objects of any age.
            let days = rule.expiration().and_then(|it| it.date.map(|_| 0).or(it.days.filter(|days| *days > 0)));
            let covers_all = OBJECT_PREFIX.starts_with(prefix);
            of_some.extend(days.filter(|_| !by_tag && (covers_all || prefix.starts_with(OBJECT_PREFIX))));
            of_all.extend(days.filter(|_| !by_tag && covers_all && bounds.iter().flatten().all(|size| *size == 0)));
        }
        Ok(Expiry { earliest: of_some.into_iter().min(), latest: of_all.into_iter().min() })
    }

    async fn lifecycle_rules(&self) -> Result<Vec<LifecycleRule>> {
        match self.client.get_bucket_lifecycle_configuration().bucket(&self.name).send().await {
            Ok(lifecycle) => Ok(lifecycle.rules.unwrap_or_default()),
            Err(error) if error.code() == Some("NoSuchLifecycleConfiguration") => Ok(Vec::new()),
            Err(error) => Err(fault(format_args!("reading the lifecycle rules of the bucket {}", self.name), error)),
        }
    }

    /// Leaves other rules alone, and never shortens ours: that could delete what was just promised.
    async fn add_lifecycle_rule(&self, retention: Seconds) -> Result<()> {
        let doing = format!("setting the lifecycle rule of the bucket {}", self.name);
        let (days, mut rules) = (lifecycle_days(retention), self.lifecycle_rules().await?);
        let ours = rules.extract_if(.., |rule| rule.id() == Some(LIFECYCLE_RULE)).last();
        if ours.and_then(|rule| rule.expiration?.days).is_some_and(|current| current >= days) {
            return Ok(());
        }
        let rule = (LifecycleRule::builder().id(LIFECYCLE_RULE).status(ExpirationStatus::Enabled))
            .filter(LifecycleRuleFilter::builder().prefix(OBJECT_PREFIX).build())
            .expiration(LifecycleExpiration::builder().days(days).build());
        rules.push(rule.build().map_err(unbuilt)?);
        let lifecycle = BucketLifecycleConfiguration::builder().set_rules(Some(rules)).build().map_err(unbuilt)?;
        let put =
            self.client.put_bucket_lifecycle_configuration().bucket(&self.name).lifecycle_configuration(lifecycle);
        put.send().await.map(drop).map_err(|error| fault(doing, error))
    }
}

impl Table {
    /// Needs no more rights than reading a record does.
    pub async fn exists(&self) -> Result<bool> {
        let probe = KeysAndAttributes::builder().keys(key_item(RETENTION_KEY)).build().map_err(unbuilt)?;
        match self.client.batch_get_item().request_items(&self.name, probe).send().await {
            Ok(_) => Ok(true),
            Err(error) if error.code() == Some("ResourceNotFoundException") => Ok(false),
            Err(error) => Err(fault(format_args!("looking for the table {}", self.name), error)),
        }
    }

    pub async fn create(&self) -> Result<()> {
        if !self.exists().await? {
            let doing = format!("creating the table {}", self.name);
            let attribute = AttributeDefinition::builder().attribute_name(KEY).attribute_type(ScalarAttributeType::S);
            let key = KeySchemaElement::builder().attribute_name(KEY).key_type(KeyType::Hash);
            let create = (self.client.create_table().table_name(&self.name).billing_mode(BillingMode::PayPerRequest))
                .attribute_definitions(attribute.build().map_err(unbuilt)?)
                .key_schema(key.build().map_err(unbuilt)?);
            if let Err(error) = create.send().await
                && error.code() != Some("ResourceInUseException")
            {
                return Err(fault(doing, error));
            }
            let ready = self.client.wait_until_table_exists().table_name(&self.name);
            ready.wait(Duration::from_secs(180)).await.map_err(|cause| Error::fault(doing, &cause))?;
        }
        self.enable_ttl().await
    }

    async fn enable_ttl(&self) -> Result<()> {
        if self.has_ttl().await? {
            return Ok(());
        }
        let ttl = TimeToLiveSpecification::builder().attribute_name(EXPIRES).enabled(true).build().map_err(unbuilt)?;
        match self.client.update_time_to_live().table_name(&self.name).time_to_live_specification(ttl).send().await {
            // Another server that starts at the same time may have been first.
            Err(error) if !self.has_ttl().await? => Err(fault(format_args!("enabling TTL on {}", self.name), error)),
            _ => Ok(()),
        }
    }

    pub async fn has_ttl(&self) -> Result<bool> {
        let reply = self.client.describe_time_to_live().table_name(&self.name).send().await;
        let reply = reply.map_err(|error| fault(format_args!("reading the TTL setting of {}", self.name), error))?;
        Ok(reply.time_to_live_description.is_some_and(|ttl| {
            ttl.attribute_name() == Some(EXPIRES)
                && matches!(ttl.time_to_live_status, Some(TimeToLiveStatus::Enabled | TimeToLiveStatus::Enabling))
        }))
    }
}
