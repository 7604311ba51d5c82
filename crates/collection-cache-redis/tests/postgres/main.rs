//! The row cache over a real PostgreSQL. Most of these tests also run on SQLite, in `tests/rows`.

mod backend;
mod column_types;
mod database;

#[path = "../rows/batches.rs"]
mod batches;
#[path = "../rows/lookups.rs"]
mod lookups;
#[path = "../rows/migrations.rs"]
mod migrations;
#[path = "../rows/races.rs"]
mod races;
#[path = "../rows/stress.rs"]
mod stress;
#[path = "../rows/support.rs"]
mod support;
#[path = "../rows/writes.rs"]
mod writes;
