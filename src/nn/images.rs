//! Images kept on the device as they are stored, and augmented and standardised batch by batch.

use tch::Tensor;

use crate::batch::Batch;
use crate::random::Random;

pub(crate) const PADDING: i64 = 4;

pub(crate) struct StoredImages {
    pub pixels: Tensor,
    /// For each channel, what is taken from a pixel, and what the rest is divided by.
    pub mean: Tensor,
    pub deviation: Tensor,
}

impl StoredImages {
    /// The inputs for `batch`, whose `rows` are given as an index on the device.
    pub fn select(&self, rows: &Tensor, batch: &Batch, augments: bool) -> Tensor {
        let pixels = self.pixels.index_select(0, rows);
        let pixels = if augments { augment(&pixels, batch) } else { pixels };
        (pixels.to_kind(self.mean.kind()) - &self.mean).divide_(&self.deviation)
    }
}

/// Where a sample is cut from its padded image.
#[derive(Clone, Copy)]
pub(crate) struct Crop {
    pub top: i64,
    pub left: i64,
    pub is_flipped: bool,
}

impl Crop {
    pub fn draw(mut noise: Random) -> Self {
        let [top, left] = [(); 2].map(|()| noise.below(2 * PADDING as usize + 1) as i64);
        Self { top, left, is_flipped: noise.below(2) == 1 }
    }
}

/// Pads each image with black, crops it back to size at a random place, and flips half of them.
pub(crate) fn augment(images: &Tensor, batch: &Batch) -> Tensor {
    let shape = images.size();
    let (count, channels, height, width) = (shape[0], shape[1], shape[2], shape[3]);
    let (mut rows, mut columns) = (Vec::new(), Vec::new());
    for Crop { top, left, is_flipped } in batch.noise().map(Crop::draw) {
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
