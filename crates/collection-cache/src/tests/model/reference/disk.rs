//! The model's snapshot. As with evictions, it takes the cache's word for *which* entries a load adds
//! unless their order was exact, and checks that no other would have fitted.

use super::{Answer, Entry, Model, NEVER, Value, weight_of};

#[derive(Default)]
pub(in crate::tests::model) struct Disk {
    saved_at: u64,
    entries: Vec<Entry>,
    exact: bool,
    /// The entries in the cache's last answer.
    heard: Vec<(u8, Value)>,
}

impl Disk {
    pub(in crate::tests::model) fn hear(&mut self, answer: &Answer) {
        if let Answer::Entries(entries) = answer {
            self.heard.clone_from(entries);
        }
    }
}

impl Model {
    pub(super) fn save(&mut self) -> Answer {
        (self.disk.saved_at, self.disk.exact) = (self.now, self.exact);
        self.disk.entries.clone_from(&self.entries);
        Answer::Count(self.entries.len())
    }

    pub(super) fn load(&mut self) -> Answer {
        let mut offers = self.disk.entries.clone();
        offers.retain(|it| self.find(it.key).is_none());
        offers.reverse();
        if !self.disk.exact {
            offers.sort_by_key(|it| !self.disk.heard.contains(&(it.key, it.value)));
        }
        let mut added = Vec::new();
        for offer in offers {
            let weight = self.weight() + weight_of(offer.value);
            if self.fits(self.entries.len() + 1, weight) {
                self.entries.insert(0, self.resume(offer));
                added.push((offer.key, offer.value));
            }
        }
        self.exact &= self.disk.exact || added.is_empty();
        Answer::entries(added)
    }

    fn resume(&self, saved: Entry) -> Entry {
        let resume = |deadline: u64| match deadline {
            NEVER => NEVER,
            _ => self.now + deadline.saturating_sub(self.disk.saved_at),
        };
        Entry {
            expires_at: resume(saved.expires_at),
            idles_at: resume(saved.idles_at),
            refresh_at: resume(saved.refresh_at).min(self.after(self.options.refresh_after)),
            ..saved
        }
    }
}
