//! The model's snapshot. As with evictions, it takes the cache's word for *which* entries a load adds
//! unless their order was exact, and checks that no other would have fitted.

use super::{Model, ModelEntry, NEVER, Reply, Value, weight_of};

#[derive(Default)]
pub(in crate::tests::model) struct Disk {
    saved_at: u64,
    entries: Vec<ModelEntry>,
    exact: bool,
    /// The entries in the cache's last answer.
    heard: Vec<(u8, Value)>,
}

impl Disk {
    pub(in crate::tests::model) fn hear(&mut self, answer: &Reply) {
        if let Reply::Entries(entries) = answer {
            self.heard.clone_from(entries);
        }
    }
}

impl Model {
    pub(super) fn save(&mut self) -> Reply {
        (self.disk.saved_at, self.disk.exact) = (self.now, self.exact);
        self.disk.entries.clone_from(&self.entries);
        Reply::Count(self.entries.len())
    }

    pub(super) fn load(&mut self) -> Reply {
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
        Reply::entries(added)
    }

    fn resume(&self, saved: ModelEntry) -> ModelEntry {
        let resume = |deadline: u64| match deadline {
            NEVER => NEVER,
            _ => self.now + deadline.saturating_sub(self.disk.saved_at),
        };
        let (expires_at, options) = (resume(saved.expires_at), &self.options);
        let by_age = |age| resume(saved.refresh_at).min(self.now + age);
        let margin = options.refresh_before.filter(|_| expires_at != NEVER);
        let earliest = resume(saved.refresh_at).min(self.now + (expires_at - self.now) / 2);
        let by_deadline = margin.map_or(NEVER, |it| expires_at.saturating_sub(it).max(earliest));
        let aged_at = options.refresh_after.map_or(NEVER, by_age);
        ModelEntry {
            expires_at,
            idles_at: resume(saved.idles_at),
            refresh_at: aged_at.min(by_deadline),
            aged_at,
            backoff: 0,
            ..saved
        }
    }
}
