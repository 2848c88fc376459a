//! Elementwise formulas that are written once, as for tensors, and on the CPU take one pass over
//! memory. On another device each operator is libtorch's.

use std::ops::{Add, Div};

use tch::{Kind, Tensor};

use super::deferred::Deferred;
use super::lanes::{self, Formula, Lanes};
use super::packing::Packing;
use super::vector_loops::Real;
use crate::device::slices::is_plain;

/// Runs a formula on flat vectors of one length, and gives its outputs and the sums of its terms:
///
/// ```text
/// let ([x], [power]) = fused!([&x, &gradient], [&mut velocity], |[x, g], [v]| {
///     *v = g.plus(momentum, v);
///     ([x.plus(-step_size, v)], [g * &*v])
/// });
/// ```
///
/// The first list is read. Any but its first may have no dimensions. The second is changed, perhaps
/// in place, so nothing else may share it. The formula takes copies of what else it names.
///
/// With a [`Packing`] before the lists, the vectors are packed ones, an input may have a number for
/// each tensor, and each sum is a vector with an entry for each tensor.
macro_rules! fused {
    (@$run:ident($($argument:expr),+), $given:pat_param, $kept:pat_param, $formula:expr) => {
        $crate::math::fused::$run(
            $($argument,)+
            #[inline(always)]
            move |$given, $kept| $formula,
            #[inline(always)]
            move |$given, $kept| $formula,
            move |$given, $kept| $formula,
        )
    };
    ($inputs:expr, $state:expr, |$given:pat_param, $kept:pat_param| $formula:expr) => {
        $crate::math::fused::fused!(@run($inputs, $state), $given, $kept, $formula)
    };
    ($packing:expr, $inputs:expr, $state:expr, |$given:pat_param, $kept:pat_param| $formula:expr) => {
        $crate::math::fused::fused!(@run_packed($packing, $inputs, $state), $given, $kept, $formula)
    };
}
pub(crate) use fused;

/// What a formula's values have in common, for a piece that several formulas share.
pub(crate) trait Elements:
    Sized + Add<f64, Output = Self> + Div<f64, Output = Self> + Div<Output = Self>
{
    fn shallow_clone(&self) -> Self;
    fn square(&self) -> Self;
    fn sqrt(&self) -> Self;
    fn lerp(&self, end: &Self, weight: f64) -> Self;
}

macro_rules! by_own_methods {
    () => {
        #[inline(always)]
        fn shallow_clone(&self) -> Self {
            self.shallow_clone()
        }

        #[inline(always)]
        fn square(&self) -> Self {
            self.square()
        }

        #[inline(always)]
        fn sqrt(&self) -> Self {
            self.sqrt()
        }

        #[inline(always)]
        fn lerp(&self, end: &Self, weight: f64) -> Self {
            self.lerp(end, weight)
        }
    };
}

impl Elements for Tensor {
    by_own_methods!();
}

impl<T: Real> Elements for Lanes<T> {
    by_own_methods!();
}

/// What [`fused`] calls, with its formula compiled for each kind of value.
pub(crate) fn run<const I: usize, const S: usize, const O: usize, const R: usize>(
    inputs: [&Tensor; I],
    state: [&mut Tensor; S],
    in_f32: impl Formula<Lanes<f32>, I, S, O, R>,
    in_f64: impl Formula<Lanes<f64>, I, S, O, R>,
    in_libtorch: impl Formula<Tensor, I, S, O, R>,
) -> ([Tensor; O], [Deferred; R]) {
    let shape = inputs[0].size();
    let can_run = |is_plain: fn(&Tensor) -> bool| {
        shape.len() == 1
            && inputs.iter().all(|x| is_plain(x) && (x.dim() == 0 || x.size() == shape))
            && state.iter().all(|x| is_plain(x) && x.size() == shape)
    };
    let (outputs, sums) = if can_run(is_plain::<f32>) {
        lanes::run(&[inputs[0].numel()], inputs, state, in_f32)
    } else if can_run(is_plain::<f64>) {
        lanes::run(&[inputs[0].numel()], inputs, state, in_f64)
    } else {
        let (outputs, terms) = in_libtorch(inputs, state);
        return (outputs, terms.map(|term| Deferred::of(&term.sum(None))));
    };
    (outputs, sums[0].map(Deferred::from))
}

/// As [`run`], with a `packing`.
pub(crate) fn run_packed<const I: usize, const S: usize, const O: usize, const R: usize>(
    packing: &Packing,
    inputs: [&Tensor; I],
    state: [&mut Tensor; S],
    in_f32: impl Formula<Lanes<f32>, I, S, O, R>,
    in_f64: impl Formula<Lanes<f64>, I, S, O, R>,
    in_libtorch: impl Formula<Tensor, I, S, O, R>,
) -> ([Tensor; O], [Tensor; R]) {
    if let Some(sum) = packing.summer() {
        let (outputs, terms) = in_libtorch(inputs, state);
        return (outputs, terms.map(sum));
    }
    let (outputs, sums) = match inputs[0].kind() {
        Kind::Float => lanes::run(&packing.lengths, inputs, state, in_f32),
        _ => lanes::run(&packing.lengths, inputs, state, in_f64),
    };
    let of_each = |at: usize| Tensor::from_slice(&Vec::from_iter(sums.iter().map(|sums| sums[at])));
    (outputs, std::array::from_fn(of_each))
}

#[cfg(test)]
mod tests {
    use tch::Device;

    use super::*;
    use crate::math::vector::FlatVector;

    /// Every operation, with a number among the inputs.
    fn outcome(x: &Tensor, g: &Tensor, weight: f64) -> ([Tensor; 3], [f64; 2]) {
        let (mut kept, eps) = (g.abs().contiguous(), Deferred::from(0.25).to_tensor(x));
        let ([a, b], sums) = fused!([x, g, &eps], [&mut kept], |[x, g, eps], [v]| {
            *v = v.lerp(&g.square(), weight);
            let direction = (g / (v.sqrt() + eps)).clamp(-0.5, 0.7);
            let terms = [&direction * g, (x - 1.0).abs()];
            ([(x * 0.9).plus(-0.1, &direction), direction / 3.0], terms)
        });
        ([a, b, kept], sums.map(|sum| sum.item()))
    }

    #[test]
    fn one_pass_gives_what_libtorchs_operators_do_at_any_length() {
        for (kind, tolerance) in [(Kind::Float, 1e-6), (Kind::Double, 1e-14)] {
            for length in [2, 15, 16, 17, 32_768, 32_769, 100_003] {
                let ramp = Tensor::arange(2 * length, (Kind::Double, Device::Cpu)) + 1.0;
                // Our loops leave a strided vector to libtorch.
                let [x, g] = [ramp.cos(), ramp.sin()].map(|t| t.to_kind(kind).slice(0, 0, None, 2));
                for weight in [0.0, 0.1, 0.9, 1.0] {
                    let (ours, our_sums) = outcome(&x.contiguous(), &g.contiguous(), weight);
                    let (theirs, sums) = outcome(&x, &g, weight);
                    for (ours, theirs) in ours.iter().zip(&theirs) {
                        assert!(ours.allclose(theirs, 0.0, tolerance, false), "{kind:?} {length}");
                    }
                    for (ours, theirs) in our_sums.into_iter().zip(sums) {
                        assert!(
                            (ours / theirs - 1.0).abs() < 10.0 * tolerance,
                            "{kind:?} {length}"
                        );
                    }
                }
            }
        }
    }

    #[test]
    fn a_nan_passes_through_a_clamp_into_the_sum() {
        let g = Tensor::from_slice(&[1.0, f32::NAN, 2.0]);
        let ([x, ..], [rate, length]) = outcome(&g.ones_like(), &g, 0.1);
        assert!(x.length().is_nan() && rate.is_nan() && length == 0.0);
    }
}
