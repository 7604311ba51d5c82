//! Applies the options that name columns to the rows of any format that has columns.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::collector::{Collector, Event, Key};
use super::events::Operation;
use super::operations::{WatchedColumn, is_deletion, names_operations};
use super::options::{ReadOptions, TraceColumn};
use super::rejection::{Rejection::LeftOut, RowResult, parse_cell};
use super::text::{ValueCounts, excerpts, parse_count, parse_size};
use super::{costs, time};

const SIZE_FORM: &str = "a whole number of bytes; check --size";
const COUNT_FORM: &str = "a whole number; check --count";
const COST_FORM: &str = "a number of 0 or more (0.25), or one of durations (44ms); check --cost";
const TIME_FORM: &str =
    "a Unix time, seconds, or a date such as 2026-03-03T10:00:00Z; check --time and --time-unit";

/// All the conditions on one column. A row must hold one of the values.
#[derive(Default)]
pub(super) struct ColumnFilter {
    label: String,
    values: Vec<String>,
    /// Operations match in any case, and a choice among them leaves out no deletion.
    is_on_operations: bool,
    has_matched: bool,
    rejected: ValueCounts,
}

impl ColumnFilter {
    pub fn matches(&self, value: &[u8]) -> bool {
        self.values.iter().map(String::as_bytes).any(|wanted| {
            let value = value.trim_ascii();
            wanted == value || (self.is_on_operations && wanted.eq_ignore_ascii_case(value))
        })
    }

    fn keeps(&mut self, value: &[u8]) -> bool {
        let is_kept = self.matches(value);
        self.has_matched |= is_kept;
        if !is_kept {
            self.rejected.add(value);
        }
        is_kept
    }
}

/// The columns that the user chose, by their indexes in a row.
#[derive(Default)]
pub(super) struct Selection {
    pub keys: Vec<usize>,
    pub time: Option<usize>,
    pub filters: BTreeMap<usize, ColumnFilter>,
    size: Option<usize>,
    count: Option<usize>,
    cost: Option<usize>,
    time_unit: Option<Duration>,
    costs_have_units: Option<bool>,
    watched: Vec<WatchedColumn>,
    joined_key: Vec<u8>,
}

impl Selection {
    /// `find` gives the index of a column. A format with columns of its own has a `usual_key`, and
    /// its columns `size` and `time` then need no flag either.
    pub fn new(
        usual_key: Option<&str>,
        options: &ReadOptions,
        mut find: impl FnMut(&TraceColumn) -> Result<usize>,
    ) -> Result<Self> {
        let mut selection = Self::default();
        let mut usual = |name: &str| usual_key.and_then(|_| find(&name.into()).ok());
        selection.size = usual("size");
        selection.time = usual("time").filter(|_| options.needs_times);
        let key = usual_key.filter(|_| options.key.is_empty());
        selection.keys.extend(key.and_then(usual));
        for column in &options.key {
            selection.keys.push(find(column)?);
        }
        for (flag, column, index) in [
            ("--size", &options.size, &mut selection.size),
            ("--count", &options.count, &mut selection.count),
            ("--cost", &options.cost, &mut selection.cost),
            ("--time", &options.time, &mut selection.time),
        ] {
            if let Some(column) = column {
                *index = Some(find(column).context(flag)?);
            }
        }
        for (column, value) in &options.conditions {
            let index = find(column).context("--where")?;
            let filter = selection.filters.entry(index).or_default();
            filter.label = column.to_string();
            filter.is_on_operations |= names_operations(&filter.label, &[value.as_bytes()]);
            filter.values.push(value.clone());
        }
        ensure!(
            selection.time.is_some() || !options.needs_times,
            "--ttl needs times; name their column with --time"
        );
        let named_unit = || time::unit_in_name(&options.time.as_ref()?.to_string());
        selection.time_unit = options.time_unit.or_else(named_unit);
        Ok(selection)
    }

    /// The names of the key's columns, given those of all: `host and path`.
    pub fn key_names(&self, names: &[impl AsRef<str>]) -> String {
        Vec::from_iter(self.keys.iter().map(|&at| names[at].as_ref())).join(" and ")
    }

    /// The note on how a `format` was read, given the names of its columns and its word for a `row`.
    pub fn summary(&self, format: &str, names: &[impl AsRef<str>], row: &str) -> String {
        let key = self.key_names(names);
        format!("read as {format}; a lookup is the {key} of each {row}")
    }

    /// Watches a column for signs of misreading, if its name or its first values call for that and
    /// the options have not settled what it is.
    pub fn watch<'a>(&mut self, index: usize, name: &str, sample: impl Iterator<Item = &'a [u8]>) {
        let has_role = [self.size, self.cost, self.count].contains(&Some(index));
        let sample = Vec::from_iter(sample);
        if !has_role && !self.filters.contains_key(&index) {
            self.watched.extend(WatchedColumn::of(index, name, &sample));
        }
    }

    /// A row is a deletion if `--where` chooses among operations, and leaves out the row's as one.
    pub fn operation<'a>(&self, value_at: impl Fn(usize) -> &'a [u8]) -> Operation {
        let mut filters = self.filters.iter().map(|(&at, it)| (it, value_at(at)));
        match filters
            .any(|(it, value)| it.is_on_operations && !it.matches(value) && is_deletion(value))
        {
            true => Operation::Remove,
            false => Operation::Take,
        }
    }

    /// Adds the events of one row. Equal keys in different scopes, such as two Redis databases, are
    /// different keys.
    pub fn add<'a>(
        &mut self,
        operation: Operation,
        scope: &[u8],
        value_at: impl Fn(usize) -> &'a [u8],
        collector: &mut Collector,
    ) -> RowResult {
        let mut is_kept = true;
        // Every filter sees every row, so that each can tell whether it ever matched.
        for (&index, filter) in &mut self.filters {
            if operation.is_request() || !filter.is_on_operations {
                is_kept &= filter.keeps(value_at(index));
            }
        }
        if !is_kept {
            return Err(LeftOut("rows that fail --where"));
        }
        if self.keys.iter().all(|&at| value_at(at).is_empty()) && scope.is_empty() {
            return Err(LeftOut("rows with an empty key"));
        }

        let value = |index: Option<usize>| index.filter(|_| operation.is_request()).map(&value_at);
        let parse_cost = |it: &[u8]| costs::parse(it, &mut self.costs_have_units);
        let parse_time = |it: &[u8]| time::parse(it, self.time_unit);
        let event = Event {
            operation,
            size: parse_cell(value(self.size), parse_size, "size", SIZE_FORM)?,
            cost: parse_cell(value(self.cost), parse_cost, "cost", COST_FORM)?,
            time: parse_cell(value(self.time), parse_time, "time", TIME_FORM)?,
        };
        let count = match parse_cell(value(self.count), parse_count, "count", COUNT_FORM)? {
            Some(0) => return Err(LeftOut("rows with a count of 0")),
            count => count.unwrap_or(1).min(collector.wanted()),
        };
        collector.check_room(count, 0, event)?;
        for column in &mut self.watched {
            column.values.add(value_at(column.index));
        }
        let key = match self.keys[..] {
            [only] if scope.is_empty() => value_at(only),
            _ => self.join_key(scope, value_at),
        };
        (0..count).try_for_each(|_| collector.push(Key::Text(key), event))
    }

    /// The scope, and then each part of the key after a space and its length. The lengths keep
    /// `a b` with `c` apart from `a` with `b c`.
    fn join_key<'a>(&mut self, scope: &[u8], value_at: impl Fn(usize) -> &'a [u8]) -> &[u8] {
        scope.clone_into(&mut self.joined_key);
        for part in self.keys.iter().map(|&at| value_at(at)) {
            self.joined_key.push(b' ');
            self.joined_key.extend((part.len() as u32).to_le_bytes());
            self.joined_key.extend_from_slice(part);
        }
        &self.joined_key
    }

    /// Reports what each filter left out, and stops if a watched column shows a misreading.
    pub fn finish(self, collector: &mut Collector) -> Result<()> {
        for filter in self.filters.values().filter(|it| !it.rejected.is_empty()) {
            let (label, rejected) = (&filter.label, &filter.rejected);
            ensure!(
                filter.has_matched,
                "no row meets --where {label}={}; that column holds {rejected}",
                filter.values.join(" or ")
            );
            let note = format!("--where leaves out these values of column {label}: {rejected}");
            collector.note(note);
        }
        // All are named at once, as a long trace is slow to read again.
        let doubts = self.watched.iter().filter_map(|it| it.doubt(&self.keys));
        let doubts = doubts.reduce(|all, next| format!("{all}; and {next}"));
        collector.options.doubt(doubts)
    }
}

/// The index of the column with a number, or with a name: exactly that, or else in another case.
pub(super) fn find_column(names: &[impl AsRef<str>], column: &TraceColumn) -> Result<usize> {
    let names = Vec::from_iter(names.iter().map(AsRef::as_ref));
    let matching = |spelling: fn(&str) -> String| {
        let is_match = |&at: &usize| match column {
            TraceColumn::Name(name) => spelling(names[at]) == spelling(name.trim()),
            TraceColumn::Number(number) => at + 1 == number.get(),
        };
        Vec::from_iter((0..names.len()).filter(is_match))
    };
    let mend = match (
        &matching(str::to_owned)[..],
        &matching(str::to_lowercase)[..],
    ) {
        (&[index], _) | (_, &[index]) => return Ok(index),
        (_, [_, _, ..]) => bail!("several columns are named {column}; give the column's number"),
        _ if names.concat().contains('\u{fffd}') => "; they are not UTF-8, so pass --encoding",
        _ if names.len() == 1 => "; if those are several, pass --delimiter space or a character",
        _ => "",
    };
    let names = excerpts(names.iter().map(|name| name.as_bytes()));
    bail!("there is no column {column}; the columns are {names}{mend}")
}
