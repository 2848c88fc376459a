//! Linear layers and 1×1 convolutions.

use tch::Tensor;

use super::layer::{Affine, Backward, Output, channels_first, channels_last};
use super::matmul::matmul;
use super::matmul::matrix::Matrix;
use super::relu;
use crate::device::simd::vectorised;
use crate::device::slices::{dims, empty, values, values_mut};
use crate::device::{features, threads};
use crate::math::matmul as dense;

/// The outputs of several `layers` of one shape lie side by side.
pub(super) fn linear<'a>(x: &Tensor, layers: Vec<Affine<'a>>, relu: bool) -> Output<'a> {
    let shape = x.size();
    // Each step of a sequence is a row.
    let rows = if x.dim() == 3 { x.flatten(0, 1) } else { x.flatten(1, -1) };
    let (output, backward) = on_rows(rows.contiguous(), layers, relu);
    let output = if x.dim() == 3 { output.view([shape[0], shape[1], -1]) } else { output };
    let backward = backward.map(|backward| {
        Box::new(move |grad: Tensor| Some(backward(grad.flatten(0, -2))?.view(&shape[..])))
            as Backward
    });
    (output, backward)
}

/// libtorch's convolutions use AVX-512 wherever there is any, so there only our own dense product
/// keeps up with a wide one.
pub(super) fn beats_libtorchs_conv(weight: &Tensor) -> bool {
    let [outputs, inputs, ..] = dims::<4>(weight);
    outputs.min(inputs) < 64 || !features::has_avx512() || dense::is_ours()
}

/// A linear layer on each pixel's channels.
pub(super) fn pointwise_conv<'a>(x: &Tensor, layer: Affine<'a>, relu: bool) -> Output<'a> {
    let shape = x.size();
    let as_rows = |images: &Tensor| channels_last(images).flatten(0, 2);
    let as_images =
        move |rows: Tensor| channels_first(&rows.view([shape[0], shape[2], shape[3], -1]));
    let (output, backward) = on_rows(as_rows(x), vec![layer], relu);
    let output = as_images(output);
    let backward = backward.map(|backward| {
        Box::new(move |grad_output| backward(as_rows(&grad_output)).map(as_images)) as Backward
    });
    (output, backward)
}

/// One tensor is not copied.
fn joined(mut parts: Vec<Tensor>) -> Tensor {
    if parts.len() == 1 { parts.remove(0) } else { Tensor::cat(&parts, 0) }
}

fn on_rows<'a>(x: Tensor, layers: Vec<Affine<'a>>, relu: bool) -> Output<'a> {
    let weight = joined(layers.iter().map(|layer| layer.weight.flatten(1, -1)).collect());
    let biases: Option<_> =
        layers.iter().map(|layer| layer.bias.map(Tensor::shallow_clone)).collect();
    let mut output = empty(&[dims::<2>(&x)[0], dims::<2>(&weight)[0]]);
    matmul(
        [Matrix::plain(&x), Matrix::transposed(&weight)],
        biases.map(joined).as_ref(),
        relu,
        &mut output,
    );
    let grads: Option<Vec<_>> = layers.into_iter().map(|layer| layer.grads).collect();
    let Some(grads) = grads else { return (output, None) };

    let rectified = relu.then(|| output.shallow_clone());
    let backward = move |grad_output: Tensor| {
        let grad = grad_output.contiguous();
        let grad = if let Some(output) = rectified { relu::backward(&grad, &output) } else { grad };
        let mut grad_weight = match &grads[..] {
            [only] => only.weight.flatten(1, -1),
            _ => weight.empty_like(),
        };
        matmul([Matrix::transposed(&grad), Matrix::plain(&x)], None, false, &mut grad_weight);
        if grads.len() > 1 {
            let parts = grads.iter().zip(grad_weight.chunk(grads.len() as i64, 0));
            parts.for_each(|(own, part)| own.weight.shallow_clone().copy_(&part));
        }
        if grads[0].bias.is_some() {
            let sums = sum_rows(values(&grad), dims::<2>(&grad)[1]);
            for (bias, sums) in
                grads.iter().filter_map(|own| own.bias).zip(sums.chunks(sums.len() / grads.len()))
            {
                values_mut(&mut bias.shallow_clone()).copy_from_slice(sums);
            }
        }
        let mut grad_input = grads[0].needs_input_grad.then(|| x.empty_like())?;
        matmul([Matrix::plain(&grad), Matrix::plain(&weight)], None, false, &mut grad_input);
        Some(grad_input)
    };
    (output, Some(Box::new(backward)))
}

/// In blocks, so that rounding grows slowly with the rows.
fn sum_rows(rows: &[f32], width: usize) -> Vec<f32> {
    let add = |total: &mut [f32], row: &[f32]| vectorised!(_ => total.iter_mut().zip(row).for_each(|(total, value)| *total += value));
    let parts = threads::map(rows.chunks(256 * width), |block| {
        let mut part = vec![0.0; width];
        block.chunks(width).for_each(|row| add(&mut part, row));
        part
    });
    let mut total = vec![0.0; width];
    parts.iter().for_each(|part| add(&mut total, part));
    total
}
