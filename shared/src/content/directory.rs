//! The digests inside `Directory` and `Tree` messages.
//!
//! They are scanned, not decoded: a decoded message can take eighty times its size in memory.

use std::collections::HashMap;

use bytes::{Buf, BytesMut};
use idlecache_proto::reapi;
use prost::Message;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};

use super::{Digest, HashFn};
use crate::error::{Error, Result};
use crate::limits;

const DIRECTORY_FILES: u32 = 1;
const DIRECTORY_DIRECTORIES: u32 = 2;
const NODE_DIGEST: u32 = 2;
const TREE_ROOT: u32 = 1;
const TREE_CHILDREN: u32 = 2;

/// How an action result names a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OutputDirectory {
    /// One `Tree` message with all its levels.
    Tree(Digest),
    /// The `Directory` message at its root.
    Root(Digest),
}

impl OutputDirectory {
    pub fn digest(self) -> Digest {
        let (Self::Tree(digest) | Self::Root(digest)) = self;
        digest
    }
}

/// What one `Directory` names.
#[derive(Default)]
pub struct Listing {
    pub files: Vec<Digest>,
    pub directories: Vec<Digest>,
}

impl Listing {
    /// `None` if the bytes are no `Directory`.
    pub fn scan(function: HashFn, mut message: &[u8]) -> Option<Self> {
        let mut listing = Self::default();
        while !message.is_empty() {
            match next_field(&mut message)? {
                (DIRECTORY_FILES, node) => listing.files.push(node_digest(function, node?)?),
                (DIRECTORY_DIRECTORIES, node) => listing.directories.push(node_digest(function, node?)?),
                _ => {}
            }
        }
        Some(listing)
    }
}

/// The next field's number, and its bytes if it is length-delimited.
pub fn next_field<'a>(message: &mut &'a [u8]) -> Option<(u32, Option<&'a [u8]>)> {
    let (number, kind) = decode_key(message).ok()?;
    if kind != WireType::LengthDelimited {
        skip_field(kind, number, message, DecodeContext::default()).ok()?;
        return Some((number, None));
    }
    let length = usize::try_from(decode_varint(message).ok()?).ok()?;
    Some((number, Some(message.split_off(..length)?)))
}

fn node_digest(function: HashFn, mut node: &[u8]) -> Option<Digest> {
    let mut digest = reapi::Digest::default();
    while !node.is_empty() {
        if let (NODE_DIGEST, field) = next_field(&mut node)? {
            digest.merge(field?).ok()?;
        }
    }
    Digest::from_wire(function, &digest).ok()
}

/// The distinct directories of one output directory, held within the limits as they are added.
#[derive(Default)]
pub struct Hierarchy {
    listings: HashMap<Digest, Listing>,
    files: usize,
    links: usize,
}

impl Hierarchy {
    pub fn add(&mut self, digest: Digest, listing: Listing) -> Result<()> {
        if !self.listings.contains_key(&digest) {
            self.files += listing.files.len();
            self.links += listing.directories.len();
            self.listings.insert(digest, listing);
        }
        limits::TREE_FILES.check(self.files)?;
        limits::TREE_DIRECTORIES.check(self.links.max(self.listings.len() - 1))
    }

    /// The files below `root`, depth first, or `None` if a directory on the way is absent.
    pub fn files(&self, root: Digest) -> Result<Option<Vec<Digest>>> {
        let mut unlisted = HashMap::new();
        if self.measure(root, 1, &mut unlisted)?.is_none() {
            return Ok(None);
        }
        let (mut files, mut stack) = (Vec::new(), vec![root]);
        while let Some(directory) = stack.pop() {
            if unlisted.remove(&directory).is_some() {
                files.extend(&self.listings[&directory].files);
                stack.extend(self.listings[&directory].directories.iter().rev());
            }
        }
        Ok(Some(files))
    }

    /// Visits each directory once, however often it is repeated.
    fn measure(&self, directory: Digest, level: u64, known: &mut HashMap<Digest, Extent>) -> Result<Option<Extent>> {
        if let Some(extent) = known.get(&directory) {
            limits::TREE_LEVELS.check(level + extent.levels - 1)?;
            return Ok(Some(*extent));
        }
        limits::TREE_LEVELS.check(level)?;
        let Some(listing) = self.listings.get(&directory) else { return Ok(None) };
        let mut extent = Extent { files: listing.files.len(), levels: 1 };
        for child in &listing.directories {
            let Some(below) = self.measure(*child, level + 1, known)? else { return Ok(None) };
            extent = Extent { files: extent.files + below.files, levels: extent.levels.max(below.levels + 1) };
            limits::TREE_FILES.check(extent.files)?;
        }
        known.insert(directory, extent);
        Ok(Some(extent))
    }
}

#[derive(Clone, Copy)]
struct Extent {
    files: usize,
    levels: u64,
}

/// Scans a `Tree` as its bytes arrive, holding one directory's bytes at a time.
pub struct TreeScanner {
    tree: Digest,
    unread: BytesMut,
    root: Option<Digest>,
    hierarchy: Hierarchy,
}

impl TreeScanner {
    pub fn new(tree: Digest) -> Self {
        Self { tree, unread: BytesMut::new(), root: None, hierarchy: Hierarchy::default() }
    }

    pub fn feed(&mut self, data: &[u8]) -> Result<()> {
        self.unread.extend_from_slice(data);
        loop {
            let mut rest = &self.unread[..];
            let Some((number, field)) = next_field(&mut rest) else {
                return limits::DIRECTORY_SIZE.check(self.unread.len());
            };
            if let (TREE_ROOT | TREE_CHILDREN, Some(message)) = (number, field) {
                let function = self.tree.function();
                let digest = function.digest(message);
                self.hierarchy.add(digest, Listing::scan(function, message).ok_or_else(|| self.unusable())?)?;
                self.root = if number == TREE_ROOT { Some(digest) } else { self.root };
            }
            self.unread.advance(self.unread.len() - rest.len());
        }
    }

    /// The files of the tree. One that no client could unpack counts as absent.
    pub fn finish(self) -> Result<Vec<Digest>> {
        match self.root {
            _ if !self.unread.is_empty() => Err(self.unusable()),
            None if self.hierarchy.listings.is_empty() => Ok(Vec::new()),
            None => Err(self.unusable()),
            Some(root) => self.hierarchy.files(root)?.ok_or_else(|| self.unusable()),
        }
    }

    fn unusable(&self) -> Error {
        Error::NotFound(format!("{} is not a whole Tree message", self.tree))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{directory, mostly_valid, sha256};

    fn scan(encoded: &[u8], piece: usize) -> Result<Vec<Digest>> {
        let mut scanner = TreeScanner::new(sha256(encoded));
        encoded.chunks(piece).try_for_each(|data| scanner.feed(data))?;
        scanner.finish()
    }

    /// `levels` directories, each holding the one below `repeats` times, with one file at the bottom.
    fn tower(levels: usize, repeats: usize) -> reapi::Tree {
        let mut children = vec![directory(&[sha256(b"file")], &[])];
        for _ in 1..levels {
            let below = sha256(&children.last().unwrap().encode_to_vec());
            children.push(directory(&[], &vec![below; repeats]));
        }
        reapi::Tree { root: children.pop(), children }
    }

    #[test]
    fn a_tree_fed_in_any_pieces_lists_its_files() {
        for piece in [1, 3, 100, 100_000] {
            assert_eq!(scan(&tower(5, 2).encode_to_vec(), piece), Ok(vec![sha256(b"file")]));
        }
    }

    #[test]
    fn a_tree_past_a_limit_is_refused_by_name() {
        assert!(scan(&tower(256, 1).encode_to_vec(), 999).is_ok());
        assert!(scan(&tower(257, 1).encode_to_vec(), 999).unwrap_err().to_string().contains("256 levels"));
        assert!(scan(&tower(200, 2).encode_to_vec(), 999).unwrap_err().to_string().contains("250,000 files"));
    }

    #[test]
    fn a_tree_that_lacks_a_directory_or_its_end_counts_as_absent() {
        let mut tree = tower(3, 1);
        let whole = tree.encode_to_vec();
        tree.children.pop();
        assert!(matches!(scan(&tree.encode_to_vec(), 999), Err(Error::NotFound(_))));
        assert!(matches!(scan(&whole[..whole.len() - 1], 999), Err(Error::NotFound(_))));
    }

    #[test]
    fn the_scan_agrees_with_the_decoder_on_damaged_directories() {
        // Most of a directory is hashes, where only a hexadecimal digit leaves it valid.
        let byte = prop_oneof![1 => any::<u8>(), 3 => prop::sample::select(&b"0123456789abcdef"[..])];
        mostly_valid(2000, (0..230_usize, byte), |(index, byte)| {
            let mut encoded = directory(&[sha256(b"a"), sha256(b"b")], &[sha256(b"c")]).encode_to_vec();
            let index = index % encoded.len();
            encoded[index] = byte;
            let scanned = Listing::scan(HashFn::Sha256, &encoded).map(|listing| listing.files);
            let (Some(scanned), Ok(decoded)) = (scanned, reapi::Directory::decode(&encoded[..])) else {
                return Ok(false);
            };
            let decoded: Vec<_> = decoded.files.into_iter().map(|file| file.digest.unwrap()).collect();
            prop_assert_eq!(scanned.into_iter().map(Digest::to_wire).collect::<Vec<_>>(), decoded);
            Ok(true)
        });
    }
}
