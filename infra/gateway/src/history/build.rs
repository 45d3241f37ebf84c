//! One build of the list.

use std::fmt;
use std::str::FromStr;

use idlecache_shared::builds::{BuildId, Listed};
use idlecache_shared::clock::Seconds;
use idlecache_shared::content::Instance;
use prost::Message;
use serde::{Serialize, Serializer};
use serde_json::json;

use crate::read_ahead::summary::Summary;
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
    /// When its summary was last stored.
    pub written: Seconds,
    pub summary: Summary,
}

impl Build {
    pub(super) fn new(Listed { id, instance, writer, written, summary }: Listed, is_local: bool) -> Option<Self> {
        Some(Self { name: Name { id, is_local }, instance, writer, written, summary: Summary::decode(summary).ok()? })
    }

    /// A build can't claim a time that would keep it at the top of the list.
    pub fn started(&self) -> Seconds {
        self.summary.started.min(self.written)
    }

    pub(super) fn order(&self) -> impl Ord + use<> {
        (self.started(), self.name.is_local, self.name.id)
    }

    pub fn lookups(&self) -> Lookups {
        let count = |outcome: usize| self.summary.outcomes.get(outcome).map_or(0, |count| u64::from(*count));
        Lookups { hits: count(0), never_stored: count(1), outputs_expired: count(2), failed: count(3) }
    }

    pub fn misses(&self) -> u64 {
        self.lookups().total() - self.lookups().hits
    }

    /// Whether the other's instance is this one's, or one that a scoped token could fall back to.
    pub(super) fn may_use(&self, other: &Self) -> bool {
        let rest = self.instance.as_str().strip_suffix(other.instance.as_str());
        rest.is_some_and(|rest| rest.is_empty() || rest.ends_with('/') || other.instance.as_str().is_empty())
    }

    /// `None` unless it leads to a web page.
    pub(super) fn link(&self) -> Option<&str> {
        Some(&*self.summary.origin.link).filter(|link| link.starts_with("https://") || link.starts_with("http://"))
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
            "results_written": self.summary.writes,
            "bytes_up": traffic.bytes_up,
            "bytes_down": traffic.bytes_down,
            "request_dollars": self.request_dollars(),
            "transfer_dollars": traffic.transfer_nanodollars as f64 / 1e9,
            "saved_seconds": self.summary.saved_milliseconds as f64 / 1e3,
            "has_execution_log": !self.summary.log.is_empty(),
        });
        json.serialize(serializer)
    }
}
