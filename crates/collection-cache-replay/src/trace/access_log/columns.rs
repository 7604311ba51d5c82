//! Finds the columns that the options name. Beside those of every log, they may be a log's own:
//! `field3`, or a name on its `#Fields:` line.

use anyhow::{Result, bail, ensure};

use super::named::{METHOD_NAMES, PATH_NAMES, TARGET_NAMES};
use super::request::{COLUMNS, METHOD, PATH, TARGET};
use super::w3c::Header;
use crate::trace::options::TraceColumn;
use crate::trace::selection::index_among;
use crate::trace::text::is_among;

/// The log's own columns that were chosen. Their indexes follow those of `COLUMNS`.
#[derive(Default)]
pub(super) struct OwnColumns {
    columns: Vec<OwnColumn>,
    has_rows: bool,
}

pub(super) struct OwnColumn {
    pub name: String,
    /// The place among a line's fields, if the name gives it.
    pub position: Option<usize>,
    was_found: bool,
}

impl OwnColumns {
    pub fn index_of(&mut self, column: &TraceColumn, header: Option<&Header>) -> Result<usize> {
        if let Some(index) = index_among(&COLUMNS, column) {
            return Ok(index);
        }
        let name = column.to_string().trim().to_lowercase();
        let number = name.strip_prefix("field").and_then(|it| it.parse().ok());
        let position = number.and_then(|it: usize| it.checked_sub(1));
        let names = header.map_or(&[][..], |it| &it.names);
        ensure!(
            position.is_some() || names.contains(&name),
            "there is no column {column}; the columns are {}, and field1, field2 and so on",
            Vec::from_iter(COLUMNS.into_iter().chain(names.iter().map(String::as_str))).join(", ")
        );
        let synonyms = [
            (METHOD_NAMES, METHOD),
            (TARGET_NAMES, TARGET),
            (PATH_NAMES, PATH),
        ];
        if let Some((_, index)) = synonyms.iter().find(|it| is_among(name.as_bytes(), it.0)) {
            return Ok(*index);
        }
        let known = self.columns.iter().position(|it| it.name == name);
        let index = COLUMNS.len() + known.unwrap_or(self.columns.len());
        if known.is_none() {
            self.columns.push(OwnColumn {
                name,
                position,
                was_found: false,
            });
        }
        Ok(index)
    }

    /// Their values in one row.
    pub fn values<'a>(&mut self, find: impl Fn(&OwnColumn) -> Option<&'a [u8]>) -> Vec<&'a [u8]> {
        self.has_rows = true;
        let value = |column: &mut OwnColumn| {
            let value = find(column);
            column.was_found |= value.is_some();
            value.unwrap_or_default()
        };
        self.columns.iter_mut().map(value).collect()
    }

    /// The name of the column at each index, unless one was in no row.
    pub fn finish(&self) -> Result<Vec<&str>> {
        if let Some(column) = self
            .columns
            .iter()
            .find(|it| self.has_rows && !it.was_found)
        {
            bail!("no line has the column {}", column.name);
        }
        let own = self.columns.iter().map(|it| it.name.as_str());
        Ok(COLUMNS.into_iter().chain(own).collect())
    }
}
