//! The command: it reads its arguments and the traces, replays them, and prints the result.

mod advice;
mod arguments;
mod limits;
mod records;
mod tables;

use std::fs;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, ValueEnum};

use self::arguments::{BuiltInWorkload, OutputFormat, ReplayArguments};
use crate::picture::picture;
use crate::simulate::LimitUnit;
use crate::sweep::Sweep;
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

fn run(arguments: ReplayArguments) -> Result<()> {
    // Whatever can be refused is refused before the long part starts.
    if let Some(path) = &arguments.svg {
        check_picture_path(path).with_context(|| format!("--svg {}", path.display()))?;
    }
    let (limits, caches) = (&arguments.limits, &arguments.candidates());
    if let Some(note) = limits::separator_note(limits) {
        tell("note", &note);
    }
    let traces = traces(&arguments)?;
    let requests = traces.iter().map(|it| it.requests().len() as u64).sum();
    if let Some(note) = advice::on_long_run(requests, limits.len(), caches) {
        tell("note", &note);
    }

    let mut sweeps = Vec::new();
    for trace in traces {
        for unit in [LimitUnit::Entries, LimitUnit::Bytes] {
            let in_unit = limits.iter().filter(|limit| limit.unit == unit);
            let amounts: Vec<_> = in_unit.map(|it| it.amount(trace.distinct())).collect();
            if !amounts.is_empty() {
                sweeps.push(Sweep::run_in(unit, &trace, amounts, caches));
            }
        }
    }

    let text = match arguments.format {
        OutputFormat::Table => tables::render(&sweeps, caches),
        OutputFormat::Csv => records::csv(&sweeps, caches)?,
        OutputFormat::Json => records::json(&sweeps, caches),
    };
    // Each is written even if the other cannot be.
    let printed = io::stdout().write_all(text.as_bytes());
    if let Some(path) = &arguments.svg {
        let picture = picture(&sweeps, caches, caches);
        fs::write(path, picture).with_context(|| format!("--svg {}", path.display()))?;
    }
    match printed {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        printed => printed.context("standard output"),
    }
}

/// Reads the files and makes the workloads that were asked for.
fn traces(arguments: &ReplayArguments) -> Result<Vec<Trace>> {
    let options = arguments.input.read_options()?;
    let (mut paths, mut workloads) = (arguments.traces.clone(), &arguments.workload[..]);
    if paths.is_empty() && workloads.is_empty() {
        if input_is_piped() {
            paths.push("-".into());
        } else if let Some(flag) = arguments.input.flag_that_needs_a_trace() {
            bail!("{flag} needs a trace to read");
        } else {
            workloads = BuiltInWorkload::value_variants();
        }
    }
    ensure!(
        arguments.input.cost.is_none() || workloads.is_empty(),
        "the built-in workloads have no costs; leave out --workload or --cost"
    );
    let files = paths.iter().map(|path| read(path, &options));
    let generated = workloads.iter().map(|workload| match workload {
        BuiltInWorkload::Zipf => Ok(workload::zipf()),
        BuiltInWorkload::Scan => Ok(workload::scan()),
        BuiltInWorkload::Loop => Ok(workload::looping()),
    });
    let needs_sizes = arguments
        .limits
        .iter()
        .any(|it| it.unit == LimitUnit::Bytes);
    let check = |trace: Trace| {
        ensure!(
            !needs_sizes || trace.sizes().is_some(),
            "{}: a limit in bytes needs sizes, and this trace has none; name their column with \
             --size, or give --limits in entries",
            trace.name()
        );
        Ok(trace)
    };
    files.chain(generated).map(|trace| check(trace?)).collect()
}

fn read(path: &Path, options: &ReadOptions) -> Result<Trace> {
    let trace = if path == Path::new("-") {
        Trace::read("stdin", io::stdin().lock(), options).context("standard input")?
    } else {
        Trace::open(path, options)?
    };
    for (level, messages) in [("note", trace.notes()), ("warning", trace.warnings())] {
        for message in messages {
            tell(level, &format!("{}: {message}", trace.name()));
        }
    }
    Ok(trace)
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
    let directory = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty());
    ensure!(
        directory.is_none_or(Path::is_dir),
        "its directory does not exist"
    );
    Ok(())
}
