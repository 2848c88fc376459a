//! Images kept on the device as they are stored, and augmented and standardised batch by batch.

use tch::{Kind, Tensor};

use crate::math::random::{Purpose, Random};
use crate::objective::Batch;

pub(crate) const PADDING: i64 = 4;
const LIGHT_SHIFT: usize = 2;

pub(crate) struct StoredImages {
    pub pixels: Tensor,
    /// For each channel, what is taken from a pixel, and what the rest is divided by.
    pub mean: Tensor,
    pub deviation: Tensor,
}

impl StoredImages {
    /// The inputs for these `rows`, augmented if there are `crops`.
    pub fn select(&self, rows: &Tensor, crops: Option<Crops>) -> Tensor {
        let pixels = self.pixels.index_select(0, rows);
        let pixels = crops.map_or(pixels.shallow_clone(), |crops| augment(&pixels, crops));
        (pixels.to_kind(self.mean.kind()) - &self.mean).divide_(&self.deviation)
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Augmentation {
    /// Crops from the image padded with black, of which half are flipped.
    Padded,
    /// Short shifts with reflected edges, and each image flipped in every other epoch, as in Jordan,
    /// "94% on CIFAR-10 in 3.29 Seconds on a Single GPU".
    Light,
    Resized(ResizedCrops),
}

impl Augmentation {
    /// On the host, for each sample: a [`Crop`]'s three fields, or a resized crop's 2×3 matrix.
    pub fn draw_all(self, batch: &Batch) -> Tensor {
        let shift = match self {
            Self::Padded => PADDING as usize,
            Self::Light => LIGHT_SHIFT,
            Self::Resized(crops) => return crops.draw_all(batch),
        };
        let draw = |(row, mut noise): (usize, Random)| {
            let [top, left] =
                [(); 2].map(|()| PADDING + noise.below(2 * shift + 1) as i64 - shift as i64);
            let is_flipped = match self {
                Self::Light => {
                    (Random::new(row as u64, Purpose::Data).bits() ^ batch.epoch) as usize % 2
                }
                _ => noise.below(2),
            };
            [top, left, is_flipped as i64]
        };
        Tensor::from_slice(&Vec::from_iter(batch.rows().zip(batch.noise()).flat_map(draw)))
            .view([-1, 3])
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Crops<'a> {
    /// A row of a [`Crop`]'s fields for each sample.
    pub places: &'a Tensor,
    /// Whether the padding mirrors the image, and is not black.
    pub reflects: bool,
}

/// Where a sample is cut from its padded image.
#[derive(Clone, Copy)]
pub(crate) struct Crop {
    pub top: i64,
    pub left: i64,
    pub is_flipped: bool,
}

impl Crop {
    pub fn of_row([top, left, is_flipped]: [i64; 3]) -> Self {
        Self { top, left, is_flipped: is_flipped == 1 }
    }
}

/// Pads each image, crops it back to size, and perhaps flips it.
pub(crate) fn augment(images: &Tensor, Crops { places, reflects }: Crops) -> Tensor {
    let shape = images.size();
    let (count, channels, height, width) = (shape[0], shape[1], shape[2], shape[3]);
    let [top, left, is_flipped] =
        [0, 1, 2].map(|field| places.select(1, field).view([-1, 1, 1, 1]));
    let [down, across] =
        [height, width].map(|side| Tensor::arange(side, (Kind::Int64, images.device())));
    let rows = top + down.unsqueeze(1);
    let columns = left + (across - is_flipped * (width - 1)).abs();
    let reflected = |places: Tensor, side: i64| {
        (side - 1 - ((places - PADDING).abs() - (side - 1)).abs()).clamp_min(0)
    };
    let (source, rows, columns) = match reflects {
        true => (images.shallow_clone(), reflected(rows, height), reflected(columns, width)),
        false => (images.constant_pad_nd([PADDING; 4]), rows, columns),
    };
    source
        .gather(2, &rows.expand([count, channels, height, source.size()[3]], false), false)
        .gather(3, &columns.expand(&shape[..], false), false)
}

/// Random resized crops, as torchvision's, of which half are flipped.
#[derive(Clone, Copy)]
pub(crate) struct ResizedCrops {
    /// The least and the largest share of the area.
    pub scale: [f64; 2],
}

impl ResizedCrops {
    const MAX_ASPECT: f64 = 4.0 / 3.0;

    /// The map from the result's coordinates to the image's, which both run from −1 to 1.
    fn draw(self, mut noise: Random) -> [f64; 6] {
        let area = self.scale[0] + (self.scale[1] - self.scale[0]) * noise.uniform();
        // Only as far from the image's own proportions as still fits.
        let stretch = Self::MAX_ASPECT.min(area.recip()).powf(noise.uniform() - 0.5);
        let (width, height) = (area.sqrt() * stretch, area.sqrt() / stretch);
        let [across, down] =
            [width, height].map(|side| (1.0 - side) * (2.0 * noise.uniform() - 1.0));
        [if noise.below(2) == 1 { -width } else { width }, 0.0, across, 0.0, height, down]
    }

    fn draw_all(self, batch: &Batch) -> Tensor {
        let entries = batch.noise().flat_map(|noise| self.draw(noise)).map(|entry| entry as f32);
        Tensor::from_slice(&Vec::from_iter(entries)).view([-1, 2, 3])
    }

    /// The `inputs` keep their memory format.
    pub fn apply(inputs: &Tensor, maps: &Tensor) -> Tensor {
        const BILINEAR: i64 = 0;
        const BORDER: i64 = 1;
        let grid =
            Tensor::affine_grid_generator(&maps.to_kind(inputs.kind()), inputs.size(), false);
        let mut cropped = inputs.empty_like();
        cropped.copy_(&inputs.grid_sampler_2d(&grid, BILINEAR, BORDER, false));
        cropped
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_resized_crop_is_a_box_of_the_asked_area_within_the_image() {
        const SIDE: i64 = 64;
        // Each pixel holds its own centre's coordinates, from 0 to 1.
        let ramp = (Tensor::arange(SIDE, tch::kind::DOUBLE_CPU) + 0.5) / SIDE as f64;
        let images = Tensor::stack(&Tensor::meshgrid_indexing(&[&ramp, &ramp], "ij"), 0)
            .repeat([400, 1, 1, 1]);
        let batch = Batch::whole(400, Random::new(1, Purpose::TrainingBatches));
        let crops =
            ResizedCrops::apply(&images, &ResizedCrops { scale: [0.3, 0.9] }.draw_all(&batch));
        let (mut areas, mut flips) = (Vec::new(), 0);
        for crop in crops.unbind(0) {
            let at = |axis, step: i64| crop.double_value(&[axis, 16 * step, 16 * step]);
            let [height, width] = [0, 1].map(|axis| 2.0 * (at(axis, 3) - at(axis, 1)));
            for (axis, side) in [(0, height), (1, width)] {
                let centre = at(axis, 2) - side / (2 * SIDE) as f64;
                assert!((centre - 0.5).abs() + side.abs() / 2.0 < 0.5 + 1e-6);
            }
            assert!(height > 0.0 && (0.7499..1.3334).contains(&(width.abs() / height)));
            areas.push(height * width.abs());
            flips += usize::from(width < 0.0);
        }
        areas.sort_by(f64::total_cmp);
        assert!(
            (0.2999..0.31).contains(&areas[0]) && (0.89..0.9001).contains(&areas[399]),
            "{areas:?}"
        );
        assert!((170..230).contains(&flips));
    }
}
