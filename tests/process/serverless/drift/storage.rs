//! The module's table and bucket are those that the code would make, and expire what the code writes.

use aws_sdk_dynamodb::types::AttributeValue;
use idlecache_tests::{Blob, KIB};
use serde_json::{Value, json};

use super::deployment::Deployment;
use super::module::{FULL_RETENTION_DAYS, Module, text};
use crate::aws::Aws;
use crate::server::Server;
use crate::storage::{Storage, blob_key};

/// The prefix and the days of each rule that deletes objects by their age.
fn expiry_rules(module: &Module) -> Vec<(&str, u64)> {
    let rules = module.only("aws_s3_bucket_lifecycle_configuration")["rule"].as_array().unwrap().iter();
    let enabled = rules.filter(|rule| rule["status"] == "Enabled");
    let with_days =
        enabled.filter_map(|rule| Some((rule, rule["expiration"][0]["days"].as_u64().filter(|it| *it > 0)?)));
    with_days.map(|(rule, days)| (text(&rule["filter"][0]["prefix"]), days)).collect()
}

#[tokio::test]
async fn stores_are_those_that_a_server_creates_for_the_same_retention() {
    for (module, flags) in
        [(Module::plain(), vec![]), (Module::full(), vec![format!("--retention={FULL_RETENTION_DAYS}")])]
    {
        let aws = Aws::new();
        let _server =
            Server::start(Storage::Aws(Aws { name: aws.name.clone(), ..Aws::new() }).serve().args(flags)).await;

        let table = module.only("aws_dynamodb_table");
        let made = aws.dynamodb.describe_table().table_name(&aws.name).send().await.unwrap().table.unwrap();
        let ([key], [attribute]) = (made.key_schema(), made.attribute_definitions()) else { panic!("{made:?}") };
        assert_eq!((text(&table["hash_key"]), &table["range_key"]), (key.attribute_name(), &Value::Null));
        let attribute = json!({"name": attribute.attribute_name(), "type": attribute.attribute_type().as_str()});
        assert_eq!(table["attribute"], json!([attribute]));

        let ttl = aws.dynamodb.describe_time_to_live().table_name(&aws.name).send().await.unwrap();
        assert_eq!(table["ttl"][0]["attribute_name"].as_str(), ttl.time_to_live_description.unwrap().attribute_name());
        assert_eq!(table["ttl"][0]["enabled"], true);

        let items = aws.dynamodb.scan().table_name(&aws.name).consistent_read(true).send().await.unwrap();
        let [item] = items.items() else { panic!("{items:?}") };
        let typed = |value: &AttributeValue| {
            value.as_n().map_or_else(|it| json!({"S": it.as_s().unwrap()}), |it| json!({"N": it}))
        };
        let mut item: Value = item.iter().map(|(name, value)| (name.clone(), typed(value))).collect();
        assert_eq!(item["bucket"]["S"], aws.name);
        item["bucket"]["S"] = module.only("aws_s3_bucket")["bucket"].clone();
        assert_eq!(text(&module.only("aws_dynamodb_table_item")["item"]).parse::<Value>().unwrap(), item);

        let lifecycle = aws.s3.get_bucket_lifecycle_configuration().bucket(&aws.name).send().await.unwrap();
        let [rule] = lifecycle.rules() else { panic!("{lifecycle:?}") };
        let (prefix, days) = (rule.filter().unwrap().prefix().unwrap(), rule.expiration().unwrap().days().unwrap());
        assert_eq!(expiry_rules(module), [(prefix, days as u64)]);
    }
}

#[tokio::test]
async fn what_a_function_writes_expires_with_the_retention() {
    let (module, blob) = (Module::full(), Blob::random(8 * KIB));
    let stack = &Deployment::of(module).await.stack;
    stack.gateway().await.client.put(&blob).await;

    let (aws, table) = (stack.items(), module.only("aws_dynamodb_table"));
    let get = aws.dynamodb.get_item().table_name(&stack.table).consistent_read(true);
    let get = get.key(text(&table["hash_key"]), AttributeValue::S(blob_key(&blob.digest)));
    let record = get.send().await.unwrap().item.unwrap();
    let number = |name: &str| record[name].as_n().unwrap().parse::<u64>().unwrap();
    assert_eq!(number(text(&table["ttl"][0]["attribute_name"])) - number("written"), FULL_RETENTION_DAYS * 86_400);

    let [(prefix, days)] = expiry_rules(module)[..] else { panic!("expected one rule for expiry") };
    let expiring = aws.s3.list_objects_v2().bucket(&stack.bucket).prefix(prefix).send().await.unwrap();
    assert_eq!((expiring.contents().len(), stack.objects().object_count().await), (1, 1));
    assert!(days > FULL_RETENTION_DAYS, "an object must outlast its record");
}
