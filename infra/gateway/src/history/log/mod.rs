//! A build's execution log: which files each action read and wrote. It is stored as one blob, in a form of our own that
//! docs/internals/format.md describes. The machine that ran the build also keeps Bazel's own file.

mod bazel;

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use bytes::{Buf, BytesMut};
use idlecache_proto::reapi::Command;
use idlecache_shared::cache::SharedCache;
use idlecache_shared::content::{Digest, Encoding, HashFn};
use idlecache_shared::error::{Error, Result, optional};
use idlecache_shared::limits::MIB;
use idlecache_shared::task::blocking;
use idlecache_shared::transfer::{Lease, Reader, Writer};
use prost::Message;

pub use self::bazel::BazelLog;
use super::History;
use super::commands::Known;
use super::facts::{Facts, SettingLists};
use super::record::{BuildRecord, Label};
use crate::build_records::outline::{Outline, Outputs, short_hash};
use crate::build_records::record::{fingerprint, short};
use crate::build_records::summary::Summary;
use crate::build_records::words::split_at_configuration;

const MAX_NODE: usize = 2 * MIB;
/// What a node and an action take with their entries in maps, beside their texts and lists.
const NODE_MEMORY: usize = 96;
const RUN_MEMORY: usize = 256;
/// For the files of the directories that an explanation looks into.
const FILES_MEMORY: usize = 40 * MIB;

/// A file, a link, a set of earlier nodes, or an action that was run. Nodes are numbered from 0 by their place.
#[derive(Clone, PartialEq, Message)]
pub struct Node {
    #[prost(string, tag = "1")]
    pub path: String,
    /// A fingerprint, of a file or a whole directory.
    #[prost(fixed64, tag = "2")]
    pub content: u64,
    #[prost(string, tag = "3")]
    pub link_to: String,
    /// Of a set; or the inputs of an action.
    #[prost(uint32, repeated, tag = "4")]
    pub members: Vec<u32>,
    #[prost(message, optional, tag = "5")]
    pub spawn: Option<Spawn>,
    /// Some files of the directory `path`. Such nodes come before the directory's own, and have nothing else.
    #[prost(message, repeated, tag = "6")]
    pub files: Vec<DirectoryFile>,
}

#[derive(Clone, PartialEq, Message)]
pub struct DirectoryFile {
    #[prost(string, tag = "1")]
    pub path: String,
    #[prost(fixed64, tag = "2")]
    pub content: u64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Spawn {
    /// The action's hash, unless it is kept from the cache.
    #[prost(bytes = "vec", tag = "1")]
    pub action: Vec<u8>,
    /// Only with `action`, and only if commands are shared. In a log without outlines, its `output_paths` stand for
    /// `unmade`.
    #[prost(message, optional, tag = "2")]
    pub command: Option<Command>,
    /// Of the command.
    #[prost(fixed64, tag = "3")]
    pub fingerprint: u64,
    #[prost(string, tag = "4")]
    pub target: String,
    #[prost(string, tag = "5")]
    pub mnemonic: String,
    #[prost(uint32, repeated, tag = "6")]
    pub outputs: Vec<u32>,
    /// Only with `action`. It has no outputs.
    #[prost(message, optional, tag = "7")]
    pub outline: Option<Outline>,
    /// The paths of the outputs that the action didn't make.
    #[prost(string, repeated, tag = "8")]
    pub unmade: Vec<String>,
}

impl Spawn {
    /// `written` are the paths of its outputs.
    fn take_outline(&mut self, written: Vec<String>) -> Option<Outline> {
        let outline =
            self.outline.take().map(Outline::within_limits).or_else(|| self.command.as_ref().map(Outline::of))?;
        let unmade = self.unmade.iter().chain(self.command.iter().flat_map(|command| &command.output_paths));
        Some(Outline { outputs: Outputs::of(&[written, unmade.cloned().collect()].concat()), ..outline })
    }
}

/// The next nodes, about a megabyte of them. There are none at the log's end.
async fn next_nodes(mut log: BazelLog) -> Result<(BazelLog, Vec<Node>)> {
    blocking(move || {
        let (mut nodes, mut bytes) = (Vec::new(), 0);
        while bytes < MIB
            && let Some(node) = log.next_node().map_err(|cause| Error::Invalid(format!("it is damaged: {cause}")))?
        {
            bytes += NODE_MEMORY + node.encoded_len();
            nodes.push(node);
        }
        Ok((log, nodes))
    })
    .await
}

/// Returns the digest of the stored form. That has the text of commands only if they are shared.
pub async fn store(cache: SharedCache, mut log: BazelLog, shares_commands: bool) -> Result<Digest> {
    let mut writer = Writer::unnamed(cache, HashFn::Sha256);
    loop {
        let mut nodes;
        (log, nodes) = next_nodes(log).await?;
        if nodes.is_empty() {
            return writer.finish().await;
        }
        for spawn in nodes.iter_mut().filter_map(|node| node.spawn.as_mut()) {
            spawn.command.take_if(|command| !shares_commands || command.encoded_len() >= MAX_NODE / 2);
        }
        writer.write(nodes.iter().flat_map(Message::encode_length_delimited_to_vec).collect()).await?;
    }
}

/// Bazel's own file, if this machine has it.
fn kept(history: &History, record: &BuildRecord) -> Option<PathBuf> {
    let part = record.build.parts.iter().rfind(|part| part.has_kept_log)?;
    Some(history.commands.as_ref()?.log(part.record)).filter(|path| path.exists())
}

/// Hands each node of a build's log to `take`, until that returns false. Says whether it got them all. The stored form
/// is quicker to read than Bazel's own file.
async fn read_each(history: &History, record: &BuildRecord, take: impl FnMut(Node) -> bool + Send) -> Result<bool> {
    match (stored_log(&record.build.summary), kept(history, record)) {
        (Some(digest), _) => read_stored(&record.home, digest, take).await,
        (None, Some(path)) => read_kept(&path, take).await,
        (None, None) => Ok(false),
    }
}

async fn read_kept(path: &Path, mut take: impl FnMut(Node) -> bool + Send) -> Result<bool> {
    let Ok(mut log) = BazelLog::open(path) else { return Ok(false) };
    loop {
        let Ok((rest, nodes)) = next_nodes(log).await else { return Ok(false) };
        if nodes.is_empty() {
            return Ok(true);
        } else if !nodes.into_iter().all(&mut take) {
            return Ok(false);
        }
        log = rest;
    }
}

/// The blobs that the parts of a build name as their logs. A summary may name any, so each must start as a log does.
pub async fn blobs_of(record: &BuildRecord) -> Result<Vec<Digest>> {
    const NODES_CHECKED: usize = 16;
    let mut logs = Vec::new();
    for digest in record.build.parts.iter().filter_map(stored_log) {
        let mut count = 0;
        let is_whole = optional(
            read_stored(&record.home, digest, |_| {
                count += 1;
                count < NODES_CHECKED
            })
            .await,
        )?;
        logs.extend((is_whole == Some(true) || count == NODES_CHECKED).then_some(digest));
    }
    Ok(logs)
}

fn stored_log(summary: &Summary) -> Option<Digest> {
    Digest::decode_list(HashFn::Sha256, &summary.log)?.pop()
}

async fn read_stored(home: &SharedCache, digest: Digest, mut take: impl FnMut(Node) -> bool + Send) -> Result<bool> {
    let mut reader = Reader::open(home.clone(), digest, 0..digest.size(), Encoding::Plain, Lease::default()).await?;
    let mut buffer = BytesMut::new();
    while let Some(piece) = reader.next().await? {
        buffer.extend_from_slice(&piece);
        loop {
            let mut rest = &buffer[..];
            let Some(encoded) = prost::decode_length_delimiter(&mut rest).ok().and_then(|length| rest.get(..length))
            else {
                break;
            };
            let end = buffer.len() - rest.len() + encoded.len();
            if encoded.len() > MAX_NODE || !Node::decode(encoded).is_ok_and(&mut take) {
                return Ok(false);
            }
            buffer.advance(end);
        }
        if buffer.len() > 2 * MAX_NODE {
            return Ok(false);
        }
    }
    Ok(buffer.is_empty())
}

/// The commands of these actions, as far as the build's log has them.
pub(super) async fn commands(
    history: &History,
    record: &BuildRecord,
    actions: &[Digest],
) -> Result<HashMap<Digest, Known>> {
    let wanted: HashMap<&[u8], Digest> = actions.iter().map(|action| (&action.hash()[..], *action)).collect();
    // All that matters here of the outputs' paths is their configuration. It is noted at each node where it changes.
    let mut configurations: Vec<(u32, String)> = Vec::new();
    let (mut found, mut number) = (HashMap::new(), 0);
    let take = |Node { path, spawn, .. }| {
        let configuration = split_at_configuration(&path).map(|(_, configuration, _)| short(configuration));
        let is_new = |it: &String| configurations.last().is_none_or(|(_, last)| last != it);
        let new = configuration.filter(is_new).filter(|_| configurations.len() < FILES_MEMORY / RUN_MEMORY);
        configurations.extend(new.map(|configuration| (number, configuration)));
        number += 1;
        let Some((action, mut spawn)) = spawn.and_then(|it| Some((*wanted.get(&it.action[..])?, it))) else {
            return true;
        };
        let place = spawn.outputs.first().map(|output| configurations.partition_point(|(start, _)| start <= output));
        let configuration = place.and_then(|place| configurations.get(place.checked_sub(1)?));
        let written = Vec::from_iter(configuration.map(|(_, name)| format!("bazel-out/{name}/")));
        let known = spawn.take_outline(written).map(|outline| Known { outline, text: spawn.command, action: None });
        found.extend(known.map(|known| (action, known)));
        found.len() < wanted.len()
    };
    match kept(history, record) {
        _ if wanted.is_empty() => {}
        // Only Bazel's own file is sure to have their text.
        Some(path) => _ = read_kept(&path, take).await?,
        None => _ = optional(read_each(history, record, take).await)?,
    }
    Ok(found)
}

/// The contents of the files in each of these directories, by their paths in it. It is empty if they are too many.
pub(super) async fn files_in(
    history: &History,
    record: &BuildRecord,
    directories: &HashSet<String>,
) -> Result<HashMap<String, HashMap<String, u64>>> {
    let (mut found, mut memory) = (HashMap::<String, HashMap<_, _>>::new(), 0);
    let take = |Node { path, files, .. }: Node| {
        if !files.is_empty() && directories.contains(&path) {
            memory += files.iter().map(|file| NODE_MEMORY + file.path.len()).sum::<usize>();
            found.entry(path).or_default().extend(files.into_iter().map(|file| (file.path, file.content)));
        }
        memory <= FILES_MEMORY
    };
    Ok(if read_each(history, record, take).await? { found } else { HashMap::new() })
}

pub(super) enum Item {
    File { path: Box<str>, content: u64 },
    Set(Box<[u32]>),
}

/// An action as the log has it.
pub(super) struct Run {
    /// Its node, which is the set of its inputs.
    pub node: u32,
    pub action: Option<Digest>,
    pub command: u64,
    pub facts: Option<Facts>,
    /// Only without `action`, since the build's record has those of the others.
    pub label: Option<Box<Label>>,
}

/// A log in memory. Paths in its maps are fingerprints.
#[derive(Default)]
pub(super) struct Log {
    pub items: Vec<Item>,
    pub runs: Vec<Run>,
    pub contents: HashMap<u64, u64>,
    /// The place among the runs of the one that wrote each file.
    pub writers: HashMap<u64, u32>,
    pub links: HashMap<u64, Box<str>>,
    places: HashMap<u64, u32>,
    /// Those whose files the log has.
    directories: HashSet<u64>,
}

impl Log {
    /// `None` if the build has none, or if it is lost, damaged or takes over `memory` bytes.
    pub async fn read(
        history: &History,
        record: &BuildRecord,
        lists: &mut SettingLists,
        mut memory: usize,
    ) -> Result<Option<Self>> {
        let (mut log, function) = (Self::default(), HashFn::from_wire(record.build.summary.digest_function)?);
        let take = |node: Node| {
            let lengths = node.path.len() + node.link_to.len() + 4 * node.members.len();
            let mentioned = |spawn: &Spawn| spawn.outline.as_ref().map_or(0, |outline| outline.mentioned.len());
            let run = node
                .spawn
                .as_ref()
                .map_or(0, |it| RUN_MEMORY + 32 * it.outputs.len() + 8 * mentioned(it) + it.target.len());
            memory
                .checked_sub(NODE_MEMORY + lengths + run)
                .map(|rest| memory = rest)
                .map(|()| log.add(node, function, lists))
                .is_some()
        };
        let is_whole = optional(read_each(history, record, take).await)?;
        Ok((is_whole == Some(true)).then_some(log))
    }

    fn add(
        &mut self,
        Node { path, content, link_to, mut members, spawn, files }: Node,
        function: HashFn,
        lists: &mut SettingLists,
    ) {
        let number = self.items.len() as u32;
        members.retain(|member| *member < number);
        if let Some(spawn) = spawn {
            self.add_run(number, spawn, function, lists);
        }
        self.directories.extend((!files.is_empty()).then(|| fingerprint([&path])));
        if !link_to.is_empty() {
            self.links.insert(fingerprint([&path]), link_to.into());
        }
        self.items.push(if content == 0 {
            Item::Set(members.into())
        } else {
            self.contents.insert(fingerprint([&path]), content);
            Item::File { path: path.into(), content }
        });
    }

    fn add_run(&mut self, node: u32, mut spawn: Spawn, function: HashFn, lists: &mut SettingLists) {
        let place = self.runs.len() as u32;
        let (mut written, mut room) = (Vec::new(), MAX_NODE);
        for output in &spawn.outputs {
            if let Some(Item::File { path, .. }) = self.items.get(*output as usize)
                && let Some(rest) = room.checked_sub(path.len())
            {
                room = rest;
                self.writers.insert(fingerprint([&**path]), place);
                written.push(path.to_string());
            }
        }
        let facts = spawn.take_outline(written).map(|outline| Facts::of(outline, lists));
        let action = Digest::parse(function, &hex::encode(spawn.action), 0).ok();
        self.places.extend(action.map(|action| (short_hash(action), place)));
        let label = || Box::new(Label { target: short(&spawn.target), mnemonic: short(&spawn.mnemonic) });
        let label = action.is_none().then(label);
        self.runs.push(Run { node, action, command: spawn.fingerprint, facts, label });
    }

    pub fn is_directory(&self, path: &str) -> bool {
        self.directories.contains(&fingerprint([path]))
    }

    pub fn run_of(&self, action: Digest) -> Option<&Run> {
        self.places.get(&short_hash(action)).map(|place| &self.runs[*place as usize])
    }

    pub fn writer_of(&self, path: &str) -> Option<&Run> {
        self.writers.get(&fingerprint([path])).map(|place| &self.runs[*place as usize])
    }
}
