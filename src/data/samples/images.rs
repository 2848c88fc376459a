//! Labelled images, as they are stored.

use tch::Kind;
use xxhash_rust::xxh3::Xxh3;

use super::copies;
use crate::data::Samples;

pub(crate) const MAX_SET_BYTES: usize = 16 << 30;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Images {
    /// Channels, height and width.
    pub shape: [usize; 3],
    /// `Uint8`, or `Float` for four bytes a value.
    pub kind: Kind,
    pub pixels: Vec<u8>,
    pub labels: Vec<f64>,
}

impl Images {
    pub(super) fn compared(&self) -> copies::Set<'_> {
        copies::Set {
            pixels: &self.pixels,
            kind: self.kind,
            shape: self.shape,
            labels: &self.labels,
        }
    }

    pub fn empty(shape: [usize; 3]) -> Self {
        Self { shape, kind: Kind::Uint8, pixels: Vec::new(), labels: Vec::new() }
    }

    pub fn push(&mut self, pixels: &[u8], label: f64) {
        self.pixels.extend_from_slice(pixels);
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
    }

    /// Multiplies the values, which makes them floats.
    pub fn scale(&mut self, factor: f32) {
        if std::mem::replace(&mut self.kind, Kind::Float) == Kind::Uint8 {
            self.pixels =
                self.pixels.iter().flat_map(|&byte| f32::from(byte).to_ne_bytes()).collect();
        }
        if factor != 1.0 {
            let values = self.pixels.as_chunks_mut().0.iter_mut();
            values.for_each(|bytes| *bytes = (f32::from_ne_bytes(*bytes) * factor).to_ne_bytes());
        }
    }
}

impl Samples for Images {
    fn count(&self) -> usize {
        self.labels.len()
    }

    fn select(&self, rows: &[usize]) -> Self {
        let size = self.shape.iter().product::<usize>() * self.kind.elt_size_in_bytes();
        let mut chosen = Self { kind: self.kind, ..Self::empty(self.shape) };
        chosen.pixels.reserve_exact(rows.len() * size);
        for &row in rows {
            chosen.push(&self.pixels[row * size..][..size], self.labels[row]);
        }
        chosen
    }

    fn originals(&self) -> Option<Vec<usize>> {
        Some(copies::originals(&[self.compared()]))
    }

    fn digest(&self, hasher: &mut Xxh3) {
        self.shape.iter().for_each(|&side| hasher.update(&(side as u64).to_le_bytes()));
        hasher.update(&self.pixels);
        self.labels.iter().for_each(|label| hasher.update(&label.to_le_bytes()));
    }
}
