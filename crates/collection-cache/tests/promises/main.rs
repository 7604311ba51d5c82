//! The cache's promises and features, checked through its public interface.

mod support;

mod promise_1_expiry;
mod promise_2_limits;
mod promise_3_lru;
mod promise_4_one_fetch;
mod promise_5_no_stuck_key;
mod promise_6_writes_beat_loads;
mod promise_7_notified_once;
mod promise_8_counts;
mod promise_9_nothing_leaks;

mod adaptive;
mod atomic_writes;
mod batches;
mod closures;
mod conditional;
mod conventions;
mod cost_aware;
mod costs;
mod detached_loads;
mod failed_waits;
mod get_or_fetch;
mod keys;
mod many_keys;
mod options;
mod panics;
mod parallel_reads;
mod rebuilds;
mod refresh;
mod reservations;
mod slow_sources;
mod takeovers;
mod timers_thread;
mod weights;
