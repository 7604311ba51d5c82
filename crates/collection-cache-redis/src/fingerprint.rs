//! A hash of all that a value shows to serde, to tell whether two values are alike without `Eq`.
//!
//! Unlike the bytes of JSON or MessagePack, it keeps the type of each number, each level of
//! `Option`, and the names of types and variants. It ignores the order within a sequence or a map,
//! because two equal hash tables list their items in different orders.

use std::hash::{BuildHasher, Hash};

use foldhash::quality::FixedState;
use serde::de::value::Error as SerdeError;
use serde::ser::{self, Serialize, Serializer};

/// Hashes `value` as a format that is `human_readable`, or is not, would see it. The result is
/// `None` if its `Serialize` fails.
pub(crate) fn fingerprint(value: &impl Serialize, human_readable: bool) -> Option<u64> {
    value.serialize(Fingerprinter { human_readable }).ok()
}

fn hash(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}

#[derive(Clone, Copy)]
struct Fingerprinter {
    human_readable: bool,
}

impl Fingerprinter {
    fn compound(self, label: impl Hash) -> Result<CompoundHash, SerdeError> {
        Ok(CompoundHash {
            fingerprinter: self,
            sum: hash(label),
            position: 0,
        })
    }
}

/// Implements methods whose arguments can be hashed as they are, together with the method's name.
macro_rules! leaves {
    ($($method:ident($($argument:ident: $type:ty),*))*) => {$(
        fn $method(self, $($argument: $type),*) -> Result<u64, SerdeError> {
            Ok(hash((stringify!($method), $($argument),*)))
        }
    )*};
}

impl Serializer for Fingerprinter {
    type Ok = u64;
    type Error = SerdeError;
    type SerializeSeq = CompoundHash;
    type SerializeTuple = CompoundHash;
    type SerializeTupleStruct = CompoundHash;
    type SerializeTupleVariant = CompoundHash;
    type SerializeMap = CompoundHash;
    type SerializeStruct = CompoundHash;
    type SerializeStructVariant = CompoundHash;

    leaves! {
        serialize_bool(value: bool)
        serialize_i8(value: i8)
        serialize_i16(value: i16)
        serialize_i32(value: i32)
        serialize_i64(value: i64)
        serialize_i128(value: i128)
        serialize_u8(value: u8)
        serialize_u16(value: u16)
        serialize_u32(value: u32)
        serialize_u64(value: u64)
        serialize_u128(value: u128)
        serialize_char(value: char)
        serialize_str(value: &str)
        serialize_bytes(value: &[u8])
        serialize_none()
        serialize_unit()
        serialize_unit_struct(name: &'static str)
        serialize_unit_variant(name: &'static str, index: u32, variant: &'static str)
    }

    fn serialize_f32(self, value: f32) -> Result<u64, SerdeError> {
        Ok(hash(("f32", value.to_bits())))
    }

    fn serialize_f64(self, value: f64) -> Result<u64, SerdeError> {
        Ok(hash(("f64", value.to_bits())))
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<u64, SerdeError> {
        Ok(hash(("some", value.serialize(self)?)))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Result<u64, SerdeError> {
        Ok(hash(("newtype", name, value.serialize(self)?)))
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        index: u32,
        _variant: &'static str,
        value: &T,
    ) -> Result<u64, SerdeError> {
        Ok(hash(("variant", name, index, value.serialize(self)?)))
    }

    fn serialize_seq(self, _length: Option<usize>) -> Result<CompoundHash, SerdeError> {
        self.compound("sequence")
    }

    fn serialize_tuple(self, _length: usize) -> Result<CompoundHash, SerdeError> {
        self.compound("tuple")
    }

    fn serialize_tuple_struct(
        self,
        name: &'static str,
        _length: usize,
    ) -> Result<CompoundHash, SerdeError> {
        self.compound(("tuple", name))
    }

    fn serialize_tuple_variant(
        self,
        name: &'static str,
        index: u32,
        _variant: &'static str,
        _length: usize,
    ) -> Result<CompoundHash, SerdeError> {
        self.compound(("tuple", name, index))
    }

    fn serialize_map(self, _length: Option<usize>) -> Result<CompoundHash, SerdeError> {
        self.compound("map")
    }

    fn serialize_struct(
        self,
        name: &'static str,
        _length: usize,
    ) -> Result<CompoundHash, SerdeError> {
        self.compound(("struct", name))
    }

    fn serialize_struct_variant(
        self,
        name: &'static str,
        index: u32,
        _variant: &'static str,
        _length: usize,
    ) -> Result<CompoundHash, SerdeError> {
        self.compound(("struct", name, index))
    }

    fn is_human_readable(&self) -> bool {
        self.human_readable
    }
}

/// The hash of a value that has parts, as the sum of the hashes of the parts so far.
struct CompoundHash {
    fingerprinter: Fingerprinter,
    sum: u64,
    /// Where the next part goes: its number in a tuple, or the hash of its key in a map.
    position: u64,
}

impl CompoundHash {
    fn add<T: Serialize + ?Sized>(&mut self, place: impl Hash, part: &T) -> Result<(), SerdeError> {
        let part = hash((place, part.serialize(self.fingerprinter)?));
        self.sum = self.sum.wrapping_add(part);
        Ok(())
    }

    fn next_position(&mut self) -> u64 {
        self.position += 1;
        self.position
    }
}

/// Implements one of serde's traits for compound values, given where its method puts a part.
macro_rules! compound {
    ($trait:ident::$method:ident(&mut $self:ident $(, $name:ident)?) at $place:expr) => {
        impl ser::$trait for CompoundHash {
            type Ok = u64;
            type Error = SerdeError;

            fn $method<T: Serialize + ?Sized>(
                &mut $self,
                $($name: &'static str,)?
                part: &T,
            ) -> Result<(), SerdeError> {
                let place = $place;
                $self.add(place, part)
            }

            fn end(self) -> Result<u64, SerdeError> {
                Ok(self.sum)
            }
        }
    };
}

compound!(SerializeSeq::serialize_element(&mut self) at "anywhere");
compound!(SerializeTuple::serialize_element(&mut self) at self.next_position());
compound!(SerializeTupleStruct::serialize_field(&mut self) at self.next_position());
compound!(SerializeTupleVariant::serialize_field(&mut self) at self.next_position());
compound!(SerializeStruct::serialize_field(&mut self, name) at name);
compound!(SerializeStructVariant::serialize_field(&mut self, name) at name);

impl ser::SerializeMap for CompoundHash {
    type Ok = u64;
    type Error = SerdeError;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), SerdeError> {
        self.position = key.serialize(self.fingerprinter)?;
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), SerdeError> {
        self.add(self.position, value)
    }

    fn end(self) -> Result<u64, SerdeError> {
        Ok(self.sum)
    }
}
