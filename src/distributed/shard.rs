//! One of several parts of the work: a rank's samples, or a job's runs of a sweep.

use crate::objective::Batch;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Shard {
    pub index: usize,
    pub count: usize,
}

impl Shard {
    pub const WHOLE: Self = Self { index: 0, count: 1 };

    /// The shards take the items in turn.
    pub fn holds(self, item: u64) -> bool {
        self.count == 1 || item % self.count as u64 == self.index as u64
    }

    /// Its even part. If some would get under `smallest` samples, the last shards get none.
    pub fn part_of(self, batch: &Batch, smallest: usize) -> Batch {
        batch.part(self.index, self.count.min(batch.size() / smallest).max(1))
    }
}

/// `i/n`. i counts modulo n, so a job array may start from 0 or from 1.
impl std::str::FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once('/').map(|(i, n)| (i.trim().parse::<usize>(), n.trim().parse())) {
            Some((Ok(i), Ok(count @ 1..))) if i <= count => Ok(Self { index: i % count, count }),
            _ => Err("expected i/n with i from 0 to n − 1, or from 1 to n, as in 0/4".into()),
        }
    }
}
