//! Encoding a value as bytes.
//!
//! The encoder and the decoder tell serde that the format is human-readable. Serde's own buffer for
//! `untagged` and `flatten` always says so, and a type such as `IpAddr` must get the same answer from all.

use serde::ser::{self, Serialize, Serializer};

use super::{DEEPEST, Mark, SKIPPED};
use crate::snapshot::error::{Fault, Result};
use crate::snapshot::wire::{fill_in, put_run};

/// Appends a value, as a run.
pub(in crate::snapshot) fn encode(out: &mut Vec<u8>, value: &impl Serialize) -> Result {
    let place = out.len();
    out.push(0);
    value.serialize(Encoder { out, depth: 0 })?;
    fill_in(out, place, out.len() - place - 1);
    Ok(())
}

struct Encoder<'a> {
    out: &'a mut Vec<u8>,
    depth: usize,
}

impl<'a> Encoder<'a> {
    fn put(&mut self, mark: Mark, bytes: &[u8]) -> Result {
        self.out.push(mark as u8);
        self.out.extend_from_slice(bytes);
        Ok(())
    }

    fn put_run(&mut self, mark: Mark, bytes: &[u8]) -> Result {
        self.out.push(mark as u8);
        put_run(self.out, bytes);
        Ok(())
    }

    #[inline]
    fn deeper(mut self) -> Result<Self> {
        if self.depth == DEEPEST {
            let why = format_args!("it nests more than {DEEPEST} levels deep");
            return Err(Fault::refused(why));
        }
        self.depth += 1;
        Ok(self)
    }

    fn variant(mut self, name: &str) -> Result<Self> {
        self.put(Mark::Variant, &[])?;
        self.put_run(Mark::String, name.as_bytes())?;
        self.deeper()
    }

    #[inline]
    fn open(mut self, mark: Mark) -> Result<Parts<'a>> {
        self.put(mark, &[0])?;
        Ok(Parts {
            place: self.out.len() - 1,
            count: 0,
            inside: self.deeper()?,
        })
    }
}

macro_rules! numbers {
    ($($method:ident($type:ty) => $mark:ident,)*) => {$(
        fn $method(mut self, number: $type) -> Result {
            self.put(Mark::$mark, &number.to_le_bytes())
        }
    )*};
}

macro_rules! collections {
    ($($method:ident($($unused:ty),*) => $mark:ident,)*) => {$(
        fn $method(self, $(_: $unused),*) -> Result<Parts<'a>> {
            self.open(Mark::$mark)
        }
    )*};
}

impl<'a> Serializer for Encoder<'a> {
    type Ok = ();
    type Error = Fault;
    type SerializeSeq = Parts<'a>;
    type SerializeTuple = Parts<'a>;
    type SerializeTupleStruct = Parts<'a>;
    type SerializeTupleVariant = Parts<'a>;
    type SerializeMap = Parts<'a>;
    type SerializeStruct = Parts<'a>;
    type SerializeStructVariant = Parts<'a>;

    numbers! {
        serialize_u8(u8) => U8,
        serialize_u16(u16) => U16,
        serialize_u32(u32) => U32,
        serialize_u64(u64) => U64,
        serialize_u128(u128) => U128,
        serialize_i8(i8) => I8,
        serialize_i16(i16) => I16,
        serialize_i32(i32) => I32,
        serialize_i64(i64) => I64,
        serialize_i128(i128) => I128,
        serialize_f32(f32) => F32,
        serialize_f64(f64) => F64,
    }

    fn serialize_bool(mut self, value: bool) -> Result {
        self.put(Mark::Bool, &[value.into()])
    }

    fn serialize_char(mut self, value: char) -> Result {
        self.put(Mark::Char, &u32::from(value).to_le_bytes())
    }

    fn serialize_str(mut self, value: &str) -> Result {
        self.put_run(Mark::String, value.as_bytes())
    }

    fn serialize_bytes(mut self, value: &[u8]) -> Result {
        self.put_run(Mark::Bytes, value)
    }

    fn serialize_none(mut self) -> Result {
        self.put(Mark::None, &[])
    }

    fn serialize_some<T: Serialize + ?Sized>(mut self, value: &T) -> Result {
        self.put(Mark::Some, &[])?;
        value.serialize(self.deeper()?)
    }

    fn serialize_unit(mut self) -> Result {
        self.put(Mark::Unit, &[])
    }

    fn serialize_unit_struct(self, _: &str) -> Result {
        self.serialize_unit()
    }

    fn serialize_unit_variant(mut self, _: &str, _: u32, name: &str) -> Result {
        self.put_run(Mark::UnitVariant, name.as_bytes())
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Result {
        value.serialize(self.deeper()?)
    }

    fn serialize_newtype_variant<T>(self, _: &str, _: u32, name: &str, value: &T) -> Result
    where
        T: Serialize + ?Sized,
    {
        value.serialize(self.variant(name)?)
    }

    collections! {
        serialize_seq(Option<usize>) => Sequence,
        serialize_tuple(usize) => Tuple,
        serialize_tuple_struct(&str, usize) => Tuple,
        serialize_map(Option<usize>) => Map,
        serialize_struct(&str, usize) => Struct,
    }

    fn serialize_tuple_variant(self, _: &str, _: u32, name: &str, _: usize) -> Result<Parts<'a>> {
        self.variant(name)?.open(Mark::Tuple)
    }

    fn serialize_struct_variant(self, _: &str, _: u32, name: &str, _: usize) -> Result<Parts<'a>> {
        self.variant(name)?.open(Mark::Struct)
    }
}

/// The elements or pairs of a collection. They are counted here, as serde's length is optional.
struct Parts<'a> {
    inside: Encoder<'a>,
    /// Where their count goes.
    place: usize,
    count: usize,
}

impl Parts<'_> {
    fn put<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        let Encoder { out, depth } = &mut self.inside;
        value.serialize(Encoder { out, depth: *depth })
    }

    fn close(self) -> Result {
        fill_in(self.inside.out, self.place, self.count);
        Ok(())
    }
}

macro_rules! parts {
    ($($trait:ident::$method:ident($($name:ident)?),)*) => {$(
        impl ser::$trait for Parts<'_> {
            type Ok = ();
            type Error = Fault;

            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &str,)? value: &T) -> Result {
                self.count += 1;
                $(self.put($name)?;)?
                self.put(value)
            }

            $(fn skip_field(&mut self, $name: &'static str) -> Result {
                self.count += 1;
                self.inside.out.push(SKIPPED);
                put_run(self.inside.out, $name.as_bytes());
                Ok(())
            })?

            fn end(self) -> Result {
                self.close()
            }
        }
    )*};
}

parts! {
    SerializeSeq::serialize_element(),
    SerializeTuple::serialize_element(),
    SerializeTupleStruct::serialize_field(),
    SerializeTupleVariant::serialize_field(),
    SerializeStruct::serialize_field(name),
    SerializeStructVariant::serialize_field(name),
}

impl ser::SerializeMap for Parts<'_> {
    type Ok = ();
    type Error = Fault;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result {
        self.count += 1;
        self.put(key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        self.put(value)
    }

    fn end(self) -> Result {
        self.close()
    }
}
