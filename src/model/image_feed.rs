//! Images kept on the device as they are stored, and cut, augmented and standardised there batch
//! by batch.

use tch::{Kind, Tensor};

use super::feed::{Cut, Feed, Layout, index_of};
use crate::cpu::{blank, sides, threads, values, values_mut, vectorised};
use crate::data::{Images, Scaling};
use crate::objective::Batch;
use crate::random::Random;

const PADDING: i64 = 4;
/// About the pixels that one thread cuts at a time.
const PIXELS_A_JOB: usize = 1 << 14;

pub(super) struct ImageFeed {
    pixels: Tensor,
    targets: Tensor,
    /// For each channel, what is taken from a pixel, and what the rest is divided by.
    mean: Tensor,
    deviation: Tensor,
}

impl Feed for ImageFeed {
    fn samples(&self) -> usize {
        self.targets.numel()
    }

    fn cut(&self, batch: &Batch, augments: bool, layout: Layout) -> Cut {
        let rows = index_of(batch, self.targets.device());
        let inputs = match layout {
            Layout::Kernels { is_channels_last } if self.pixels.kind() == Kind::Uint8 => {
                self.cut_on_cpu(batch, augments, is_channels_last)
            }
            _ => {
                let pixels = self.pixels.index_select(0, &rows);
                let pixels = if augments { augment(&pixels, batch) } else { pixels };
                (pixels.to_kind(self.mean.kind()) - &self.mean).divide_(&self.deviation)
            }
        };
        (inputs, self.targets.index_select(0, &rows))
    }
}

impl ImageFeed {
    pub fn new(images: &Images, targets: Tensor, scaling: &Scaling, kind: Kind) -> Self {
        let device = targets.device();
        let [channels, height, width] = images.shape.map(|side| side as i64);
        let shape = [targets.numel() as i64, channels, height, width];
        let by_channel = |values: Tensor| values.to_kind(kind).to(device).view([-1, 1, 1]);
        Self {
            pixels: Tensor::from_data_size(&images.pixels, &shape, images.kind).to(device),
            targets,
            mean: by_channel(Tensor::from_slice(&scaling.mean)),
            deviation: by_channel(Tensor::from_slice(&scaling.factor).reciprocal()),
        }
    }

    /// The same numbers as the tensor operations give in float32, straight from the bytes.
    fn cut_on_cpu(&self, batch: &Batch, augments: bool, is_channels_last: bool) -> Tensor {
        let [_, channels, height, width] = sides(&self.pixels);
        let pixels = values::<u8>(&self.pixels);
        let moments = values::<f32>(&self.mean).iter().zip(values::<f32>(&self.deviation));
        let (plane, size) = (height * width, channels * height * width);
        let samples = Vec::from_iter(batch.rows().zip(batch.noise()));
        let mut inputs = blank(&[batch.size(), size]);
        let each = PIXELS_A_JOB.div_ceil(size);
        let jobs = values_mut::<f32>(&mut inputs).chunks_mut(each * size).zip(samples.chunks(each));
        threads::for_each(jobs, |(inputs, samples)| {
            let (mut cropped, mut scaled) = (vec![0; plane], vec![0.0; plane]);
            for (input, &(row, noise)) in inputs.chunks_mut(size).zip(samples) {
                let planes = pixels[row * size..][..size].chunks(plane).zip(moments.clone());
                for (channel, (mut bytes, (&mean, &deviation))) in planes.enumerate() {
                    if augments {
                        Crop::draw(noise).apply(bytes, width, &mut cropped);
                        bytes = &cropped;
                    }
                    let is_spread = is_channels_last && channels > 1;
                    let target =
                        if is_spread { &mut scaled } else { &mut input[channel * plane..] };
                    vectorised!(_ => standardise(bytes, mean, deviation, target));
                    if is_spread {
                        input
                            .chunks_mut(channels)
                            .zip(&scaled)
                            .for_each(|(pixel, &value)| pixel[channel] = value);
                    }
                }
            }
        });
        let [channels, height, width] = [channels, height, width].map(|side| side as i64);
        if is_channels_last {
            inputs.view([-1, height, width, channels]).permute([0, 3, 1, 2])
        } else {
            inputs.view([-1, channels, height, width])
        }
    }
}

#[inline(always)]
fn standardise(bytes: &[u8], mean: f32, deviation: f32, inputs: &mut [f32]) {
    inputs
        .iter_mut()
        .zip(bytes)
        .for_each(|(input, &byte)| *input = (f32::from(byte) - mean) / deviation);
}

/// Where a sample is cut from its padded image.
#[derive(Clone, Copy)]
struct Crop {
    top: i64,
    left: i64,
    is_flipped: bool,
}

impl Crop {
    fn draw(mut noise: Random) -> Self {
        let [top, left] = [(); 2].map(|()| noise.below(2 * PADDING as usize + 1) as i64);
        Self { top, left, is_flipped: noise.below(2) == 1 }
    }

    fn apply(self, plane: &[u8], width: usize, cropped: &mut [u8]) {
        let (right, left) =
            ((self.left - PADDING).max(0) as usize, (PADDING - self.left).max(0) as usize);
        cropped.fill(0);
        for (y, row) in (self.top - PADDING..).zip(cropped.chunks_mut(width)) {
            let source = usize::try_from(y).ok().and_then(|y| plane.chunks(width).nth(y));
            if let Some(source) = source.filter(|_| left + right < width) {
                row[left..width - right].copy_from_slice(&source[right..width - left]);
            }
            if self.is_flipped {
                row.reverse();
            }
        }
    }
}

/// Pads each image with black, crops it back to size at a random place, and flips half of them.
pub(super) fn augment(images: &Tensor, batch: &Batch) -> Tensor {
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
