//! Applies `--column`, `--size`, `--count`, `--cost` and `--where` to the rows of any format that has columns.

use anyhow::{Context, Result, bail, ensure};

use super::collector::{Collector, Omission};
use super::costs;
use super::operations::{OperationColumn, is_operation};
use super::options::{ReadOptions, TraceColumn};
use super::text::{ValueCounts, excerpt, parse_count, parse_whole};

/// All the conditions on one column. A row must hold one of the values.
struct ColumnFilter {
    index: usize,
    label: String,
    values: Vec<String>,
    /// Operations are written in any case, but the case of other values may matter.
    ignores_case: bool,
    has_matched: bool,
    rejected: ValueCounts,
}

impl ColumnFilter {
    fn keeps(&mut self, value: &[u8]) -> bool {
        let is_kept = self.values.iter().map(String::as_bytes).any(|wanted| {
            let value = value.trim_ascii();
            wanted == value || (self.ignores_case && wanted.eq_ignore_ascii_case(value))
        });
        self.has_matched |= is_kept;
        if !is_kept {
            self.rejected.add(value);
        }
        is_kept
    }
}

/// The columns that the user chose, by their indexes in a row.
pub(super) struct Selection {
    pub keys: Vec<usize>,
    size: Option<usize>,
    count: Option<usize>,
    cost: Option<usize>,
    filters: Vec<ColumnFilter>,
    operations: Vec<OperationColumn>,
    skip_bad_rows: bool,
    joined_key: Vec<u8>,
}

impl Selection {
    /// `find` gives the index of a column that the options name.
    pub fn new(
        default_key: Option<usize>,
        default_size: Option<usize>,
        options: &ReadOptions,
        mut find: impl FnMut(&TraceColumn) -> Result<usize>,
    ) -> Result<Self> {
        let mut keys = options
            .key
            .iter()
            .map(&mut find)
            .collect::<Result<Vec<_>>>()?;
        if keys.is_empty() {
            keys.extend(default_key);
        }
        let count = options.count.as_ref().map(&mut find).transpose();
        let count = count.context("--count")?;
        let size = options.size.as_ref().map(&mut find).transpose();
        let size = size.context("--size")?.or(default_size);
        let cost = options.cost.as_ref().map(&mut find).transpose();
        let cost = cost.context("--cost")?;
        let mut filters = Vec::<ColumnFilter>::new();
        for condition in &options.conditions {
            let index = find(&condition.column).context("--where")?;
            let value = condition.value.clone();
            match filters.iter_mut().find(|filter| filter.index == index) {
                Some(filter) => filter.values.push(value),
                None => filters.push(ColumnFilter {
                    index,
                    label: condition.column.to_string(),
                    ignores_case: is_operation(value.as_bytes()),
                    values: vec![value],
                    has_matched: false,
                    rejected: ValueCounts::default(),
                }),
            }
        }
        Ok(Self {
            keys,
            size,
            count,
            cost,
            filters,
            operations: Vec::new(),
            skip_bad_rows: options.skip_bad_rows,
            joined_key: Vec::new(),
        })
    }

    /// The selection for a format whose columns have fixed `names`.
    pub fn among(
        names: &[&str],
        default_key: usize,
        default_size: Option<usize>,
        options: &ReadOptions,
    ) -> Result<Self> {
        let find = |column: &TraceColumn| {
            index_among(names, column).with_context(|| {
                let names = names.join(", ");
                format!("there is no column {column}; the columns are {names}")
            })
        };
        Self::new(Some(default_key), default_size, options, find)
    }

    /// The names of the key's columns, given those of all: `host and path`.
    pub fn key_names(&self, names: &[impl AsRef<str>]) -> String {
        Vec::from_iter(self.keys.iter().map(|&at| names[at].as_ref())).join(" and ")
    }

    /// Whether `--where` names this column.
    pub fn filters(&self, index: usize) -> bool {
        self.filters.iter().any(|filter| filter.index == index)
    }

    /// Makes `--where` compare this column's values in any case.
    pub fn ignore_case(&mut self, index: usize) {
        for filter in &mut self.filters {
            filter.ignores_case |= filter.index == index;
        }
    }

    /// Counts the operations in a column, unless the user has already chosen among them.
    pub fn watch(&mut self, column: OperationColumn) {
        if !self.filters(column.index) {
            self.operations.push(column);
        }
    }

    /// Adds the request of one row, or returns why it has none. Equal keys in different scopes,
    /// such as two Redis databases, are different keys.
    pub fn add<'a>(
        &mut self,
        line: u64,
        scope: &[u8],
        value_at: impl Fn(usize) -> &'a [u8],
        collector: &mut Collector<'_>,
    ) -> Result<Option<Omission>> {
        let mut is_kept = true;
        // Every filter sees every row, so that each can tell whether it ever matched.
        for filter in &mut self.filters {
            is_kept &= filter.keeps(value_at(filter.index));
        }
        if !is_kept {
            return Ok(Some("rows that fail --where"));
        }
        let parts = self.keys.iter().map(|&at| value_at(at));
        if parts.clone().all(<[u8]>::is_empty) && scope.is_empty() {
            return Ok(Some("rows with an empty key"));
        }
        let size = match self.size.map(&value_at).map(|it| parse_size(it).ok_or(it)) {
            None => None,
            Some(Ok(size)) => Some(size),
            Some(Err(_)) if self.skip_bad_rows => return Ok(Some("rows with a bad size")),
            Some(Err(value)) => bail!(
                "line {line}: the size {} is not a whole number of bytes; check --size, \
                 or pass --skip-bad-rows",
                excerpt(value)
            ),
        };
        let count = match self
            .count
            .map(&value_at)
            .map(|it| parse_count(it).ok_or(it))
        {
            None => 1,
            Some(Ok(0)) => return Ok(Some("rows with a count of 0")),
            Some(Ok(count)) => count,
            Some(Err(_)) if self.skip_bad_rows => return Ok(Some("rows with a bad count")),
            Some(Err(value)) => bail!(
                "line {line}: the count {} is not a whole number; check --count, \
                 or pass --skip-bad-rows",
                excerpt(value)
            ),
        };
        let cost = match self
            .cost
            .map(&value_at)
            .map(|it| costs::parse(it).ok_or(it))
        {
            None => None,
            Some(Ok(cost)) => Some(cost),
            Some(Err(_)) if self.skip_bad_rows => return Ok(Some("rows with a bad cost")),
            Some(Err(value)) => bail!(
                "line {line}: the cost {} is not a number of 0 or more, such as 12 or 0.25; \
                 check --cost, or pass --skip-bad-rows",
                excerpt(value)
            ),
        };
        for column in &mut self.operations {
            column.count(value_at(column.index));
        }
        let key = if scope.is_empty() && self.keys.len() == 1 {
            value_at(self.keys[0])
        } else {
            self.joined_key.clear();
            self.joined_key.extend_from_slice(scope);
            for part in parts {
                self.joined_key.push(b' ');
                // The lengths keep `a b` with `c` apart from `a` with `b c`.
                if self.keys.len() > 1 {
                    self.joined_key
                        .extend(itoa::Buffer::new().format(part.len()).bytes());
                    self.joined_key.push(b':');
                }
                self.joined_key.extend_from_slice(part);
            }
            &self.joined_key
        };
        collector.push(key, size, count, line)?;
        if let Some(cost) = cost {
            collector.set_cost(cost)?;
        }
        Ok(None)
    }

    /// Reports what each filter left out, and columns that mix lookups with other operations.
    pub fn finish(self, collector: &mut Collector<'_>) -> Result<()> {
        for filter in &self.filters {
            let (label, rejected) = (&filter.label, filter.rejected.summary());
            if rejected.is_empty() {
                continue;
            }
            ensure!(
                filter.has_matched,
                "no row meets --where {label}={}; that column holds {rejected}",
                filter.values.join(" or ")
            );
            let note = format!("--where leaves out these values of column {label}: {rejected}");
            collector.notes.push(note);
        }
        let warnings = self
            .operations
            .iter()
            .filter_map(|it| it.warning(&self.keys));
        collector.warnings.extend(warnings);
        Ok(())
    }
}

/// The index of a column among fixed `names`.
pub(super) fn index_among(names: &[&str], column: &TraceColumn) -> Option<usize> {
    match column {
        TraceColumn::Name(name) => names
            .iter()
            .position(|it| it.eq_ignore_ascii_case(name.trim())),
        TraceColumn::Number(number) => Some(number.get() - 1).filter(|&at| at < names.len()),
    }
}

/// Logs write an unknown size as `-` or nothing.
fn parse_size(text: &[u8]) -> Option<u64> {
    match text {
        b"" | b"-" => Some(0),
        _ => parse_whole(text),
    }
}
