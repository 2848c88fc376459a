//! BatchNorm with the residual sum and the ReLU or GELU that follow it, in two passes over memory each way.

use tch::{Kind, Tensor};

use super::activation::{Activation, Bf16};
use super::gelu::{gelu, slope};
use super::layer::{Affine, Backward, Grads, Output, channels_first, channels_last};
use super::relu::rectified;
use crate::device::simd::vectorised;
use crate::device::slices::{values, values_mut};
use crate::device::threads;
use crate::nn::graph::{NORM_EPSILON, Statistics};
use crate::nn::pass::Mode;

/// About the floats in one job, which stay in the cache between its loops.
const BLOCK: usize = 1 << 15;
/// Thin layers put several pixels in a row, up to this many floats, to fill the vectors.
const ROW: usize = 256;

/// How the pixels are cut into rows and jobs.
#[derive(Clone, Copy)]
struct Blocks {
    channels: usize,
    pixels: usize,
    row: usize,
    block: usize,
}

impl Blocks {
    fn new(x: &Tensor, channels: usize) -> Self {
        let pixels = x.numel() / channels;
        let across = (1..=ROW / channels).rfind(|&across| pixels.is_multiple_of(across));
        let row = channels * across.unwrap_or(1);
        Self { channels, pixels, row, block: row * BLOCK.div_ceil(row) }
    }

    /// A value for each place in a row, from one for each channel.
    fn spread(self, of_channel: impl Fn(usize) -> f64) -> Vec<f32> {
        let once = Vec::from_iter((0..self.channels).map(|channel| of_channel(channel) as f32));
        once.repeat(self.row / self.channels)
    }

    /// The mean over all pixels for each channel, from sums for each place in a row.
    fn gather(self, sums: impl Iterator<Item = impl Iterator<Item = f64>>) -> Vec<f64> {
        let mut total = vec![0.0; self.row];
        sums.for_each(|part| total.iter_mut().zip(part).for_each(|(total, sum)| *total += sum));
        let mean = |channel| total[channel..].iter().step_by(self.channels).sum::<f64>();
        (0..self.channels).map(|channel| mean(channel) / self.pixels as f64).collect()
    }
}

/// What follows a BatchNorm, and shares its passes.
#[derive(Clone, Copy)]
pub(super) struct Ending<'a> {
    /// Channels-last, and of x's dtype. It is added before a ReLU, and the backward pass then takes
    /// the gradient of that sum. It doesn't go with a GELU.
    pub shortcut: Option<&'a Tensor>,
    pub relu: bool,
    pub gelu: bool,
}

/// y = (x − mean)·scale + shift, for each place in a row.
struct Map<const GELU: bool> {
    mean: Vec<f32>,
    scale: Vec<f32>,
    shift: Vec<f32>,
    relu: bool,
}

impl<const GELU: bool> Map<GELU> {
    /// Each place's mean, scale and shift.
    #[inline(always)]
    fn places(&self) -> impl Iterator<Item = (f32, f32, f32)> {
        let pairs = self.mean.iter().zip(&self.scale).zip(&self.shift);
        pairs.map(|((&mean, &scale), &shift)| (mean, scale, shift))
    }

    /// To one row.
    #[inline(always)]
    fn apply<T: Activation>(&self, x: &[T], added: Option<&[T]>, relu: bool, output: &mut [T]) {
        let mapped = x.iter().zip(self.places());
        let mapped = mapped.map(|(x, (mean, scale, shift))| (x.widened() - mean) * scale + shift);
        match added {
            None => {
                for (y, value) in output.iter_mut().zip(mapped) {
                    *y = T::rounded(if GELU { gelu(value) } else { rectified(value, relu) });
                }
            }
            Some(added) => {
                for ((y, value), added) in output.iter_mut().zip(mapped).zip(added) {
                    *y = T::rounded(rectified(value + added.widened(), relu));
                }
            }
        }
    }

    /// x − mean, and the gradient before the ReLU or GELU.
    #[inline(always)]
    fn centred_grad(&self, x: f32, grad: f32, (mean, scale, shift): (f32, f32, f32)) -> (f32, f32) {
        let y = (x - mean) * scale + shift;
        let kept = if self.relu && y <= 0.0 { 0.0 } else { grad };
        (x - mean, if GELU { grad * slope(y) } else { kept })
    }
}

pub(super) fn forward<'a>(
    x: &Tensor,
    layer: Affine<'a>,
    kept: (&Statistics, Mode),
    ending: Ending,
) -> Output<'a> {
    match (x.kind(), ending.gelu) {
        (Kind::BFloat16, false) => forward_in::<Bf16, false>(x, layer, kept, ending),
        (Kind::BFloat16, true) => forward_in::<Bf16, true>(x, layer, kept, ending),
        (_, false) => forward_in::<f32, false>(x, layer, kept, ending),
        (_, true) => forward_in::<f32, true>(x, layer, kept, ending),
    }
}

fn forward_in<'a, T: Activation, const GELU: bool>(
    x: &Tensor,
    layer: Affine<'a>,
    (kept, mode): (&Statistics, Mode),
    Ending { shortcut, relu, .. }: Ending,
) -> Output<'a> {
    let x = channels_last(x);
    let (weight, bias) = (values::<f32>(layer.weight), layer.bias.map(values::<f32>));
    let cut = Blocks::new(&x, weight.len());
    let (mean, variance) = match mode {
        Mode::Train { .. } => moments(values::<T>(&x), cut),
        Mode::Evaluate => {
            (widened(values(&kept.mean)).collect(), widened(values(&kept.variance)).collect())
        }
    };
    if let Mode::Train { momentum: Some(momentum), .. } = mode {
        let unbiased = cut.pixels as f64 / (cut.pixels - 1) as f64;
        for (kept, now, factor) in [(&kept.mean, &mean, 1.0), (&kept.variance, &variance, unbiased)]
        {
            for (kept, now) in values_mut::<f32>(&mut kept.shallow_clone()).iter_mut().zip(now) {
                *kept = ((1.0 - momentum) * f64::from(*kept) + momentum * factor * now) as f32;
            }
        }
    }
    let precision = Vec::from_iter(variance.iter().map(|v| 1.0 / (v + NORM_EPSILON).sqrt()));
    let map = Map::<GELU> {
        mean: cut.spread(|channel| mean[channel]),
        scale: cut.spread(|channel| f64::from(weight[channel]) * precision[channel]),
        shift: cut.spread(|channel| bias.map_or(0.0, |bias| bias[channel].into())),
        relu: relu && shortcut.is_none(),
    };
    let (mut output, shortcut) = (x.empty_like(), shortcut.map(values::<T>));
    let jobs =
        values_mut::<T>(&mut output).chunks_mut(cut.block).zip(values::<T>(&x).chunks(cut.block));
    threads::for_each((0..).step_by(cut.block).zip(jobs), |(start, (output, x))| {
        let rows = output.chunks_mut(cut.row).zip(x.chunks(cut.row));
        vectorised!(_ => for (start, (output, x)) in (start..).step_by(cut.row).zip(rows) {
            let added = shortcut.map(|all| &all[start..]);
            map.apply(x, added, relu, output);
        })
    });
    let backward = layer.grads.map(|grads| {
        Box::new(move |grad_output: Tensor| {
            backward::<T, GELU>(&x, &channels_last(&grad_output), (cut, &map), &precision, grads)
        }) as Backward
    });
    (channels_first(&output), backward)
}

fn widened(values: &[f32]) -> impl Iterator<Item = f64> {
    values.iter().map(|&value| value.into())
}

/// Each channel's mean and variance. A job measures from its own mean, so that a large mean
/// doesn't swallow the variance.
fn moments<T: Activation>(x: &[T], cut: Blocks) -> (Vec<f64>, Vec<f64>) {
    let parts = threads::map(x.chunks(cut.block), |x| {
        let rows = x.len() / cut.row;
        let [mut centre, mut sums, mut squares] = [(); 3].map(|()| vec![0.0f32; cut.row]);
        vectorised!(_ => {
            for row in x.chunks(cut.row) {
                centre.iter_mut().zip(row).for_each(|(sum, x)| *sum += x.widened());
            }
            centre.iter_mut().for_each(|sum| *sum /= rows as f32);
            for row in x.chunks(cut.row) {
                let totals = sums.iter_mut().zip(&mut squares);
                for ((sum, square), (x, centre)) in totals.zip(row.iter().zip(&centre)) {
                    let offset = x.widened() - centre;
                    *sum += offset;
                    *square += offset * offset;
                }
            }
        });
        (rows as f64, centre, sums, squares)
    });
    let mean = cut.gather(parts.iter().map(|(rows, centre, sums, _)| {
        widened(centre).zip(widened(sums)).map(move |(centre, sum)| rows * centre + sum)
    }));
    let means = mean.repeat(cut.row / cut.channels);
    let variance = cut.gather(parts.iter().map(|(rows, centre, sums, squares)| {
        let offsets = widened(centre).zip(&means).map(|(centre, mean)| centre - mean);
        let terms = offsets.zip(widened(sums).zip(widened(squares)));
        terms.map(move |(offset, (sum, square))| square + offset * (2.0 * sum + rows * offset))
    }));
    (mean, variance)
}

/// With g the gradient of y and c = x − mean, the input's gradient is
/// scale·(g − mean(g) − c·precision²·mean(g·c)).
fn backward<T: Activation, const GELU: bool>(
    x: &Tensor,
    grad_output: &Tensor,
    (cut, map): (Blocks, &Map<GELU>),
    precision: &[f64],
    grads: Grads,
) -> Option<Tensor> {
    let (inputs, grad_values) = (values::<T>(x), values::<T>(grad_output));
    let blocks = || inputs.chunks(cut.block).zip(grad_values.chunks(cut.block));
    let parts = threads::map(blocks(), |(x, grad)| {
        let [mut sums, mut products] = [(); 2].map(|()| vec![0.0f32; cut.row]);
        vectorised!(_ => for (x, grad) in x.chunks(cut.row).zip(grad.chunks(cut.row)) {
            let totals = sums.iter_mut().zip(&mut products);
            for ((sum, product), ((x, grad), place)) in totals.zip(x.iter().zip(grad).zip(map.places())) {
                let (centred, grad) = map.centred_grad(x.widened(), grad.widened(), place);
                *sum += grad;
                *product += grad * centred;
            }
        });
        [sums, products]
    });
    let [level, tilt] =
        [0, 1].map(|which| cut.gather(parts.iter().map(|part| widened(&part[which]))));
    let write = |target: &Tensor, mean: &dyn Fn(usize) -> f64| {
        for (channel, entry) in values_mut(&mut target.shallow_clone()).iter_mut().enumerate() {
            *entry = (mean(channel) * cut.pixels as f64) as f32;
        }
    };
    write(grads.weight, &|channel| tilt[channel] * precision[channel]);
    grads.bias.inspect(|bias| write(bias, &|channel| level[channel]));
    if !grads.needs_input_grad {
        return None;
    }

    let level = cut.spread(|channel| level[channel]);
    let tilt = cut.spread(|channel| tilt[channel] * precision[channel].powi(2));
    let mut result = x.empty_like();
    let jobs = values_mut::<T>(&mut result).chunks_mut(cut.block).zip(blocks());
    threads::for_each(jobs, |(result, (x, grad))| {
        let rows = x.chunks(cut.row).zip(grad.chunks(cut.row));
        vectorised!(_ => for (result, (x, grad)) in result.chunks_mut(cut.row).zip(rows) {
            let terms = x.iter().zip(grad).zip(map.places()).zip(level.iter().zip(&tilt));
            for (result, (((x, grad), place), (level, tilt))) in result.iter_mut().zip(terms) {
                let (centred, grad) = map.centred_grad(x.widened(), grad.widened(), place);
                *result = T::rounded(place.1 * (grad - level - centred * tilt));
            }
        })
    });
    Some(channels_first(&result))
}
