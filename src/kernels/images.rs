//! A batch of images, augmented and standardised straight from their bytes.

use tch::Tensor;

use crate::device::simd::vectorised;
use crate::device::slices::{dims, empty, values, values_mut};
use crate::device::threads;
use crate::nn::images::{Crop, Crops, PADDING, StoredImages};

/// About the pixels that one thread takes at a time.
const PIXELS_A_JOB: usize = 1 << 14;

/// The same numbers as [`StoredImages::select`] gives in float32.
pub(super) fn select(
    images: &StoredImages,
    rows: &Tensor,
    crops: Option<Crops>,
    is_channels_last: bool,
) -> Tensor {
    let [_, channels, height, width] = dims(&images.pixels);
    let pixels = values::<u8>(&images.pixels);
    let moments = values::<f32>(&images.mean).iter().zip(values::<f32>(&images.deviation));
    let (plane, size) = (height * width, channels * height * width);
    let crop = if crops.is_some_and(|crops| crops.reflects) { reflected_crop } else { crop };
    let crops = crops.map(|crops| values::<i64>(crops.places).as_chunks().0);
    let with_crop =
        |(at, &row): (usize, &i64)| (row as usize, crops.map(|all| Crop::of_row(all[at])));
    let samples = Vec::from_iter(values(rows).iter().enumerate().map(with_crop));
    let mut inputs = empty(&[samples.len(), size]);
    let each = PIXELS_A_JOB.div_ceil(size);
    let jobs = values_mut::<f32>(&mut inputs).chunks_mut(each * size).zip(samples.chunks(each));
    threads::for_each(jobs, |(inputs, samples)| {
        let (mut cropped, mut scaled) = (vec![0; plane], vec![0.0; plane]);
        for (input, &(row, place)) in inputs.chunks_mut(size).zip(samples) {
            let planes = pixels[row * size..][..size].chunks(plane).zip(moments.clone());
            for (channel, (mut bytes, (&mean, &deviation))) in planes.enumerate() {
                if let Some(place) = place {
                    crop(place, bytes, width, &mut cropped);
                    bytes = &cropped;
                }
                let is_spread = is_channels_last && channels > 1;
                let target = if is_spread { &mut scaled } else { &mut input[channel * plane..] };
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

#[inline(always)]
fn standardise(bytes: &[u8], mean: f32, deviation: f32, inputs: &mut [f32]) {
    inputs
        .iter_mut()
        .zip(bytes)
        .for_each(|(input, &byte)| *input = (f32::from(byte) - mean) / deviation);
}

fn crop(at: Crop, plane: &[u8], width: usize, cropped: &mut [u8]) {
    let (right, left) = ((at.left - PADDING).max(0) as usize, (PADDING - at.left).max(0) as usize);
    cropped.fill(0);
    for (y, row) in (at.top - PADDING..).zip(cropped.chunks_mut(width)) {
        let source = usize::try_from(y).ok().and_then(|y| plane.chunks(width).nth(y));
        if let Some(source) = source.filter(|_| left + right < width) {
            row[left..width - right].copy_from_slice(&source[right..width - left]);
        }
        if at.is_flipped {
            row.reverse();
        }
    }
}

fn reflected_crop(at: Crop, plane: &[u8], width: usize, cropped: &mut [u8]) {
    let reflected = |place: i64, side: usize| {
        (side - 1).saturating_sub(((place - PADDING).unsigned_abs() as usize).abs_diff(side - 1))
    };
    for (y, row) in (at.top..).zip(cropped.chunks_mut(width)) {
        let source = &plane[reflected(y, plane.len() / width) * width..];
        (at.left..).zip(&mut *row).for_each(|(x, pixel)| *pixel = source[reflected(x, width)]);
        if at.is_flipped {
            row.reverse();
        }
    }
}
