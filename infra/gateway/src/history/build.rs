//! One build of the list.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

use idlecache_shared::builds::{BuildId, Listed};
use idlecache_shared::clock::Seconds;
use idlecache_shared::content::{BuildKey, Instance};
use prost::Message;
use serde::{Serialize, Serializer};
use serde_json::json;

use crate::build_records::summary::{Origin, Summary};
use crate::stats::Lookups;

const LOCAL: &str = "local-";

/// What people call a build: its id, with `local-` in front if it is in the machine's own store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    pub id: BuildId,
    pub is_local: bool,
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}{}", if self.is_local { LOCAL } else { "" }, self.id)
    }
}

impl FromStr for Name {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let local = text.strip_prefix(LOCAL);
        Ok(Self { id: local.unwrap_or(text).parse()?, is_local: local.is_some() })
    }
}

#[derive(Clone)]
pub struct Build {
    pub name: Name,
    pub instance: Instance,
    pub writer: String,
    /// When a summary of it was last stored.
    pub written: Seconds,
    /// Of all its parts together.
    pub summary: Summary,
    /// A build gets a new part when it goes on through another server, or after a long pause. Each has its own record.
    pub parts: Vec<Summary>,
    /// Whether its results name it. Those of a client without an invocation id don't, nor those of an earlier release.
    pub is_named_by_its_results: bool,
    /// Whether it has stored results, and they have all been invalidated since.
    pub is_invalidated: bool,
    /// Where its hits came from, largest first. It is empty until [`History::add_sources`](super::History::add_sources).
    pub sources: Vec<HitSource>,
}

#[derive(Clone)]
pub struct HitSource {
    pub key: BuildKey,
    pub hits: u32,
    /// `None` if the list doesn't have that build, or no longer.
    pub listed: Option<(Name, Origin)>,
}

/// `None` unless it leads to a web page.
pub fn link(origin: &Origin) -> Option<&str> {
    Some(&*origin.link).filter(|link| link.starts_with("https://") || link.starts_with("http://"))
}

impl Build {
    /// Joins the parts that are of one build. A build has the name of its first part.
    pub(super) fn all_of(mut parts: Vec<Listed>, is_local: bool) -> Vec<Self> {
        parts.sort_by_key(|part| part.id);
        let (mut builds, mut places) = (Vec::<Self>::new(), HashMap::<_, usize>::new());
        for Listed { id, build: key, written, summary, is_invalidated, .. } in parts {
            let Ok(summary) = Summary::decode(summary) else { continue };
            let (name, is_named) = (Name { id, is_local }, !key.invocation.is_empty());
            let is_invalidated = is_invalidated && summary.writes > 0;
            match places.get(&key).filter(|_| is_named).and_then(|place| builds.get_mut(*place)) {
                Some(build) => {
                    build.is_invalidated |= is_invalidated;
                    build.add_part(summary, written);
                }
                None => {
                    let BuildKey { writer, instance, .. } = key.clone();
                    let (parts, sources, is_named_by_its_results) = (vec![summary.clone()], Vec::new(), is_named);
                    places.insert(key, builds.len());
                    builds.push(Self {
                        name,
                        instance,
                        writer,
                        written,
                        summary,
                        parts,
                        is_named_by_its_results,
                        is_invalidated,
                        sources,
                    });
                }
            }
        }
        builds
    }

    fn add_part(&mut self, part: Summary, written: Seconds) {
        // A call that was sent twice has listed its part twice, and only one of the two has been kept up to date.
        let progress =
            |it: &Summary| (Lookups::of(it).total(), it.writes, it.traffic.bytes_down, it.log.len(), it.exit.is_some());
        match self.parts.iter_mut().find(|known| known.record == part.record) {
            Some(known) if progress(known) > progress(&part) => {}
            Some(known) => *known = part,
            None => self.parts.push(part),
        }
        (self.written, self.summary) = (self.written.max(written), self.parts[0].clone());
        self.parts[1..].iter().for_each(|part| self.summary.absorb(part));
    }

    pub fn key(&self) -> BuildKey {
        BuildKey::new(&self.writer, &self.instance, &self.summary.invocation)
    }

    /// The hits that none of its sources accounts for.
    pub(super) fn other_hits(&self) -> u64 {
        self.lookups().hits.saturating_sub(self.sources.iter().map(|source| u64::from(source.hits)).sum())
    }

    /// A build can't claim a time that would keep it at the top of the list.
    pub fn started(&self) -> Seconds {
        self.summary.started.min(self.written)
    }

    pub(super) fn order(&self) -> impl Ord + use<> {
        (self.started(), self.name.is_local, self.name.id)
    }

    pub fn lookups(&self) -> Lookups {
        Lookups::of(&self.summary)
    }

    pub fn misses(&self) -> u64 {
        self.lookups().misses()
    }

    /// Whether the other's instance is this one's, or one that a scoped token could fall back to.
    pub(super) fn may_use(&self, other: &Self) -> bool {
        let rest = self.instance.as_str().strip_suffix(other.instance.as_str());
        rest.is_some_and(|rest| rest.is_empty() || rest.ends_with('/') || other.instance.as_str().is_empty())
    }

    /// `workspace` is as in its origin. `serve` doesn't know where its builds run.
    pub(super) fn may_be_of_workspace(&self, workspace: u64) -> bool {
        [workspace, 0].contains(&self.summary.origin.site.workspace)
    }

    /// Without its version.
    pub(super) fn tool(&self) -> String {
        self.summary.tool.split(' ').next().unwrap_or_default().to_lowercase()
    }

    pub(super) fn has_log(&self) -> bool {
        !self.summary.log.is_empty() || self.summary.has_kept_log
    }

    /// `None` if no `run` or hook saw the command end. Bazel exits with 8 when it is interrupted.
    pub(super) fn outcome(&self) -> Option<&'static str> {
        Some(match self.summary.exit? {
            0 => "succeeded",
            ..0 | 130 | 143 => "interrupted",
            8 if self.tool() == "bazel" => "interrupted",
            _ => "failed",
        })
    }

    pub(super) fn link(&self) -> Option<&str> {
        link(&self.summary.origin)
    }

    pub(super) fn request_dollars(&self) -> f64 {
        self.summary.traffic.request_nanodollars as f64 / 1e9
    }
}

/// This form is public: fields are only ever added.
impl Serialize for Build {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (Summary { origin, traffic, .. }, lookups) = (&self.summary, self.lookups());
        let known = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
        let source = |HitSource { key, hits, listed }: &HitSource| {
            let (name, origin) = listed.as_ref().map(|(name, origin)| (name.to_string(), origin)).unzip();
            json!({
                "hits": hits,
                "id": name,
                "writer": key.writer,
                "instance": key.instance.as_str(),
                "invocation": key.invocation,
                "branch": origin.and_then(|it| known(&it.branch)),
                "commit": origin.and_then(|it| known(&it.commit)),
                "link": origin.and_then(link),
            })
        };
        let json = json!({
            "id": self.name.to_string(),
            "started": self.started(),
            "updated": self.written,
            "writer": (!self.name.is_local).then_some(&self.writer),
            "instance": self.instance.as_str(),
            "invocation": known(&self.summary.invocation),
            "tool": known(&self.summary.tool),
            "branch": known(&origin.branch),
            "commit": known(&origin.commit),
            "link": self.link(),
            "lookups": lookups,
            "hit_rate": (lookups.total() > 0).then(|| lookups.hits as f64 / lookups.total() as f64),
            "hits_from": Vec::from_iter(self.sources.iter().map(source)),
            "other_hits": self.other_hits(),
            "results_written": self.summary.writes,
            "bytes_up": traffic.bytes_up,
            "bytes_down": traffic.bytes_down,
            "request_dollars": self.request_dollars(),
            "transfer_dollars": traffic.transfer_nanodollars as f64 / 1e9,
            "saved_seconds": self.summary.saved_milliseconds as f64 / 1e3,
            "has_execution_log": self.has_log(),
            "platform": known(&origin.platform),
            "command": known(&self.summary.command),
            "targets": self.summary.targets,
            "seconds": self.summary.milliseconds as f64 / 1e3,
            "outcome": self.outcome(),
            "exit_code": self.summary.exit.filter(|code| *code >= 0),
            "is_invalidated": self.is_invalidated,
        });
        json.serialize(serializer)
    }
}
