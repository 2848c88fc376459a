//! Images kept on the device as bytes, and cut, augmented and standardised there batch by batch.

use tch::{Device, Kind, Tensor};

use crate::data::{Images, Samples};
use crate::objective::Batch;

const PADDING: i64 = 4;

/// What turns bytes into inputs of mean 0 and deviation 1 in each channel.
pub(super) struct Standardiser {
    mean: Tensor,
    deviation: Tensor,
}

impl Standardiser {
    pub fn fit(images: &Images, (kind, device): (Kind, Device)) -> Self {
        let (mean, deviation) = images.channel_statistics();
        let by_channel =
            |values: &[f64]| Tensor::from_slice(values).to_kind(kind).to(device).view([-1, 1, 1]);
        Self { mean: by_channel(&mean), deviation: by_channel(&deviation) }
    }

    pub fn apply(&self, bytes: &Tensor) -> Tensor {
        let mut inputs = bytes.to_kind(self.mean.kind());
        inputs -= &self.mean;
        inputs /= &self.deviation;
        inputs
    }
}

pub(super) struct Feed {
    pixels: Tensor,
    labels: Tensor,
    pub samples: usize,
}

impl Feed {
    pub fn new(images: &Images, device: Device) -> Self {
        let [channels, height, width] = images.shape.map(|side| side as i64);
        Self {
            pixels: Tensor::from_slice(&images.pixels)
                .view([-1, channels, height, width])
                .to(device),
            labels: Tensor::from_slice(&images.labels).to(device),
            samples: images.count(),
        }
    }

    /// The batch's images, still as bytes, and their labels.
    pub fn cut(&self, batch: &Batch) -> (Tensor, Tensor) {
        let rows = Vec::from_iter(batch.rows().map(|row| row as i64));
        let rows = Tensor::from_slice(&rows).to(self.pixels.device());
        (self.pixels.index_select(0, &rows), self.labels.index_select(0, &rows))
    }
}

/// Pads each image with black, crops it back to size at a random place, and flips half of them.
pub(super) fn augment(images: &Tensor, batch: &Batch) -> Tensor {
    let shape = images.size();
    let (count, channels, height, width) = (shape[0], shape[1], shape[2], shape[3]);
    let (mut rows, mut columns) = (Vec::new(), Vec::new());
    for mut noise in batch.noise() {
        let [top, left] = [(); 2].map(|()| noise.below(2 * PADDING as usize + 1) as i64);
        let is_flipped = noise.below(2) == 1;
        rows.extend(top..top + height);
        columns.extend((0..width).map(|at| left + if is_flipped { width - 1 - at } else { at }));
    }
    let indices = |values: &[i64], view: [i64; 4], columns: i64| {
        let values = Tensor::from_slice(values).to(images.device()).view(view);
        values.expand([count, channels, height, columns], false)
    };
    images
        .constant_pad_nd([PADDING; 4])
        .gather(2, &indices(&rows, [count, 1, height, 1], width + 2 * PADDING), false)
        .gather(3, &indices(&columns, [count, 1, 1, width], width), false)
}
