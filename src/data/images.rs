//! Labelled images, as they are stored.

use tch::Kind;
use xxhash_rust::xxh3::Xxh3;

use super::{Samples, Scaling};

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
    pub fn empty(shape: [usize; 3]) -> Self {
        Self { shape, kind: Kind::Uint8, pixels: Vec::new(), labels: Vec::new() }
    }

    pub fn push(&mut self, pixels: &[u8], label: f64) {
        self.pixels.extend_from_slice(pixels);
        self.labels.push(label);
    }

    /// Gives each channel mean 0 and deviation 1. A constant channel is only shifted.
    pub fn channel_scaling(&self) -> Scaling {
        let [channels, height, width] = self.shape;
        let planes = self.pixels.chunks_exact(height * width * self.kind.elt_size_in_bytes());
        let count = (self.count() * height * width) as f64;
        let of_channel = |channel| {
            let planes = planes.clone().skip(channel).step_by(channels);
            let (mean, variance) = if self.kind == Kind::Uint8 {
                let sum = |power| {
                    let of = |plane: &[u8]| match power {
                        1 => plane.iter().map(|&pixel| u64::from(pixel)).sum::<u64>(),
                        _ => plane.iter().map(|&pixel| u64::from(pixel).pow(2)).sum(),
                    };
                    planes.clone().map(of).sum::<u64>() as f64 / count
                };
                let mean = sum(1);
                (mean, sum(2) - mean * mean)
            } else {
                let values = planes.flat_map(|plane| plane.as_chunks().0);
                let values = values.map(|&bytes| f64::from(f32::from_ne_bytes(bytes)));
                let mean = values.clone().sum::<f64>() / count;
                (mean, values.map(|value| (value - mean).powi(2)).sum::<f64>() / count)
            };
            (mean, if variance > 1e-20 * mean * mean { 1.0 / variance.sqrt() } else { 1.0 })
        };
        let (mean, factor) = (0..channels).map(of_channel).unzip();
        Scaling { mean, factor }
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

    fn digest(&self, hasher: &mut Xxh3) {
        self.shape.iter().for_each(|&side| hasher.update(&(side as u64).to_le_bytes()));
        hasher.update(&self.pixels);
        self.labels.iter().for_each(|label| hasher.update(&label.to_le_bytes()));
    }
}
