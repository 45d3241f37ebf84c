//! A deployment's list of builds.

use async_trait::async_trait;
use bytes::Bytes;
use idlecache_proto::extension::list_builds_response::Build;
use idlecache_proto::extension::{ListBuildsRequest, ListBuildsResponse, PutBuildRequest, PutBuildResponse};
use idlecache_proto::routes;
use idlecache_shared::builds::{BUILDS_PER_PAGE, BuildId, BuildList, Listed, Page};
use idlecache_shared::clock::Seconds;
use idlecache_shared::content::Instance;
use idlecache_shared::error::Result;

use super::{Class, Client};

#[async_trait]
impl BuildList for Client {
    async fn put(&self, id: Option<BuildId>, instance: &Instance, summary: Bytes, _writer: &str) -> Result<BuildId> {
        let (id, instance_name) = (id.map_or(0, BuildId::to_wire), instance.as_str().to_owned());
        let request = PutBuildRequest { id, instance_name, summary };
        self.call(Class::Write, routes::PUT_BUILD, request).await.map(|PutBuildResponse { id }| BuildId::from_wire(id))
    }

    async fn list(&self, newest: BuildId, since: Seconds, most: usize) -> Result<Page> {
        let request = ListBuildsRequest { newest: newest.to_wire(), since, most: most.min(BUILDS_PER_PAGE) as u32 };
        let ListBuildsResponse { builds, next } = self.call(Class::Read, routes::LIST_BUILDS, request).await?;
        let listed = |Build { id, instance_name, writer, written, summary }| {
            Ok(Listed {
                id: BuildId::from_wire(id),
                instance: Instance::new(&instance_name)?,
                writer,
                written,
                summary,
            })
        };
        let next = (next != 0).then(|| BuildId::from_wire(next));
        Ok(Page { builds: builds.into_iter().map(listed).collect::<Result<_>>()?, next })
    }
}
