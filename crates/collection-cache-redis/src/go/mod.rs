//! serde adapters for the field types of Go structs, for values that Go services share.
//!
//! Each reads and writes what go-zero does with [`Json`](crate::Json), and what go-redis/cache does
//! with [`MessagePack`](crate::MessagePack). They need the feature `go`.
//!
//! ```
//! use std::time::SystemTime;
//!
//! use collection_cache_redis::{Encoding, Json, go};
//!
//! #[derive(Clone, serde::Serialize, serde::Deserialize)]
//! #[serde(rename_all = "PascalCase")]
//! struct User {
//!     #[serde(with = "go::null_string")]
//!     nickname: Option<String>,
//!     #[serde(with = "go::bytes")]
//!     avatar: Vec<u8>,
//!     #[serde(with = "go::time")]
//!     joined: SystemTime,
//!     #[serde(with = "go::nil_as_empty")]
//!     roles: Vec<String>,
//! }
//!
//! let from_go = br#"{"Nickname":{"String":"ann","Valid":true},"Avatar":"AP8q",
//!     "Joined":"2024-02-29T12:30:45.123456Z","Roles":null}"#;
//! let user: User = Json.decode(from_go, 1024)?;
//! assert_eq!(user.nickname.as_deref(), Some("ann"));
//! assert_eq!(user.avatar, [0x00, 0xff, 0x2a]);
//! # Ok::<(), collection_cache_redis::Error>(())
//! ```

pub mod bytes;
mod sql_null;
pub mod time;

pub use self::sql_null::{
    null, null_bool, null_byte, null_float64, null_int16, null_int32, null_int64, null_string,
    null_time,
};

/// A `[]byte` as an `Option` of a type that [`bytes`] takes. A nil slice is `None`.
pub mod optional_bytes {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::bytes::{BorrowedBytes, OwnedBytes};

    /// Writes the field.
    pub fn serialize<T: AsRef<[u8]>, S: Serializer>(
        value: &Option<T>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        let bytes = value.as_ref().map(|bytes| BorrowedBytes(bytes.as_ref()));
        bytes.serialize(serializer)
    }

    /// Reads the field.
    pub fn deserialize<'de, T: From<Vec<u8>>, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<T>, D::Error> {
        let bytes = Option::<OwnedBytes>::deserialize(deserializer)?;
        Ok(bytes.map(|bytes| bytes.0.into()))
    }
}

/// A slice or a map as a Rust collection. A nil one is read as empty, and an empty one is written
/// as empty.
///
/// To tell nil from empty, make the field an `Option`, which needs no adapter.
pub mod nil_as_empty {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    /// Writes the field.
    pub fn serialize<T: Serialize, S: Serializer>(
        value: &T,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        value.serialize(serializer)
    }

    /// Reads the field.
    pub fn deserialize<'de, T: Deserialize<'de> + Default, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<T, D::Error> {
        Option::deserialize(deserializer).map(Option::unwrap_or_default)
    }
}

/// A `string` as any type with `Display` and `FromStr`.
///
/// goctl makes a `string` of a `uuid` or `jsonb` column, which Rust reads as a `Uuid` or a
/// `serde_json::Value`.
pub mod string {
    use std::fmt::Display;
    use std::str::FromStr;

    use serde::de::Error as _;
    use serde::{Deserialize, Deserializer, Serializer};

    /// Writes the field.
    pub fn serialize<T: Display, S: Serializer>(
        value: &T,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.collect_str(value)
    }

    /// Reads the field.
    pub fn deserialize<'de, T: FromStr<Err: Display>, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<T, D::Error> {
        let text = String::deserialize(deserializer)?;
        text.parse().map_err(D::Error::custom)
    }
}
