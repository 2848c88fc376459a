//! Linear layers and 1×1 convolutions.

use tch::Tensor;

use super::product::{Matrix, product};
use super::{Affine, Layer, Wanted, channels_first, channels_last, relu};
use crate::cpu::{blank, sides, values, values_mut, vectorised};

pub(super) fn linear<'a>(
    x: &Tensor,
    layer: Affine<'a>,
    relu: bool,
    wanted: Option<Wanted<'a>>,
) -> Layer<'a> {
    let shape = x.size();
    let (output, back) = on_rows(x.flatten(1, -1).contiguous(), layer, relu, wanted);
    let back = back.map(|back| {
        Box::new(move |slope| Some(back(slope)?.view(shape.as_slice()))) as super::Back
    });
    (output, back)
}

/// On AMD, libtorch's sgemm stays with AVX2 while its convolutions use AVX-512, which makes a wide
/// one half as fast again.
pub(super) fn beats_libtorchs_conv(weight: &Tensor) -> bool {
    let [outputs, inputs, ..] = sides::<4>(weight);
    outputs.min(inputs) < 64 || !crate::cpu::has_avx512()
}

/// A linear layer on each pixel's channels.
pub(super) fn pointwise_conv<'a>(
    x: &Tensor,
    layer: Affine<'a>,
    relu: bool,
    wanted: Option<Wanted<'a>>,
) -> Layer<'a> {
    let shape = x.size();
    let as_rows = |images: &Tensor| channels_last(images).flatten(0, 2);
    let as_images =
        move |rows: Tensor| channels_first(&rows.view([shape[0], shape[2], shape[3], -1]));
    let (output, back) = on_rows(as_rows(x), layer, relu, wanted);
    let output = as_images(output);
    let back =
        back.map(|back| Box::new(move |slope| back(as_rows(&slope)).map(as_images)) as super::Back);
    (output, back)
}

fn on_rows<'a>(x: Tensor, layer: Affine<'a>, relu: bool, wanted: Option<Wanted<'a>>) -> Layer<'a> {
    let weight = layer.weight.flatten(1, -1);
    let mut output = blank(&[sides::<2>(&x)[0], sides::<2>(&weight)[0]]);
    product([Matrix::plain(&x), Matrix::transposed(&weight)], layer.bias, relu, &mut output);
    let Some(Wanted { gradient, input_slope }) = wanted else { return (output, None) };

    let rectified = relu.then(|| output.shallow_clone());
    let back = move |slope: Tensor| {
        let slope = slope.contiguous();
        let slope = if let Some(output) = rectified { relu::back(&slope, &output) } else { slope };
        let mut of_weight = gradient.weight.flatten(1, -1);
        product([Matrix::transposed(&slope), Matrix::plain(&x)], None, false, &mut of_weight);
        if let Some(of_bias) = gradient.bias {
            sum_rows(values(&slope), values_mut(&mut of_bias.shallow_clone()));
        }
        input_slope.then(|| {
            let mut of_input = x.empty_like();
            product([Matrix::plain(&slope), Matrix::plain(&weight)], None, false, &mut of_input);
            of_input
        })
    };
    (output, Some(Box::new(back)))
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
