//! A drawn batch: which samples, and the randomness each of them gets.

use std::ops::Range;
use std::sync::Arc;

use crate::math::random::Random;

/// Some training samples, with their augmentation and dropout fixed.
#[derive(Clone, Debug)]
pub struct Batch {
    /// The data set's rows, or `None` for all of them in order.
    pub(crate) order: Option<Arc<[usize]>>,
    /// The places in `order` that this batch covers.
    pub(crate) places: Range<usize>,
    pub(crate) noise: Random,
    /// The pass over the data in which it starts, from 0.
    pub(crate) epoch: u64,
    pub(crate) is_exact: bool,
    pub(crate) is_independent: bool,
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
        Self {
            order: None,
            places: 0..samples,
            noise,
            epoch: 0,
            is_exact: false,
            is_independent: false,
        }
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

    /// One of `count` even parts. An `index` past the last gives no samples.
    pub(crate) fn part(&self, index: usize, count: usize) -> Self {
        let edge = |index: usize| self.places.start + self.size() * index.min(count) / count;
        Self { places: edge(index)..edge(index + 1), ..self.clone() }
    }

    /// These rows in place of its own, for a task that uses no noise.
    pub(crate) fn with_rows(&self, rows: Arc<[usize]>) -> Self {
        Self { places: 0..rows.len(), order: Some(rows), ..self.clone() }
    }

    /// With each row replaced, and each sample's noise as it was.
    pub(crate) fn map_rows(&self, replace: impl Fn(usize) -> usize) -> Self {
        let from_start = Self { places: 0..self.places.end, ..self.clone() };
        Self { order: Some(from_start.rows().map(replace).collect()), ..self.clone() }
    }

    /// Its samples at these `places`, which may be none.
    pub(crate) fn within(&self, places: Range<usize>) -> Self {
        let clamp = |place: usize| place.clamp(self.places.start, self.places.end);
        Self { places: clamp(places.start)..clamp(places.end), ..self.clone() }
    }

    /// The fewest chunks of at most `size` samples. Their sizes differ by one at most, so
    /// BatchNorm never meets a stray single sample.
    pub(crate) fn chunks(&self, size: usize) -> impl Iterator<Item = Batch> {
        let count = self.size().div_ceil(size);
        (0..count).map(move |index| self.part(index, count))
    }
}
