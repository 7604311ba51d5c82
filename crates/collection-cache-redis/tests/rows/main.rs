//! The row cache over real SQLite and a real `redis-server`, with the queries counted.

mod collations;
mod failures;
mod keys;
mod lookups;
mod races;
mod stress;
mod support;
mod transactions;
mod writes;
