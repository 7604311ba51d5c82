//! The tables, the targets and the picture.

use anyhow::{Result, ensure};
use bench_harness::chart::{self, Bars};
use bench_harness::report::{Table, geometric_mean, mean, target};
use bench_harness::timed::Workload;

use crate::contender::Contender::{
    self, Adaptive, AdaptiveTake, Curve, Lru, LruTake, Moka, Quick, QuickDeadline,
};
use crate::{Cell, Figure, KeyType, WORKLOADS};

/// The targets hold for the twelve cells with one or two threads.
const TARGET_CELLS: usize = 12;

fn counts(cell: Cell) -> bool {
    cell.threads <= 2
}

fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut seen = Vec::new();
    for item in items {
        if !seen.contains(&item) {
            seen.push(item);
        }
    }
    seen
}

/// The contenders that run every workload.
fn columns(figures: &[Figure]) -> Vec<Contender> {
    distinct(
        figures
            .iter()
            .map(|figure| figure.contender)
            .filter(|contender| !contender.takes()),
    )
}

fn select(
    figures: &[Figure],
    contender: Contender,
    cells: impl Fn(Cell) -> bool,
) -> impl Iterator<Item = &Figure> {
    figures
        .iter()
        .filter(move |figure| figure.contender == contender && cells(figure.cell))
}

/// The geometric mean of a contender's speeds in some cells, if it ran in any.
fn speed(figures: &[Figure], contender: Contender, cells: impl Fn(Cell) -> bool) -> Option<f64> {
    let speeds: Vec<_> = select(figures, contender, cells)
        .map(|figure| figure.speed)
        .collect();
    (!speeds.is_empty()).then(|| geometric_mean(speeds))
}

fn label(cell: Cell) -> String {
    let workload = WORKLOADS
        .iter()
        .find(|(workload, _)| *workload == cell.workload)
        .map_or("", |found| found.1);
    let key = if cell.key == KeyType::U64 {
        "u64"
    } else {
        "String"
    };
    format!("{workload}, {key}, {}", cell.threads)
}

pub fn print(figures: &[Figure]) {
    let cells = distinct(figures.iter().map(|figure| figure.cell));
    let (counted, others): (Vec<_>, Vec<_>) = cells.iter().partition(|&&cell| counts(cell));
    let columns = columns(figures);
    print_speeds(figures, &columns, &counted, "");
    print_speeds(figures, &columns, &others, "With more threads:\n\n");

    if figures.iter().any(|figure| figure.contender.takes()) {
        let hits: Vec<_> = cells
            .iter()
            .copied()
            .filter(|cell| cell.workload == Workload::Hits)
            .collect();
        let mut pairs = vec![Adaptive, AdaptiveTake, Lru, LruTake];
        pairs.retain(|&contender| speed(figures, contender, |_| true).is_some());
        print_speeds(figures, &pairs, &hits, "`take` beside `get`:\n\n");
    }
    print_hit_ratios(figures, &columns);
    print_targets(figures, counted.len());
}

fn print_speeds(figures: &[Figure], columns: &[Contender], cells: &[Cell], heading: &str) {
    if cells.is_empty() || columns.is_empty() {
        return;
    }
    let names: Vec<_> = columns
        .iter()
        .map(|contender| contender.series().name)
        .collect();
    let mut table = Table::new(&["workload, key, threads"], &names);
    let mut row = |label: String, cells: &[Cell]| {
        let speeds = columns
            .iter()
            .map(|&contender| speed(figures, contender, |cell| cells.contains(&cell)));
        let speeds =
            speeds.map(|speed| speed.map(|speed| format!("{speed:.2}")).unwrap_or_default());
        table.row([label].into_iter().chain(speeds));
    };
    for &cell in cells {
        row(label(cell), &[cell]);
    }
    row("geometric mean".to_owned(), cells);
    println!("{heading}{table}");
}

fn print_hit_ratios(figures: &[Figure], columns: &[Contender]) {
    let reads = |cell: Cell| cell.workload == Workload::ReadThrough;
    if figures.iter().any(|figure| reads(figure.cell)) {
        let ratios = columns.iter().map(|&contender| {
            let percent = mean(select(figures, contender, reads).map(|figure| figure.hit_percent));
            format!("{} {percent:.1}", contender.series().name)
        });
        println!(
            "Hit ratio in read-through, in percent: {}.\n",
            ratios.collect::<Vec<_>>().join(", ")
        );
    }
    // A miss costs less than a hit, so such a speed cannot be compared.
    for Figure {
        cell,
        contender,
        hit_percent,
        ..
    } in figures
    {
        if cell.workload == Workload::Hits && *hit_percent < 100.0 {
            println!(
                "{} hit only {hit_percent:.3} % in {}.\n",
                contender.series().name,
                label(*cell)
            );
        }
    }
}

fn print_targets(figures: &[Figure], counted: usize) {
    if (1..TARGET_CELLS).contains(&counted) {
        println!(
            "These ratios cover only {counted} of the {TARGET_CELLS} cells that the targets are for.\n"
        );
    }
    let ratio = |ours, other, cells: fn(Cell) -> bool| {
        Some(speed(figures, ours, cells)? / speed(figures, other, cells)?)
    };
    let name = |contender: Contender| contender.series().name;
    for (ours, other, least) in [
        (Lru, Moka, 6.0),
        (Lru, QuickDeadline, 1.0),
        (Adaptive, QuickDeadline, 1.3),
    ] {
        if let Some(ratio) = ratio(ours, other, counts) {
            let goal = format!(
                "{} is at least {least:.1} times {}",
                name(ours),
                name(other)
            );
            target(ratio >= least, &goal, format!("{ratio:.2}"));
        }
    }
    for (ours, other) in [(Adaptive, Quick), (Lru, Quick)] {
        if let Some(ratio) = ratio(ours, other, counts) {
            println!(
                "- {} against {} without expiry: {ratio:.2}",
                name(ours),
                name(other)
            );
        }
    }
    for feature in columns(figures).into_iter().filter(|it| it.is_feature()) {
        match ratio(feature, Adaptive, counts) {
            Some(ratio) if feature == Curve => {
                let goal = "estimate_curve keeps at least 0.95 of the throughput";
                target(ratio >= 0.95, goal, format!("{ratio:.2}"));
            }
            Some(ratio) => println!("- {} against Adaptive: {ratio:.2}", name(feature)),
            None => {}
        }
    }
    for (take, get) in [(AdaptiveTake, Adaptive), (LruTake, Lru)] {
        if let Some(ratio) = ratio(take, get, |cell| {
            counts(cell) && cell.workload == Workload::Hits
        }) {
            println!("- {} against get: {ratio:.2}", name(take));
        }
    }
}

pub fn picture(figures: &[Figure]) -> Result<String> {
    let columns = columns(figures);
    let panel = |title: &str, cells: &dyn Fn(Cell) -> bool| {
        let speeds = columns
            .iter()
            .map(|&contender| speed(figures, contender, |cell| counts(cell) && cells(cell)));
        Some(Bars {
            title: title.to_owned(),
            values: speeds.collect::<Option<_>>()?,
        })
    };
    let each = WORKLOADS
        .iter()
        .map(|&(workload, name)| panel(name, &|cell| cell.workload == workload));
    let panels: Vec<_> = [panel("overall", &|_| true)]
        .into_iter()
        .chain(each)
        .flatten()
        .collect();
    ensure!(
        !panels.is_empty(),
        "the picture needs a run with 1 or 2 threads"
    );
    Ok(chart::bars(
        "Millions of operations a second",
        "Geometric means over key types and 1 or 2 threads; each panel has its own scale. \
         Pale bars are caches without expiry.",
        &columns
            .iter()
            .map(|contender| contender.series())
            .collect::<Vec<_>>(),
        &panels,
    ))
}
