//! The encoding of one key or value: serde's data model, with a mark before each part that says
//! what it is.
//!
//! JSON, MessagePack and CBOR write `Some(None)` and `Some(())` as `None`, and their readers take an
//! integer for a float or a list for a struct. Formats without marks cannot tell a wrong type at
//! all, nor serve `untagged` and `flatten`. This one loses nothing, and its reader checks each mark.

mod buffered;
mod decode;
mod encode;
mod fields;

pub(super) use self::decode::decode;
pub(super) use self::encode::encode;
use super::error::{Fault, Result};
use super::wire::Input;

/// How deep a value may nest. It bounds the reader's stack, and the writer refuses what the reader
/// would.
const DEEPEST: usize = 128;

/// In place of a struct's pair, this and a name stand for a field that `skip_serializing_if` left out.
const SKIPPED: u8 = 25;

/// The numbers are part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mark {
    Unit = 0,
    None = 1,
    Some = 2,
    Bool = 3,
    U8 = 4,
    U16 = 5,
    U32 = 6,
    U64 = 7,
    U128 = 8,
    I8 = 9,
    I16 = 10,
    I32 = 11,
    I64 = 12,
    I128 = 13,
    F32 = 14,
    F64 = 15,
    Char = 16,
    String = 17,
    Bytes = 18,
    Sequence = 19,
    Tuple = 20,
    Map = 21,
    Struct = 22,
    UnitVariant = 23,
    Variant = 24,
}

impl Mark {
    #[inline]
    fn read(input: &mut Input<'_>) -> Result<Self> {
        use Mark::*;
        #[rustfmt::skip]
        const ALL: [Mark; 25] = [
            Unit, None, Some, Bool, U8, U16, U32, U64, U128, I8, I16, I32, I64, I128, F32, F64,
            Char, String, Bytes, Sequence, Tuple, Map, Struct, UnitVariant, Variant,
        ];
        let [byte] = input.array()?;
        (ALL.get(usize::from(byte)).copied())
            .ok_or_else(|| Fault::damaged("a value has an unknown mark"))
    }

    /// Whether serde's visitors read this as `wanted` either exactly or not at all.
    fn converts_to(self, wanted: Self) -> bool {
        use Mark::*;
        let is_integer = |mark| (U8 as u8..=I128 as u8).contains(&(mark as u8));
        (is_integer(self) && is_integer(wanted))
            || matches!(
                (self, wanted),
                (F32, F64)
                    | (Char | UnitVariant, String)
                    | (String, Char | UnitVariant)
                    | (Sequence | Tuple, Sequence | Tuple)
                    | (Map | Struct, Map | Struct)
            )
    }
}
