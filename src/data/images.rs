//! Labelled images, as bytes.

use xxhash_rust::xxh3::Xxh3;

use super::Samples;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Images {
    /// Channels, height and width.
    pub shape: [usize; 3],
    pub classes: usize,
    pub pixels: Vec<u8>,
    pub labels: Vec<i64>,
}

impl Images {
    pub fn empty(shape: [usize; 3], classes: usize) -> Self {
        Self { shape, classes, pixels: Vec::new(), labels: Vec::new() }
    }

    pub fn push(&mut self, pixels: &[u8], label: i64) {
        self.pixels.extend_from_slice(pixels);
        self.labels.push(label);
    }

    /// The mean and standard deviation of each channel. A constant channel gets a deviation of 1.
    pub fn channel_statistics(&self) -> (Vec<f64>, Vec<f64>) {
        let [channels, height, width] = self.shape;
        let mut sums = vec![(0u64, 0u64); channels];
        for (index, plane) in self.pixels.chunks_exact(height * width).enumerate() {
            let (sum, squares) = &mut sums[index % channels];
            *sum += plane.iter().map(|&pixel| u64::from(pixel)).sum::<u64>();
            *squares += plane.iter().map(|&pixel| u64::from(pixel).pow(2)).sum::<u64>();
        }
        let count = (self.pixels.len() / channels) as f64;
        let moments = sums.into_iter().map(|(sum, squares)| {
            let mean = sum as f64 / count;
            let variance = squares as f64 / count - mean * mean;
            (mean, if variance > 0.0 { variance.sqrt() } else { 1.0 })
        });
        moments.unzip()
    }
}

impl Samples for Images {
    fn count(&self) -> usize {
        self.labels.len()
    }

    fn select(&self, rows: &[usize]) -> Self {
        let size: usize = self.shape.iter().product();
        let mut chosen = Self::empty(self.shape, self.classes);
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
