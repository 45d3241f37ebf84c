//! Action results and directories that name given blobs.

use idlecache_proto::reapi::*;

use crate::{Blob, random_name};

/// A result with these output files. It has execution metadata, so the server has nothing to add.
pub fn with_files(digests: &[Digest]) -> ActionResult {
    let file = |(index, digest): (usize, &Digest)| OutputFile {
        path: format!("out/{index}"),
        digest: Some(digest.clone()),
        ..Default::default()
    };
    ActionResult {
        output_files: digests.iter().enumerate().map(file).collect(),
        execution_metadata: Some(ExecutedActionMetadata { worker: random_name(), ..Default::default() }),
        ..Default::default()
    }
}

pub fn with_file(blob: &Blob) -> ActionResult {
    with_files(std::slice::from_ref(&blob.digest))
}

/// A result with one output directory, given as a Tree, as a root Directory, or as both.
pub fn with_directory(tree: Option<&Blob>, root: Option<&Blob>) -> ActionResult {
    let directory = OutputDirectory {
        path: "out/directory".to_owned(),
        tree_digest: tree.map(|blob| blob.digest.clone()),
        root_directory_digest: root.map(|blob| blob.digest.clone()),
        is_topologically_sorted: false,
    };
    ActionResult { output_directories: vec![directory], ..with_files(&[]) }
}

pub fn directory(files: &[Digest], children: &[Directory]) -> Directory {
    let file = |(index, digest): (usize, &Digest)| FileNode {
        name: format!("f{index:06}"),
        digest: Some(digest.clone()),
        ..Default::default()
    };
    let child = |(index, child): (usize, &Directory)| DirectoryNode {
        name: format!("d{index:06}"),
        digest: Some(Blob::message(child).digest),
    };
    Directory {
        files: files.iter().enumerate().map(file).collect(),
        directories: children.iter().enumerate().map(child).collect(),
        ..Default::default()
    }
}

/// Directories each inside the one before, with the file in the last.
pub fn nested(levels: usize, file: &Blob) -> Vec<Directory> {
    let innermost = directory(std::slice::from_ref(&file.digest), &[]);
    let parent = |child: &Directory| Some(directory(&[], std::slice::from_ref(child)));
    let mut directories: Vec<_> = std::iter::successors(Some(innermost), parent).take(levels).collect();
    directories.reverse();
    directories
}

/// The Tree whose root is the first of these directories.
pub fn tree(directories: &[Directory]) -> Blob {
    Blob::message(&Tree { root: Some(directories[0].clone()), children: directories[1..].to_vec() })
}

pub fn blobs(directories: &[Directory]) -> Vec<Blob> {
    directories.iter().map(Blob::message).collect()
}

/// The body of an UpdateActionResult call that stores a result for this action.
pub fn update_as_grpc(action: &Digest) -> Vec<u8> {
    let (action_digest, action_result) = (Some(action.clone()), Some(with_files(&[])));
    let message = prost::Message::encode_to_vec(&UpdateActionResultRequest {
        action_digest,
        action_result,
        ..Default::default()
    });
    [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat()
}
