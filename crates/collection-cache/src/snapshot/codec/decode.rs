//! Decoding a value from bytes, and checking that each part is what the type asks for.

use serde::Serialize;
use serde::de::value::{BorrowedStrDeserializer, UnitDeserializer, UsizeDeserializer};
use serde::de::{
    DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use super::buffered::has_renamed_field;
use super::encode::encode;
use super::fields::{Fields, Names};
use super::{DEEPEST, Mark, SKIPPED};
use crate::snapshot::error::{Fault, Result};
use crate::snapshot::wire::Input;

/// A type that `may_evolve` may have changed since, or read in another way than it writes. A part is then converted
/// where that loses nothing, and a field that the type does not want is passed over.
///
/// A renamed field is noticed only if the writer `has_skipped` fields on record, or they would pass for new ones.
pub(in crate::snapshot) fn decode<T>(bytes: &[u8], may_evolve: bool, has_skipped: bool) -> Result<T>
where
    T: Serialize + DeserializeOwned,
{
    let mut decoder = Decoder {
        input: Input(bytes),
        may_evolve,
        has_skipped,
        depth: 0,
        unclaimed: bytes.len(),
        astray: false,
        buffered: Vec::new(),
    };
    let value = T::deserialize(&mut decoder)?;
    if decoder.astray || !decoder.input.0.is_empty() {
        return Err(Fault::refused("the type left part of it unread"));
    }
    if has_skipped && !decoder.buffered.is_empty() {
        let mut again = Vec::with_capacity(bytes.len() + 1);
        encode(&mut again, &value)?;
        if has_renamed_field(bytes, Input(&again).run()?, &decoder.buffered)? {
            let why = "the type lacks a saved field, and may have it under another name. A renamed field needs `#[serde(alias)]`";
            return Err(Fault::refused(why));
        }
    }
    Ok(value)
}

struct Decoder<'de> {
    input: Input<'de>,
    may_evolve: bool,
    has_skipped: bool,
    depth: usize,
    /// How many more parts the collections may claim to have. Each part takes at least a byte, so this
    /// starts at the input's length, and bounds what collections reserve however they nest.
    unclaimed: usize,
    /// Whether a collection was left half read. If the type swallows that error, what follows is misread.
    astray: bool,
    /// The address of each part that was read without a type, as into serde's buffer.
    buffered: Vec<*const u8>,
}

impl<'de> Decoder<'de> {
    fn fits(&self, found: Mark, wanted: Mark) -> bool {
        found == wanted || (self.may_evolve && found.converts_to(wanted))
    }

    #[inline]
    fn expect<V: Visitor<'de>>(&mut self, wanted: Mark, visitor: V) -> Result<V::Value> {
        match Mark::read(&mut self.input)? {
            found if self.fits(found, wanted) => self.visit(found, visitor),
            found => Err(self.mismatch(found, &format_args!("{wanted:?}"))),
        }
    }

    #[cold]
    fn mismatch(&mut self, found: Mark, wanted: &dyn std::fmt::Display) -> Fault {
        self.astray |= !matches!(found, Mark::Unit | Mark::None);
        Fault::refused(format_args!("found {found:?}, expected {wanted}"))
    }

    fn deeper<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let result = if self.depth == DEEPEST {
            Err(Fault::damaged("a value nests too deep"))
        } else {
            self.depth += 1;
            let result = read(self);
            self.depth -= 1;
            result
        };
        self.astray |= result.is_err();
        result
    }

    fn parts<T>(
        &mut self,
        of: Mark,
        read: impl FnOnce(&mut Parts<'_, 'de>) -> Result<T>,
    ) -> Result<T> {
        let count = match of {
            Mark::Variant => 1,
            _ => usize::try_from(self.input.number()?).unwrap_or(usize::MAX),
        };
        let too_many = || Fault::damaged("a collection claims more parts than there are bytes");
        self.unclaimed = self.unclaimed.checked_sub(count).ok_or_else(too_many)?;
        self.deeper(|decoder| {
            let mut parts = Parts {
                decoder,
                left: count,
                fields: Fields::default(),
            };
            let value = read(&mut parts)?;
            let read = count - parts.left;
            let unread = || Fault::refused(format_args!("found {count} parts, expected {read}"));
            (read == count).then_some(value).ok_or_else(unread)
        })
    }

    fn visit_next<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        let mark = Mark::read(&mut self.input)?;
        self.visit(mark, visitor)
    }

    #[inline]
    fn visit<V: Visitor<'de>>(&mut self, mark: Mark, visitor: V) -> Result<V::Value> {
        let input = &mut self.input;
        match mark {
            Mark::Some => self.deeper(|inner| visitor.visit_some(inner)),
            Mark::Sequence | Mark::Tuple => self.parts(mark, |parts| visitor.visit_seq(parts)),
            // Serde's buffer for `untagged` and `flatten` knows a variant as a map of one pair.
            Mark::Map | Mark::Struct | Mark::Variant => {
                self.parts(mark, |it| visitor.visit_map(it))
            }
            Mark::Unit => visitor.visit_unit(),
            Mark::None => visitor.visit_none(),
            Mark::Bool => match input.array()? {
                [byte @ (0 | 1)] => visitor.visit_bool(byte == 1),
                _ => Err(Fault::damaged("a bool is neither 0 nor 1")),
            },
            Mark::U8 => visitor.visit_u8(u8::from_le_bytes(input.array()?)),
            Mark::U16 => visitor.visit_u16(u16::from_le_bytes(input.array()?)),
            Mark::U32 => visitor.visit_u32(u32::from_le_bytes(input.array()?)),
            Mark::U64 => visitor.visit_u64(u64::from_le_bytes(input.array()?)),
            Mark::U128 => visitor.visit_u128(u128::from_le_bytes(input.array()?)),
            Mark::I8 => visitor.visit_i8(i8::from_le_bytes(input.array()?)),
            Mark::I16 => visitor.visit_i16(i16::from_le_bytes(input.array()?)),
            Mark::I32 => visitor.visit_i32(i32::from_le_bytes(input.array()?)),
            Mark::I64 => visitor.visit_i64(i64::from_le_bytes(input.array()?)),
            Mark::I128 => visitor.visit_i128(i128::from_le_bytes(input.array()?)),
            Mark::F32 => visitor.visit_f32(f32::from_le_bytes(input.array()?)),
            Mark::F64 => visitor.visit_f64(f64::from_le_bytes(input.array()?)),
            Mark::Char => match char::from_u32(u32::from_le_bytes(input.array()?)) {
                Some(char) => visitor.visit_char(char),
                None => Err(Fault::damaged("a char is not Unicode")),
            },
            Mark::String | Mark::UnitVariant => visitor.visit_borrowed_str(input.text()?),
            Mark::Bytes => visitor.visit_borrowed_bytes(input.run()?),
        }
    }
}

macro_rules! expecting {
    ($($method:ident($($unused:ty),*) => $mark:ident,)*) => {$(
        fn $method<V: Visitor<'de>>(self, $(_: $unused,)* visitor: V) -> Result<V::Value> {
            self.expect(Mark::$mark, visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Decoder<'de> {
    type Error = Fault;

    expecting! {
        deserialize_unit() => Unit,
        deserialize_unit_struct(&str) => Unit,
        deserialize_bool() => Bool,
        deserialize_u8() => U8,
        deserialize_u16() => U16,
        deserialize_u32() => U32,
        deserialize_u64() => U64,
        deserialize_u128() => U128,
        deserialize_i8() => I8,
        deserialize_i16() => I16,
        deserialize_i32() => I32,
        deserialize_i64() => I64,
        deserialize_i128() => I128,
        deserialize_f32() => F32,
        deserialize_f64() => F64,
        deserialize_char() => Char,
        deserialize_str() => String,
        deserialize_string() => String,
        deserialize_bytes() => Bytes,
        deserialize_byte_buf() => Bytes,
        deserialize_seq() => Sequence,
        deserialize_tuple(usize) => Tuple,
        deserialize_tuple_struct(&str, usize) => Tuple,
        deserialize_map() => Map,
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value> {
        let found = Mark::read(&mut self.input)?;
        if !self.fits(found, Mark::Struct) {
            return Err(self.mismatch(found, &"Struct"));
        }
        self.parts(found, |parts| {
            if parts.decoder.has_skipped {
                parts.fields.wanted = fields;
            }
            visitor.visit_map(&mut *parts).map_err(|fault| match parts.fields.is_probing {
                true => Fault::refused(format_args!(
                    "a saved field is not in {fields:?}, and one of those was not saved. A renamed field needs `#[serde(alias)]`"
                )),
                false => fault,
            })
        })
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.buffered.push(self.input.0.as_ptr());
        self.visit_next(visitor)
    }

    /// A flattened map's keys are read as identifiers, and need not be strings.
    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.visit_next(visitor)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.may_evolve {
            false => Err(Fault::refused("found a field that the type does not have")),
            true => self.visit_next(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let before = self.input;
        match Mark::read(&mut self.input)? {
            mark @ (Mark::None | Mark::Some) => self.visit(mark, visitor),
            _ if self.may_evolve => {
                self.input = before;
                self.visit(Mark::Some, visitor)
            }
            found => Err(self.mismatch(found, &"an Option")),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        self.deeper(|inner| visitor.visit_newtype_struct(inner))
    }

    fn deserialize_enum<V>(self, name: &str, _: &[&str], visitor: V) -> Result<V::Value>
    where
        V: Visitor<'de>,
    {
        match Mark::read(&mut self.input)? {
            Mark::Variant => self.deeper(|inner| visitor.visit_enum(Variant(inner))),
            found if self.fits(found, Mark::UnitVariant) => {
                visitor.visit_enum(BorrowedStrDeserializer::new(self.input.text()?))
            }
            found => Err(self.mismatch(found, &format_args!("a variant of {name}"))),
        }
    }
}

/// The elements or pairs of a collection.
struct Parts<'a, 'de> {
    decoder: &'a mut Decoder<'de>,
    left: usize,
    fields: Fields,
}

impl<'de> SeqAccess<'de> for Parts<'_, 'de> {
    type Error = Fault;

    #[inline]
    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        if self.left == 0 {
            return Ok(None);
        }
        self.left -= 1;
        seed.deserialize(&mut *self.decoder).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

impl<'de> MapAccess<'de> for Parts<'_, 'de> {
    type Error = Fault;

    fn next_key_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        while self.left > 0 {
            let mut ahead = self.decoder.input;
            let [mark] = ahead.array()?;
            if mark == SKIPPED || mark == Mark::String as u8 {
                self.fields.note(ahead.run()?, mark != SKIPPED);
            }
            if mark != SKIPPED {
                return self.next_element_seed(seed);
            }
            self.decoder.input = ahead;
            self.left -= 1;
        }
        let probe = self.fields.probe().map(UsizeDeserializer::new);
        probe.map(|index| seed.deserialize(index)).transpose()
    }

    fn next_value_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<T::Value> {
        match self.fields.is_probing {
            false => seed.deserialize(&mut *self.decoder),
            // A field that is ignored is read as `IgnoredAny`, which has no size.
            true if size_of::<T::Value>() == 0 => seed.deserialize(UnitDeserializer::new()),
            true => Err(Fault::refused("the type has another field")),
        }
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

/// A variant that holds data: its name, and then the data.
struct Variant<'a, 'de>(&'a mut Decoder<'de>);

impl<'de> EnumAccess<'de> for Variant<'_, 'de> {
    type Error = Fault;
    type Variant = Self;

    fn variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<(T::Value, Self)> {
        Ok((seed.deserialize(&mut *self.0)?, self))
    }
}

impl<'de> VariantAccess<'de> for Variant<'_, 'de> {
    type Error = Fault;

    fn unit_variant(self) -> Result {
        Err(Fault::refused("found a variant with data, expected none"))
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value> {
        seed.deserialize(self.0)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.0.expect(Mark::Tuple, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, fields: Names, visitor: V) -> Result<V::Value> {
        self.0.deserialize_struct("", fields, visitor)
    }
}
