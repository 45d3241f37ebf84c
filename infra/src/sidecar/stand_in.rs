//! Reaches a Bazel that the command calls by itself, as a script or `make` does.
//!
//! The command's PATH gets a link to this program under Bazel's name. Called so, it adds the flags and runs the real
//! Bazel. It first takes the link out of PATH again, since actions inherit that, and their keys would change.

use std::env;
use std::ffi::OsString;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::bazel::{Call, ask_version};
use super::offer::Offer;
use crate::environment::cache_home;

const NAMES: [&str; 2] = ["bazel", "bazelisk"];
/// In the cache directory. It has a folder for each name, so that only a program which exists gets a link.
const FOLDER: &str = "idlecache-stand-ins";

fn is_ours(folder: &Path) -> bool {
    folder.parent().is_some_and(|parent| parent.ends_with(FOLDER))
}

fn path_without_ours() -> Vec<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default()).filter(|folder| !is_ours(folder)).collect()
}

fn is_program(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

/// The folder is the same for every run, since some tools start anew when PATH changes.
fn link(name: &str, fallback: &Path) -> std::io::Result<PathBuf> {
    let link_in = |home: &Path| {
        let folder = home.join(FOLDER).join(name);
        let draft = folder.join(format!(".{:x}", fastrand::u64(..)));
        std::fs::create_dir_all(&folder)?;
        std::os::unix::fs::symlink(env::current_exe()?, &draft)?;
        std::fs::rename(draft, folder.join(name)).map(|()| folder)
    };
    cache_home().and_then(|home| link_in(&home).ok()).map_or_else(|| link_in(fallback), Ok)
}

/// To put in front of PATH. `fallback` is a directory for when the user has none for caches.
pub fn folders(fallback: &Path) -> Vec<PathBuf> {
    let path = path_without_ours();
    let present = NAMES.into_iter().filter(|name| path.iter().any(|folder| is_program(&folder.join(name))));
    present.filter_map(|name| link(name, fallback).ok()).collect()
}

/// `None` if PATH is to stay as it is.
pub fn path_with(folders: &[PathBuf]) -> Option<OsString> {
    env::join_paths(folders.iter().chain(&path_without_ours())).ok().filter(|_| !folders.is_empty())
}

/// This process, when it was called under Bazel's name.
pub struct StandIn {
    /// With that name as its program.
    pub command: Vec<OsString>,
    real: PathBuf,
    /// PATH as it was.
    path: OsString,
}

impl StandIn {
    /// `None` if it was called under another name.
    pub fn of_this_process() -> Option<Result<Self>> {
        let mut command: Vec<OsString> = env::args_os().collect();
        let name = NAMES.into_iter().find(|name| command.first().is_some_and(|it| Path::new(it).ends_with(name)))?;
        command[0] = name.into();
        let (path, this) = (path_without_ours(), env::current_exe().and_then(std::fs::canonicalize).ok());
        let real =
            path.iter().map(|folder| folder.join(name)).find(|it| is_program(it) && it.canonicalize().ok() != this);
        let path = env::join_paths(path).unwrap_or_default();
        Some(real.map(|real| Self { command, real, path }).with_context(|| format!("there is no {name} on PATH")))
    }

    /// The real one, without arguments.
    pub fn bazel(&self) -> Command {
        let mut bazel = Command::new(&self.real);
        bazel.env("PATH", &self.path).env_remove(Offer::VARIABLE);
        bazel
    }

    pub fn arguments(&self, offer: &Offer) -> Vec<OsString> {
        Call::new(&self.command).arguments(offer, |startup| ask_version(|| self.bazel(), startup))
    }
}
