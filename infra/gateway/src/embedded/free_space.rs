//! How much of the disk the store may still take. It leaves a reserve, so that its database can go on recording hits.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use nix::sys::statvfs::fstatvfs;

const MAX_RESERVE: u64 = 256 << 20;

pub struct FreeSpace {
    /// What is free above the reserve. A record that doesn't fit into it must take the place of something older.
    pub for_records: u64,
    /// How far the disk is from having half the reserve free, which a new file needs. Files may use that half, since
    /// the room that dropped records leave inside the database is of no use to them.
    pub lacking_for_files: u64,
}

impl FreeSpace {
    /// `used` is the ledger's estimate of all that is stored.
    #[allow(clippy::useless_conversion, reason = "the types differ between systems")]
    pub fn around(database: &File, used: u64) -> io::Result<Self> {
        let disk = fstatvfs(database)?;
        let [total, free] = [disk.blocks(), disk.blocks_available()]
            .map(|it| u64::from(it).saturating_mul(disk.fragment_size().into()));
        // Some file systems don't tell.
        let free = if total == 0 { u64::MAX / 2 } else { free };
        let (reserve, inside) =
            ((total / 16).min(MAX_RESERVE), (database.metadata()?.blocks() * 512).saturating_sub(used));
        Ok(Self {
            for_records: free.saturating_sub(reserve).saturating_add(inside / 2),
            lacking_for_files: (reserve / 2).saturating_sub(free),
        })
    }
}
