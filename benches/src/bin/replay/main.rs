//! Which policy and limit should I use? See `docs/replay.md`.

#![forbid(unsafe_code)]

mod options;
mod output;

use std::fs;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use bench_harness::trace::{Format, Trace};
use bench_harness::workload;
use benches::Sweep;
use clap::{Parser, ValueEnum};

use crate::options::{Options, Output, Workload};

fn main() -> ExitCode {
    match run(Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(mut options: Options) -> Result<()> {
    // Whatever can be refused is refused before the long part starts.
    let format = options.input.format()?;
    if let Some(path) = &options.svg {
        check_picture_path(path).with_context(|| format!("--svg {}", path.display()))?;
    }
    if options.traces.is_empty() && options.workload.is_empty() {
        if input_is_piped() {
            options.traces.push("-".into());
        } else {
            ensure!(format.column.is_none(), "--column needs a trace to read");
            options.workload = Workload::value_variants().to_vec();
        }
    }
    let files = options.traces.iter().map(|path| read(path, &format));
    let mut traces = files.collect::<Result<Vec<_>>>()?;
    traces.extend(options.workload.iter().map(|workload| match workload {
        Workload::Zipf => workload::zipf(),
        Workload::Scan => workload::scan(),
        Workload::Loop => workload::looping(),
    }));

    let caches = &options.caches;
    let sweep = |trace: Trace| {
        let limits = options
            .limits
            .iter()
            .map(|limit| limit.entries(trace.distinct()));
        Sweep::run(&trace, limits, caches)
    };
    let sweeps: Vec<_> = traces.into_iter().map(sweep).collect();

    let text = match options.format {
        Output::Table => output::table(&sweeps, caches),
        Output::Csv => output::csv(&sweeps, caches)?,
        Output::Json => output::json(&sweeps, caches),
    };
    // Each is written even if the other cannot be.
    let printed = io::stdout().write_all(text.as_bytes());
    if let Some(path) = &options.svg {
        let picture = benches::picture(&sweeps, caches, caches);
        fs::write(path, picture).with_context(|| format!("--svg {}", path.display()))?;
    }
    match printed {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        printed => printed.context("standard output"),
    }
}

fn read(path: &Path, format: &Format) -> Result<Trace> {
    let trace = if path == Path::new("-") {
        Trace::read("stdin", io::stdin().lock(), format).context("standard input")?
    } else {
        Trace::open(path, format)?
    };
    for note in trace.notes() {
        eprintln!("note: {}: {note}", trace.name());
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
