//! The logistic loss without branches or calls, so that a loop over samples is vectorised. With the
//! C library's `exp` and `log1p`, they cost more than the sparse rows do.

/// Below this, exp is taken as 0. It is near the least normal number.
const MIN_EXPONENT: f64 = -708.0;
/// Adding this rounds to a whole number, which is then the low bits of the sum.
const ROUNDER: f64 = (3u64 << 51) as f64;
/// ln 2 in two parts, the first short enough that its multiples are exact.
const LN_2: [f64; 2] = [0.693_145_751_953_125, 1.428_606_820_309_417_3e-6];

/// 1/k!
const EXP_SERIES: [f64; 14] = {
    let (mut series, mut k) = ([1.0; 14], 1);
    while k < series.len() {
        series[k] = series[k - 1] / k as f64;
        k += 1;
    }
    series
};

/// 2/(2k + 1), for 2·atanh(s)/s in powers of s².
const ATANH_SERIES: [f64; 18] = {
    let (mut series, mut k) = ([0.0; 18], 0);
    while k < series.len() {
        series[k] = 2.0 / (2 * k + 1) as f64;
        k += 1;
    }
    series
};

/// For an even number of terms. The even and odd ones are summed side by side.
#[inline(always)]
fn polynomial<const N: usize>(series: &[f64; N], x: f64) -> f64 {
    let (mut even, mut odd) = (series[N - 2], series[N - 1]);
    for pair in (0..N / 2 - 1).rev() {
        even = even * (x * x) + series[2 * pair];
        odd = odd * (x * x) + series[2 * pair + 1];
    }
    even + x * odd
}

/// For x ≤ 0.
#[inline(always)]
fn exp(x: f64) -> f64 {
    let rounded = x * std::f64::consts::LOG2_E + ROUNDER;
    let halvings = rounded - ROUNDER;
    let rest = x - halvings * LN_2[0] - halvings * LN_2[1];
    let power = f64::from_bits(rounded.to_bits().wrapping_add(1023) << 52);
    if x < MIN_EXPONENT { 0.0 } else { power * polynomial(&EXP_SERIES, rest) }
}

/// For x in [0, 1].
#[inline(always)]
fn ln_1p(x: f64) -> f64 {
    let s = x / (2.0 + x);
    s * polynomial(&ATANH_SERIES, s * s)
}

/// log(1 + exp(−margin)), and minus its derivative, by way of exp(−|margin|), which can't overflow.
#[inline(always)]
pub(super) fn loss_and_miss(margin: f64) -> (f64, f64) {
    let tail = exp(-margin.abs());
    let (beyond, odds) = if margin > 0.0 { (0.0, tail) } else { (-margin, 1.0) };
    (ln_1p(tail) + beyond, odds / (1.0 + tail))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_within_a_few_roundings_of_the_standard_library() {
        for step in -70_000..=70_000 {
            for margin in [f64::from(step) * 0.010_01, f64::from(step) * 1e-5] {
                let (loss, miss) = loss_and_miss(margin);
                let exact = [(-margin).exp().ln_1p(), 1.0 / (1.0 + margin.exp())];
                for (ours, exact) in [loss, miss].into_iter().zip(exact) {
                    assert!((ours / exact - 1.0).abs() <= 4.0 * f64::EPSILON, "{margin}");
                }
            }
        }
        assert_eq!(loss_and_miss(1e300), (0.0, 0.0));
        assert_eq!(loss_and_miss(f64::NEG_INFINITY), (f64::INFINITY, 1.0));
        assert!(loss_and_miss(f64::NAN).0.is_nan() && loss_and_miss(f64::NAN).1.is_nan());
    }
}
