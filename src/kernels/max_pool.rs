//! A max-pool that remembers each winner in a byte, where libtorch takes eight.

use tch::{Kind, Tensor};

use super::layer::{Output, channels_first, channels_last};
use crate::device::simd::vectorised;
use crate::device::slices::{dims, empty, values, values_mut};
use crate::device::threads;
use crate::nn::graph::Window;

pub(super) fn suits(x: &Tensor, window: Window) -> bool {
    x.kind() == Kind::Float && dims::<4>(x)[1] >= 16 && window.kernel[0] * window.kernel[1] <= 256
}

/// The pools down and across, and the pixels of each.
fn pools(
    image: [usize; 2],
    Window { kernel, stride, padding }: Window,
) -> ([usize; 2], Vec<Vec<usize>>) {
    let [down, across] = [0, 1].map(|axis| {
        let side = image[axis] as i64;
        let starts =
            (-padding[axis]..=side + padding[axis] - kernel[axis]).step_by(stride[axis] as usize);
        Vec::from_iter(
            starts.map(|start| start.max(0) as usize..(start + kernel[axis]).min(side) as usize),
        )
    });
    let pixels = down.iter().flat_map(|rows| {
        across.iter().map(|columns| {
            rows.clone().flat_map(|y| columns.clone().map(move |x| y * image[1] + x)).collect()
        })
    });
    ([down.len(), across.len()], pixels.collect())
}

pub(super) fn forward<'a>(x: &Tensor, window: Window, has_backward: bool) -> Output<'a> {
    let x = channels_last(x);
    let shape @ [samples, height, width, channels] = dims(&x);
    let ([down, across], pools) = pools([height, width], window);
    let (image, pooled) = (height * width * channels, pools.len() * channels);
    let (mut output, mut winners) =
        (empty(&[samples, down, across, channels]), vec![0u8; samples * pooled]);
    let results = values_mut::<f32>(&mut output).chunks_mut(pooled).zip(winners.chunks_mut(pooled));
    threads::for_each(values::<f32>(&x).chunks(image).zip(results), |(x, (output, winners))| {
        let results = output.chunks_mut(channels).zip(winners.chunks_mut(channels));
        vectorised!(_ => for (pool, (best, winners)) in pools.iter().zip(results) {
            best.copy_from_slice(&x[pool[0] * channels..][..channels]);
            for (place, pixel) in pool.iter().enumerate().skip(1) {
                challenge(&x[pixel * channels..], place as u8, best, winners);
            }
        })
    });
    let backward = move |grad_output: Tensor| {
        let (grad_output, mut grad) = (channels_last(&grad_output), empty(&shape));
        let given = values::<f32>(&grad_output).chunks(pooled).zip(winners.chunks(pooled));
        threads::for_each(
            values_mut::<f32>(&mut grad).chunks_mut(image).zip(given),
            |(grad, (given, winners))| {
                grad.fill(0.0);
                let given = given.chunks(channels).zip(winners.chunks(channels));
                vectorised!(_ => for (pool, (given, winners)) in pools.iter().zip(given) {
                    for (place, pixel) in pool.iter().enumerate() {
                        reward(given, winners, place as u8, &mut grad[pixel * channels..]);
                    }
                })
            },
        );
        Some(channels_first(&grad))
    };
    (channels_first(&output), has_backward.then(|| Box::new(backward) as _))
}

/// The first of equals wins, and so does a NaN, as in libtorch.
#[inline(always)]
fn challenge(pixel: &[f32], place: u8, best: &mut [f32], winners: &mut [u8]) {
    for ((best, winner), &value) in best.iter_mut().zip(winners).zip(pixel) {
        let wins = (value > *best) | value.is_nan();
        (*best, *winner) = (if wins { value } else { *best }, if wins { place } else { *winner });
    }
}

#[inline(always)]
fn reward(given: &[f32], winners: &[u8], place: u8, pixel: &mut [f32]) {
    for ((grad, &given), &winner) in pixel.iter_mut().zip(given).zip(winners) {
        *grad += if winner == place { given } else { 0.0 };
    }
}
