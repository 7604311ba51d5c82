//! The command: it reads its arguments and the traces, replays them, and prints the result.

mod advice;
mod arguments;
mod plan;
mod records;
mod tables;

use std::fs;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, ValueEnum};

use self::arguments::{BuiltInWorkload, OutputFormat, ReplayArguments};
use self::plan::Plan;
use crate::picture::picture;
use crate::trace::{ReadOptions, Trace};
use crate::workload;

/// Runs the command with the arguments of this process.
pub fn main() -> ExitCode {
    match run(ReplayArguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tell("error", &format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

/// Writes to standard error, whose being closed is no reason to stop.
fn tell(level: &str, message: &str) {
    let _ = writeln!(io::stderr(), "{level}: {message}");
}

fn run(mut arguments: ReplayArguments) -> Result<()> {
    // Whatever can be refused is refused before the long part starts.
    if let Some(path) = &arguments.svg {
        check_picture_path(path).with_context(|| format!("--svg {}", path.display()))?;
    }
    arguments.input.needs_times = !arguments.ttls.is_empty();
    let (traces, mut plans) = (traces(&arguments)?, Vec::new());
    for trace in &traces {
        let plan = Plan::new(trace, &arguments).with_context(|| trace.name.clone())?;
        for note in trace.notes.iter().chain(&plan.note) {
            tell("note", &format!("{}: {note}", trace.name));
        }
        plans.push(plan);
    }
    let sweeps = Vec::from_iter(plans.iter().flat_map(Plan::run));

    let text = match arguments.format {
        OutputFormat::Table => tables::render(&sweeps),
        OutputFormat::Csv => records::csv(&sweeps)?,
        OutputFormat::Json => records::json(&sweeps),
    };
    // Each is written even if the other cannot be.
    let printed = io::stdout().write_all(text.as_bytes());
    if let Some(path) = &arguments.svg {
        let picture = picture(&sweeps, |_| true)?;
        fs::write(path, picture).with_context(|| format!("--svg {}", path.display()))?;
    }
    match printed {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        printed => printed.context("standard output"),
    }
}

/// Reads the files and makes the workloads that were asked for.
fn traces(arguments: &ReplayArguments) -> Result<Vec<Trace>> {
    let options = &arguments.input;
    if let Some((flag, _)) = options.named_column() {
        ensure!(
            !options.no_header,
            "a table with no header has no names; give {flag} a number"
        );
    }
    let (mut paths, mut workloads) = (arguments.traces.clone(), &arguments.workload[..]);
    if paths.is_empty() && workloads.is_empty() {
        if input_is_piped() {
            paths.push("-".into());
        } else if let Some(flag) = flag_that_needs_a_trace(options) {
            bail!("{flag} needs a trace to read");
        } else {
            workloads = BuiltInWorkload::value_variants();
        }
    }
    ensure!(
        workloads.is_empty() || !(options.cost.is_some() || options.needs_times),
        "the built-in workloads have no costs and no times; leave out --workload, or --cost and --ttl"
    );
    let files = paths.iter().map(|path| match path.to_str() {
        Some("-") => Trace::read("stdin", io::stdin().lock(), options).context("standard input"),
        _ => Trace::open(path, options),
    });
    let generated = workloads.iter().map(|workload| match workload {
        BuiltInWorkload::Zipf => Ok(workload::zipf()),
        BuiltInWorkload::Scan => Ok(workload::scan()),
        BuiltInWorkload::Loop => Ok(workload::looping()),
    });
    files.chain(generated).collect()
}

/// The first flag that was given and that means nothing without a file.
fn flag_that_needs_a_trace(options: &ReadOptions) -> Option<&'static str> {
    (options.flag_that_needs_columns())
        .or(options.format.map(|_| "--input-format"))
        .or(options.first.map(|_| "--first"))
}

/// Whether standard input is a pipe or a file, as against a terminal or `/dev/null`.
fn input_is_piped() -> bool {
    #[cfg(unix)]
    if let Ok(metadata) = fs::metadata("/dev/stdin") {
        use std::os::unix::fs::FileTypeExt;
        return metadata.is_file()
            || metadata.file_type().is_fifo()
            || metadata.file_type().is_socket();
    }
    !io::stdin().is_terminal()
}

fn check_picture_path(path: &Path) -> Result<()> {
    // This keeps `--svg keys.txt`, with the picture's name forgotten, from destroying the trace.
    let is_svg = path
        .extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("svg"));
    ensure!(is_svg, "the picture's name must end in .svg");
    ensure!(!path.is_dir(), "this is a directory");
    let directory = path.with_file_name(".");
    ensure!(directory.is_dir(), "its directory does not exist");
    Ok(())
}
