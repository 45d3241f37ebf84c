//! As much of WebDAV as sccache uses. Every folder exists, and none can be listed.

use axum::response::{IntoResponse, Response};
use http::{StatusCode, header};
use idlecache_shared::error::Result;

use super::{Call, HttpCache};

/// sccache can't parse a reply without one, and doesn't use it.
const MODIFIED: &str = "Thu, 01 Jan 1970 00:00:00 GMT";

impl HttpCache {
    pub(super) async fn find_properties(&self, call: &Call) -> Result<Response> {
        let path = call.head.uri.path();
        let properties = if path.ends_with('/') || call.address.key.is_empty() {
            "<resourcetype><collection/></resourcetype>".into()
        } else {
            format!("<resourcetype/><getcontentlength>{}</getcontentlength>", self.find_entry(call).await?.0.size())
        };
        let href = path.replace('&', "%26").replace('<', "%3C").replace('>', "%3E");
        let reply = format!(
            "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<multistatus xmlns=\"DAV:\"><response><href>{href}</href>\
             <propstat><prop>{properties}<getlastmodified>{MODIFIED}</getlastmodified></prop>\
             <status>HTTP/1.1 200 OK</status></propstat></response></multistatus>\n"
        );
        Ok((StatusCode::MULTI_STATUS, [(header::CONTENT_TYPE, "application/xml; charset=utf-8")], reply)
            .into_response())
    }
}
