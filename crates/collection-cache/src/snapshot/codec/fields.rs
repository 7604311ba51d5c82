//! Noticing that a struct's field has been renamed.
//!
//! Serde drops a saved field that the type lacks, and makes up one that was not saved if it is an `Option` or has a
//! default. A snapshot survives either change alone. Both together would lose data in silence.
//!
//! A type lists its fields' aliases among their names, so a name that was not saved need not be a field. To tell,
//! the decoder *probes*: after `n` saved fields have matched, it offers the type one more, by the index `n`. A type
//! with only `n` fields ignores it.

pub(super) type Names = &'static [&'static str];

/// The names of a saved struct's fields, compared with those of the type.
#[derive(Default)]
pub(super) struct Fields {
    /// Empty for a map.
    pub(super) wanted: Names,
    matched: usize,
    has_dropped: bool,
    pub(super) is_probing: bool,
}

impl Fields {
    pub(super) fn note(&mut self, name: &[u8], has_data: bool) {
        let is_wanted = self.wanted.iter().any(|it| it.as_bytes() == name);
        self.matched += usize::from(is_wanted);
        self.has_dropped |= has_data && !is_wanted;
    }

    /// After the last saved field, the index to probe with, if there is a doubt. It is given only once.
    pub(super) fn probe(&mut self) -> Option<usize> {
        self.is_probing = std::mem::take(&mut self.has_dropped) && self.matched < self.wanted.len();
        self.is_probing.then_some(self.matched)
    }
}
