//! The row cache over real SQLite and a real `redis-server`, with the queries counted.

mod batches;
mod collations;
mod cycles;
mod database;
mod failures;
mod fields;
mod goctl;
mod keys;
mod lookups;
mod migrations;
mod races;
mod refresh;
mod stress;
mod support;
mod table_ttls;
mod transactions;
mod writes;
