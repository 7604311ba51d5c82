//! The tables, the targets and the picture.

use anyhow::{Result, ensure};
use bench_harness::report::{Table, geometric_mean, mean, target};
use bench_harness::timed::Workload;
use benches::bars::{Bars, bars};

use crate::contender::Contender::{
    self, Adaptive, AdaptiveTake, AdaptiveTakeAsync, CostAware, CostAwareTake, Curve, Hashlink,
    Idle, Lru, LruTake, Moka, MokaTake, Pooled, Quick, QuickDeadline, QuickDeadlineTake, QuickTake,
};
use crate::{Cell, Figure, KeyType, WORKLOADS};

/// The twelve cells for which `get` and `insert` have targets.
fn counts(cell: Cell) -> bool {
    cell.threads <= 2 && cell.workload != Workload::Misses
}

/// The eight cells for which `take` has targets.
fn has_misses(cell: Cell) -> bool {
    cell.threads <= 2 && matches!(cell.workload, Workload::ReadThrough | Workload::Misses)
}

fn on_one_thread(cell: Cell) -> bool {
    counts(cell) && cell.threads == 1
}

fn only_hits(cell: Cell) -> bool {
    cell.threads <= 2 && cell.workload == Workload::Hits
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

pub fn print(figures: &[Figure], limit: u32) {
    let cells = distinct(figures.iter().map(|figure| figure.cell));
    let those =
        |wanted: fn(Cell) -> bool| Vec::from_iter(cells.iter().copied().filter(|&it| wanted(it)));
    let columns = columns(figures);
    print_speeds(figures, &columns, &those(counts), "");
    let crowded = those(|cell| cell.threads > 2 && cell.workload != Workload::Misses);
    print_speeds(figures, &columns, &crowded, "With more threads:\n\n");

    let mut takers = distinct(figures.iter().map(|figure| figure.contender));
    if takers.iter().any(|it| it.takes()) {
        takers.retain(|&it| it.takes() || it == Adaptive);
        let heading = "`take` and its peers, beside Adaptive's `get` and `insert`:\n\n";
        print_speeds(figures, &takers, &those(has_misses), heading);
        print_speeds(
            figures,
            &takers,
            &those(only_hits),
            "The same, on hits:\n\n",
        );
    }
    print_hit_ratios(figures, &columns);
    if those(counts).len() < 12 || those(has_misses).len() < 8 {
        println!("These ratios cover only some of the cells that the targets are for.\n");
    }
    print_targets(figures, limit);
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

fn print_targets(figures: &[Figure], limit: u32) {
    let compare =
        |ours: Contender, other: Contender, cells: fn(Cell) -> bool, name, least: Option<f64>| {
            let ratio = speed(figures, ours, cells)? / speed(figures, other, cells)?;
            let pair = format!(
                "{} against {}, {name}",
                ours.series().name,
                other.series().name
            );
            match least {
                Some(least) => target(
                    ratio >= least,
                    &format!("{pair}, at least {least}"),
                    format!("{ratio:.2}"),
                ),
                None => println!("- {pair}: {ratio:.2}"),
            }
            Some(())
        };
    let at = |wanted: u32, least| (limit == wanted).then_some(least);
    for (ours, other, least) in [(Adaptive, Quick, 0.75), (Lru, Hashlink, 0.8)] {
        compare(
            ours,
            other,
            on_one_thread,
            "on one thread",
            at(1_000, least),
        );
    }
    let large = |least| at(100_000, least);
    for (ours, other, least) in [
        (Lru, Moka, large(6.0)),
        (Lru, QuickDeadline, large(1.0)),
        (Lru, Quick, None),
        (Adaptive, QuickDeadline, large(1.3)),
        (Adaptive, Quick, large(1.05)),
    ] {
        compare(ours, other, counts, "in 12 cells", least);
    }
    for (ours, other, least) in [
        (AdaptiveTake, QuickDeadlineTake, large(1.1)),
        (AdaptiveTake, QuickTake, large(1.15)),
        (AdaptiveTake, Adaptive, large(0.75)),
        (AdaptiveTakeAsync, AdaptiveTake, None),
        (CostAwareTake, AdaptiveTake, large(0.85)),
        (LruTake, MokaTake, large(6.0)),
    ] {
        compare(ours, other, has_misses, "with misses", least);
    }
    for (ours, other, least) in [
        (AdaptiveTake, Adaptive, None),
        (LruTake, Lru, None),
        (Pooled, Adaptive, None),
        (Idle, Adaptive, large(0.8)),
    ] {
        compare(ours, other, only_hits, "on hits", least);
    }
    for feature in columns(figures).into_iter().filter(|it| it.is_feature()) {
        compare(
            feature,
            Adaptive,
            counts,
            "in 12 cells",
            match feature {
                Curve => large(0.95),
                CostAware => large(0.85),
                _ => None,
            },
        );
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
    bars(
        "Millions of operations a second",
        "Geometric means over key types and 1 or 2 threads; each panel has its own scale. \
         Pale bars are caches without expiry.",
        &columns
            .iter()
            .map(|contender| contender.series())
            .collect::<Vec<_>>(),
        &panels,
    )
}
