//! Reads Bazel's compact execution log: a zstd stream of `ExecLogEntry` messages, as its `spawn.proto` has them from
//! 7.4 on. Only the fields that we use are declared.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use idlecache_proto::reapi::command::EnvironmentVariable;
use idlecache_proto::reapi::{self};
use prost::Message;

use super::{DirectoryFile, MAX_NODE, Node, Spawn};
use crate::build_records::outline::Outline;
use crate::build_records::record::{fingerprint, short};

const FILES_PER_NODE: usize = 4096;
const MOST_UNMADE: usize = 256;

#[derive(Message)]
struct Entry {
    #[prost(uint32, tag = "1")]
    id: u32,
    #[prost(message, optional, tag = "2")]
    invocation: Option<Invocation>,
    #[prost(message, optional, tag = "3")]
    file: Option<LoggedFile>,
    #[prost(message, optional, tag = "4")]
    directory: Option<Directory>,
    #[prost(message, optional, tag = "5")]
    unresolved_symlink: Option<TwoPaths>,
    #[prost(message, optional, tag = "6")]
    input_set: Option<InputSet>,
    #[prost(message, optional, tag = "7")]
    spawn: Option<LoggedSpawn>,
    #[prost(message, optional, tag = "8")]
    symlink_action: Option<TwoPaths>,
    #[prost(message, optional, tag = "9")]
    symlink_set: Option<SymlinkSet>,
    #[prost(message, optional, tag = "10")]
    runfiles: Option<Runfiles>,
}

#[derive(Message)]
struct Invocation {
    #[prost(string, tag = "4")]
    id: String,
}

#[derive(Message)]
struct LoggedFile {
    #[prost(string, tag = "1")]
    path: String,
    #[prost(message, required, tag = "2")]
    digest: reapi::Digest,
}

#[derive(Message)]
struct Directory {
    #[prost(string, tag = "1")]
    path: String,
    #[prost(message, repeated, tag = "2")]
    files: Vec<LoggedFile>,
}

/// A link and its target, or the input and the output of an action that makes a link.
#[derive(Message)]
struct TwoPaths {
    #[prost(string, tag = "1")]
    first: String,
    #[prost(string, tag = "2")]
    second: String,
}

#[derive(Message)]
struct InputSet {
    #[prost(uint32, repeated, tag = "4")]
    sets: Vec<u32>,
    #[prost(uint32, repeated, tag = "5")]
    inputs: Vec<u32>,
}

#[derive(Message)]
struct SymlinkSet {
    #[prost(map = "string, uint32", tag = "1")]
    links: HashMap<String, u32>,
    #[prost(uint32, repeated, tag = "2")]
    sets: Vec<u32>,
}

#[derive(Message)]
struct Runfiles {
    #[prost(uint32, tag = "2")]
    inputs: u32,
    #[prost(uint32, tag = "3")]
    symlinks: u32,
    #[prost(uint32, tag = "4")]
    root_symlinks: u32,
}

#[derive(Message)]
struct LoggedSpawn {
    #[prost(string, repeated, tag = "1")]
    arguments: Vec<String>,
    #[prost(message, repeated, tag = "2")]
    variables: Vec<EnvironmentVariable>,
    #[prost(message, optional, tag = "3")]
    platform: Option<reapi::Platform>,
    #[prost(uint32, tag = "4")]
    inputs: u32,
    #[prost(message, repeated, tag = "6")]
    outputs: Vec<Output>,
    #[prost(string, tag = "7")]
    target: String,
    #[prost(string, tag = "8")]
    mnemonic: String,
    #[prost(bool, tag = "15")]
    is_remotely_cacheable: bool,
    #[prost(message, optional, tag = "16")]
    action: Option<reapi::Digest>,
}

#[derive(Message)]
struct Output {
    /// Of one that the action didn't make.
    #[prost(string, tag = "4")]
    missing_path: String,
    #[prost(uint32, tag = "5")]
    id: u32,
}

pub struct BazelLog {
    stream: Box<dyn Read + Send>,
    /// Empty for Bazel 7.
    pub invocation: String,
    /// Our number for each of Bazel's ids.
    numbers: HashMap<u32, u32>,
    nodes: u32,
    /// The nodes of the last entry that are still to come, with their ids, last first.
    pending: Vec<(u32, Node)>,
}

impl BazelLog {
    pub fn open(path: &Path) -> io::Result<Self> {
        let stream = Box::new(BufReader::new(zstd::Decoder::new(File::open(path)?)?));
        let mut log =
            Self { stream, invocation: String::new(), numbers: HashMap::new(), nodes: 0, pending: Vec::new() };
        let invocation = log.entry()?.and_then(|first| first.invocation);
        log.invocation = invocation.ok_or_else(|| io::Error::other("it is not a compact execution log"))?.id;
        Ok(log)
    }

    fn entry(&mut self) -> io::Result<Option<Entry>> {
        let (mut prefix, mut byte) = (Vec::new(), [0x80]);
        while byte[0] >= 0x80 && prefix.len() < 10 {
            if self.stream.read(&mut byte)? == 0 {
                return if prefix.is_empty() { Ok(None) } else { Err(io::ErrorKind::UnexpectedEof.into()) };
            }
            prefix.extend(byte);
        }
        let length = prost::decode_length_delimiter(&prefix[..])?;
        if length > 16 * MAX_NODE {
            return Err(io::Error::other("an entry is too long"));
        }
        let mut encoded = vec![0; length];
        self.stream.read_exact(&mut encoded)?;
        Ok(Some(Entry::decode(&encoded[..])?))
    }

    pub(super) fn next_node(&mut self) -> io::Result<Option<Node>> {
        if self.pending.is_empty()
            && let Some(entry) = self.entry()?
        {
            let lists = entry.directory.iter().flat_map(file_lists).map(|list| (0, list)).collect::<Vec<_>>();
            self.pending = [(entry.id, self.node(entry))].into_iter().chain(lists).collect();
        }
        let Some((id, node)) = self.pending.pop() else { return Ok(None) };
        if id != 0 {
            self.numbers.insert(id, self.nodes);
        }
        self.nodes += 1;
        Ok(Some(node))
    }

    fn node(&self, entry: Entry) -> Node {
        let numbers = |ids: &[u32]| ids.iter().filter_map(|id| self.numbers.get(id).copied()).collect();
        let file = |path, content| Node { path, content, ..Node::default() };
        let set = |ids: &[u32]| Node { members: numbers(ids), ..Node::default() };
        match entry {
            Entry { file: Some(it), .. } => file(it.path, fingerprint([it.digest.hash])),
            Entry { directory: Some(it), .. } => {
                file(it.path, fingerprint(it.files.iter().flat_map(|it| [&it.path, &it.digest.hash])))
            }
            Entry { unresolved_symlink: Some(it), .. } => file(it.first, fingerprint([it.second])),
            Entry { symlink_action: Some(it), .. } => Node { path: it.second, link_to: it.first, ..Node::default() },
            Entry { input_set: Some(it), .. } => set(&[it.inputs, it.sets].concat()),
            Entry { symlink_set: Some(it), .. } => set(&Vec::from_iter(it.links.into_values().chain(it.sets))),
            Entry { runfiles: Some(it), .. } => set(&[it.inputs, it.symlinks, it.root_symlinks]),
            Entry { spawn: Some(it), .. } => {
                let outputs = numbers(&Vec::from_iter(it.outputs.iter().map(|output| output.id)));
                let inputs = set(&[it.inputs]);
                Node { spawn: Some(spawn(it, outputs)), ..inputs }
            }
            _ => Node::default(),
        }
    }
}

fn file_lists(directory: &Directory) -> impl Iterator<Item = Node> {
    let file = |it: &LoggedFile| DirectoryFile { path: short(&it.path), content: fingerprint([&it.digest.hash]) };
    let list = move |files: &[LoggedFile]| Node {
        path: directory.path.clone(),
        files: files.iter().map(file).collect(),
        ..Node::default()
    };
    directory.files.chunks(FILES_PER_NODE).map(list)
}

#[expect(deprecated, reason = "the command's own field for the platform spares a second message")]
fn spawn(logged: LoggedSpawn, outputs: Vec<u32>) -> Spawn {
    let unmade = logged.outputs.into_iter().map(|output| output.missing_path).filter(|path| !path.is_empty());
    let command = reapi::Command {
        arguments: logged.arguments,
        environment_variables: logged.variables,
        platform: logged.platform,
        ..Default::default()
    };
    let outline = Outline::of(&command);
    // An action is often kept from the cache because it has a secret. Then only its fingerprint is stored.
    let action = logged.action.filter(|_| logged.is_remotely_cacheable);
    Spawn {
        fingerprint: fingerprint([outline.encode_to_vec()]),
        command: action.is_some().then_some(command),
        outline: action.is_some().then_some(outline),
        unmade: unmade.take(MOST_UNMADE).collect(),
        action: action.and_then(|digest| hex::decode(digest.hash).ok()).unwrap_or_default(),
        target: logged.target,
        mnemonic: logged.mnemonic,
        outputs,
    }
}
