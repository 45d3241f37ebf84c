//! SplitBlob and SpliceBlob, and their streaming forms, which must always agree with them.

use idlecache_proto::reapi::Digest;
use idlecache_tests::*;
use tonic::Code;

use crate::{CHUNKED, TINY, WHOLE};

#[derive(Clone, Copy)]
enum Call {
    Unary,
    Streaming,
}

const CALLS: [Call; 2] = [Call::Unary, Call::Streaming];

impl Call {
    async fn split(self, client: &Client, digest: &Digest) -> Reply<Vec<Digest>> {
        match self {
            Self::Unary => client.split(digest).await,
            Self::Streaming => client.chunk_mapping(digest).await,
        }
    }

    async fn splice(self, client: &Client, digest: &Digest, chunks: &[Blob]) -> Reply<()> {
        match self {
            Self::Unary => client.splice(digest, &digests(chunks)).await,
            Self::Streaming => client.register_chunk_mapping(digest, &digests(chunks)).await,
        }
    }
}

#[tokio::test]
async fn plain_upload_is_cut_where_bazel_cuts() {
    let client = Client::from_env().await;
    for encoding in ENCODINGS {
        let blob = Blob::random(7 * MIB);
        client.write(&blob, encoding).await.unwrap();
        let chunks = blob.chunks();
        for call in CALLS {
            assert_eq!(call.split(&client, &blob.digest).await.unwrap(), digests(&chunks));
        }
        for chunk in &chunks {
            client.assert_holds(chunk).await;
        }
    }
}

#[tokio::test]
async fn small_blob_splits_into_itself() {
    let client = Client::from_env().await;
    for blob in [TINY, WHOLE, 2 * MIB].map(Blob::random) {
        client.put(&blob).await;
        for call in CALLS {
            assert_eq!(call.split(&client, &blob.digest).await.unwrap(), std::slice::from_ref(&blob.digest));
        }
    }
}

#[tokio::test]
async fn absent_blob_does_not_split() {
    let client = Client::from_env().await;
    for blob in [TINY, CHUNKED].map(Blob::random) {
        for call in CALLS {
            assert_code(call.split(&client, &blob.digest).await, Code::NotFound);
        }
    }
}

#[tokio::test]
async fn plain_client_reads_a_spliced_blob() {
    let client = Client::from_env().await;
    for call in CALLS {
        let blob = Blob::compressible(CHUNKED);
        let chunks = blob.chunks();
        client.put_all(&chunks).await;
        client.assert_lacks(&blob.digest).await;
        call.splice(&client, &blob.digest, &chunks).await.unwrap();
        client.assert_holds(&blob).await;
        assert_same(&client.read_range(&blob.digest, Encoding::Zstd, 12345, 0).await.unwrap(), &blob.data[12345..]);
        assert_eq!(call.split(&client, &blob.digest).await.unwrap(), digests(&chunks));
    }
}

#[tokio::test]
async fn chunking_client_reuses_the_chunks_of_a_plain_upload() {
    let client = Client::from_env().await;
    let old = Blob::random(6 * MIB);
    client.put(&old).await;
    let new = old.with_insertion(old.data.len(), b"a longer tail");
    let chunks = new.chunks();
    let missing = client.missing(&digests(&chunks)).await.unwrap();
    assert!((1..=2).contains(&missing.len()), "{} of {} chunks are new", missing.len(), chunks.len());
    for chunk in chunks.iter().filter(|chunk| missing.contains(&chunk.digest)) {
        client.put(chunk).await;
    }
    client.splice(&new.digest, &digests(&chunks)).await.unwrap();
    client.assert_holds(&new).await;
}

#[tokio::test]
async fn plain_upload_reuses_the_chunks_of_a_splice() {
    let client = Client::from_env().await;
    let old = Blob::random(6 * MIB);
    client.put_all(&old.chunks()).await;
    let old_chunks = digests(&old.chunks());
    client.splice(&old.digest, &old_chunks).await.unwrap();
    // FastCDC never cuts this near the start, so the later cuts only move along.
    let new = old.with_insertion(1000, b"sixteen more....");
    client.put(&new).await;
    let new_chunks = client.split(&new.digest).await.unwrap();
    let added = new_chunks.iter().filter(|chunk| !old_chunks.contains(chunk)).count();
    assert!((1..=2).contains(&added), "{added} of {} chunks are new", new_chunks.len());
    client.assert_holds(&new).await;
}

#[tokio::test]
async fn splice_takes_pieces_of_any_size() {
    let client = Client::from_env().await;
    // Pieces that live in their records, pieces of another chunker, and pieces that are chunked themselves.
    for (size, piece) in [(20 * KIB, KIB), (CHUNKED, 100 * KIB), (7 * MIB, 3 * MIB)] {
        let blob = Blob::random(size);
        let pieces = blob.pieces(piece);
        client.put_all(&pieces).await;
        client.splice(&blob.digest, &digests(&pieces)).await.unwrap();
        client.assert_holds(&blob).await;
        let mut joined = Vec::new();
        for chunk in client.split(&blob.digest).await.unwrap() {
            joined.extend_from_slice(&client.read(&chunk, Encoding::Plain).await.unwrap());
        }
        assert_same(&joined, &blob.data);
    }
}

#[tokio::test]
async fn splice_takes_repeated_and_empty_chunks() {
    let client = Client::from_env().await;
    let chunk = Blob::random(MIB);
    client.put(&chunk).await;
    let blob = Blob::new(chunk.data.repeat(3));
    let chunks = [chunk.clone(), Blob::empty(), chunk.clone(), chunk];
    client.splice(&blob.digest, &digests(&chunks)).await.unwrap();
    client.assert_holds(&blob).await;
    let range = client.read_range(&blob.digest, Encoding::Plain, MIB as i64, 10).await.unwrap();
    assert_same(&range, &blob.data[MIB..][..10]);
}

#[tokio::test]
async fn small_spliced_blob_is_stored_whole() {
    let client = Client::from_env().await;
    let blob = Blob::random(WHOLE);
    let pieces = blob.pieces(100 * KIB);
    client.put_all(&pieces).await;
    client.splice(&blob.digest, &digests(&pieces)).await.unwrap();
    assert_same(&client.batch_read_one(&blob.digest).await.unwrap(), &blob.data);
    assert_eq!(client.split(&blob.digest).await.unwrap(), [blob.digest]);
}

#[tokio::test]
async fn splice_of_a_present_blob_succeeds() {
    let client = Client::from_env().await;
    for blob in [WHOLE, CHUNKED].map(Blob::random) {
        client.put(&blob).await;
        for call in CALLS {
            call.splice(&client, &blob.digest, &blob.chunks()).await.unwrap_or_else(|status| panic!("{status}"));
        }
        client.assert_holds(&blob).await;
    }
}

#[tokio::test]
async fn splice_needs_every_chunk() {
    let client = Client::from_env().await;
    for blob in [WHOLE, CHUNKED].map(Blob::random) {
        let pieces = blob.pieces(blob.data.len() / 3);
        client.put_all(&[&pieces[..1], &pieces[2..]].concat()).await;
        for call in CALLS {
            assert_code(call.splice(&client, &blob.digest, &pieces).await, Code::NotFound);
        }
        client.assert_lacks(&blob.digest).await;
        client.put(&pieces[1]).await;
        client.splice(&blob.digest, &digests(&pieces)).await.unwrap();
        client.assert_holds(&blob).await;
    }
}

#[tokio::test]
async fn splice_that_does_not_add_up_to_its_digest_is_refused() {
    let client = Client::from_env().await;
    for blob in [WHOLE, CHUNKED].map(Blob::random) {
        let pieces = blob.pieces(blob.data.len() / 3);
        client.put_all(&pieces).await;
        let reversed: Vec<_> = pieces.iter().rev().cloned().collect();
        let too_many = [&pieces[..], &pieces[..1]].concat();
        for wrong in [&reversed[..], &pieces[1..], &too_many[..], &[]] {
            for call in CALLS {
                assert_code(call.splice(&client, &blob.digest, wrong).await, Code::InvalidArgument);
            }
        }
        client.assert_lacks(&blob.digest).await;
    }
}

#[tokio::test]
async fn absent_blob_is_not_a_chunk_of_itself() {
    let client = Client::from_env().await;
    let blob = Blob::random(CHUNKED);
    assert_code(client.splice(&blob.digest, std::slice::from_ref(&blob.digest)).await, Code::NotFound);
    client.assert_lacks(&blob.digest).await;
}

#[tokio::test]
async fn wrong_splice_does_not_damage_a_present_blob() {
    let client = Client::from_env().await;
    let blob = Blob::random(CHUNKED);
    client.put(&blob).await;
    let mut chunks = digests(&blob.chunks());
    chunks.reverse();
    // The server may take this as a no-op or refuse it.
    let _ = client.splice(&blob.digest, &chunks).await;
    client.assert_holds(&blob).await;
    assert_eq!(client.split(&blob.digest).await.unwrap(), digests(&blob.chunks()));
}

#[tokio::test]
async fn splice_of_many_tiny_pieces_is_cut_anew() {
    let client = Client::from_env().await;
    // Few distinct pieces, so that the test is quick without inlining too.
    let pieces: Vec<Blob> = (0..20).map(|_| Blob::random(240)).collect();
    client.put_all(&pieces).await;
    let pieces: Vec<Blob> = (0..10_000).map(|index| pieces[index * index / 4001 % 20].clone()).collect();
    let blob = Blob::new(pieces.iter().flat_map(|piece| piece.data.clone()).collect());
    client.splice(&blob.digest, &digests(&pieces)).await.unwrap();
    assert_eq!(client.split(&blob.digest).await.unwrap(), digests(&blob.chunks()));
    client.assert_holds(&blob).await;
}
