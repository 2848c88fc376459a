//! Finding the copies of an image, also those that were resized or saved again. On both sides of a
//! split, they would be scored by memory.

use bytes::Bytes;
use tch::Kind;

use super::summary::{self, STRETCHES, Summary};
use crate::device::threads;

/// Two images of one label are copies if they differ by less than this share of their own deviation.
const TOLERANCE: f64 = 0.05;
/// Each is compared with so many of the nearest in brightness.
const NEIGHBOURS: usize = 256;

/// What is compared of a set of images.
pub(super) struct Set<'a> {
    pub pixels: &'a [Bytes],
    pub kind: Kind,
    pub shape: [usize; 3],
    pub labels: &'a [f64],
    pub summaries: &'a [Summary],
}

struct Image<'a> {
    set: &'a Set<'a>,
    row: usize,
    hash: u64,
    /// Images are first compared by these.
    means: [f64; STRETCHES],
    mean: f64,
    variance: f64,
}

impl<'a> Image<'a> {
    fn new((set, row): (&'a Set<'a>, usize)) -> Self {
        let measure = || Summary::of(&set.pixels[row], set.kind, set.shape[0]);
        let Summary { hash, stretches, squares, .. } =
            set.summaries.get(row).cloned().unwrap_or_else(measure);
        let count = set.shape.iter().product::<usize>();
        let mean = stretches.iter().sum::<f64>() / count as f64;
        let variance = (squares / count as f64 - mean * mean).max(0.0);
        let means = stretches.map(|sum| sum / count.div_ceil(STRETCHES) as f64);
        Self { set, row, hash, means, mean, variance }
    }

    fn values(&self) -> impl Iterator<Item = f64> {
        summary::values(&self.set.pixels[self.row], self.set.kind)
    }

    fn label(&self) -> f64 {
        self.set.labels[self.row]
    }

    fn is_copy_of(&self, other: &Self) -> bool {
        fn is_within(limit: f64, pairs: impl Iterator<Item = (f64, f64)>) -> bool {
            let mut sum = 0.0;
            pairs.into_iter().all(|(a, b)| {
                sum += (a - b) * (a - b);
                sum <= limit
            })
        }
        let (allowed, count) =
            (TOLERANCE * TOLERANCE * self.variance, self.set.shape.iter().product::<usize>());
        let allowed_in_all =
            if self.label() == other.label() { allowed * count as f64 } else { 0.0 };
        self.hash == other.hash
            || (is_within(allowed * STRETCHES as f64, self.means.into_iter().zip(other.means))
                && is_within(allowed_in_all, self.values().zip(other.values())))
    }
}

/// For each image of the `sets` in turn, the place of the one that stands for it and its copies.
pub(super) fn originals(sets: &[Set]) -> Vec<usize> {
    let rows = sets.iter().flat_map(|set| (0..set.labels.len()).map(move |row| (set, row)));
    let images = threads::map(rows, Image::new);
    let mut order = Vec::from_iter(0..images.len());
    let key = |at: &usize| (images[*at].mean, images[*at].means);
    order.sort_by(|a, b| key(a).partial_cmp(&key(b)).unwrap_or(std::cmp::Ordering::Equal));
    // Only those that stand for others are compared with, so that no chain of likenesses forms.
    let (mut originals, mut distinct) = (vec![0; images.len()], Vec::new());
    for at in order {
        let mut near = distinct.iter().rev().take(NEIGHBOURS);
        let found = near.find(|&&other: &&usize| images[at].is_copy_of(&images[other])).copied();
        originals[at] = found.unwrap_or(at);
        distinct.extend(found.is_none().then_some(at));
    }
    originals
}
