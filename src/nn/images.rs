//! Images kept on the device as they are stored, and augmented and standardised batch by batch.

use tch::{Kind, Tensor};

use crate::math::random::Random;
use crate::objective::Batch;

pub(crate) const PADDING: i64 = 4;

pub(crate) struct StoredImages {
    pub pixels: Tensor,
    /// For each channel, what is taken from a pixel, and what the rest is divided by.
    pub mean: Tensor,
    pub deviation: Tensor,
}

impl StoredImages {
    /// The inputs for these `rows`, augmented if there are `crops` from [`Crop::draw_all`].
    pub fn select(&self, rows: &Tensor, crops: Option<&Tensor>) -> Tensor {
        let pixels = self.pixels.index_select(0, rows);
        let pixels = crops.map_or(pixels.shallow_clone(), |crops| augment(&pixels, crops));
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
    fn draw(mut noise: Random) -> [i64; 3] {
        [2 * PADDING + 1, 2 * PADDING + 1, 2].map(|choices| noise.below(choices as usize) as i64)
    }

    /// On the host, with a row of the three fields for each sample.
    pub fn draw_all(batch: &Batch) -> Tensor {
        Tensor::from_slice(&Vec::from_iter(batch.noise().flat_map(Self::draw))).view([-1, 3])
    }

    pub fn of_row([top, left, is_flipped]: [i64; 3]) -> Self {
        Self { top, left, is_flipped: is_flipped == 1 }
    }
}

/// Pads each image with black, crops it back to size at a random place, and flips half of them.
pub(crate) fn augment(images: &Tensor, crops: &Tensor) -> Tensor {
    let shape = images.size();
    let (count, channels, height, width) = (shape[0], shape[1], shape[2], shape[3]);
    let [top, left, is_flipped] = [0, 1, 2].map(|field| crops.select(1, field).view([-1, 1, 1, 1]));
    let [down, across] =
        [height, width].map(|side| Tensor::arange(side, (Kind::Int64, images.device())));
    let rows = top + down.unsqueeze(1);
    let columns = left + (across - is_flipped * (width - 1)).abs();
    images
        .constant_pad_nd([PADDING; 4])
        .gather(2, &rows.expand([count, channels, height, width + 2 * PADDING], false), false)
        .gather(3, &columns.expand(&shape[..], false), false)
}
