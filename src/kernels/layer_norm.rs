//! LayerNorm over each row of features, in one pass over memory each way.

use fearless_simd::prelude::*;
use tch::Tensor;

use super::layer::{Affine, Output};
use crate::device::simd::vectorised;
use crate::device::slices::{values, values_mut};
use crate::device::threads;

/// About the values in one job. The weights' gradients are summed in these blocks.
const BLOCK: usize = 1 << 14;

/// A row's mean, and the inverse of its deviation.
type Moments = [f32; 2];

pub(super) fn forward<'a>(x: &Tensor, layer: Affine<'a>, epsilon: f64) -> Output<'a> {
    let (x, weight) = (x.contiguous(), values::<f32>(layer.weight));
    let bias = layer.bias.map_or(&[][..], values);
    let (width, mut output) = (weight.len(), x.empty_like());
    let block = BLOCK.next_multiple_of(width);
    let jobs = values(&x).chunks(block).zip(values_mut(&mut output).chunks_mut(block));
    let moments = threads::map(
        jobs,
        |(x, output)| vectorised!(simd => normalise(simd, x, [weight, bias], epsilon as f32, output)),
    );
    let Some(grads) = layer.grads else { return (output, None) };

    let backward = move |grad_output: Tensor| {
        let (grad_output, mut grad) = (grad_output.contiguous(), x.empty_like());
        let saved = values(&x).chunks(block).zip(&moments);
        let both = values(&grad_output).chunks(block).zip(values_mut(&mut grad).chunks_mut(block));
        let parts = threads::map(
            saved.zip(both),
            |((x, moments), (given, grad))| vectorised!(simd => normalise_backward(simd, (x, moments), weight, given, grad)),
        );
        for (index, total) in std::iter::once(grads.weight).chain(grads.bias).enumerate() {
            let mut total = total.shallow_clone();
            let total = values_mut::<f32>(&mut total);
            total.fill(0.0);
            for part in &parts {
                total.iter_mut().zip(&part[index]).for_each(|(total, value)| *total += value);
            }
        }
        Some(grad)
    };
    (output, Some(Box::new(backward)))
}

/// The mean of the products of two rows' entries, each less its `shift`.
#[inline(always)]
fn mean_product<S: Simd>(simd: S, rows: [&[f32]; 2], shifts: [f32; 2]) -> f32 {
    let [left, right] = rows.map(|row| row.chunks_exact(S::f32s::LEN));
    let last = left.remainder().iter().zip(right.remainder());
    let rest: f32 = last.map(|(a, b)| (a - shifts[0]) * (b - shifts[1])).sum();
    let mut sum = S::f32s::splat(simd, 0.0);
    for (a, b) in left.zip(right) {
        sum = (S::f32s::from_slice(simd, a) - shifts[0])
            .mul_add(S::f32s::from_slice(simd, b) - shifts[1], sum);
    }
    (sum.reduce_sum() + rest) / rows[0].len() as f32
}

#[inline(always)]
fn normalise<S: Simd>(
    simd: S,
    x: &[f32],
    [weight, bias]: [&[f32]; 2],
    epsilon: f32,
    output: &mut [f32],
) -> Vec<Moments> {
    let (ones, mut moments) = (vec![1.0; weight.len()], Vec::new());
    for (row, output) in x.chunks(weight.len()).zip(output.chunks_mut(weight.len())) {
        let mean = mean_product(simd, [row, &ones], [0.0; 2]);
        let factor = (mean_product(simd, [row, row], [mean; 2]) + epsilon).sqrt().recip();
        for ((output, value), (weight, bias)) in
            output.iter_mut().zip(row).zip(weight.iter().zip(bias))
        {
            *output = (value - mean) * factor * weight + bias;
        }
        moments.push([mean, factor]);
    }
    moments
}

/// With n the normalised row and h = given∘weight, the row's gradient is (h − mean h − n·mean hn)
/// over its deviation. It gives these rows' parts of the weight's and the bias's gradients.
#[inline(always)]
fn normalise_backward<S: Simd>(
    simd: S,
    (x, moments): (&[f32], &[Moments]),
    weight: &[f32],
    given: &[f32],
    grad: &mut [f32],
) -> [Vec<f32>; 2] {
    let width = weight.len();
    let (mut grad_weight, mut grad_bias) = (vec![0.0; width], vec![0.0; width]);
    let rows = x.chunks(width).zip(moments).zip(given.chunks(width).zip(grad.chunks_mut(width)));
    for ((row, &[mean, factor]), (given, grad)) in rows {
        let sums = grad_weight.iter_mut().zip(&mut grad_bias);
        for ((of_weight, of_bias), (given, value)) in sums.zip(given.iter().zip(row)) {
            *of_weight += given * (value - mean) * factor;
            *of_bias += given;
        }
        for ((grad, given), weight) in grad.iter_mut().zip(given).zip(weight) {
            *grad = given * weight;
        }
        let level = mean_product(simd, [given, weight], [0.0; 2]);
        let tilt = mean_product(simd, [grad, row], [0.0, mean]) * factor * factor;
        for (grad, value) in grad.iter_mut().zip(row) {
            *grad = (*grad - level - (value - mean) * tilt) * factor;
        }
    }
    [grad_weight, grad_bias]
}
