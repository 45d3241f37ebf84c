//! Damage from outside never ends in an OK, and the next upload repairs it.

use idlecache_tests::results::{nested, tree, with_directory, with_file, with_files};
use idlecache_tests::*;
use tonic::Code;

use crate::storage::{Storage, object_path};

on_both_storages!(
    blob_with_a_chunk_gone_does_not_split,
    lost_object_is_not_found_until_uploaded_again,
    corrupt_object_is_never_served_and_an_upload_repairs_it,
    result_with_a_lost_object_is_a_miss_until_its_outputs_return,
    result_with_a_lost_object_inside_a_directory_is_a_miss,
    splice_does_not_trust_a_damaged_chunk,
    stored_frame_with_a_huge_window_is_served_as_an_ordinary_one,
);

/// The blob itself if it is stored whole, or else its last chunk.
fn last_object(blob: &Blob) -> Blob {
    if blob.data.len() > 2 * MIB { blob.chunks().pop().unwrap() } else { blob.clone() }
}

/// A chunked blob whose last chunk is too large to live in its record.
fn chunked(new: fn(usize) -> Blob) -> Blob {
    std::iter::repeat_with(|| new(5 * MIB)).find(|blob| last_object(blob).data.len() > 64 * KIB).unwrap()
}

/// Uploads as a client does: only if the cache says that it lacks the blob.
async fn assert_repairable(client: &Client, blob: &Blob) {
    assert!(!client.has(&blob.digest).await, "the damaged blob is still reported present");
    client.put(blob).await;
    client.assert_holds(blob).await;
}

async fn blob_with_a_chunk_gone_does_not_split(storage: Storage) {
    let server = storage.start().await;
    let client = &server.client;
    for streaming in [false, true] {
        let blob = chunked(Blob::random);
        client.put(&blob).await;
        storage.delete_object(&last_object(&blob).digest).await;
        let split = if streaming { client.chunk_mapping(&blob.digest).await } else { client.split(&blob.digest).await };
        assert_code(split, Code::NotFound);
        assert_repairable(client, &blob).await;
        assert_eq!(client.split(&blob.digest).await.unwrap(), digests(&blob.chunks()));
    }
}

async fn lost_object_is_not_found_until_uploaded_again(storage: Storage) {
    let server = storage.start().await;
    let client = &server.client;
    for encoding in ENCODINGS {
        for blob in [Blob::random(100 * KIB), chunked(Blob::random)] {
            client.put(&blob).await;
            storage.delete_object(&last_object(&blob).digest).await;
            assert_code(client.read(&blob.digest, encoding).await, Code::NotFound);
            assert_repairable(client, &blob).await;
        }
    }
    let blob = Blob::random(100 * KIB);
    client.put(&blob).await;
    storage.delete_object(&blob.digest).await;
    assert_code(client.batch_read_one(&blob.digest).await, Code::NotFound);
    assert_repairable(client, &blob).await;
}

async fn corrupt_object_is_never_served_and_an_upload_repairs_it(storage: Storage) {
    let server = storage.start().await;
    let client = &server.client;
    let flip: fn(&mut Vec<u8>) = |bytes| {
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
    };
    for damage in [flip, |bytes| bytes.truncate(bytes.len() - 1), Vec::clear] {
        for encoding in ENCODINGS {
            for blob in [Blob::random(100 * KIB), Blob::compressible(100 * KIB), chunked(Blob::compressible)] {
                client.put(&blob).await;
                storage.edit_object(&last_object(&blob).digest, damage).await;
                assert_code(client.read(&blob.digest, encoding).await, Code::NotFound);
                assert_repairable(client, &blob).await;
            }
        }
    }

    let blob = Blob::compressible(100 * KIB);
    client.put(&blob).await;
    storage.edit_object(&blob.digest, flip).await;
    assert_code(client.read_range(&blob.digest, Encoding::Plain, 1, 10).await, Code::NotFound);
    assert_repairable(client, &blob).await;
    storage.edit_object(&blob.digest, flip).await;
    let mut batch = client.batch_read(std::slice::from_ref(&blob.digest), Encoding::Zstd).await.unwrap();
    assert_code(batch.remove(0), Code::NotFound);
    assert_repairable(client, &blob).await;
}

async fn result_with_a_lost_object_is_a_miss_until_its_outputs_return(storage: Storage) {
    let server = storage.start().await;
    let client = &server.client;
    let outputs = [Blob::random(100 * KIB), Blob::random(100 * KIB), chunked(Blob::random)];
    client.put_all(&outputs).await;
    let result = with_files(&digests(&outputs));
    let action = client.put_result(&result).await;
    assert_eq!(client.result(&action).await.unwrap(), result);

    for output in &outputs {
        storage.delete_object(&last_object(output).digest).await;
    }
    // One miss must uncover them all, or each build would repair only one.
    assert_code(client.result(&action).await, Code::NotFound);
    for output in &outputs {
        assert_repairable(client, output).await;
    }
    assert_eq!(client.result(&action).await.unwrap(), result);
}

async fn result_with_a_lost_object_inside_a_directory_is_a_miss(storage: Storage) {
    let server = storage.start().await;
    let client = &server.client;
    let file = chunked(Blob::random);
    let tree = tree(&nested(2, &file));
    client.put_all(&[file.clone(), tree.clone()]).await;
    let result = with_directory(Some(&tree), None);
    let action = client.put_result(&result).await;
    storage.delete_object(&last_object(&file).digest).await;
    assert_code(client.result(&action).await, Code::NotFound);
    assert_repairable(client, &file).await;
    assert_eq!(client.result(&action).await.unwrap(), result);
}

async fn splice_does_not_trust_a_damaged_chunk(storage: Storage) {
    let server = storage.start().await;
    let client = &server.client;
    let blob = Blob::random(3 * MIB);
    let pieces = blob.pieces(MIB);
    client.put_all(&pieces).await;
    storage.edit_object(&pieces[1].digest, |bytes| bytes[1000] ^= 1).await;
    assert_code(client.splice(&blob.digest, &digests(&pieces)).await, Code::NotFound);
    client.assert_lacks(&blob.digest).await;
    assert_repairable(client, &pieces[1]).await;
    client.splice(&blob.digest, &digests(&pieces)).await.unwrap();
    client.assert_holds(&blob).await;
}

async fn stored_frame_with_a_huge_window_is_served_as_an_ordinary_one(storage: Storage) {
    let server = crate::server::Server::start(storage.serve().args(["--inline-limit", "0"])).await;
    let (client, (blob, frame)) = (&server.client, with_a_huge_window());
    client.put(&blob).await;
    storage.edit_object(&blob.digest, |bytes| *bytes = frame).await;
    let served = client.read_named(&client.read_name(&blob.digest, Encoding::Zstd), 0, 0).await.unwrap();
    assert_same(&decompress_as_a_stream(&served), &blob.data);
}

#[tokio::test]
async fn failing_disk_is_unavailable_and_loses_nothing() {
    let storage = Storage::embedded();
    let Storage::Embedded(dir) = &storage else { unreachable!() };
    let server = storage.start().await;
    let client = &server.client;
    let blob = Blob::random(100 * KIB);
    client.put(&blob).await;
    let action = client.put_result(&with_file(&blob)).await;

    // A link to itself can't be opened even by root, and the error isn't "no such file".
    let (path, aside) = (object_path(dir.path(), &blob.digest), dir.path().join("aside"));
    std::fs::rename(&path, &aside).unwrap();
    std::os::unix::fs::symlink(&path, &path).unwrap();
    assert_code(client.read(&blob.digest, Encoding::Plain).await, Code::Unavailable);
    assert_code(client.result(&action).await, Code::Unavailable);
    std::fs::rename(&aside, &path).unwrap();
    client.assert_holds(&blob).await;
}
