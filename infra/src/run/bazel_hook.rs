//! `idlecache bazel-hook`: what a repository's `tools/bazel` calls. It is `run` for everyday use: it waits for no
//! network, says nothing unless something is wrong, and has Bazel keep results on this machine.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use idlecache_shared::content::Instance;
use idlecache_shared::settings;

use super::child::{self, Ending, Signals};
use super::in_job;
use crate::environment::blank_variables;
use crate::sidecar::bazel::{Call, ask_version};
use crate::sidecar::{Flags, LocalResults, Memory, Offer, Opening, Plan, Sidecar, name_for, say, summary};

const LEAST_MISSES_TO_EXPLAIN: u64 = 20;

#[derive(clap::Args)]
pub struct BazelHook {
    /// With --upstream, the size to which Bazel trims the results that it keeps on this machine. 0 keeps none
    #[arg(long, env = "IDLECACHE_DISK_CACHE_SIZE", value_name = "SIZE", default_value = "10GiB")]
    #[arg(value_parser = settings::size)]
    disk_cache_size: u64,

    /// The real Bazel and its arguments
    #[arg(required = true, last = true)]
    command: Vec<OsString>,

    #[command(flatten)]
    flags: Flags,
}

impl BazelHook {
    pub async fn run(mut self) -> Result<Ending> {
        let inherited = Offer::inherited();
        if inherited.is_none() && Offer::is_served() {
            // `run` or its stand-in has added the flags.
            return self.become_bazel(self.command[1..].to_vec());
        }
        self.flags.prepare();
        let call = Call::after_wrapper(&self.command);
        if let Some(offer) = inherited {
            return in_job::run(self.bazel(), &self.command, offer, |offer| self.arguments(&call, offer)).await;
        }
        let instance = call.own_instance(self.flags.name.instance.as_str()).and_then(|name| Instance::new(&name).ok());
        let folder = self.disk_cache(instance.as_ref()).filter(|_| !call.has_own_disk_cache());
        let results = folder.clone().map(|folder| local_results(folder, instance));
        let without_server = self.flags.offer_without_server();
        let start = |results| {
            Sidecar::start(
                &self.flags,
                Plan { listen: None, command: self.command.clone(), opening: Opening::Hook(results) },
            )
        };
        if !call.wants_a_cache() {
            // The next build will ask the disk cache for everything, perhaps before its own contact is made.
            if call.is_clean()
                && results.is_some()
                && let Ok(mut sidecar) = start(results).await
            {
                sidecar.await_contact().await;
            }
            return self.become_bazel(self.arguments(&call, &without_server));
        }
        let disk_cache = folder.map(|folder| (folder, self.disk_cache_size));
        let mut sidecar = match start(results).await {
            Ok(sidecar) => sidecar,
            Err(cause) => {
                say(&format!("building without the shared cache, since {cause:#}"));
                return self.become_bazel(self.arguments(&call, &Offer { disk_cache, ..without_server }));
            }
        };
        let mut bazel = tokio::process::Command::from(self.bazel());
        bazel.args(self.arguments(&call, &Offer { disk_cache, ..sidecar.offer.clone() }));
        let mut signals = Signals::catch().await?;
        let mut ending = child::run(&mut bazel, &mut signals).await?;
        sidecar.note_exit(ending.as_number());
        let finish = async {
            let builds = sidecar.stop().await;
            // Only somebody who has asked for explanations is kept waiting for one, and not after a small build.
            let is_worth_it = sidecar.offer.explains && sidecar.report().lookups.misses() >= LEAST_MISSES_TO_EXPLAIN;
            if is_worth_it { sidecar.main_cause(builds).await } else { None }
        };
        signals.unless_fatal(finish, &mut ending).await.flatten().iter().for_each(|cause| say(cause));
        let report = sidecar.report();
        summary::warn_of_failures(&report);
        summary::write_json(self.flags.summary_json.as_deref(), Some(&report));
        Ok(ending)
    }

    fn bazel(&self) -> Command {
        let mut bazel = Command::new(&self.command[0]);
        bazel.envs(blank_variables());
        bazel
    }

    fn become_bazel(&self, arguments: Vec<OsString>) -> Result<Ending> {
        in_job::become_bazel(self.bazel().args(arguments))
    }

    fn arguments(&self, call: &Call, offer: &Offer) -> Vec<OsString> {
        let memory = Memory::in_folder(self.flags.storage.local_dir());
        call.arguments(offer, |startup| {
            memory.version(Path::new(&self.command[0]), || ask_version(|| self.bazel(), startup))
        })
    }

    /// One for each deployment and instance, since each has its own results and invalidations.
    fn disk_cache(&self, own_instance: Option<&Instance>) -> Option<PathBuf> {
        let (storage, instance) = (&self.flags.storage, own_instance.unwrap_or(&self.flags.name.instance));
        let place = format!("{} {}", storage.deployment.address.url().ok()??, instance.as_str());
        let folder = storage.local_dir()?.join("bazel").join(name_for(&place));
        // Bazel fails on one that it can't use.
        let is_usable = |it: &PathBuf| std::fs::create_dir_all(it).and_then(|()| tempfile::tempfile_in(it)).is_ok();
        std::path::absolute(folder.join("cache"))
            .ok()
            .filter(|it| self.disk_cache_size > 0 && it.to_str().is_some() && is_usable(it))
    }
}

/// Our own files lie beside Bazel's cache, where its trimming doesn't reach them.
fn local_results(cache: PathBuf, instance: Option<Instance>) -> LocalResults {
    let folder = cache.parent().unwrap_or(&cache).to_owned();
    let bin = folder.join("dropped");
    let forget = move || {
        // Results are in `ac`, or for another hash function in a folder like `blake3/ac`.
        let folders = cache.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()).chain([cache.clone()]);
        _ = std::fs::create_dir(&bin);
        let dropped =
            folders.filter(|it| std::fs::rename(it.join("ac"), bin.join(format!("{:x}", fastrand::u64(..)))).is_ok());
        if dropped.count() > 0 {
            say(
                "results were invalidated, so those kept on this machine are dropped; `bazel clean` also drops the outputs that Bazel has already",
            );
        }
        // What an early end leaves is deleted next time.
        _ = std::thread::Builder::new().spawn(move || std::fs::remove_dir_all(bin));
    };
    LocalResults { instance, folder, forget: Box::new(forget) }
}
