//! Builds and explanations for a terminal.

use std::fmt::Write;

use idlecache_shared::clock::{Seconds, date};
use idlecache_shared::error::printable;

use super::explanation::Group;
use super::{Build, Explanation};
use crate::stats::text::{counted, dollars, hit_rate, size, span};

const MOST_GROUPS: usize = 10;
/// A longer cell of the table is cut.
const CELL: usize = 32;

pub fn minute(moment: Seconds) -> String {
    date(moment)[..16].replace('T', " ")
}

pub fn time_saved(milliseconds: u64) -> String {
    match milliseconds {
        0 => "–".into(),
        1..10_000 => format!("{:.1}s", milliseconds as f64 / 1e3),
        10_000..3_600_000 => span(milliseconds / 1000),
        _ => format!("{}h {}m", milliseconds / 3_600_000, milliseconds / 60_000 % 60),
    }
}

pub fn cost(amount: f64) -> String {
    if amount > 0.0 { dollars(amount) } else { "–".into() }
}

impl Build {
    pub(super) fn writer_for_people(&self) -> &str {
        if self.name.is_local { "this machine" } else { &self.writer }
    }

    pub(super) fn short_commit(&self) -> String {
        format!("{:.10}", self.summary.origin.commit)
    }

    pub(super) fn hits_in_words(&self) -> String {
        format!("{} hits: {} of {}", hit_rate(self.lookups()), self.lookups().hits, self.lookups().total())
    }

    fn line(&self) -> String {
        let writer = Some(self.writer_for_people()).filter(|it| *it != "anonymous").map(|it| format!("by {it}"));
        let parts = [
            minute(self.started()),
            writer.unwrap_or_default(),
            self.summary.origin.branch.clone(),
            self.short_commit(),
        ];
        let parts: Vec<String> = parts.into_iter().filter(|part| !part.is_empty()).collect();
        format!("{} ({}), {}", self.name, parts.join(", "), self.hits_in_words())
    }
}

/// It leaves out the columns that are empty.
pub fn table(builds: &[Build]) -> String {
    type Cell = fn(&Build) -> String;
    let columns: [(&str, Cell); 14] = [
        ("BUILD", |it| it.name.to_string()),
        ("STARTED (UTC)", |it| minute(it.started())),
        ("WRITER", |it| it.writer_for_people().into()),
        ("INSTANCE", |it| it.instance.as_str().into()),
        ("TOOL", |it| it.summary.tool.clone()),
        ("BRANCH", |it| it.summary.origin.branch.clone()),
        ("COMMIT", Build::short_commit),
        ("HITS", |it| hit_rate(it.lookups())),
        ("OF", |it| it.lookups().total().to_string()),
        ("SAVED", |it| time_saved(it.summary.saved_milliseconds)),
        ("UP", |it| size(it.summary.traffic.bytes_up)),
        ("DOWN", |it| size(it.summary.traffic.bytes_down)),
        ("COST", |it| Some(it.request_dollars()).filter(|it| *it > 0.0).map(dollars).unwrap_or_default()),
        ("LINK", |it| it.link().unwrap_or_default().into()),
    ];
    let mut lines = vec![String::new(); builds.len() + 1];
    for (title, cell) in columns.into_iter().filter(|(_, cell)| builds.iter().any(|it| !cell(it).is_empty())) {
        let cut = |text: String| {
            if title == "LINK" || text.chars().count() <= CELL { text } else { format!("{text:.0$}…", CELL - 1) }
        };
        let cells: Vec<String> =
            [title.into()].into_iter().chain(builds.iter().map(|it| cut(printable(&cell(it))))).collect();
        let width = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0);
        lines.iter_mut().zip(cells).for_each(|(line, cell)| _ = write!(line, "{cell:width$}  "));
    }
    lines.iter().map(|line| format!("{}\n", line.trim_end())).collect()
}

pub fn misses(count: u64) -> String {
    format!("{count} {}", if count == 1 { "miss" } else { "misses" })
}

impl Group {
    /// Like "1 first, and 3 that follow from it". `None` if none is known to follow.
    pub(super) fn first_and_following(&self) -> Option<String> {
        let follow = if self.following == 1 { "follows" } else { "follow" };
        match self.misses.saturating_sub(self.following) {
            _ if self.following == 0 => None,
            0 => None,
            first => Some(format!("{first} first, and {} that {follow}", self.following)),
        }
    }
}

impl Explanation {
    pub(super) fn count(&self, group: &Group) -> String {
        format!("{}{}", if self.is_estimate { "about " } else { "" }, misses(group.misses))
    }

    pub(super) fn unstable_heading(&self) -> String {
        let actions = counted(self.unstable_count as u64, "action");
        format!("{actions} gave two different outputs, as one with a timestamp does")
    }

    /// For `run`'s summary. It quotes no command.
    pub fn main_cause(&self) -> Option<String> {
        let (group, against) = self.causes.first().zip(self.against.as_ref())?;
        let (rate, count) = (hit_rate(against.lookups()), self.count(group));
        Some(format!("down from {rate} hits; {count}: {}. `idlecache explain` says more", group.cause.description))
    }

    pub fn in_words(&self) -> String {
        let mut lines = vec![format!("Build   {}", self.build.line())];
        lines.extend(self.against.iter().map(|against| format!("Against {}", against.line())));
        lines.extend(self.causes.is_empty().then(|| ["".into(), "Nothing missed.".into()]).into_iter().flatten());
        for group in self.causes.iter().take(MOST_GROUPS) {
            let parts = group.first_and_following().map(|parts| format!(" ({parts})")).unwrap_or_default();
            lines.extend([String::new(), format!("{}: {}{parts}", self.count(group), group.cause.description)]);
            for example in &group.examples {
                lines.push(format!("  {}{}", if example.follows { "then " } else { "" }, example.name()));
                lines.extend(example.details.iter().map(|detail| format!("    {detail}")));
            }
        }
        if let Some(rest) = self.causes.get(MOST_GROUPS..).filter(|rest| !rest.is_empty()) {
            let (count, causes) =
                (misses(rest.iter().map(|it| it.misses).sum()), counted(rest.len() as u64, "more cause"));
            lines.extend([String::new(), format!("{count}: {causes}, which --json lists")]);
        }
        if !self.unstable.is_empty() {
            lines.extend([String::new(), format!("{}:", self.unstable_heading())]);
            lines.extend(self.unstable.iter().map(|it| format!("  {}  {}", it.name(), it.details.join(" "))));
        }
        lines.extend((!self.notes.is_empty()).then(String::new).into_iter().chain(self.notes.iter().cloned()));
        lines.iter().map(|line| format!("{}\n", printable(line.trim_end()))).collect()
    }
}
