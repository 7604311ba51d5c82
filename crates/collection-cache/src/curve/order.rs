//! One model's LRU list, linked by the records' indices.

const NONE: u16 = u16::MAX;

pub(super) struct Order {
    /// Each record's older and newer neighbour.
    links: Box<[[u16; 2]]>,
    pub(super) oldest: u16,
    newest: u16,
    pub(super) len: u64,
    pub(super) weight: u128,
}

impl Order {
    pub(super) fn new(records: usize) -> Self {
        Self {
            links: vec![[NONE; 2]; records].into(),
            oldest: NONE,
            newest: NONE,
            len: 0,
            weight: 0,
        }
    }

    pub(super) fn push(&mut self, index: usize, weight: u64) {
        let older = std::mem::replace(&mut self.newest, index as u16);
        self.links[index] = [older, NONE];
        match older {
            NONE => self.oldest = index as u16,
            _ => self.links[usize::from(older)][1] = index as u16,
        }
        self.len += 1;
        self.weight += u128::from(weight);
    }

    pub(super) fn unlink(&mut self, index: usize, weight: u64) {
        let [older, newer] = self.links[index];
        match older {
            NONE => self.oldest = newer,
            _ => self.links[usize::from(older)][1] = newer,
        }
        match newer {
            NONE => self.newest = older,
            _ => self.links[usize::from(newer)][0] = older,
        }
        self.len -= 1;
        self.weight -= u128::from(weight);
    }
}
