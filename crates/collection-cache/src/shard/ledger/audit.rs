//! For tests: checks that timers and terms match the entries one for one.

use std::collections::HashSet;

use timing_wheel::Clock;

use super::{Ledger, NONE};
use crate::engine::Context;
use crate::store::Entry;

impl Ledger {
    pub(crate) fn audit<K, V>(&self, cx: &Context<K, V>, entries: &[&Entry<K, V>]) {
        let (mut timers, mut terms) = (HashSet::new(), HashSet::new());
        for entry in entries {
            assert_eq!(entry.terms == NONE, cx.rules.are_plain());
            assert!(
                entry.terms == NONE || terms.insert(entry.terms),
                "shared terms"
            );
            assert_eq!(entry.deadline, self.terms(entry).deadline());
            if entry.timer == NONE {
                assert_eq!(entry.deadline, Clock::NEVER, "a deadline with no timer");
                continue;
            }
            let timer = self
                .wheel
                .id_at(entry.timer)
                .and_then(|id| self.wheel.get(id));
            let (at, &tag) = timer.expect("the entry's timer has gone");
            assert!(
                timers.insert(entry.timer) && tag == entry.tag,
                "another's timer"
            );
            assert!(
                self.next_timer <= at && at <= entry.deadline,
                "a late timer"
            );
        }

        assert_eq!(self.wheel.len(), timers.len(), "a timer with no entry");
        assert_eq!(self.terms.len(), terms.len(), "terms with no entry");
    }
}
