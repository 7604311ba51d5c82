//! An in-process cache with expiry.
