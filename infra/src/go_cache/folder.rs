//! The files that Go reads its outputs from. They lie in Go's own cache directory, with names like those of its own
//! files, so that `go clean -cache` deletes them too. A file's modification time is its last use.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use idlecache_shared::content::{Digest, HashFn};

use crate::environment::cache_home;

const ACTION: &str = "-idlecache-a";
const OUTPUT: &str = "-idlecache-d";
const DAY: Duration = Duration::from_secs(24 * 3600);
/// As long as Go keeps its own.
const KEEP_FOR: Duration = DAY.saturating_mul(5);

pub struct Folder(PathBuf);

pub struct Entry {
    pub output: Digest,
    pub path: PathBuf,
    /// Go ignores a test's result from before the last `go clean -testcache`.
    pub made: SystemTime,
}

fn is_older(path: &Path, age: Duration) -> bool {
    fs::metadata(path).and_then(|file| file.modified()).map_or(true, |time| time.elapsed().is_ok_and(|it| it > age))
}

/// No reader sees a part of the file.
fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    fs::create_dir_all(folder)?;
    let mut draft =
        tempfile::Builder::new().suffix(OUTPUT).permissions(PermissionsExt::from_mode(0o666)).tempfile_in(folder)?;
    draft.write_all(content)?;
    Ok(draft.persist(path).map(drop)?)
}

impl Folder {
    pub fn of_go() -> Result<Self> {
        let chosen = std::env::var_os("GOCACHE").map(PathBuf::from).filter(|dir| dir.is_absolute());
        chosen
            .or_else(|| Some(cache_home()?.join("go-build")))
            .map(Self)
            .context("there is no home directory; set GOCACHE")
    }

    fn path(&self, hex: &str, suffix: &str) -> PathBuf {
        self.0.join(hex.get(..2).unwrap_or_default()).join(format!("{hex}{suffix}"))
    }

    pub fn get(&self, action: &str) -> Option<Entry> {
        let entry = self.path(action, ACTION);
        let text = fs::read_to_string(&entry).ok()?;
        let (digest, made) = text.split_once(' ')?;
        let ((hash, size), made) = (digest.split_once('/')?, humantime::parse_rfc3339(made).ok()?);
        let output = Digest::parse(HashFn::Sha256, hash, size.parse().ok()?).ok()?;
        let path = self.path(&output.hex(), OUTPUT);
        fs::metadata(&path).ok().filter(|file| file.len() == output.size())?;
        for path in [&entry, &path].into_iter().filter(|path| is_older(path, DAY)) {
            _ = File::open(path).and_then(|file| file.set_modified(SystemTime::now()));
        }
        Some(Entry { output, path, made })
    }

    pub fn put(&self, action: &str, content: &[u8], made: SystemTime) -> io::Result<Entry> {
        let output = HashFn::Sha256.digest(content);
        let path = self.path(&output.hex(), OUTPUT);
        replace(&path, content)?;
        replace(&self.path(action, ACTION), format!("{output} {}", humantime::format_rfc3339_nanos(made)).as_bytes())?;
        Ok(Entry { output, path, made })
    }

    /// Deletes those of our files that have gone unused, once a day.
    pub fn trim(&self) {
        let mark = self.0.join("idlecache-trimmed");
        if !is_older(&mark, DAY) || fs::write(&mark, "").is_err() {
            return;
        }
        let entries = |path: &Path| fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.path());
        let is_ours = |path: &PathBuf| [ACTION, OUTPUT].iter().any(|end| path.to_string_lossy().ends_with(end));
        let files = entries(&self.0).flat_map(|shard| entries(&shard)).filter(is_ours);
        files.filter(|path| is_older(path, KEEP_FOR)).for_each(|path| _ = fs::remove_file(path));
    }
}
