//! Requests that carry RequestMetadata.

use idlecache_proto::reapi::{RequestMetadata, ToolDetails};
use prost::Message;
use tonic::Request;
use tonic::metadata::MetadataValue;

pub fn from_tool<T>(name: &str, message: T) -> Request<T> {
    let tool_details = Some(ToolDetails { tool_name: name.to_owned(), tool_version: "1".to_owned() });
    attach(&RequestMetadata { tool_details, ..Default::default() }.encode_to_vec(), message)
}

/// As Bazel sends it with a lookup.
pub fn of_action<T>(invocation: &str, target: &str, message: T) -> Request<T> {
    let metadata = RequestMetadata {
        tool_details: Some(ToolDetails { tool_name: "bazel".into(), tool_version: "8.7.0".into() }),
        tool_invocation_id: invocation.into(),
        target_id: target.into(),
        action_mnemonic: "Genrule".into(),
        ..Default::default()
    };
    attach(&metadata.encode_to_vec(), message)
}

pub fn correlated<T>(id: &str, message: T) -> Request<T> {
    attach(&RequestMetadata { correlated_invocations_id: id.to_owned(), ..Default::default() }.encode_to_vec(), message)
}

pub fn attach<T>(encoded: &[u8], message: T) -> Request<T> {
    let mut request = Request::new(message);
    let value = MetadataValue::from_bytes(encoded);
    request.metadata_mut().insert_bin("build.bazel.remote.execution.v2.requestmetadata-bin", value);
    request
}
