//! Every cache's series in Prometheus's text format.

use std::collections::BTreeMap;

use super::durations::bounds;
use super::group::GROUPS;
use super::sample::{Figure, Sample, Sum};

/// Has every cache report, and writes out the totals.
pub(crate) fn render() -> String {
    let groups = GROUPS.get().lock().all.clone();
    // The format wants all lines of a series together, under its help text.
    let mut series = BTreeMap::new();
    for ((cache, _), group) in groups {
        // A report may drop the last handle of a cache, which then leaves its group.
        let sources = group.sources.lock().clone();
        for (_, source) in sources {
            source.upgrade().inspect(|it| it.report());
        }
        let cache = cache.replace('\\', r"\\").replace('"', "\\\"");
        let cache = cache.replace('\n', r"\n");
        for (sum, sample) in group.shown(&group.sums.lock()) {
            let (Sample { name, help, .. }, (kind, lines)) = (&sample, lines(&cache, &sample, sum));
            let header = || format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
            *series.entry(sample.name).or_insert_with(header) += &lines;
        }
    }
    series.into_values().collect()
}

/// The type of a series, and one cache's lines of it.
fn lines(cache: &str, sample: &Sample, sum: &Sum) -> (&'static str, String) {
    let line = |suffix: &str, bound: Option<&str>, value: String| {
        let labels = sample.labels(cache).chain(bound.map(|it| ("le", it)));
        let labels = Vec::from_iter(labels.map(|(name, value)| format!("{name}=\"{value}\"")));
        match labels.is_empty() {
            true => format!("{}{suffix} {value}\n", sample.name),
            false => format!("{}{suffix}{{{}}} {value}\n", sample.name, labels.join(",")),
        }
    };
    match &sample.figure {
        Figure::Counter(_) => ("counter", line("", None, sum[0].0.to_string())),
        Figure::Durations(_) => {
            let (mut text, mut total) = (String::new(), 0);
            for (bound, (_, count)) in bounds().zip(sum) {
                total += count;
                text += &line("_bucket", Some(&number(bound)), total.to_string());
            }
            let nanos: u128 = sum.iter().map(|it| it.0).sum();
            text += &line("_sum", None, number(nanos as f64 / 1e9));
            ("histogram", text + &line("_count", None, total.to_string()))
        }
        gauge => ("gauge", line("", None, number(gauge.level(sum)))),
    }
}

fn number(value: f64) -> String {
    value.to_string().replace("inf", "+Inf")
}
