//! The softmax of a row, in vectors.

use fearless_simd::prelude::*;

/// Makes each entry exp(`scale`·(entry − the largest)), and gives the largest.
#[inline(always)]
pub(super) fn exponentiate<S: Simd>(simd: S, row: &mut [f32], scale: f32) -> f32 {
    let (parts, rest) = row.split_at_mut(row.len() - row.len() % S::f32s::LEN);
    let mut largest = S::f32s::splat(simd, f32::MIN);
    for part in parts.chunks_exact(S::f32s::LEN) {
        largest = largest.max(S::f32s::from_slice(simd, part));
    }
    let largest = rest.iter().copied().fold(largest.reduce_max(), f32::max);
    for part in parts.chunks_exact_mut(S::f32s::LEN) {
        exp(simd, (S::f32s::from_slice(simd, part) - largest) * scale).store_slice(part);
    }
    rest.iter_mut().for_each(|entry| *entry = ((*entry - largest) * scale).exp());
    largest
}

#[inline(always)]
pub(super) fn sum<S: Simd>(simd: S, row: &[f32]) -> f32 {
    let (parts, mut sum) = (row.chunks_exact(S::f32s::LEN), S::f32s::splat(simd, 0.0));
    let rest: f32 = parts.remainder().iter().sum();
    for part in parts {
        sum += S::f32s::from_slice(simd, part);
    }
    sum.reduce_sum() + rest
}

/// Of `scale`·`row`, in place.
#[inline(always)]
pub(super) fn softmax<S: Simd>(simd: S, row: &mut [f32], scale: f32) {
    exponentiate(simd, row, scale);
    let share = sum(simd, row).recip();
    row.iter_mut().for_each(|odds| *odds *= share);
}

/// For rows of whole vectors.
#[inline(always)]
pub(super) fn softmax_backward<S: Simd>(
    simd: S,
    grad: &mut [f32],
    probabilities: &[f32],
    scale: f32,
) {
    let (lanes, mut sum) = (S::f32s::LEN, S::f32s::splat(simd, 0.0));
    for (grad, odds) in grad.chunks_exact(lanes).zip(probabilities.chunks_exact(lanes)) {
        sum = S::f32s::from_slice(simd, grad).mul_add(S::f32s::from_slice(simd, odds), sum);
    }
    let mean = sum.reduce_sum();
    grad.iter_mut()
        .zip(probabilities)
        .for_each(|(grad, odds)| *grad = odds * (*grad - mean) * scale);
}

/// For x ≤ 0, as 2ⁿ·exp(r) with |r| ≤ ln 2 / 2. Under e⁻⁴⁰ it is 0, since products of such values
/// would be subnormal, and slow.
#[inline(always)]
fn exp<S: Simd>(simd: S, x: S::f32s) -> S::f32s {
    /// A sum with this is rounded to a whole number, which then stands in its lowest bits.
    const ROUNDING: f32 = 12_582_912.0 + 127.0;
    /// ln 2, in two parts, of which the first times n is exact.
    const LN_2: [f32; 2] = [355.0 / 512.0, -2.121_944_4e-4];
    const TAYLOR: [f32; 7] = [1.0 / 720.0, 1.0 / 120.0, 1.0 / 24.0, 1.0 / 6.0, 0.5, 1.0, 1.0];
    let shifted = x.mul_add(std::f32::consts::LOG2_E, ROUNDING);
    let n = shifted - ROUNDING;
    let rest = n.mul_add(-LN_2[1], n.mul_add(-LN_2[0], x));
    let mut series = S::f32s::splat(simd, 1.0 / 5040.0);
    for term in TAYLOR {
        series = series.mul_add(rest, term);
    }
    let power = S::f32s::from_bits(shifted.to_bits() << 23);
    x.simd_lt(-40.0).select(S::f32s::splat(simd, 0.0), series * power)
}
