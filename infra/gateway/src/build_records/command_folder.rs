//! A private folder with the text of the commands that this machine's builds have run, which the cache doesn't get.
//!
//! A build has up to two files there, named after its record: the commands that it uploaded, and Bazel's execution log.

use std::cmp::Reverse;
use std::fs::{self, DirBuilder, File};
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use idlecache_shared::cache::UploadedCommand;
use idlecache_shared::clock::DAY;
use idlecache_shared::content::{Digest, compression};
use idlecache_shared::limits::MIB;
use prost::Message;

use super::outline::{MAX_ACTION, MAX_COMMAND, short_hash};

/// The latest files are kept up to this size, and no file of commands grows past it.
const SIZE: u64 = 256 * MIB as u64;
const RETENTION: Duration = Duration::from_secs(30 * DAY);
/// Its time says when the folder was last trimmed. Reading the whole folder for each build would slow small ones.
const TRIMMED: &str = "trimmed";
const TRIM_EVERY: Duration = Duration::from_secs(600);
const COMMANDS: &str = "commands";
const LOG: &str = "log";
/// Of an [`UploadedCommand`], plain or compressed.
const MAX_ENTRY: u64 = MAX_ACTION + MAX_COMMAND + MIB as u64;

#[derive(Clone)]
pub struct CommandFolder(PathBuf);

fn age(metadata: &fs::Metadata) -> Duration {
    metadata.modified().ok().and_then(|time| time.elapsed().ok()).unwrap_or_default()
}

impl CommandFolder {
    /// It is created when something is first kept.
    pub fn at(path: PathBuf) -> Self {
        Self(path)
    }

    fn path(&self, record: u64, extension: &str) -> PathBuf {
        self.0.join(format!("{record:016x}.{extension}"))
    }

    fn open_to_append(&self, path: &Path) -> io::Result<File> {
        if !path.exists() {
            self.0.parent().map_or(Ok(()), fs::create_dir_all)?;
            DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
            self.trim_if_due();
        }
        File::options().create(true).append(true).mode(0o600).open(path)
    }

    /// An entry is the action's short hash, its plain length and its compressed length, each as eight little-endian
    /// bytes, and then a zstd frame. It is one write, so entries that are appended at once don't mix.
    pub fn add_command(&self, record: u64, action: Digest, command: &UploadedCommand) -> io::Result<()> {
        let plain = command.encode_to_vec();
        let frame = compression::compress(&plain).map_err(io::Error::other)?;
        let head = [short_hash(action), plain.len() as u64, frame.len() as u64].map(u64::to_le_bytes);
        let mut file = self.open_to_append(&self.path(record, COMMANDS))?;
        if file.metadata()?.len() < SIZE { file.write_all(&[head.as_flattened(), &frame].concat()) } else { Ok(()) }
    }

    /// Those of these actions' commands that the file has, up to any damage.
    pub fn commands(&self, record: u64, actions: &[Digest]) -> Vec<(Digest, UploadedCommand)> {
        let mut found = Vec::new();
        let mut read_all = || -> io::Result<()> {
            let mut file = BufReader::new(File::open(self.path(record, COMMANDS))?);
            while found.len() < actions.len() {
                let mut head = [[0; 8]; 3];
                file.read_exact(head.as_flattened_mut())?;
                let [hash, length, stored] = head.map(u64::from_le_bytes);
                if length.max(stored) > MAX_ENTRY {
                    break;
                }
                let is_new = |action: &&Digest| found.iter().all(|(known, _)| known != *action);
                let Some(action) = actions.iter().filter(|it| short_hash(**it) == hash).find(is_new) else {
                    file.seek_relative(stored.cast_signed())?;
                    continue;
                };
                let mut frame = vec![0; stored as usize];
                file.read_exact(&mut frame)?;
                let plain = compression::decompress(&frame, length as usize).map_err(io::Error::other)?;
                found.push((*action, UploadedCommand::decode(plain)?));
            }
            Ok(())
        };
        _ = read_all();
        found
    }

    /// Copies Bazel's compact execution log as it is.
    pub fn add_log(&self, record: u64, log: &Path) -> io::Result<()> {
        let mut copy = self.open_to_append(&self.log(record))?;
        copy.set_len(0)?;
        io::copy(&mut File::open(log)?, &mut copy).map(drop)
    }

    /// There may be no such file.
    pub fn log(&self, record: u64) -> PathBuf {
        self.path(record, LOG)
    }

    /// Returns the number of files that it has deleted.
    pub fn remove(&self, record: u64) -> io::Result<usize> {
        let paths = [COMMANDS, LOG].map(|extension| self.path(record, extension));
        paths.iter().filter(|path| path.exists()).map(|path| fs::remove_file(path).map(|()| 1)).sum()
    }

    fn trim_if_due(&self) {
        let marker = self.0.join(TRIMMED);
        if marker.metadata().is_ok_and(|it| age(&it) < TRIM_EVERY) {
            return;
        }
        _ = File::options().create(true).write(true).truncate(true).mode(0o600).open(&marker);
        let entries = self.0.read_dir().into_iter().flatten().flatten().filter(|entry| entry.file_name() != TRIMMED);
        let mut files = Vec::from_iter(entries.filter_map(|entry| Some((entry.path(), entry.metadata().ok()?))));
        files.sort_by_key(|(_, metadata)| Reverse(metadata.modified().ok()));
        let mut newer = 0;
        for (path, metadata) in files {
            if newer >= SIZE || age(&metadata) > RETENTION {
                _ = fs::remove_file(path);
            }
            newer += metadata.len();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;
    use std::time::SystemTime;

    use super::*;
    use crate::testing::sha256;

    #[test]
    fn commands_are_private_and_are_read_back_up_to_a_cut() {
        let home = tempfile::tempdir().unwrap();
        let folder = CommandFolder::at(home.path().join("cache/commands"));
        let actions = [b"a", b"b", b"c"].map(|name| sha256(name));
        let command = UploadedCommand { action: "action".into(), command: "command".into() };
        actions.iter().for_each(|action| folder.add_command(7, *action, &command).unwrap());
        let path = folder.path(7, COMMANDS);
        assert_eq!([&folder.0, &path].map(|it| it.metadata().unwrap().permissions().mode() & 0o777), [0o700, 0o600]);
        File::options().write(true).open(&path).unwrap().set_len(path.metadata().unwrap().len() - 1).unwrap();
        let [(action, found)] = &folder.commands(7, &actions[1..])[..] else { panic!("not one command") };
        assert_eq!((*action, &found.command), (actions[1], &command.command));
        assert_eq!([folder.remove(7).unwrap(), folder.remove(7).unwrap()], [1, 0]);
    }

    #[test]
    fn the_oldest_files_go_when_the_folder_is_full_or_they_are_a_month_old() {
        for (size, days) in [(SIZE, 2), (1, 31)] {
            let home = tempfile::tempdir().unwrap();
            let folder = CommandFolder::at(home.path().into());
            for (record, days) in [(1, days), (2, 1)] {
                let file = File::create(folder.log(record)).unwrap();
                file.set_len(size).unwrap();
                file.set_modified(SystemTime::now() - Duration::from_secs(days * DAY)).unwrap();
            }
            folder.add_command(3, sha256(b"a"), &UploadedCommand::default()).unwrap();
            assert_eq!([1, 2].map(|record| folder.log(record).exists()), [false, true]);
        }
    }
}
