//! ByteStream.Write and QueryWriteStatus, for writes that run to their end.

use std::time::Duration;

use idlecache_proto::bytestream::WriteRequest;
use idlecache_tests::*;

use crate::{CHUNKED, SIZES, WHOLE};

#[tokio::test]
async fn blob_reads_back_in_either_encoding_however_it_was_written() {
    let client = Client::from_env().await;
    for encoding in ENCODINGS {
        for blob in SIZES.into_iter().flat_map(|size| [Blob::random(size), Blob::compressible(size)]) {
            client.assert_lacks(&blob.digest).await;
            client.write(&blob, encoding).await.unwrap();
            client.assert_holds(&blob).await;
            assert_same(&client.read(&blob.digest, Encoding::Zstd).await.unwrap(), &blob.data);
        }
    }
}

#[tokio::test]
async fn sizes_at_the_storage_boundaries_read_back() {
    let client = Client::from_env().await;
    for size in [1, 4 * KIB - 1, 4 * KIB, 4 * KIB + 1, 2 * MIB - 1, 2 * MIB, 2 * MIB + 1] {
        let blob = Blob::random(size);
        client.put(&blob).await;
        client.assert_holds(&blob).await;
    }
}

#[tokio::test]
async fn blob_that_is_itself_zstd_reads_back_unchanged() {
    let client = Client::from_env().await;
    let blob = Blob::new(compress(&Blob::compressible(WHOLE).data));
    client.put(&blob).await;
    for encoding in ENCODINGS {
        assert_same(&client.read(&blob.digest, encoding).await.unwrap(), &blob.data);
    }
}

#[tokio::test]
async fn empty_blob_can_be_written() {
    let client = Client::from_env().await;
    assert_eq!(client.write(&Blob::empty(), Encoding::Plain).await.unwrap(), 0);
    let committed = client.write(&Blob::empty(), Encoding::Zstd).await.unwrap();
    assert!([-1, compress(&[]).len() as i64].contains(&committed), "committed {committed}");
}

#[tokio::test]
async fn new_zstd_write_commits_the_bytes_sent() {
    let client = Client::from_env().await;
    for blob in SIZES.map(Blob::compressible) {
        let payload = compress(&blob.data);
        assert_eq!(client.write_as(&blob.digest, Encoding::Zstd, &payload).await.unwrap(), payload.len() as i64);
    }
}

#[tokio::test]
async fn zstd_write_from_siso_commits_the_uncompressed_size() {
    let client = Client::from_env().await;
    let blob = Blob::compressible(WHOLE);
    let name = client.upload_name(&blob.digest, Encoding::Zstd);
    let write = futures::stream::iter(messages(&name, 0, &compress(&blob.data)));
    let response = client.byte_stream().write(metadata::from_tool("siso", write)).await.unwrap();
    assert_eq!(response.into_inner().committed_size, blob.size());
}

#[tokio::test]
async fn writing_a_blob_again_succeeds() {
    let client = Client::from_env().await;
    for blob in SIZES.map(Blob::compressible) {
        client.put(&blob).await;
        assert_eq!(client.write(&blob, Encoding::Plain).await.unwrap(), blob.size());
        let committed = client.write(&blob, Encoding::Zstd).await.unwrap();
        assert!([-1, compress(&blob.data).len() as i64].contains(&committed), "committed {committed}");
        client.assert_holds(&blob).await;
    }
}

#[tokio::test]
async fn write_of_a_present_blob_is_answered_after_its_first_message() {
    let client = Client::from_env().await;
    for blob in [WHOLE, CHUNKED].map(Blob::random) {
        client.put(&blob).await;
        for (encoding, expected) in [(Encoding::Plain, blob.size()), (Encoding::Zstd, -1)] {
            let write = messages(&client.upload_name(&blob.digest, encoding), 0, &encoding.encode(&blob.data));
            let (_open, reply) = client.begin(&write[..1]);
            let reply = tokio::time::timeout(Duration::from_secs(60), reply).await.expect("an early reply");
            assert_eq!(reply.unwrap().unwrap(), expected);
        }
    }
}

#[tokio::test]
async fn write_may_have_empty_messages_and_repeat_its_name() {
    let client = Client::from_env().await;
    let blob = Blob::random(1000);
    let name = client.upload_name(&blob.digest, Encoding::Plain);
    let message = |start: usize, end: usize, finish_write| WriteRequest {
        resource_name: name.clone(),
        write_offset: start as i64,
        finish_write,
        data: blob.data[start..end].to_vec(),
    };
    let write = vec![message(0, 0, false), message(0, 1, false), message(1, 1000, false), message(1000, 1000, true)];
    assert_eq!(client.send(write).await.unwrap(), 1000);
    client.assert_holds(&blob).await;
}

#[tokio::test]
async fn write_may_be_one_large_message() {
    let client = Client::from_env().await;
    let blob = Blob::random(CHUNKED);
    let resource_name = client.upload_name(&blob.digest, Encoding::Plain);
    let message = WriteRequest { resource_name, write_offset: 0, finish_write: true, data: blob.data.clone() };
    assert_eq!(client.send(vec![message]).await.unwrap(), blob.size());
    client.assert_holds(&blob).await;
}

#[tokio::test]
async fn zstd_write_may_hold_several_frames() {
    let client = Client::from_env().await;
    for blob in SIZES.map(Blob::compressible) {
        let frames: Vec<_> = blob.data.chunks(blob.data.len() / 3).map(compress).collect();
        client.write_as(&blob.digest, Encoding::Zstd, &frames.concat()).await.unwrap();
        client.assert_holds(&blob).await;
    }
}

#[tokio::test]
async fn zstd_write_may_expand_a_thousandfold() {
    let client = Client::from_env().await;
    let blob = Blob::new([random_bytes(16), vec![0; 12 * MIB]].concat());
    client.write(&blob, Encoding::Zstd).await.unwrap();
    client.assert_holds(&blob).await;
}

#[tokio::test]
async fn one_upload_id_may_carry_different_blobs_at_once() {
    let client = Client::from_env().await;
    let id = random_name();
    let blobs = [Blob::random(WHOLE), Blob::random(WHOLE)];
    let writes = blobs.iter().map(|blob| {
        let name = format!("uploads/{id}/{}", client.read_name(&blob.digest, Encoding::Plain));
        client.send(messages(&name, 0, &blob.data))
    });
    futures::future::try_join_all(writes).await.unwrap();
    for blob in &blobs {
        client.assert_holds(blob).await;
    }
}

#[tokio::test]
async fn unknown_upload_has_committed_nothing() {
    let client = Client::from_env().await;
    for encoding in ENCODINGS {
        let status = client.write_status(&client.upload_name(&Blob::random(100).digest, encoding)).await.unwrap();
        assert_eq!((status.committed_size, status.complete), (0, false));
    }
}

#[tokio::test]
async fn finished_upload_is_complete() {
    let client = Client::from_env().await;
    for encoding in ENCODINGS {
        for blob in SIZES.map(Blob::compressible) {
            let name = client.upload_name(&blob.digest, encoding);
            client.send(messages(&name, 0, &encoding.encode(&blob.data))).await.unwrap();
            let status = client.write_status(&name).await.unwrap();
            assert!(status.complete, "{name}");
            if encoding == Encoding::Plain {
                assert_eq!(status.committed_size, blob.size());
            }
        }
    }
}

#[tokio::test]
async fn frame_that_other_clients_cannot_decode_is_not_what_they_get() {
    let client = Client::from_env().await;
    for is_batch in [false, true] {
        let (blob, frame) = with_a_huge_window();
        if is_batch {
            client.batch_update(&[(&blob.digest, &frame)], Encoding::Zstd.number()).await.unwrap().remove(0).unwrap();
        } else {
            client.write_as(&blob.digest, Encoding::Zstd, &frame).await.unwrap();
        }
        let served = client.read_named(&client.read_name(&blob.digest, Encoding::Zstd), 0, 0).await.unwrap();
        assert_same(&decompress_as_a_stream(&served), &blob.data);
    }
}
