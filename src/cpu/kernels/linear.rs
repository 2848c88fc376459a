//! Linear layers and 1×1 convolutions.

use tch::Tensor;

use super::layer::{Affine, Backward, Grads, Output, channels_first, channels_last};
use super::matmul::matmul;
use super::matmul::matrix::Matrix;
use super::relu;
use crate::cpu::{dims, empty, values, values_mut, vectorised};

pub(super) fn linear<'a>(
    x: &Tensor,
    layer: Affine<'a>,
    relu: bool,
    grads: Option<Grads<'a>>,
) -> Output<'a> {
    let shape = x.size();
    let (output, backward) = on_rows(x.flatten(1, -1).contiguous(), layer, relu, grads);
    let backward = backward.map(|backward| {
        Box::new(move |grad_output| Some(backward(grad_output)?.view(shape.as_slice()))) as Backward
    });
    (output, backward)
}

/// On AMD, libtorch's sgemm stays with AVX2 while its convolutions use AVX-512, which makes a wide
/// one half as fast again.
pub(super) fn beats_libtorchs_conv(weight: &Tensor) -> bool {
    let [outputs, inputs, ..] = dims::<4>(weight);
    outputs.min(inputs) < 64 || !crate::cpu::has_avx512()
}

/// A linear layer on each pixel's channels.
pub(super) fn pointwise_conv<'a>(
    x: &Tensor,
    layer: Affine<'a>,
    relu: bool,
    grads: Option<Grads<'a>>,
) -> Output<'a> {
    let shape = x.size();
    let as_rows = |images: &Tensor| channels_last(images).flatten(0, 2);
    let as_images =
        move |rows: Tensor| channels_first(&rows.view([shape[0], shape[2], shape[3], -1]));
    let (output, backward) = on_rows(as_rows(x), layer, relu, grads);
    let output = as_images(output);
    let backward = backward.map(|backward| {
        Box::new(move |grad_output| backward(as_rows(&grad_output)).map(as_images)) as Backward
    });
    (output, backward)
}

fn on_rows<'a>(x: Tensor, layer: Affine<'a>, relu: bool, grads: Option<Grads<'a>>) -> Output<'a> {
    let weight = layer.weight.flatten(1, -1);
    let mut output = empty(&[dims::<2>(&x)[0], dims::<2>(&weight)[0]]);
    matmul([Matrix::plain(&x), Matrix::transposed(&weight)], layer.bias, relu, &mut output);
    let Some(Grads { parameters: gradient, needs_input_grad }) = grads else {
        return (output, None);
    };

    let rectified = relu.then(|| output.shallow_clone());
    let backward = move |grad_output: Tensor| {
        let grad_output = grad_output.contiguous();
        let grad_output = if let Some(output) = rectified {
            relu::backward(&grad_output, &output)
        } else {
            grad_output
        };
        let mut grad_weight = gradient.weight.flatten(1, -1);
        matmul(
            [Matrix::transposed(&grad_output), Matrix::plain(&x)],
            None,
            false,
            &mut grad_weight,
        );
        if let Some(grad_bias) = gradient.bias {
            sum_rows(values(&grad_output), values_mut(&mut grad_bias.shallow_clone()));
        }
        needs_input_grad.then(|| {
            let mut grad_input = x.empty_like();
            matmul(
                [Matrix::plain(&grad_output), Matrix::plain(&weight)],
                None,
                false,
                &mut grad_input,
            );
            grad_input
        })
    };
    (output, Some(Box::new(backward)))
}

/// In blocks, so that rounding grows slowly with the rows.
fn sum_rows(rows: &[f32], total: &mut [f32]) {
    let add = |total: &mut [f32], row: &[f32]| vectorised!(_ => total.iter_mut().zip(row).for_each(|(total, value)| *total += value));
    total.fill(0.0);
    for block in rows.chunks(256 * total.len()) {
        let mut part = vec![0.0; total.len()];
        block.chunks(total.len()).for_each(|row| add(&mut part, row));
        add(total, &part);
    }
}
