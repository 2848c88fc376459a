//! Finding the copies of an image, also those that were resized or saved again. On both sides of a
//! split, they would be scored by memory.

use tch::Kind;

use crate::device::threads;

/// Two images of one label are copies if they differ by less than this share of their own deviation.
const TOLERANCE: f64 = 0.05;
/// Images are first compared by the means of so many stretches.
const STRETCHES: usize = 16;
/// Each is compared with so many of the nearest in brightness.
const NEIGHBOURS: usize = 256;

/// What is compared of a set of images.
pub(super) struct Set<'a> {
    pub pixels: &'a [u8],
    pub kind: Kind,
    pub shape: [usize; 3],
    pub labels: &'a [f64],
}

struct Image<'a> {
    set: &'a Set<'a>,
    row: usize,
    means: [f64; STRETCHES],
    mean: f64,
    variance: f64,
}

fn bytes_of<'a>(set: &Set<'a>, row: usize) -> &'a [u8] {
    let size = set.pixels.len() / set.labels.len();
    &set.pixels[row * size..][..size]
}

fn values_of(set: &Set, row: usize) -> impl Iterator<Item = f64> {
    let (whole, floats) = match set.kind {
        Kind::Uint8 => (bytes_of(set, row), &[][..]),
        _ => (&[][..], bytes_of(set, row).as_chunks().0),
    };
    let floats = floats.iter().map(|&bytes| f32::from_ne_bytes(bytes).into());
    whole.iter().map(|&byte| f64::from(byte)).chain(floats)
}

impl<'a> Image<'a> {
    fn new((set, row): (&'a Set<'a>, usize)) -> Self {
        let count = set.shape.iter().product::<usize>();
        let (length, mut values) = (count.div_ceil(STRETCHES), values_of(set, row));
        let mut squares = 0.0;
        let sums = [(); STRETCHES].map(|()| {
            values.by_ref().take(length).inspect(|value| squares += value * value).sum::<f64>()
        });
        let mean = sums.iter().sum::<f64>() / count as f64;
        let variance = (squares / count as f64 - mean * mean).max(0.0);
        Self { set, row, means: sums.map(|sum| sum / length as f64), mean, variance }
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
        let pixels = || values_of(self.set, self.row).zip(values_of(other.set, other.row));
        is_within(allowed * STRETCHES as f64, self.means.into_iter().zip(other.means))
            && is_within(
                if self.label() == other.label() { allowed * count as f64 } else { 0.0 },
                pixels(),
            )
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
