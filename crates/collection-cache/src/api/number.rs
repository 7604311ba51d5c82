//! The values that [`Cache::increment`](crate::Cache::increment) works on.

use std::fmt;

/// The result would not fit the value's type. The cached value is unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OverflowError;

impl fmt::Display for OverflowError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the result is out of range for the cached number's type")
    }
}

impl std::error::Error for OverflowError {}

/// Rust's integer and floating-point types. A float overflows when the result is not finite.
pub trait Number: sealed::Arithmetic {}

mod sealed {
    pub trait Arithmetic: Copy {
        const PLUS: fn(Self, Self) -> Option<Self>;
        const MINUS: fn(Self, Self) -> Option<Self>;
    }
}

macro_rules! numbers {
    ($($type:ty),*: $plus:expr, $minus:expr) => {$(
        impl Number for $type {}

        impl sealed::Arithmetic for $type {
            const PLUS: fn(Self, Self) -> Option<Self> = $plus;
            const MINUS: fn(Self, Self) -> Option<Self> = $minus;
        }
    )*};
}

numbers!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize: Self::checked_add, Self::checked_sub);
numbers!(f32, f64:
    |a: Self, b: Self| Some(a + b).filter(|sum| sum.is_finite()),
    |a: Self, b: Self| Self::PLUS(a, -b)
);
