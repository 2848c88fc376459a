//! Labelled images, as they are stored.

use bytes::Bytes;
use tch::Kind;
use xxhash_rust::xxh3::Xxh3;

use super::copies;
use super::summary::{self, Summary};
use crate::data::Samples;

/// For a set that is held in memory.
pub(crate) const MAX_SET_BYTES: usize = 16 << 30;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Images {
    /// Channels, height and width.
    pub shape: [usize; 3],
    /// `Uint8`, or `Float` for four bytes a value.
    pub kind: Kind,
    /// Each image's. They are shared, so a selection copies none.
    pub pixels: Vec<Bytes>,
    pub labels: Vec<f64>,
    /// One for each image, or else none. They stand for the pixels in the set's hash.
    pub summaries: Vec<Summary>,
    /// Whether the pixels lie in a file, and are to stay there.
    pub is_mapped: bool,
}

impl Images {
    /// From the `pixels` of one image after another.
    pub fn new(shape: [usize; 3], kind: Kind, pixels: impl Into<Bytes>, labels: Vec<f64>) -> Self {
        let (mut all, size) =
            (pixels.into(), shape.iter().product::<usize>() * kind.elt_size_in_bytes());
        let pixels = labels.iter().map(|_| all.split_to(size)).collect();
        Self { shape, kind, pixels, labels, summaries: Vec::new(), is_mapped: false }
    }

    pub fn empty(shape: [usize; 3]) -> Self {
        Self::new(shape, Kind::Uint8, Vec::new(), Vec::new())
    }

    pub(super) fn compared(&self) -> copies::Set<'_> {
        let Self { shape, kind, ref pixels, ref labels, ref summaries, .. } = *self;
        copies::Set { shape, kind, pixels, labels, summaries }
    }

    pub fn values(&self, row: usize) -> impl Iterator<Item = f64> {
        summary::values(&self.pixels[row], self.kind)
    }

    pub fn push(&mut self, pixels: &[u8], label: f64) {
        self.pixels.push(Bytes::copy_from_slice(pixels));
        self.labels.push(label);
    }

    /// If either holds floats, all become floats.
    pub fn append(&mut self, mut other: Self) {
        if self.kind != other.kind {
            self.scale(1.0);
            other.scale(1.0);
        }
        self.pixels.append(&mut other.pixels);
        self.labels.append(&mut other.labels);
        self.summaries.clear();
        self.is_mapped |= other.is_mapped;
    }

    /// Multiplies the values, which makes them floats.
    pub fn scale(&mut self, factor: f32) {
        if self.kind == Kind::Float && factor == 1.0 {
            return;
        }
        let kind = std::mem::replace(&mut self.kind, Kind::Float);
        for pixels in &mut self.pixels {
            let values = summary::values(pixels, kind).map(|value| value as f32 * factor);
            *pixels = values.flat_map(f32::to_ne_bytes).collect();
        }
        self.summaries.clear();
    }
}

impl Samples for Images {
    fn count(&self) -> usize {
        self.labels.len()
    }

    fn select(&self, rows: &[usize]) -> Self {
        Self {
            pixels: rows.iter().map(|&row| self.pixels[row].clone()).collect(),
            labels: rows.iter().map(|&row| self.labels[row]).collect(),
            summaries: rows.iter().filter_map(|&row| self.summaries.get(row).cloned()).collect(),
            ..*self
        }
    }

    fn originals(&self) -> Option<Vec<usize>> {
        Some(copies::originals(&[self.compared()]))
    }

    fn digest(&self, hasher: &mut Xxh3) {
        self.shape.iter().for_each(|&side| hasher.update(&(side as u64).to_le_bytes()));
        match &self.summaries[..] {
            [] => self.pixels.iter().for_each(|pixels| hasher.update(pixels)),
            all => all.iter().for_each(|summary| hasher.update(&summary.hash.to_le_bytes())),
        }
        self.labels.iter().for_each(|label| hasher.update(&label.to_le_bytes()));
    }
}
