//! Small inputs that stand for huge ones.

use futures::future::join_all;
use futures::stream;
use idlecache_proto::bytestream::WriteRequest;
use idlecache_proto::reapi::{ActionResult, Digest, Directory};
use idlecache_tests::results::*;
use idlecache_tests::*;
use prost::Message;
use sha2::{Digest as _, Sha256};
use tonic::Code;

use super::{is_long, on_embedded};

fn repeated(chunk: &Blob, times: usize) -> Digest {
    let mut hash = Sha256::new();
    (0..times).for_each(|_| hash.update(&chunk.data));
    Digest { hash: hex::encode(hash.finalize()), size_bytes: chunk.size() * times as i64 }
}

#[tokio::test]
async fn zstd_without_end_is_refused_at_the_declared_size() {
    on_embedded(async |client| {
        let endless = async |frame: &[u8], size: usize| {
            let (frame, digest) = (frame.to_vec(), Digest { size_bytes: size as i64, ..Blob::random(16).digest });
            let resource_name = client.upload_name(&digest, Encoding::Zstd);
            let write = (0..).step_by(frame.len()).map(move |write_offset| WriteRequest {
                resource_name: resource_name.clone(),
                write_offset,
                finish_write: false,
                data: frame.clone(),
            });
            let refusal = assert_code(client.send_stream(stream::iter(write)).await, Code::InvalidArgument);
            assert!(!client.has(&digest).await);
            refusal
        };
        // One message of these stands for 4 GiB.
        let zeros = compress(&vec![0; 16 * MIB]).repeat(256);
        for refusal in join_all([1, MIB, 8 * MIB].repeat(8).into_iter().map(|size| endless(&zeros, size))).await {
            assert_mentions(refusal.message(), &["expands past"]);
        }
        assert_mentions(endless(&zeros, if is_long() { 4096 * MIB - 1 } else { 64 * MIB }).await.message(), &["past"]);
        assert_mentions(endless(&compress(b"").repeat(1000), MIB).await.message(), &["far larger"]);
    })
    .await;
}

#[tokio::test]
async fn nested_chunk_maps_count_as_all_their_chunks() {
    on_embedded(async |client| {
        // Just large enough for a map of its own, and with as many chunks as that may keep.
        let chunk = Blob::random(64 * KIB + 1);
        let inner = repeated(&chunk, 32);
        client.put(&chunk).await;
        client.splice(&inner, &vec![chunk.digest.clone(); 32]).await.unwrap();
        assert_eq!(client.chunk_mapping(&inner).await.unwrap().len(), 32);

        let one_more = [vec![inner.clone(); 4096], vec![chunk.digest]].concat();
        for parts in [one_more, vec![inner; 8000]] {
            let size_bytes = parts.iter().map(|part| part.size_bytes).sum();
            let digest = Digest { size_bytes, ..Blob::random(16).digest };
            assert_over_limit(client.splice(&digest, &parts).await, &["131,072"]);
        }
    })
    .await;
}

#[tokio::test]
async fn blob_of_up_to_exactly_16_gib_can_be_spliced_and_read() {
    let copies = if is_long() { 8192 } else { 80 };
    on_embedded(async |client| {
        let chunk = Blob::random(2 * MIB);
        let digest = repeated(&chunk, copies);
        client.put(&chunk).await;
        client.splice(&digest, &vec![chunk.digest.clone(); copies]).await.unwrap();
        let end = client.read_range(&digest, Encoding::Plain, digest.size_bytes - chunk.size(), 0).await;
        assert_same(&end.unwrap(), &chunk.data);
    })
    .await;
}

/// Each directory holds the next one twice, so `levels` of them hold the last 2^(levels - 1) times.
fn doubling(levels: usize, last: Directory) -> Vec<Directory> {
    let parent = |child: &Directory| Some(directory(&[], &[child.clone(), child.clone()]));
    let mut directories: Vec<_> = std::iter::successors(Some(last), parent).take(levels).collect();
    directories.reverse();
    directories
}

#[tokio::test]
async fn repeated_subtree_is_walked_once_and_its_files_count_each_time() {
    on_embedded(async |client| {
        let file = Blob::random(16);
        client.put(&file).await;
        let one_file = directory(std::slice::from_ref(&file.digest), &[]);
        let cases = [(18, &one_file, true), (19, &one_file, false), (256, &one_file, false)];
        for (levels, last, fits) in cases.into_iter().chain([(256, &Directory::default(), true)]) {
            let directories = doubling(levels, last.clone());
            let (tree, blobs) = (tree(&directories), blobs(&directories));
            client.put(&tree).await;
            client.put_all(&blobs).await;
            for result in [with_directory(Some(&tree), None), with_directory(None, Some(&blobs[0]))] {
                match super::limits::store_and_look_up(client, &result).await {
                    hit if fits => assert_eq!(hit.unwrap(), result),
                    refusal => assert_over_limit(refusal, &["250,000 files"]),
                }
            }
            let pages = client.tree(&blobs[0].digest, 0, "").await.unwrap();
            assert_eq!(pages.iter().map(|page| page.directories.len()).sum::<usize>(), levels);
        }
    })
    .await;
}

/// An `UpdateActionResultRequest` with its result left encoded, since the test can't afford to decode it either.
#[derive(Message)]
struct RawUpdate {
    #[prost(message, tag = "2")]
    action_digest: Option<Digest>,
    #[prost(bytes, tag = "3")]
    action_result: Vec<u8>,
}

#[tokio::test]
async fn millions_of_empty_entries_are_refused_before_they_are_decoded() {
    on_embedded(async |client| {
        let one_file = ActionResult { output_files: vec![Default::default()], ..Default::default() }.encode_to_vec();
        let update =
            RawUpdate { action_digest: Some(Blob::random(16).digest), action_result: one_file.repeat(4 * MIB) };
        let mut grpc = tonic::client::Grpc::new(client.channel.clone());
        grpc.ready().await.unwrap();
        let path = "/build.bazel.remote.execution.v2.ActionCache/UpdateActionResult".parse().unwrap();
        let codec = tonic_prost::ProstCodec::<_, ActionResult>::default();
        assert_over_limit(grpc.unary(tonic::Request::new(update), path, codec).await, &["500,000"]);

        assert_over_limit(client.missing(&vec![Digest::default(); 500_001]).await, &["500,000"]);

        let one_link = Directory { symlinks: vec![Default::default()], ..Default::default() }.encode_to_vec();
        let [under, over] = [500_000, 500_001].map(|count| Blob::new(one_link.repeat(count)));
        client.put_all(&[under.clone(), over.clone()]).await;
        assert_eq!(client.tree(&under.digest, 0, "").await.unwrap()[0].directories[0].symlinks.len(), 500_000);
        assert_over_limit(client.tree(&over.digest, 0, "").await, &["500,000"]);
    })
    .await;
}
