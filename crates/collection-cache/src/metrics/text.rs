//! Every cache's series in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::durations::{DURATION_BUCKETS, Durations};
use super::group::GROUPS;
use super::sample::{Sample, Value};

/// Has every cache report, and writes out the totals.
pub(crate) fn render() -> String {
    let groups = GROUPS.get().lock().all.clone();
    // The format wants all lines of a series together, under its help text.
    let mut series = BTreeMap::new();
    for ((name, _), group) in groups {
        // A report may drop the last handle of a cache, which then leaves its group.
        let sources = group.sources.lock().clone();
        for (_, source) in sources {
            source.upgrade().inspect(|it| it.report());
        }
        let cache = name.replace('\\', r"\\").replace('"', "\\\"");
        let cache = cache.replace('\n', r"\n");
        let durations = *group.durations.all.lock();
        for (value, sample) in group.values(&group.sums.lock()) {
            let header = || header(&sample, value);
            let text = series.entry(sample.name).or_insert_with(header);
            write_sample(text, &cache, &sample, value, &durations);
        }
    }
    series.into_values().collect()
}

fn header(sample: &Sample, value: Value) -> String {
    let Sample { name, help, .. } = sample;
    let kind = match value {
        Value::Counter(_) => "counter",
        Value::Gauge(_) => "gauge",
        Value::Durations => "histogram",
    };
    format!("# HELP {name} {help}\n# TYPE {name} {kind}\n")
}

fn write_sample(text: &mut String, cache: &str, sample: &Sample, value: Value, all: &Durations) {
    let mut line = |suffix: &str, label: Option<(&str, &str)>, value: String| {
        let label = label.map_or(String::new(), |(name, it)| format!(",{name}=\"{it}\""));
        let name = sample.name;
        _ = match cache {
            "" => writeln!(text, "{name}{suffix} {value}"),
            _ => writeln!(text, "{name}{suffix}{{cache=\"{cache}\"{label}}} {value}"),
        };
    };
    match value {
        Value::Counter(total) => line("", sample.label, total.to_string()),
        Value::Gauge(level) => line("", sample.label, number(level)),
        Value::Durations => {
            let mut total = 0;
            let bounds = DURATION_BUCKETS.iter().chain(&[f64::INFINITY]);
            for (bound, (count, _)) in bounds.zip(all.0) {
                total += count;
                line("_bucket", Some(("le", &number(*bound))), total.to_string());
            }
            line("_sum", None, number(all.total().as_secs_f64()));
            line("_count", None, total.to_string());
        }
    }
}

fn number(value: f64) -> String {
    match value {
        f64::INFINITY => "+Inf".to_owned(),
        _ => value.to_string(),
    }
}
