//! What the benchmarks and `replay` share.
