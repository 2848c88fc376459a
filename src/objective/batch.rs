//! A drawn batch: which samples, and the randomness each of them gets.

use std::ops::Range;
use std::sync::Arc;

use crate::random::Random;
use crate::ranks::Share;

/// Some training samples, with their augmentation and dropout fixed.
#[derive(Clone, Debug)]
pub struct Batch {
    /// The data set's rows, or `None` for all of them in order.
    pub(super) order: Option<Arc<[usize]>>,
    /// The places in `order` that this batch covers.
    pub(super) places: Range<usize>,
    pub(super) noise: Random,
    pub(super) is_exact: bool,
    pub(super) is_independent: bool,
}

impl Batch {
    /// The number of samples.
    pub fn size(&self) -> usize {
        self.places.len()
    }

    /// Whether this batch gives f itself: the whole data set, with no augmentation or dropout.
    pub fn is_exact(&self) -> bool {
        self.is_exact
    }

    /// All of a set of `samples` samples, in order.
    pub(crate) fn whole(samples: usize, noise: Random) -> Self {
        Self { order: None, places: 0..samples, noise, is_exact: false, is_independent: false }
    }

    /// At most `size` of a set's samples, drawn at random.
    pub(crate) fn some_of(samples: usize, size: usize, noise: Random) -> Self {
        let order = noise.fork(u64::MAX).permutation(samples).into_iter().take(size).collect();
        Self { order: Some(order), ..Self::whole(size.min(samples), noise) }
    }

    /// Whether the two are one draw, or its clone.
    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        (&self.order, &self.places, self.noise) == (&other.order, &other.places, other.noise)
    }

    pub(crate) fn rows(&self) -> impl Iterator<Item = usize> {
        self.places.clone().map(|place| self.order.as_ref().map_or(place, |order| order[place]))
    }

    /// A stream for each sample, which stays the same however the batch is cut up.
    pub(crate) fn noise(&self) -> impl Iterator<Item = Random> {
        self.places.clone().map(|place| self.noise.fork(place as u64))
    }

    /// One rank's even part. If some would get under `smallest` samples, the last ranks get none.
    pub(crate) fn part(&self, Share { rank, count }: Share, smallest: usize) -> Self {
        let count = count.min(self.size() / smallest).max(1);
        let edge = |part: usize| self.places.start + self.size() * part.min(count) / count;
        Self { places: edge(rank)..edge(rank + 1), ..self.clone() }
    }

    /// These rows in place of its own, for a task that uses no noise.
    pub(crate) fn with_rows(&self, rows: Arc<[usize]>) -> Self {
        Self { places: 0..rows.len(), order: Some(rows), ..self.clone() }
    }

    /// The fewest pieces of at most `largest` samples. Their sizes differ by one at most, so
    /// BatchNorm never meets a stray single sample.
    pub(crate) fn pieces(&self, largest: usize) -> impl Iterator<Item = Batch> {
        let count = self.size().div_ceil(largest);
        let edge = move |piece: usize| self.places.start + self.size() * piece / count;
        (0..count).map(move |piece| Self { places: edge(piece)..edge(piece + 1), ..self.clone() })
    }
}
