//! One request of a log, and the columns that the options can name.

use std::borrow::Cow;

use anyhow::{Result, ensure};

use super::fields::{Field, split_where};
use super::time::{REQUEST_TIME, TimeField};
use crate::trace::options::TraceColumn;
use crate::trace::selection::index_among;
use crate::trace::text::{is_among, is_digits, split_once};

/// The columns of every log. The first eleven have the numbers that awk gives them in the combined
/// format.
const COLUMNS: [&str; 15] = [
    "client", "ident", "user", "time", "zone", "method", "target", "protocol", "status", "size",
    "referer", "agent", "path", "host", "uri",
];
pub(super) const CLIENT: usize = 0;
pub(super) const USER: usize = 2;
pub(super) const METHOD: usize = 5;
pub(super) const TARGET: usize = 6;
pub(super) const STATUS: usize = 8;
pub(super) const SIZE: usize = 9;
pub(super) const REFERER: usize = 10;
pub(super) const AGENT: usize = 11;
pub(super) const PATH: usize = 12;
pub(super) const HOST: usize = 13;
const URI: usize = 14;

pub(super) const METHOD_LABELS: &str = "cs-method method request_method";
pub(super) const TARGET_LABELS: &str = "cs-uri request_uri uri url cs-uri-stem cs-uri-path path";

#[derive(Default)]
pub(super) struct Request<'a> {
    /// The columns before `PATH`, but for the target. What the line does not give is empty.
    pub columns: [&'a [u8]; PATH],
    pub target: Cow<'a, [u8]>,
    pub host: &'a [u8],
    pub fields: Vec<Field<'a>>,
    /// What follows the common or the combined format.
    pub appended: &'a [u8],
}

impl Request<'_> {
    /// The value of one of `COLUMNS`.
    pub fn column(&self, index: usize) -> &[u8] {
        match index {
            TARGET => &self.target,
            PATH => split_where(&self.target, |it| *it == b'?').0,
            HOST => without_port(self.host),
            URI => split_url(&self.target).map_or(&self.target, |(_, uri)| uri),
            _ => self.columns[index],
        }
    }

    /// The value of the field with this label, or of `field1`, `field2` and so on.
    fn field(&self, name: &str) -> Option<&[u8]> {
        let field = match name.strip_prefix("field").map(str::parse::<usize>) {
            Some(Ok(number)) => self.fields.get(number.checked_sub(1)?),
            _ => self.fields.iter().find(|it| it.has_label(name)),
        };
        Some(field?.value)
    }
}

/// The names of `COLUMNS`, and then of the log's own fields that the options name.
pub(super) struct Columns {
    pub names: Vec<String>,
    /// It is there if the options name `REQUEST_TIME`.
    pub time: Option<TimeField>,
}

impl Columns {
    pub fn new() -> Self {
        let names = COLUMNS.map(str::to_owned).into();
        Self { names, time: None }
    }

    /// The index of a column. A field of the log's own must be in the `sample`.
    pub fn choose(&mut self, column: &TraceColumn, sample: &[Request<'_>]) -> Result<usize> {
        let name = column.to_string().trim().to_lowercase();
        // These stand for the columns on which the choice of lookups and the host depend.
        let synonym = match &*name {
            "cs-uri" => Some(TARGET),
            "cs-uri-stem" => Some(PATH),
            _ => is_among(name.as_bytes(), METHOD_LABELS).then_some(METHOD),
        };
        let chosen = self.names.iter().position(|it| *it == name);
        if let Some(index) = index_among(&COLUMNS, column).or(synonym).or(chosen) {
            return Ok(index);
        }
        if name == REQUEST_TIME {
            let lines = sample.iter().map(|it| (&it.fields[..], it.appended));
            self.time = Some(TimeField::among(lines)?);
            self.names.push(name);
            return Ok(self.names.len() - 1);
        }
        let fields = sample.first().map_or(&[][..], |it| &it.fields);
        let labels = fields.iter().filter(|it| !it.label.is_empty());
        ensure!(
            sample.iter().any(|it| it.field(&name).is_some()),
            "there is no column {column}; the columns are {}, {}and field1 to field{}",
            COLUMNS.join(", "),
            String::from_iter(labels.map(|it| format!("{}, ", it.label.escape_ascii()))),
            fields.len().max(1)
        );
        self.names.push(name);
        Ok(self.names.len() - 1)
    }

    pub fn value<'a>(&self, index: usize, request: &'a Request<'_>) -> &'a [u8] {
        let value = match (&*self.names[index], self.time) {
            _ if index < COLUMNS.len() => return request.column(index),
            (REQUEST_TIME, Some(time)) => time.value(&request.fields, request.appended),
            (name, _) => request.field(name),
        };
        value.unwrap_or_default()
    }
}

/// The authority of an absolute URL, and the rest from its path on.
pub(super) fn split_url(target: &[u8]) -> Option<(&[u8], &[u8])> {
    let (_scheme, rest) = split_where(target, |it| !it.is_ascii_alphabetic());
    let (authority, uri) = split_where(rest.strip_prefix(b"://")?, |it| b"/?".contains(it));
    Some((authority, if uri.is_empty() { b"/" } else { uri }))
}

pub(super) fn without_port(authority: &[u8]) -> &[u8] {
    let split = split_once(authority, b":").filter(|(_, port)| is_digits(port));
    split.map_or(authority, |(host, _)| host)
}
