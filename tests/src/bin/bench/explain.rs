//! Times `idlecache explain` on large builds. A script named `bazel` makes them under `idlecache run`: it calls this
//! program again, which plays the actions and writes an execution log in Bazel's format.

use std::io::{BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures::StreamExt;
use idlecache_tests::steps::{Invocation, Step};
use idlecache_tests::{Blob, Client, MIB, peak_memory, random_name};
use prost::encoding::{bytes, message, string, uint32};

const JOBS: usize = 256;
const ACTIONS_PER_TARGET: usize = 10;
const HEADERS: usize = 500;

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 100_000)]
    actions: usize,
    /// A directory for the script
    #[arg(long)]
    scratch: std::path::PathBuf,
}

#[derive(clap::Args)]
pub struct Play {
    actions: usize,
    /// `nothing`, or what has changed: `variable`, or `header` on top of that
    change: String,
    /// Bazel's
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    arguments: Vec<String>,
}

/// A compiler's call of about 1.5 kB. Every action reads the same headers, and a source of its own.
fn step(number: usize, change: &str) -> Step {
    let folder = format!("services/team-{}/component-{}", number / 1000, number / ACTIONS_PER_TARGET);
    let mut step = Step::new(&format!("//{folder}:library"), &format!("{folder}/_objs/library/file-{number}.o"));
    step.arguments.extend((0..30).map(|index| format!("-isystem external/dependency-{index}/include/public")));
    step.arguments.push(format!("{folder}/file-{number}.cc"));
    step.variables[0].1 = if change == "nothing" { "/usr/bin" } else { "/opt/bin:/usr/bin" }.into();
    step.inputs = format!("{number} {}", change == "header");
    step
}

/// Writes `ExecLogEntry` messages. Their ids count from 1.
struct Log<W>(W, u32);

impl<W: Write> Log<W> {
    fn entry(&mut self, kind: u32, fill: impl FnOnce(&mut Vec<u8>)) -> Result<u32> {
        let (mut inner, mut entry, mut length) = (Vec::new(), Vec::new(), Vec::new());
        self.1 += 1;
        fill(&mut inner);
        uint32::encode(1, &self.1, &mut entry);
        bytes::encode(kind, &inner, &mut entry);
        prost::encode_length_delimiter(entry.len(), &mut length)?;
        self.0.write_all(&[length, entry].concat())?;
        Ok(self.1)
    }

    fn file(&mut self, path: &String, content: &Blob) -> Result<u32> {
        self.entry(3, |file| {
            string::encode(1, path, file);
            message::encode(2, &content.digest, file);
        })
    }

    fn set(&mut self, files: &[u32], sets: &[u32]) -> Result<u32> {
        self.entry(6, |set| {
            uint32::encode_packed(5, files, set);
            uint32::encode_packed(4, sets, set);
        })
    }

    fn spawn(&mut self, step: &Step, headers: u32) -> Result<u32> {
        let source =
            self.file(step.arguments.last().context("it has a source")?, &Blob::new(step.output.clone().into()))?;
        let (inputs, mut output) = (self.set(&[source], &[headers])?, Vec::new());
        uint32::encode(5, &self.file(&step.output, &step.content())?, &mut output);
        self.entry(7, |spawn| {
            string::encode_repeated(1, &step.arguments, spawn);
            message::encode_repeated(2, &step.command().environment_variables, spawn);
            uint32::encode(4, &inputs, spawn);
            bytes::encode(6, &output, spawn);
            string::encode(7, &step.target, spawn);
            string::encode(8, &step.mnemonic, spawn);
            uint32::encode(15, &1, spawn);
            message::encode(16, &step.action().digest, spawn);
        })
    }
}

pub async fn play(Play { actions, change, arguments }: &Play) -> Result<()> {
    let flag = |name: &str| arguments.iter().find_map(|argument| argument.strip_prefix(name));
    let client = Client::connect(flag("--remote_cache=").context("there is no cache")?).await.in_instance("");
    let id = random_name();
    let invocation = Invocation { client: &client, id: &id, tool: "bazel", uploads: true };
    futures::stream::iter(0..*actions)
        .for_each_concurrent(JOBS, async |it| _ = invocation.take(&step(it, change)).await)
        .await;
    let Some(path) = flag("--execution_log_compact_file=") else { return Ok(()) };
    let mut log = Log(BufWriter::new(zstd::Encoder::new(std::fs::File::create(path)?, 1)?.auto_finish()), 0);
    log.entry(2, |invocation| string::encode(4, &id, invocation))?;
    let content = |number| Blob::new(format!("{number} {}", number == 7 && change == "header").into());
    let headers = (0..HEADERS).map(|number| log.file(&format!("base/header-{number}.h"), &content(number)));
    let headers = headers.collect::<Result<Vec<_>>>()?;
    let headers = log.set(&headers, &[])?;
    (0..*actions).try_for_each(|number| log.spawn(&step(number, change), headers).map(drop))
}

pub fn run(Options { actions, scratch }: &Options) -> Result<()> {
    let (bench, bazel) = (std::env::current_exe()?, scratch.join("bazel"));
    let script = "#!/bin/sh\n[ \"$1\" != --version ] || exec echo bazel 8.7.0\nexec \"$BENCH\" play \"$ACTIONS\" \"$CHANGE\" \"$@\"\n";
    std::fs::write(&bazel, script)?;
    std::fs::set_permissions(&bazel, std::fs::Permissions::from_mode(0o755))?;
    let idlecache = || Command::new(bench.with_file_name("idlecache"));
    println!("| {actions} misses, because | Execution logs | Seconds | Peak MiB |\n|---|---|--:|--:|");
    // The first build has no log, so that the second is explained from the cache's commands alone.
    for (change, has_log, cause) in [
        ("nothing", false, None),
        ("variable", true, Some("the variable PATH changed")),
        ("header", true, Some("the input base/header-7.h changed")),
    ] {
        let mut build = idlecache();
        build.args(["run", "--strict"]).args(has_log.then_some("--explain")).arg(&bazel).arg("build");
        ensure!(
            build.env("BENCH", &bench).env("ACTIONS", actions.to_string()).env("CHANGE", change).status()?.success()
        );
        let Some(cause) = cause else { continue };
        let (start, mut peak) = (Instant::now(), 0);
        let mut explain = idlecache().arg("explain").stdout(Stdio::piped()).spawn()?;
        while explain.try_wait()?.is_none() {
            peak = peak_memory(explain.id()).unwrap_or(peak);
            std::thread::sleep(Duration::from_millis(2));
        }
        let (seconds, text) = (start.elapsed().as_secs_f64(), String::from_utf8(explain.wait_with_output()?.stdout)?);
        ensure!(text.contains(&format!("{actions} misses: {cause}")), "the explanation is wrong:\n{text}");
        let logs = if change == "header" { "of both builds" } else { "of one" };
        println!("| {cause} | {logs} | {seconds:.1} | {} |", peak / MIB as u64);
    }
    Ok(())
}
