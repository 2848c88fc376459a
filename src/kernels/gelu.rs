//! GELU, x·Φ(x), and its slope, as plain arithmetic that the compiler turns into vectors.

use std::f32::consts::{LN_2, LOG2_E};

#[inline(always)]
pub(super) fn gelu(x: f32) -> f32 {
    x * normal(x).0
}

#[inline(always)]
pub(super) fn slope(x: f32) -> f32 {
    let (below, density) = normal(x);
    x.mul_add(density, below)
}

/// The standard normal distribution and its density, to float32's rounding near 1. The tail is
/// 26.2.17 of Abramowitz and Stegun, "Handbook of Mathematical Functions".
#[inline(always)]
fn normal(x: f32) -> (f32, f32) {
    const PEAK: f32 = 0.398_942_3;
    const TAIL: [f32; 6] = [1.330_274_5, -1.821_256, 1.781_477_9, -0.356_563_78, 0.319_381_53, 0.0];
    let density = PEAK * power_of_two(x * x * (-0.5 * LOG2_E));
    let tail = density * polynomial(TAIL, x.abs().mul_add(0.231_641_9, 1.0).recip());
    (if x < 0.0 { tail } else { 1.0 - tail }, density)
}

/// For an `exponent` of at most 0. Under 2⁻⁵⁰ it is 0, since products of such values would be
/// subnormal, and slow.
#[inline(always)]
fn power_of_two(exponent: f32) -> f32 {
    /// A sum with this is rounded to a whole number, which then stands in its lowest bits.
    const ROUNDING: f32 = 12_582_912.0 + 127.0;
    const TAYLOR: [f32; 7] = [1.0 / 720.0, 1.0 / 120.0, 1.0 / 24.0, 1.0 / 6.0, 0.5, 1.0, 1.0];
    let shifted = exponent + ROUNDING;
    let rest = polynomial(TAYLOR, (exponent - (shifted - ROUNDING)) * LN_2);
    if exponent < -50.0 { 0.0 } else { rest * f32::from_bits(shifted.to_bits() << 23) }
}

/// The highest power comes first.
#[inline(always)]
fn polynomial<const N: usize>(coefficients: [f32; N], x: f32) -> f32 {
    let mut sum = coefficients[0];
    for &coefficient in &coefficients[1..] {
        sum = sum.mul_add(x, coefficient);
    }
    sum
}

#[cfg(test)]
mod tests {
    use tch::Tensor;

    use super::*;
    use crate::math::vector::to_host;

    #[test]
    fn both_are_libtorchs_to_float32s_rounding() {
        let inputs = Vec::from_iter((-1200..1200).map(|at| at as f32 / 64.0).chain([-1e30, 1e30]));
        let x = Tensor::from_slice(&inputs).to_kind(tch::Kind::Double);
        let exact =
            [x.gelu("none"), x.gelu_backward(&x.ones_like(), "none")].map(|all| to_host(&all));
        for (at, &x) in inputs.iter().enumerate() {
            assert!((f64::from(gelu(x)) - exact[0][at]).abs() <= 4e-7 * f64::from(x.abs()), "{x}");
            assert!((f64::from(slope(x)) - exact[1][at]).abs() < 4e-7, "{x}");
        }
        assert!(gelu(f32::NAN).is_nan() && slope(f32::NAN).is_nan());
    }
}
