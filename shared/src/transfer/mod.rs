//! Moves blobs of any size through a [`Cache`](crate::cache::Cache), in pieces and within a memory budget.

mod budget;
mod directories;
mod reader;
mod writer;

pub use budget::{Account, Budget, Lease};
pub use directories::{DirectoryWalk, Visit, files_below_root, files_in_tree};
pub use reader::{Reader, read_all};
pub use writer::{Writer, write_all};
