//! Noticing a renamed field inside `flatten`, `untagged` or `tag`.
//!
//! There serde reads the data into a buffer and matches the fields itself, so the decoder cannot probe. Instead the
//! value is encoded again, and its fields are compared with the saved ones. Sums of hashes stand for their data, so
//! order does not matter.

use std::hash::{BuildHasher, Hash};
use std::num::Wrapping;

use foldhash::quality::FixedState;
use foldhash::{HashMap, HashSet};

use super::{Mark, SKIPPED};
use crate::snapshot::error::Result;
use crate::snapshot::wire::Input;

type Digest = Wrapping<i64>;

/// How often a field is in the saved value and what it holds there, less the same for the loaded value.
#[derive(Default)]
struct Change {
    count: i64,
    data: Digest,
    /// Whether it or its struct was read without a type.
    was_buffered: bool,
    is_in_map: bool,
}

struct Changes<'a> {
    buffered: &'a [*const u8],
    /// For each path to a struct or a map, the changes by the field's name.
    fields: HashMap<Digest, HashMap<Digest, Change>>,
}

/// `buffered` has the addresses of the `saved` parts that went into the buffer, in order.
pub(super) fn has_renamed_field(
    saved: &[u8],
    loaded: &[u8],
    buffered: &[*const u8],
) -> Result<bool> {
    let fields = HashMap::default();
    let mut changes = Changes { buffered, fields };
    if saved != loaded {
        changes.add(&mut Input(saved), Wrapping(0), 1)?;
        changes.add(&mut Input(loaded), Wrapping(0), -1)?;
    }
    Ok(changes.fields.values().any(|fields| {
        // What has only moved to another name has come in by an alias.
        let data = HashSet::from_iter(fields.values().map(|it| it.data));
        let mut others = (fields.values()).filter(|it| it.data.0 == 0 || !data.contains(&-it.data));
        // A struct with `flatten` is written as a map, which does not show a new field that is skipped.
        others.clone().any(|it| it.count > 0 && it.was_buffered)
            && others.any(|it| it.count < i64::from(it.is_in_map))
    }))
}

impl Changes<'_> {
    /// Reads one part, counts its fields with this `sign`, and returns its data.
    fn add(&mut self, input: &mut Input, path: Digest, sign: i64) -> Result<Digest> {
        let was_buffered = self.is_buffered(input);
        let (mark, mut sum) = (Mark::read(input)?, Wrapping(0));
        match mark {
            Mark::Unit | Mark::None => {}
            Mark::Some => sum = self.add(input, path, sign)?,
            Mark::Variant => {
                let name = self.add(input, path, sign)?;
                sum = name + self.add(input, hash((path, name)), sign)?;
            }
            Mark::Sequence | Mark::Tuple => {
                for _ in 0..input.number()? {
                    sum += self.add(input, path, sign)?;
                }
            }
            Mark::Map | Mark::Struct => {
                for _ in 0..input.number()? {
                    let (name, data, is_buffered) = self.field(input, path, sign)?;
                    let fields = self.fields.entry(path).or_default();
                    let change = fields.entry(name).or_default();
                    change.count += sign;
                    change.data += data * Wrapping(sign);
                    change.was_buffered |= was_buffered || is_buffered;
                    change.is_in_map |= mark == Mark::Map;
                    sum += hash((name, data));
                }
            }
            Mark::Bool | Mark::U8 | Mark::I8 => sum = hash(input.array::<1>()?),
            Mark::U16 | Mark::I16 => sum = hash(input.array::<2>()?),
            Mark::U32 | Mark::I32 | Mark::F32 | Mark::Char => sum = hash(input.array::<4>()?),
            Mark::U64 | Mark::I64 | Mark::F64 => sum = hash(input.array::<8>()?),
            Mark::U128 | Mark::I128 => sum = hash(input.array::<16>()?),
            Mark::String | Mark::Bytes | Mark::UnitVariant => sum = hash(input.run()?),
        }
        Ok(hash((mark as u8, sum)))
    }

    /// A field's name, its data, and whether that went into the buffer.
    fn field(
        &mut self,
        input: &mut Input,
        path: Digest,
        sign: i64,
    ) -> Result<(Digest, Digest, bool)> {
        if let [SKIPPED, rest @ ..] = input.0 {
            input.0 = rest;
            let name = hash((Mark::String as u8, hash(input.run()?)));
            return Ok((name, Wrapping(0), false));
        }
        let (name, is_buffered) = (self.add(input, path, sign)?, self.is_buffered(input));
        let data = self.add(input, hash((path, name)), sign)?;
        Ok((name, data, is_buffered))
    }

    fn is_buffered(&self, input: &Input) -> bool {
        self.buffered.binary_search(&input.0.as_ptr()).is_ok()
    }
}

fn hash(data: impl Hash) -> Digest {
    Wrapping(FixedState::default().hash_one(data).cast_signed())
}
