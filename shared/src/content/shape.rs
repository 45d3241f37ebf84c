//! Counts the list entries of a message before it is decoded: an empty one is two bytes, and up to 170 in memory.

use super::directory::next_field;
use crate::error::{Error, Result};
use crate::limits;

/// Where a message has lists, by field number.
#[derive(Clone, Copy)]
pub enum Shape {
    /// Every field counts, and nothing inside them.
    Flat,
    Lists(&'static [(u32, Shape)]),
    /// No message.
    Text,
}

const LEAF: Shape = Shape::Lists(&[]);
const TEXT: Shape = Shape::Text;
const PROPERTIES: Shape = Shape::Lists(&[(1, LEAF)]);
const SYMLINK: Shape = Shape::Lists(&[(4, PROPERTIES)]);

impl Shape {
    pub const ACTION_RESULT: Self = Self::Lists(&[
        (2, Self::Lists(&[(7, PROPERTIES)])),
        (3, LEAF),
        (9, Self::Lists(&[(11, LEAF)])),
        (10, SYMLINK),
        (11, SYMLINK),
        (12, SYMLINK),
    ]);
    pub const UPDATE_ACTION_RESULT: Self = Self::Lists(&[(3, Self::ACTION_RESULT)]);
    pub const ACTION: Self = Self::Lists(&[(10, PROPERTIES)]);
    pub const COMMAND: Self =
        Self::Lists(&[(1, TEXT), (2, LEAF), (3, TEXT), (4, TEXT), (5, PROPERTIES), (7, TEXT), (8, TEXT)]);
    pub const DIRECTORY: Self =
        Self::Lists(&[(1, Self::Lists(&[(6, PROPERTIES)])), (2, LEAF), (3, SYMLINK), (5, PROPERTIES)]);

    /// The number of entries, if that is within the limit.
    pub fn check(self, message: &[u8]) -> Result<usize> {
        // The decoder would follow a field past the end of its parent, into bytes that weren't counted.
        let entries = self.count(message).ok_or_else(|| Error::Invalid("the message is malformed".into()))?;
        limits::MESSAGE_ENTRIES.check(entries).map(|()| entries)
    }

    fn count(self, mut message: &[u8]) -> Option<usize> {
        let mut entries = 0;
        while !message.is_empty() {
            let (number, field) = next_field(&mut message)?;
            entries += match self {
                Self::Flat | Self::Text => 1,
                Self::Lists(lists) => match lists.iter().find(|(list, _)| *list == number) {
                    Some((_, Self::Text)) => 1,
                    Some((_, inner)) => 1 + inner.count(field?)?,
                    None => 0,
                },
            };
        }
        Some(entries)
    }
}

#[cfg(test)]
mod tests {
    use idlecache_proto::reapi::*;
    use prost::Message;

    use super::Shape;

    #[test]
    #[allow(deprecated, reason = "the decoder still fills these lists")]
    fn every_list_of_a_result_and_a_directory_is_counted() {
        // Three entries: itself and two properties.
        let node = || Some(NodeProperties { properties: vec![NodeProperty::default(); 2], ..Default::default() });
        let links = vec![OutputSymlink { node_properties: node(), ..Default::default() }];
        let metadata = ExecutedActionMetadata { auxiliary_metadata: vec![Default::default()], ..Default::default() };
        let result = ActionResult {
            output_files: vec![OutputFile { node_properties: node(), ..Default::default() }],
            output_directories: vec![OutputDirectory::default()],
            output_symlinks: links.clone(),
            output_file_symlinks: links.clone(),
            output_directory_symlinks: links,
            execution_metadata: Some(metadata),
            ..Default::default()
        };
        let request = UpdateActionResultRequest { action_result: Some(result), ..Default::default() };
        assert_eq!(Shape::UPDATE_ACTION_RESULT.check(&request.encode_to_vec()), Ok(1 + 4 * 4 + 1 + 2));
        let directory = Directory {
            files: vec![FileNode { node_properties: node(), ..Default::default() }],
            directories: vec![DirectoryNode::default()],
            symlinks: vec![SymlinkNode { node_properties: node(), ..Default::default() }],
            node_properties: node(),
        };
        assert_eq!(Shape::DIRECTORY.check(&directory.encode_to_vec()), Ok(4 + 1 + 4 + 3));
    }
}
