//! Linear layers and 1×1 convolutions.

use tch::Tensor;

use super::layer::{Affine, Backward, Output, channels_first, channels_last};
use super::matmul::matmul;
use super::matmul::matrix::Matrix;
use super::relu;
use crate::device::simd::vectorised;
use crate::device::slices::{dims, empty, values, values_mut};
use crate::device::threads;

pub(super) fn linear<'a>(x: &Tensor, layer: Affine<'a>, relu: bool) -> Output<'a> {
    let shape = x.size();
    // Each step of a sequence is a row.
    let rows = if x.dim() == 3 { x.flatten(0, 1) } else { x.flatten(1, -1) };
    let (output, backward) = on_rows(rows.contiguous(), layer, relu);
    let output = if x.dim() == 3 { output.view([shape[0], shape[1], -1]) } else { output };
    let backward = backward.map(|backward| {
        Box::new(move |grad: Tensor| Some(backward(grad.flatten(0, -2))?.view(&shape[..])))
            as Backward
    });
    (output, backward)
}

/// On AMD, libtorch's sgemm stays with AVX2 while its convolutions use AVX-512, which makes a wide
/// one half as fast again.
pub(super) fn beats_libtorchs_conv(weight: &Tensor) -> bool {
    let [outputs, inputs, ..] = dims::<4>(weight);
    outputs.min(inputs) < 64 || !crate::device::features::has_avx512()
}

/// A linear layer on each pixel's channels.
pub(super) fn pointwise_conv<'a>(x: &Tensor, layer: Affine<'a>, relu: bool) -> Output<'a> {
    let shape = x.size();
    let as_rows = |images: &Tensor| channels_last(images).flatten(0, 2);
    let as_images =
        move |rows: Tensor| channels_first(&rows.view([shape[0], shape[2], shape[3], -1]));
    let (output, backward) = on_rows(as_rows(x), layer, relu);
    let output = as_images(output);
    let backward = backward.map(|backward| {
        Box::new(move |grad_output| backward(as_rows(&grad_output)).map(as_images)) as Backward
    });
    (output, backward)
}

fn on_rows<'a>(x: Tensor, layer: Affine<'a>, relu: bool) -> Output<'a> {
    let weight = layer.weight.flatten(1, -1);
    let mut output = empty(&[dims::<2>(&x)[0], dims::<2>(&weight)[0]]);
    matmul([Matrix::plain(&x), Matrix::transposed(&weight)], layer.bias, relu, &mut output);
    let Some(grads) = layer.grads else { return (output, None) };

    let rectified = relu.then(|| output.shallow_clone());
    let backward = move |grad_output: Tensor| {
        let grad = grad_output.contiguous();
        let grad = if let Some(output) = rectified { relu::backward(&grad, &output) } else { grad };
        let mut grad_weight = grads.weight.flatten(1, -1);
        matmul([Matrix::transposed(&grad), Matrix::plain(&x)], None, false, &mut grad_weight);
        if let Some(grad_bias) = grads.bias {
            sum_rows(values(&grad), values_mut(&mut grad_bias.shallow_clone()));
        }
        let mut grad_input = grads.needs_input_grad.then(|| x.empty_like())?;
        matmul([Matrix::plain(&grad), Matrix::plain(&weight)], None, false, &mut grad_input);
        Some(grad_input)
    };
    (output, Some(Box::new(backward)))
}

/// In blocks, so that rounding grows slowly with the rows.
fn sum_rows(rows: &[f32], total: &mut [f32]) {
    let add = |total: &mut [f32], row: &[f32]| vectorised!(_ => total.iter_mut().zip(row).for_each(|(total, value)| *total += value));
    let width = total.len();
    let parts = threads::map(rows.chunks(256 * width), |block| {
        let mut part = vec![0.0; width];
        block.chunks(width).for_each(|row| add(&mut part, row));
        part
    });
    total.fill(0.0);
    parts.iter().for_each(|part| add(total, part));
}
