//! The `sql.Null` types. Each is a struct of a value, named after its type, and the flag `Valid`.
//! For NULL, the value is its type's zero.

/// Declares `Nullable<T>`, the Go struct whose value is in the field `$field`.
macro_rules! nullable {
    ($field:literal) => {
        #[derive(serde::Serialize, serde::Deserialize)]
        struct Nullable<T> {
            #[serde(rename = $field)]
            value: T,
            #[serde(rename = "Valid")]
            valid: bool,
        }

        impl<T> Nullable<T> {
            fn new(value: Option<T>, zero: T) -> Self {
                Self {
                    valid: value.is_some(),
                    value: value.unwrap_or(zero),
                }
            }

            fn into_option(self) -> Option<T> {
                self.valid.then_some(self.value)
            }
        }
    };
}

/// Declares the adapters of the types whose values serde already writes as Go does.
macro_rules! plain_adapters {
    ($($(#[$doc:meta])* $module:ident: $field:literal,)*) => {$(
        $(#[$doc])*
        pub mod $module {
            use serde::{Deserialize, Deserializer, Serialize, Serializer};

            nullable!($field);

            /// Writes the field.
            pub fn serialize<T: Serialize + Default, S: Serializer>(
                value: &Option<T>,
                serializer: S,
            ) -> Result<S::Ok, S::Error> {
                Nullable::new(value.as_ref(), &T::default()).serialize(serializer)
            }

            /// Reads the field.
            pub fn deserialize<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
                deserializer: D,
            ) -> Result<Option<T>, D::Error> {
                Nullable::deserialize(deserializer).map(Nullable::into_option)
            }
        }
    )*};
}

plain_adapters! {
    /// An `sql.NullInt64` as an `Option` of an integer type.
    null_int64: "Int64",
    /// An `sql.NullInt32` as an `Option<i32>`.
    null_int32: "Int32",
    /// An `sql.NullInt16` as an `Option<i16>`.
    null_int16: "Int16",
    /// An `sql.NullByte` as an `Option<u8>`.
    null_byte: "Byte",
    /// An `sql.NullFloat64` as an `Option<f64>`.
    null_float64: "Float64",
    /// An `sql.NullBool` as an `Option<bool>`.
    null_bool: "Bool",
    /// An `sql.Null[T]` as an `Option` of a type that needs no adapter itself.
    null: "V",
}

/// An `sql.NullString` as an `Option<String>`, or as an `Option` of any type that
/// [`string`](super::string) takes.
pub mod null_string {
    use std::fmt::Display;
    use std::str::FromStr;

    use serde::de::Error as _;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    nullable!("String");

    /// Writes the field.
    pub fn serialize<T: Display, S: Serializer>(
        value: &Option<T>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        Nullable::new(value.as_ref().map(T::to_string), String::new()).serialize(serializer)
    }

    /// Reads the field.
    pub fn deserialize<'de, T: FromStr<Err: Display>, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<T>, D::Error> {
        let text = Nullable::<String>::deserialize(deserializer)?.into_option();
        let value = text.map(|text| text.parse().map_err(D::Error::custom));
        value.transpose()
    }
}

/// An `sql.NullTime` as an `Option` of any [`Timestamp`](super::time::Timestamp).
pub mod null_time {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::go::time::{GoTime, Timestamp};

    nullable!("Time");

    /// Writes the field.
    pub fn serialize<T: Timestamp<Kind>, Kind, S: Serializer>(
        value: &Option<T>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        let time = value.as_ref().map(GoTime::from_field).transpose()?;
        Nullable::new(time, GoTime::default()).serialize(serializer)
    }

    /// Reads the field.
    pub fn deserialize<'de, T: Timestamp<Kind>, Kind, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<T>, D::Error> {
        let time = Nullable::<GoTime>::deserialize(deserializer)?.into_option();
        time.map(GoTime::into_field).transpose()
    }
}
