//! A linear layer's matrix products, each by whichever of three ways looks quickest.

pub(super) mod dots;
pub(super) mod matrix;
pub(super) mod sparse;

use tch::Tensor;

use self::matrix::Matrix;
use crate::device::features::{has_avx512, has_wide_loops, is_intel};
use crate::device::slices::{values, values_mut};
use crate::math::matmul::{self, Finish};

/// The entries of the left matrix that are looked at to judge it.
const PROBES: usize = 128;

/// result ← left·right, plus the bias, and rectified if asked.
pub(super) fn matmul(
    [left, right]: [Matrix; 2],
    bias: Option<&Tensor>,
    relu: bool,
    result: &mut Tensor,
) {
    let (a, b) = (left.grid(), right.grid());
    let finish = Finish { bias: bias.map(values), relu, adds: false };
    let (background, density) = judge(a.values);
    // Rough costs, in cycles for each column of the left matrix.
    let (rows, columns) = (a.rows as f64, b.columns as f64);
    let copying = if b.is_transposed { 1.0 } else { 0.3 } * columns;
    let [dense_rate, skipping_rate] = rates();
    let dense = rows * columns.max(32.0) / dense_rate
        + 1.5 * copying
        + 2.0 * rows * columns / a.columns as f64;
    let skipping =
        rows * (2.0 + sparse::padded(b.columns) as f64 * (0.1 + density) / skipping_rate) + copying;
    let by_dots = rows * columns * (1.0 / 13.0 + 4.0 / a.columns as f64);
    if dots::suits(a, b) && by_dots < skipping.min(dense) {
        dots::product(a, b, finish, values_mut(result));
    } else if skipping < dense && sparse::suits(a) {
        sparse::product(a, b, background, finish, values_mut(result));
    } else {
        matmul::multiply(result, [&left.tensor(), &right.tensor()], finish);
    }
}

/// The multiplications a cycle of a dense product, and of the one that skips. Intel's follow from
/// the vector units, and were not measured.
fn rates() -> [f64; 2] {
    match (is_intel() && has_avx512(), has_wide_loops()) {
        (false, false) => [14.0, 12.0],
        (true, false) => [26.0, 12.0],
        (true, true) => [26.0, 18.0],
        (false, true) => [36.0, 9.0],
    }
}

/// The value to skip, which is 0 or the least, and the share of entries that differ from it.
fn judge(values: &[f32]) -> (f32, f64) {
    // Steps of the golden ratio spread the probes over rows and columns alike.
    let at = |probe: usize| u64::from((probe as u32).wrapping_mul(0x9e37_79b9));
    let probes: [f32; PROBES] = std::array::from_fn(|probe| {
        values[((u128::from(at(probe)) * values.len() as u128) >> 32) as usize]
    });
    let others = |value: f32| probes.iter().filter(|&&probe| probe != value).count();
    let least = probes.into_iter().fold(0.0, f32::min);
    let is_common = least.is_finite() && others(least) + PROBES / 8 < others(0.0);
    let background = if is_common { least } else { 0.0 };
    (background, others(background) as f64 / PROBES as f64)
}
