//! Noticing that a struct's field has been renamed.
//!
//! Serde drops a saved field that the type lacks, and makes up one that was not saved if it is an `Option` or has a
//! default. A snapshot survives either change alone. Both together would lose data in silence.
//!
//! Inside `flatten`, `untagged` or `tag`, no decoder sees which fields the type has taken. So the value is encoded
//! again, and its fields are compared with the saved ones. Sums of hashes stand for their data, so order does not matter.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::FixedState;

use super::{Mark, SKIPPED};
use crate::snapshot::fault::Fault;
use crate::snapshot::wire::Input;

/// How often a field is in the saved value and what it holds there, less the same for the loaded value.
#[derive(Default)]
struct Change {
    count: i64,
    data: i64,
}

/// The changes by the name of the field, for each path to a struct or a map, with whether it is a map.
#[derive(Default)]
struct Changes(HashMap<(i64, bool), HashMap<i64, Change>>);

pub(super) fn is_renamed(saved: &[u8], loaded: &[u8]) -> Result<bool, Fault> {
    let mut changes = Changes::default();
    if saved != loaded {
        changes.add(&mut Input(saved), 0, 1)?;
        changes.add(&mut Input(loaded), 0, -1)?;
    }
    Ok(changes.0.iter().any(|(&(_, is_map), fields)| {
        // What has only moved to another name has come in by an alias.
        let data = foldhash::HashSet::from_iter(fields.values().map(|it| it.data));
        let has_moved = |it: &Change| it.data != 0 && data.contains(&it.data.wrapping_neg());
        let mut others = fields.values().filter(|it| !has_moved(it));
        // A struct with `flatten` is written as a map, which does not show a new field that is skipped.
        others.clone().any(|it| it.count > 0 && it.data != 0)
            && others.any(|it| it.count < i64::from(is_map))
    }))
}

impl Changes {
    /// Reads one part, counts its fields with this `sign`, and returns its data.
    fn add(&mut self, input: &mut Input<'_>, path: i64, sign: i64) -> Result<i64, Fault> {
        let mut sum = 0_i64;
        match Mark::read(input)? {
            Mark::Unit | Mark::None => {}
            Mark::Some => sum = self.add(input, path, sign)?,
            Mark::Variant => {
                let name = self.add(input, path, sign)?;
                sum = self.add(input, hash((path, name)), sign)?;
            }
            Mark::Sequence | Mark::Tuple => {
                for _ in 0..input.number()? {
                    sum = sum.wrapping_add(self.add(input, path, sign)?);
                }
            }
            mark @ (Mark::Map | Mark::Struct) => {
                for _ in 0..input.number()? {
                    let (name, data) = self.pair(input, path, sign)?;
                    let fields = self.0.entry((path, mark == Mark::Map)).or_default();
                    let change = fields.entry(name).or_default();
                    change.count += sign;
                    change.data = change.data.wrapping_add(data.wrapping_mul(sign));
                    sum = sum.wrapping_add(data);
                }
            }
            scalar => sum = hash_scalar(input, scalar)?,
        }
        Ok(sum)
    }

    fn pair(&mut self, input: &mut Input<'_>, path: i64, sign: i64) -> Result<(i64, i64), Fault> {
        if let [SKIPPED, rest @ ..] = input.0 {
            input.0 = rest;
            return Ok((hash_scalar(input, Mark::String)?, 0));
        }
        let name = self.add(input, path, sign)?;
        Ok((name, self.add(input, hash((path, name)), sign)?))
    }
}

/// An integer's hash does not depend on its width.
fn hash_scalar(input: &mut Input<'_>, mark: Mark) -> Result<i64, Fault> {
    let bytes = match mark {
        Mark::Bool | Mark::U8 | Mark::I8 => input.bytes(1),
        Mark::U16 | Mark::I16 => input.bytes(2),
        Mark::U32 | Mark::I32 | Mark::F32 | Mark::Char => input.bytes(4),
        Mark::U64 | Mark::I64 | Mark::F64 => input.bytes(8),
        Mark::U128 | Mark::I128 => input.bytes(16),
        _ => input.run(),
    }?;
    let last = bytes.iter().rposition(|&it| !matches!(it, 0 | u8::MAX));
    Ok(hash(bytes.get(..=last.unwrap_or(0))))
}

fn hash(data: impl std::hash::Hash) -> i64 {
    FixedState::default().hash_one(data).cast_signed()
}
