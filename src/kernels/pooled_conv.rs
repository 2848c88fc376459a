//! A thin convolution, a ReLU and a 2×2 max-pool as one layer.
//!
//! Few channels can't fill a vector, so in the forward pass its lanes hold eight samples. In the
//! backward pass only the winner of each pool has a gradient, and only if it is positive: the work
//! for the other three quarters or more is skipped.

use fearless_simd::f32x8;
use fearless_simd::prelude::*;
use tch::Tensor;

use super::layer::{Affine, Backward, Grads, Output, channels_first, channels_last};
use crate::device::simd::vectorised;
use crate::device::slices::{dims, empty, values, values_mut};
use crate::device::threads;
use crate::nn::graph::{Op, Window};

const LANES: usize = 8;
/// A filter's rows are taken back in strips of two vectors.
const STRIP: usize = 16;

pub(super) fn suits(weight: &Tensor, window: Window, following: &[Op]) -> bool {
    let ([Op::Relu, Op::MaxPool(pool), ..] | [Op::MaxPool(pool), Op::Relu, ..]) = following else {
        return false;
    };
    let [outputs, inputs, kernel, _] = dims(weight);
    (pool.kernel, pool.stride, pool.padding) == ([2; 2], [2; 2], [0; 2])
        && window.stride == [1; 2]
        && matches!(kernel, 3 | 5)
        && inputs <= 32
        && outputs <= 64
}

/// One sample's sizes. Its input is padded already.
#[derive(Clone, Copy)]
struct Shape {
    kernel: usize,
    inputs: usize,
    outputs: usize,
    /// The floats in a row of the input, and in all of it.
    row: usize,
    image: usize,
    /// The pools down and across.
    pools: [usize; 2],
}

impl Shape {
    /// The floats under one row of a filter, which lie side by side.
    fn run(self) -> usize {
        self.kernel * self.inputs
    }

    fn pooled(self) -> usize {
        self.pools[0] * self.pools[1] * self.outputs
    }

    /// Where the input under each pool starts.
    fn corners(self) -> impl Iterator<Item = usize> {
        let across = move |y| (0..self.pools[1]).map(move |x| 2 * (y * self.row + x * self.inputs));
        (0..self.pools[0]).flat_map(across)
    }

    /// How far each of a pool's four windows lies from its corner.
    fn shifts(self) -> [usize; 4] {
        [0, self.inputs, self.row, self.row + self.inputs]
    }
}

pub(super) fn forward<'a>(x: &Tensor, layer: Affine<'a>, window: Window) -> Output<'a> {
    let ([_, padding], mut x) = (window.padding, channels_last(x));
    if padding > 0 {
        x = x.constant_pad_nd([0, 0, padding, padding, padding, padding]).contiguous();
    }
    let ([samples, height, width, inputs], [outputs, _, kernel, _]) =
        (dims(&x), dims(layer.weight));
    let (row, pools) = (width * inputs, [height, width].map(|side| (side + 1 - kernel) / 2));
    let shape = Shape { kernel, inputs, outputs, row, image: height * row, pools };
    let weight = channels_last(layer.weight);
    let bias = layer.bias.map_or_else(|| vec![0.0; outputs], |bias| values(bias).to_vec());

    let mut output = empty(&[samples, pools[0], pools[1], outputs]);
    let mut winners = vec![0; samples.next_multiple_of(LANES) * shape.pooled()];
    let results = values_mut(&mut output).chunks_mut(LANES * shape.pooled());
    let results = results.zip(winners.as_chunks_mut().0.chunks_mut(shape.pooled()));
    let jobs = values(&x).chunks(LANES * shape.image).zip(results);
    if outputs.is_multiple_of(3) {
        Filters::<3>::new(values(&weight), &bias).apply(shape, jobs);
    } else {
        Filters::<2>::new(values(&weight), &bias).apply(shape, jobs);
    }
    let backward = layer.grads.map(|grads| {
        Box::new(move |grad_output: Tensor| {
            let result =
                backward(shape, [&x, &weight, &channels_last(&grad_output)], &winners, grads)?;
            let inside = |grad_output: Tensor, axis| {
                grad_output.slice(axis, padding, x.size()[axis as usize] - padding, 1)
            };
            Some(channels_first(&inside(inside(result, 1), 2)))
        }) as Backward
    });
    (channels_first(&output), backward)
}

/// Which of its four windows won a pool, for each lane. [`NO_WINNER`] if the ReLU gave 0.
type Winners = [u8; LANES];
const NO_WINNER: u8 = 4;

/// The filters in groups of `N`, tap by tap.
struct Filters<const N: usize> {
    taps: Vec<[f32; N]>,
    biases: Vec<[f32; N]>,
}

impl<const N: usize> Filters<N> {
    fn new(weight: &[f32], bias: &[f32]) -> Self {
        let grouped = |values: &[f32]| {
            let each = values.len() / bias.len();
            let at = |group: &[f32], tap: usize| {
                std::array::from_fn(|filter| group.get(filter * each + tap).copied().unwrap_or(0.0))
            };
            values
                .chunks(N * each)
                .flat_map(|group| (0..each).map(move |tap| at(group, tap)))
                .collect()
        };
        Self { taps: grouped(weight), biases: grouped(bias) }
    }

    fn apply<'a>(
        &self,
        shape: Shape,
        jobs: impl Iterator<Item = (&'a [f32], (&'a mut [f32], &'a mut [Winners]))>,
    ) {
        threads::for_each(
            jobs,
            |(x, (output, winners))| vectorised!(simd => self.apply_to_lanes(simd, shape, x, output, winners)),
        );
    }

    #[inline(always)]
    fn apply_to_lanes<S: Simd>(
        &self,
        simd: S,
        shape: Shape,
        x: &[f32],
        output: &mut [f32],
        winners: &mut [Winners],
    ) {
        let splat = |value: f32| f32x8::splat(simd, value);
        let mut lanes = vec![splat(0.0); shape.image];
        for (lane, image) in x.chunks(shape.image).take(LANES).enumerate() {
            lanes.iter_mut().zip(image).for_each(|(vector, &value)| vector[lane] = value);
        }
        let mut pooled = vec![splat(0.0); shape.pooled()];
        let pools = pooled.chunks_mut(shape.outputs).zip(winners.chunks_mut(shape.outputs));
        for (corner, (pooled, winners)) in shape.corners().zip(pools) {
            let groups = self.taps.chunks(shape.kernel * shape.run()).zip(&self.biases);
            let results = pooled.chunks_mut(N).zip(winners.chunks_mut(N));
            for ((taps, biases), (pooled, winners)) in groups.zip(results) {
                let sums = windows(simd, shape, &lanes[corner..], taps);
                let results = pooled.iter_mut().zip(winners);
                for ((sums, &bias), (pooled, winners)) in sums.iter().zip(biases).zip(results) {
                    let (mut best, mut winner) = (splat(0.0), splat(NO_WINNER.into()));
                    for (index, &sum) in sums.iter().enumerate() {
                        // The first of equals wins, and so does a NaN, as in libtorch.
                        let sum = sum + bias;
                        let wins = sum.simd_gt(best) | sum.is_nan();
                        (best, winner) =
                            (wins.select(sum, best), wins.select(splat(index as f32), winner));
                    }
                    let winner: fearless_simd::i32x8<S> = winner.to_int();
                    (*pooled, *winners) = (best, winner.to_array().map(|index| index as u8));
                }
            }
        }
        for (lane, output) in output.chunks_mut(shape.pooled()).take(LANES).enumerate() {
            output.iter_mut().zip(&pooled).for_each(|(output, vector)| *output = vector[lane]);
        }
    }
}

/// `N` filters on the four windows of the pool whose input starts at `x`.
#[inline(always)]
fn windows<S: Simd, const N: usize>(
    simd: S,
    shape: Shape,
    x: &[f32x8<S>],
    taps: &[[f32; N]],
) -> [[f32x8<S>; 4]; N] {
    let mut sums = [[f32x8::splat(simd, 0.0); 4]; N];
    let (run, [_, right, below, both]) = (shape.run(), shape.shifts());
    for y in 0..shape.kernel {
        let (x, taps) = (&x[y * shape.row..], &taps[y * run..][..run]);
        let rows = [&x[..run], &x[right..][..run], &x[below..][..run], &x[both..][..run]];
        for tap in 0..run {
            for (window, row) in rows.iter().enumerate() {
                for (sums, &weight) in sums.iter_mut().zip(&taps[tap]) {
                    sums[window] = row[tap].mul_add(weight, sums[window]);
                }
            }
        }
    }
    sums
}

/// Writes the gradient, and gives the padded input's gradient if that is wanted.
fn backward(shape: Shape, tensors: [&Tensor; 3], winners: &[u8], grads: Grads) -> Option<Tensor> {
    let [x, weight, grad_output] = tensors;
    let (run, wide) = (shape.run() as i64, shape.run().next_multiple_of(STRIP) as i64);
    let strips = weight.view([-1, run]).constant_pad_nd([0, wide - run]).contiguous();
    let (filters, corners) = (values::<f32>(&strips), Vec::from_iter(shape.corners()));
    let mut result = grads.needs_input_grad.then(|| x.empty_like());
    let mut results = result.as_mut().map(|all| values_mut(all).chunks_mut(LANES * shape.image));
    let found = values(grad_output)
        .chunks(LANES * shape.pooled())
        .zip(winners.as_chunks().0.chunks(shape.pooled()));
    let jobs =
        values(x).chunks(LANES * shape.image).zip(found).map(|(x, (grad_output, winners))| Group {
            shape,
            filters,
            corners: &corners,
            x,
            grad_output,
            winners,
            result: results.as_mut().and_then(Iterator::next),
        });
    let parts = threads::map(jobs, |group| match shape.kernel {
        3 => vectorised!(simd => group.backward::<_, 3>(simd)),
        _ => vectorised!(simd => group.backward::<_, 5>(simd)),
    });
    let mut total = vec![0.0; filters.len() + shape.outputs];
    for part in parts {
        total.iter_mut().zip(part).for_each(|(total, part)| *total += part);
    }
    let (grad_filters, grad_bias) = total.split_at(filters.len());
    let grad_filters = Tensor::from_slice(grad_filters).view([-1, wide]).narrow(1, 0, run);
    grads.weight.shallow_clone().copy_(&channels_first(&grad_filters.reshape_as(weight)));
    if let Some(target) = grads.bias {
        values_mut(&mut target.shallow_clone()).copy_from_slice(grad_bias);
    }
    result
}

/// The samples that shared a vector in the forward pass.
struct Group<'a> {
    shape: Shape,
    /// With each row padded to whole strips.
    filters: &'a [f32],
    corners: &'a [usize],
    x: &'a [f32],
    grad_output: &'a [f32],
    winners: &'a [Winners],
    result: Option<&'a mut [f32]>,
}

impl Group<'_> {
    /// The gradient of the padded filters, and then of the biases.
    #[inline(always)]
    fn backward<S: Simd, const K: usize>(mut self, simd: S) -> Vec<f32> {
        let shape = self.shape;
        let (wide, shifts) = (shape.run().next_multiple_of(STRIP), shape.shifts());
        let mut gradient = vec![0.0; self.filters.len() + shape.outputs];
        let (grad_filters, grad_bias) = gradient.split_at_mut(self.filters.len());
        // A strip may run past the image's end, where it meets a filter's padding.
        let [mut x, mut grad_input] = [(); 2].map(|()| vec![0.0; shape.image + STRIP]);
        let mut hits = vec![(0, 0.0); self.corners.len()];
        for (lane, grad_output) in self.grad_output.chunks(shape.pooled()).enumerate() {
            x[..shape.image].copy_from_slice(&self.x[lane * shape.image..][..shape.image]);
            for (channel, grad_bias) in grad_bias.iter_mut().enumerate() {
                let mut count = 0;
                for (pool, corner) in self.corners.iter().enumerate() {
                    let at = pool * shape.outputs + channel;
                    let winner = self.winners[at][lane];
                    hits[count] = (corner + shifts[usize::from(winner % 4)], grad_output[at]);
                    count += usize::from(winner != NO_WINNER);
                }
                let hits = &hits[..count];
                for strip in (0..wide).step_by(STRIP) {
                    let (own, pitches) = (channel * K * wide + strip, [shape.row, wide]);
                    let total =
                        gather::<S, K>(simd, hits, &x[strip..], &mut grad_filters[own..], pitches);
                    *grad_bias += if strip == 0 { total } else { 0.0 };
                    if self.result.is_some() {
                        let filter = &self.filters[own..];
                        scatter::<S, K>(simd, hits, &mut grad_input[strip..], filter, pitches);
                    }
                }
            }
            if let Some(result) = &mut self.result {
                result[lane * shape.image..][..shape.image]
                    .copy_from_slice(&grad_input[..shape.image]);
                grad_input.fill(0.0);
            }
        }
        gradient
    }
}

/// Adds each hit's gradient times its window of the image to a strip of the filter's gradient, and
/// returns the sum of the hits' gradients.
#[inline(always)]
fn gather<S: Simd, const K: usize>(
    simd: S,
    hits: &[(usize, f32)],
    image: &[f32],
    filter: &mut [f32],
    [row, wide]: [usize; 2],
) -> f32 {
    let (mut sums, mut total) = ([[f32x8::splat(simd, 0.0); 2]; K], 0.0);
    for &(start, grad_output) in hits {
        total += grad_output;
        for (y, sums) in sums.iter_mut().enumerate() {
            for (sum, half) in sums.iter_mut().zip(image[start + y * row..][..STRIP].chunks(8)) {
                *sum = f32x8::from_slice(simd, half).mul_add(grad_output, *sum);
            }
        }
    }
    for (y, sums) in sums.into_iter().enumerate() {
        for (sum, half) in sums.into_iter().zip(filter[y * wide..][..STRIP].chunks_mut(8)) {
            (sum + f32x8::from_slice(simd, half)).store_slice(half);
        }
    }
    total
}

/// Adds each hit's gradient times a strip of the filter to its window of the image's gradient.
#[inline(always)]
fn scatter<S: Simd, const K: usize>(
    simd: S,
    hits: &[(usize, f32)],
    image: &mut [f32],
    filter: &[f32],
    [row, wide]: [usize; 2],
) {
    let mut taps = [[f32x8::splat(simd, 0.0); 2]; K];
    for (y, taps) in taps.iter_mut().enumerate() {
        for (tap, half) in taps.iter_mut().zip(filter[y * wide..][..STRIP].chunks(8)) {
            *tap = f32x8::from_slice(simd, half);
        }
    }
    for &(start, grad_output) in hits {
        for (y, taps) in taps.iter().enumerate() {
            for (tap, half) in taps.iter().zip(image[start + y * row..][..STRIP].chunks_mut(8)) {
                tap.mul_add(grad_output, f32x8::from_slice(simd, half)).store_slice(half);
            }
        }
    }
}
