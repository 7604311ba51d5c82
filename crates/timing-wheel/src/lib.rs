//! Timers on a hierarchical timing wheel.
