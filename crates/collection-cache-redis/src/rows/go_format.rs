//! Writes a column's value as Go's `%v` does, which is how goctl's models put it in a key.

use std::fmt::{Display, LowerExp};

use serde::de::value::Error as SerdeError;
use serde::ser::{Error as _, Impossible, Serialize, SerializeSeq, Serializer};

/// The result is `None` for a NULL, and for a value that no column of a goctl model can hold.
pub(super) fn format_as_go(value: &impl Serialize) -> Option<String> {
    value.serialize(GoFormatter { nullable: false }).ok()
}

struct GoFormatter {
    /// Whether the value is inside a `Some`.
    nullable: bool,
}

impl GoFormatter {
    /// A nullable scalar is an `sql.Null` struct in Go, which prints its value and its flag.
    fn scalar(self, text: impl Display) -> Result<String, SerdeError> {
        Ok(match self.nullable {
            true => format!("{{{text} true}}"),
            false => text.to_string(),
        })
    }
}

/// Go writes the fewest digits that identify a float, with an exponent below 1e-4 and from 1e6 up.
fn format_float(value: impl Display + LowerExp) -> String {
    let scientific = format!("{value:e}");
    let parts = scientific.split_once('e');
    match parts.and_then(|(digits, exponent)| Some((digits, exponent.parse::<i32>().ok()?))) {
        Some((_, -4..6)) => value.to_string(),
        Some((digits, exponent)) => format!("{digits}e{exponent:+03}"),
        None => scientific.replace("inf", "+Inf").replace("-+", "-"),
    }
}

fn no_key() -> SerdeError {
    SerdeError::custom("the value has no key")
}

macro_rules! scalars {
    ($($method:ident($type:ty))*) => {$(
        fn $method(self, value: $type) -> Result<String, SerdeError> {
            self.scalar(value)
        }
    )*};
}

macro_rules! without_key {
    ($($method:ident($($type:ty),*) -> $output:ty;)*) => {$(
        fn $method(self, $(_: $type),*) -> Result<$output, SerdeError> {
            Err(no_key())
        }
    )*};
}

type NoCompound = Impossible<String, SerdeError>;

impl Serializer for GoFormatter {
    type Ok = String;
    type Error = SerdeError;
    type SerializeSeq = GoSlice;
    type SerializeTuple = NoCompound;
    type SerializeTupleStruct = NoCompound;
    type SerializeTupleVariant = NoCompound;
    type SerializeMap = NoCompound;
    type SerializeStruct = NoCompound;
    type SerializeStructVariant = NoCompound;

    scalars! {
        serialize_bool(bool) serialize_char(char) serialize_str(&str)
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64)
        serialize_i128(i128) serialize_u128(u128)
    }

    without_key! {
        serialize_none() -> String;
        serialize_unit() -> String;
        serialize_unit_struct(&'static str) -> String;
        serialize_tuple(usize) -> NoCompound;
        serialize_tuple_struct(&'static str, usize) -> NoCompound;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> NoCompound;
        serialize_map(Option<usize>) -> NoCompound;
        serialize_struct(&'static str, usize) -> NoCompound;
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> NoCompound;
    }

    fn serialize_f32(self, value: f32) -> Result<String, SerdeError> {
        self.scalar(format_float(value))
    }

    fn serialize_f64(self, value: f64) -> Result<String, SerdeError> {
        self.scalar(format_float(value))
    }

    fn serialize_bytes(self, value: &[u8]) -> Result<String, SerdeError> {
        self.collect_seq(value)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<String, SerdeError> {
        value.serialize(Self { nullable: true })
    }

    fn serialize_unit_variant(
        self,
        _name: &'static str,
        _index: u32,
        variant: &'static str,
    ) -> Result<String, SerdeError> {
        self.scalar(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _name: &'static str,
        value: &T,
    ) -> Result<String, SerdeError> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _name: &'static str,
        _index: u32,
        _variant: &'static str,
        _value: &T,
    ) -> Result<String, SerdeError> {
        Err(no_key())
    }

    /// A slice can be nil, so goctl does not wrap it in an `sql.Null` type.
    fn serialize_seq(self, _length: Option<usize>) -> Result<GoSlice, SerdeError> {
        Ok(GoSlice(Vec::new()))
    }
}

/// The texts of a slice's items so far.
struct GoSlice(Vec<String>);

impl SerializeSeq for GoSlice {
    type Ok = String;
    type Error = SerdeError;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), SerdeError> {
        self.0.push(format_as_go(&item).ok_or_else(no_key)?);
        Ok(())
    }

    fn end(self) -> Result<String, SerdeError> {
        Ok(format!("[{}]", self.0.join(" ")))
    }
}
