//! Which input of an action has changed, from the execution logs of two builds.

use super::log::{Item, Log, Run};
use crate::read_ahead::record::fingerprint;

/// Links, and actions that are kept from the cache, are followed this far.
const MOST_STEPS: usize = 64;

/// For one node: a file in it that differs from the other log, and that no action of its own log wrote; and one that an
/// action wrote.
#[derive(Clone, Copy, Default)]
struct Mark {
    source: Option<u32>,
    generated: Option<u32>,
}

pub struct Inputs<'a> {
    log: &'a Log,
    earlier: &'a Log,
    marks: Vec<Mark>,
    /// For the nodes of the earlier log: a file in it that the later one lacks.
    removed: Vec<Option<u32>>,
}

pub enum Change<'a> {
    Edited(&'a str),
    Added(&'a str),
    Removed(&'a str),
    /// A file that an action with this digest has written in this build.
    Generated(&'a str, &'a Run),
    /// A file that an action wrote differently, though its command and inputs were the same.
    Unstable(&'a str, &'a Run),
}

fn resolved<'a>(log: &'a Log, path: &'a str) -> &'a str {
    let target = |path: &&str| log.links.get(&fingerprint([path])).map(|target| &**target);
    std::iter::successors(Some(path), target).take(MOST_STEPS).last().unwrap_or(path)
}

fn path_of(log: &Log, node: u32) -> &str {
    match &log.items[node as usize] {
        Item::File { path, .. } => resolved(log, path),
        Item::Set(_) => "",
    }
}

impl<'a> Inputs<'a> {
    /// A set comes after its members, so one pass marks all the sets, however many actions share them.
    pub fn compare(log: &'a Log, earlier: &'a Log) -> Self {
        let mut marks: Vec<Mark> = Vec::with_capacity(log.items.len());
        for (node, item) in (0..).zip(&log.items) {
            marks.push(match item {
                Item::File { path, content } if earlier.contents.get(&fingerprint([&**path])) == Some(content) => {
                    Mark::default()
                }
                Item::File { path, .. } if log.writer_of(resolved(log, path)).is_some() => {
                    Mark { source: None, generated: Some(node) }
                }
                Item::File { .. } => Mark { source: Some(node), generated: None },
                Item::Set(members) => {
                    let first = |part: fn(Mark) -> Option<u32>| members.iter().find_map(|it| part(marks[*it as usize]));
                    Mark { source: first(|mark| mark.source), generated: first(|mark| mark.generated) }
                }
            });
        }
        let mut removed: Vec<Option<u32>> = Vec::with_capacity(earlier.items.len());
        for (node, item) in (0..).zip(&earlier.items) {
            removed.push(match item {
                Item::File { path, .. } => (!log.contents.contains_key(&fingerprint([&**path]))).then_some(node),
                Item::Set(members) => members.iter().find_map(|member| removed[*member as usize]),
            });
        }
        Self { log, earlier, marks, removed }
    }

    /// One input that differs between an action and its counterpart. A source comes before a generated file.
    pub fn change(&self, run: &Run, counterpart: &Run) -> Option<Change<'a>> {
        let mut mark = self.marks[run.node as usize];
        for _ in 0..MOST_STEPS {
            if let Some(node) = mark.source {
                let (Item::File { path: named, .. }, path) = (&self.log.items[node as usize], path_of(self.log, node))
                else {
                    break;
                };
                let is_known = self.earlier.contents.contains_key(&fingerprint([&**named]));
                return Some(if is_known { Change::Edited(path) } else { Change::Added(path) });
            }
            let Some(path) = mark.generated.map(|node| path_of(self.log, node)) else { break };
            let writer = self.log.writer_of(path)?;
            mark = self.marks[writer.node as usize];
            let has_same_inputs = mark.source.or(mark.generated).is_none();
            let is_unstable = self.earlier.writer_of(path).is_some_and(|before| match writer.action {
                Some(_) => before.action == writer.action,
                None => {
                    before.command == writer.command && has_same_inputs && self.removed[before.node as usize].is_none()
                }
            });
            if is_unstable {
                return Some(Change::Unstable(path, writer));
            } else if writer.action.is_some() || has_same_inputs {
                return Some(Change::Generated(path, writer));
            }
        }
        self.removed[counterpart.node as usize].map(|node| Change::Removed(path_of(self.earlier, node)))
    }
}
