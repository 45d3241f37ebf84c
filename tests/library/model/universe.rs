//! The few blobs and results that every history uses, so that its calls collide.

use std::ops::Range;

use bytes::Bytes;
use idlecache_proto::reapi;
use idlecache_shared::content::{ActionKey, ActionResult, Blob, ChunkMap, Digest, HashFn, MAX_CHUNK, cut};
use idlecache_shared::limits::KIB;
use prost::Message;

use crate::testing::{directory, noise};

pub const INLINE_LIMIT: usize = 200;
/// The actions that are not part of a build, and those that are.
pub const SINGLE_ACTIONS: usize = 3;
pub const BUILD: usize = 10;
/// Two items that differ little, so that either can move as a delta against the other.
pub const VERSIONS: [usize; 2] = [4, 5];
pub const SCOPE: &str = "pr";
/// The faster of the two.
const FUNCTION: HashFn = HashFn::Blake3;

pub struct Item {
    pub digest: Digest,
    pub plain: Bytes,
    /// The whole blobs that it is stored as. A large one always has the same.
    pub chunks: Vec<Blob>,
    /// Whether a client sends those, and a splice, rather than the bytes.
    pub spliced: bool,
}

impl Item {
    pub fn map(&self) -> ChunkMap {
        ChunkMap::new(self.digest, self.chunks.iter().map(Blob::digest).collect(), Default::default()).unwrap()
    }
}

pub struct Outcome {
    pub result: ActionResult,
    /// Every item that a hit promises.
    pub needs: Vec<usize>,
}

pub struct Universe {
    pub items: Vec<Item>,
    /// The items before this are picked on their own. The others fill a large directory.
    pub common: usize,
    /// Any of these may be stored under any of the actions. Its exit code is its index.
    pub outcomes: Vec<Outcome>,
    pub actions: Vec<ActionKey>,
    /// The actions of a build, in the default instance and then in the scope that falls back to it.
    pub build: [Range<usize>; 2],
    /// Of bytes that nobody has.
    pub phantoms: [Digest; 2],
}

fn whole(plain: Bytes) -> Item {
    let blob = Blob::of(FUNCTION, plain.clone());
    Item { digest: blob.digest(), plain, chunks: vec![blob], spliced: false }
}

fn large(chunks: Vec<Blob>, spliced: bool) -> Item {
    let plain = Bytes::from(chunks.iter().map(|chunk| &chunk.plain()[..]).collect::<Vec<_>>().concat());
    Item { digest: FUNCTION.digest(&plain), plain, chunks, spliced }
}

impl Universe {
    pub fn new() -> Self {
        // In a record, in an object, and in one that a gateway reads through a URL.
        let sizes = [20, 150, 300, 5 * KIB, 130 * KIB, 140 * KIB];
        let mut items: Vec<Item> = (0..).zip(sizes).map(|(seed, size)| whole(noise(seed, size))).collect();
        items[VERSIONS[1]] = whole([&noise(5, 10 * KIB)[..], &items[VERSIONS[0]].plain].concat().into());
        let chunks = |indexes: &[usize]| indexes.iter().map(|index| items[*index].chunks[0].clone()).collect();
        let streamed = cut(&[&vec![0; MAX_CHUNK][..], &items[3].plain].concat().into());
        let larges = [
            large(chunks(&[&[4; 16][..], &[0, 3]].concat()), true),
            large(chunks(&[&[5; 14][..], &[4, 2]].concat()), true),
            large(streamed.into_iter().map(|chunk| Blob::of(FUNCTION, chunk)).collect(), false),
        ];
        items.extend(larges);
        let many: Vec<Item> = (100..165).map(|seed| whole(noise(seed, INLINE_LIMIT + 1))).collect();
        let listing =
            |indexes: &[usize]| directory(&indexes.iter().map(|it| items[*it].digest).collect::<Vec<_>>(), &[]);
        let tree = |root| whole(reapi::Tree { root: Some(root), children: Vec::new() }.encode_to_vec().into());
        let directories = [
            tree(listing(&[1, 3, 6])),
            whole(listing(&[2, 5]).encode_to_vec().into()),
            tree(directory(&many.iter().map(|item| item.digest).collect::<Vec<_>>(), &[])),
        ];
        items.extend(directories);
        let common = items.len();
        items.extend(many);

        let wire = |index: usize| Some(items[index].digest.to_wire());
        let files = |indexes: &[usize]| reapi::ActionResult {
            output_files: indexes
                .iter()
                .map(|it| reapi::OutputFile { digest: wire(*it), ..Default::default() })
                .collect(),
            ..Default::default()
        };
        let folder = |tree_digest, root_directory_digest| reapi::ActionResult {
            output_directories: vec![reapi::OutputDirectory {
                tree_digest,
                root_directory_digest,
                ..Default::default()
            }],
            ..Default::default()
        };
        let mut too_long_for_a_record = files(&[2]);
        too_long_for_a_record.output_files[0].path = hex::encode(noise(9, 40 * KIB));
        let outcomes = [
            (files(&[0, 2]), vec![0, 2]),
            (reapi::ActionResult { stdout_digest: wire(1), ..files(&[4]) }, vec![1, 4]),
            (files(&[3, 7]), vec![3, 7]),
            (files(&[8]), vec![8]),
            (folder(wire(9), None), vec![9, 1, 3, 6]),
            (folder(None, wire(10)), vec![10, 2, 5]),
            (too_long_for_a_record, vec![2]),
            (folder(wire(11), None), (11..items.len()).collect()),
        ];
        let outcome = |(exit_code, (message, needs))| Outcome {
            result: ActionResult::new(FUNCTION, reapi::ActionResult { exit_code, ..message }).unwrap(),
            needs,
        };
        let action = |(instance, seed)| ActionKey::new(instance, FUNCTION.digest(&[seed])).unwrap();
        let of_a_build = |instance| (10..10 + BUILD as u8).map(move |seed| (instance, seed));
        let phantom =
            |index: usize| Digest::parse(FUNCTION, &format!("{index:064}"), items[index].plain.len() as i64).unwrap();
        Self {
            outcomes: (0..).zip(outcomes).map(outcome).collect(),
            actions: [("", 0), ("", 1), ("other", 0)]
                .into_iter()
                .chain(of_a_build(""))
                .chain(of_a_build(SCOPE))
                .map(action)
                .collect(),
            build: [SINGLE_ACTIONS..SINGLE_ACTIONS + BUILD, SINGLE_ACTIONS + BUILD..SINGLE_ACTIONS + 2 * BUILD],
            phantoms: [phantom(2), phantom(6)],
            common,
            items,
        }
    }
}
