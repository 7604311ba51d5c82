//! A `time.Time` as any [`Timestamp`], to the nanosecond, in the years 0 to 9999.
//!
//! It is RFC 3339 text in JSON, and the timestamp extension in MessagePack. A time in any zone is
//! read as the same instant, and every time is written in UTC.

use std::fmt;
use std::time::{Duration, SystemTime};

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, NaiveTime, Utc};
use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer, ser};

use self::sealed::{Convert, Naive, ViaSystemTime};
use super::bytes::OwnedBytes;

/// MessagePack's extension type for timestamps.
const EXTENSION: i8 = -1;
/// How many bits the seconds have in the extension's form of eight bytes.
const SECOND_BITS: u32 = 34;
const NANOS_PER_SECOND: u32 = 1_000_000_000;
const OUT_OF_RANGE: &str = "the time is a leap second, or is outside the years 0 to 9999";

/// Writes the field.
pub fn serialize<T: Timestamp<Kind>, Kind, S: Serializer>(
    value: &T,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    GoTime::from_field(value)?.serialize(serializer)
}

/// Reads the field.
pub fn deserialize<'de, T: Timestamp<Kind>, Kind, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<T, D::Error> {
    GoTime::deserialize(deserializer)?.into_field()
}

/// The text of a time in one of goctl's keys, for the code that `#[derive(Row)]` generates.
#[doc(hidden)]
pub fn __in_key<T: Timestamp<Kind>, Kind>(value: &T) -> impl Serialize + use<T, Kind> {
    /// Serializing this fails if Go cannot hold the time, which leaves the row without that key.
    struct TimeInKey(Option<GoTime>);

    impl Serialize for TimeInKey {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            let time = (self.0.as_ref()).ok_or_else(|| ser::Error::custom(OUT_OF_RANGE))?;
            serializer.serialize_str(&time.format(' ', " +0000 UTC"))
        }
    }

    TimeInKey(value.to_utc().and_then(GoTime::new))
}

/// A type that can stand for a `time.Time`. The compiler infers `Kind`.
///
/// That is any type that converts to and from `SystemTime`, such as chrono's `DateTime<Utc>` and
/// the time crate's `OffsetDateTime`; and chrono's `NaiveDateTime` and `NaiveDate`, taken as UTC.
pub trait Timestamp<Kind>: Convert<Kind> {}

impl<T: Convert<Kind>, Kind> Timestamp<Kind> for T {}

mod sealed {
    use chrono::{DateTime, Utc};

    pub trait Convert<Kind>: Sized {
        fn to_utc(&self) -> Option<DateTime<Utc>>;
        fn from_utc(time: DateTime<Utc>) -> Option<Self>;
    }

    // These two kinds keep the implementations below from overlapping.
    #[derive(Debug)]
    pub enum ViaSystemTime {}
    #[derive(Debug)]
    pub enum Naive {}
}

impl<T: Clone + Into<SystemTime> + TryFrom<SystemTime>> Convert<ViaSystemTime> for T {
    fn to_utc(&self) -> Option<DateTime<Utc>> {
        let delta = |duration| chrono::TimeDelta::from_std(duration).ok();
        match self.clone().into().duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => DateTime::UNIX_EPOCH.checked_add_signed(delta(after)?),
            Err(before) => DateTime::UNIX_EPOCH.checked_sub_signed(delta(before.duration())?),
        }
    }

    fn from_utc(time: DateTime<Utc>) -> Option<Self> {
        let seconds = Duration::from_secs(time.timestamp().unsigned_abs());
        let whole = match time.timestamp() {
            0.. => SystemTime::UNIX_EPOCH.checked_add(seconds),
            _ => SystemTime::UNIX_EPOCH.checked_sub(seconds),
        };
        let nanos = Duration::from_nanos(time.timestamp_subsec_nanos().into());
        Self::try_from(whole?.checked_add(nanos)?).ok()
    }
}

impl Convert<Naive> for NaiveDateTime {
    fn to_utc(&self) -> Option<DateTime<Utc>> {
        Some(self.and_utc())
    }

    fn from_utc(time: DateTime<Utc>) -> Option<Self> {
        Some(time.naive_utc())
    }
}

impl Convert<Naive> for NaiveDate {
    fn to_utc(&self) -> Option<DateTime<Utc>> {
        Some(self.and_time(NaiveTime::MIN).and_utc())
    }

    /// Midnight in another zone is refused, as it could be read as the day before.
    fn from_utc(time: DateTime<Utc>) -> Option<Self> {
        (time.time() == NaiveTime::MIN).then(|| time.date_naive())
    }
}

/// An instant that Go can write in both encodings.
pub(super) struct GoTime(DateTime<Utc>);

impl GoTime {
    fn new(time: DateTime<Utc>) -> Option<Self> {
        let is_leap_second = time.timestamp_subsec_nanos() >= NANOS_PER_SECOND;
        ((0..=9999).contains(&time.year()) && !is_leap_second).then_some(Self(time))
    }

    pub fn from_field<T: Timestamp<Kind>, Kind, E: ser::Error>(value: &T) -> Result<Self, E> {
        let time = value.to_utc().and_then(Self::new);
        time.ok_or_else(|| E::custom(OUT_OF_RANGE))
    }

    pub fn into_field<T: Timestamp<Kind>, Kind, E: de::Error>(self) -> Result<T, E> {
        T::from_utc(self.0).ok_or_else(|| E::custom("the field's type cannot hold this time"))
    }

    /// Go leaves out the zeros at the end of a fraction, and the point if nothing follows it.
    fn format(&self, separator: char, zone: &str) -> String {
        let (date, time) = (self.0.date_naive(), self.0.time());
        let exact = format!("{date}{separator}{}", time.format("%H:%M:%S%.9f"));
        [exact.trim_end_matches('0').trim_end_matches('.'), zone].concat()
    }

    /// The data of the timestamp extension, in the shortest of its three forms.
    fn pack(&self) -> Vec<u8> {
        let (seconds, nanos) = (self.0.timestamp(), self.0.timestamp_subsec_nanos());
        if seconds >> SECOND_BITS != 0 {
            return [&nanos.to_be_bytes()[..], &seconds.to_be_bytes()].concat();
        }
        let both = u64::from(nanos) << SECOND_BITS | seconds.cast_unsigned();
        match u32::try_from(both) {
            Ok(seconds) => seconds.to_be_bytes().to_vec(),
            Err(_) => both.to_be_bytes().to_vec(),
        }
    }

    fn unpack(data: &[u8]) -> Option<Self> {
        let all = (data.iter()).fold(0_u128, |all, &byte| all << 8 | u128::from(byte));
        let (seconds, nanos) = match data.len() {
            4 | 8 => (all % (1 << SECOND_BITS), all >> SECOND_BITS),
            12 => (all, all >> 64),
            _ => return None,
        };
        Self::new(DateTime::from_timestamp(seconds as i64, nanos as u32)?)
    }
}

/// Go's zero time, which an `sql.NullTime` holds for NULL.
impl Default for GoTime {
    fn default() -> Self {
        let first_day = NaiveDate::from_ymd_opt(1, 1, 1).expect("the date exists");
        Self(first_day.and_time(NaiveTime::MIN).and_utc())
    }
}

impl Serialize for GoTime {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            return serializer.serialize_str(&self.format('T', "Z"));
        }
        let extension = (EXTENSION, ExtensionData(self.pack()));
        serializer.serialize_newtype_struct(rmp_serde::MSGPACK_EXT_STRUCT_NAME, &extension)
    }
}

/// Bytes that serde writes as binary data, and not as a sequence of numbers.
struct ExtensionData(Vec<u8>);

impl Serialize for ExtensionData {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for GoTime {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TimeVisitor)
    }
}

struct TimeVisitor;

impl<'de> Visitor<'de> for TimeVisitor {
    type Value = GoTime;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("RFC 3339 text or a MessagePack timestamp")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<GoTime, E> {
        let time = DateTime::parse_from_rfc3339(text).map_err(E::custom)?;
        GoTime::new(time.to_utc()).ok_or_else(|| E::custom(OUT_OF_RANGE))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, extension: D) -> Result<GoTime, D::Error> {
        let (kind, OwnedBytes(data)) = <(i8, _)>::deserialize(extension)?;
        let time = GoTime::unpack(&data).filter(|_| kind == EXTENSION);
        time.ok_or_else(|| de::Error::custom("the extension is no timestamp that Go writes"))
    }
}
