//! An encoding, together with the bytes that the cache keeps for itself: markers and leases.

use crate::encoding::{check_size, encode_unchecked};
use crate::settings::Settings;
use crate::{Cacheable, Encoding, Error};

/// The not-found marker, as go-zero writes it.
pub(crate) const NOT_FOUND: &[u8] = b"*";

/// The text that starts every lease. It is a macro so that `concat!` can put it in the Lua scripts.
macro_rules! lease_prefix {
    () => {
        "!collection-cache-lease:"
    };
}
pub(crate) use lease_prefix;

pub(crate) fn is_lease(bytes: &[u8]) -> bool {
    bytes.starts_with(lease_prefix!().as_bytes())
}

pub(crate) struct Codec<C> {
    encoding: C,
    limit: usize,
    /// Whether `*` means "not found".
    pub markers: bool,
    /// Whether zero bytes stand for a value, as they do where strings are stored bare.
    pub empty_is_value: bool,
    /// Whether integers are stored as `INCRBY` expects them.
    pub decimal: bool,
}

impl<C: Encoding> Codec<C> {
    pub fn new(encoding: C, settings: &Settings) -> Self {
        Self {
            limit: settings.size_limit,
            markers: settings.not_found_ttl.is_some(),
            empty_is_value: encoding
                .encode(&String::new(), usize::MAX)
                .is_ok_and(|b| b.is_empty()),
            decimal: encoding
                .encode(&-12_i64, usize::MAX)
                .is_ok_and(|bytes| bytes == b"-12"),
            encoding,
        }
    }

    pub fn encode<T: Cacheable>(&self, value: &T) -> Result<Vec<u8>, Error> {
        self.storable(self.encoding.encode(value, self.limit)?)
    }

    /// For a value that is kept as it is, and so need not survive being decoded.
    pub fn encode_unchecked<T: Cacheable>(&self, value: &T) -> Result<Vec<u8>, Error> {
        self.storable(encode_unchecked(&self.encoding, value, self.limit)?)
    }

    fn storable(&self, bytes: Vec<u8>) -> Result<Vec<u8>, Error> {
        check_size(bytes.len(), self.limit)?;
        if self.is_marker(&bytes) {
            let cause = "a bare `*` is the not-found marker; `without_not_found_markers` frees it";
            return Err(Error::Encoding(cause.into()));
        }
        if is_lease(&bytes) {
            let cause = concat!("bytes that start with `", lease_prefix!(), "` are a lease");
            return Err(Error::Encoding(cause.into()));
        }
        Ok(bytes)
    }

    pub fn decode<T: Cacheable>(&self, bytes: &[u8]) -> Result<T, Error> {
        check_size(bytes.len(), self.limit)?;
        self.encoding.decode(bytes, self.limit)
    }

    pub fn is_marker(&self, bytes: &[u8]) -> bool {
        self.markers && bytes == NOT_FOUND
    }

    /// Whether `bytes` stand for a value, of whatever type.
    pub fn is_value(&self, bytes: &[u8]) -> bool {
        !is_lease(bytes) && !self.is_marker(bytes) && (self.empty_is_value || !bytes.is_empty())
    }
}
