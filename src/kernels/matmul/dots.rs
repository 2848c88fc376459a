//! A·Bᵀ as inner products of rows, for a small batch or few outputs. sgemm would first copy all the
//! weights, which then takes longer than multiplying by them.

use fearless_simd::f32x8;
use fearless_simd::prelude::*;
use tch::Tensor;

use super::matrix::{Grid, Matrix, Patch, patches};
use crate::device::simd::vectorised;
use crate::device::slices::{empty, values_mut};
use crate::device::threads;
use crate::kernels::relu::rectified;
use crate::math::matmul::Finish;

/// The rows of A and of B that are taken together: their twelve sums fill the registers.
const SAMPLES: usize = 4;
const UNITS: usize = 3;
const PATCH: [usize; 2] = [8 * SAMPLES, 42 * UNITS];

pub(crate) fn suits(left: Grid, right: Grid) -> bool {
    !left.is_transposed && right.is_transposed
}

pub(crate) fn product(left: Grid, right: Grid, finish: Finish, result: &mut [f32]) {
    assert!(!finish.adds, "only the dense product adds");
    threads::for_each(
        patches(result, right.columns, PATCH),
        |patch| vectorised!(simd => fill(simd, patch, left, right, finish)),
    );
}

/// AAᵀ + `constant`, for about half the work of a product.
pub(crate) fn gram(rows: &Tensor, constant: f32) -> Tensor {
    let rows = rows.contiguous();
    let (left, right) = (Matrix::plain(&rows).grid(), Matrix::transposed(&rows).grid());
    let (side, bias) = (left.rows, vec![constant; left.rows]);
    let mut gram = empty(&[side, side]);
    let entries = values_mut(&mut gram);
    let lower = patches(entries, side, [2 * SAMPLES, 8 * UNITS]).into_iter();
    let lower = lower.filter(|patch| patch.columns.start < patch.first_row + patch.rows.len());
    threads::for_each(lower, |mut patch| {
        patch.columns.end = patch.columns.end.min(patch.first_row + patch.rows.len());
        patch
            .rows
            .iter_mut()
            .for_each(|row| *row = &mut std::mem::take(row)[..patch.columns.len()]);
        vectorised!(simd => fill(simd, patch, left, right, Finish { bias: Some(&bias), ..Finish::SET }))
    });
    for row in 0..side {
        (0..row).for_each(|column| entries[column * side + row] = entries[row * side + column]);
    }
    gram
}

#[inline(always)]
fn fill<S: Simd>(simd: S, mut patch: Patch, left: Grid, right: Grid, finish: Finish) {
    let (depth, columns) = (left.columns, patch.columns);
    for first in columns.clone().step_by(UNITS) {
        // Past the edge the last unit is repeated, and its sums are dropped.
        let unit = |at: usize| &right.values[(first + at).min(columns.end - 1) * depth..][..depth];
        let units = [unit(0), unit(1), unit(2)];
        for (index, rows) in patch.rows.chunks_mut(SAMPLES).enumerate() {
            let samples = &left.values[(patch.first_row + index * SAMPLES) * depth..];
            let sums = match rows.len() {
                1 => inner_products::<S, 1>(simd, samples, units),
                2 => inner_products::<S, 2>(simd, samples, units),
                3 => inner_products::<S, 3>(simd, samples, units),
                _ => inner_products::<S, 4>(simd, samples, units),
            };
            for (row, sums) in rows.iter_mut().zip(sums) {
                for ((entry, sum), column) in
                    row[first - columns.start..].iter_mut().zip(sums).zip(first..)
                {
                    *entry =
                        rectified(sum + finish.bias.map_or(0.0, |bias| bias[column]), finish.relu);
                }
            }
        }
    }
}

/// Those of the first `N` samples with each unit.
#[inline(always)]
fn inner_products<S: Simd, const N: usize>(
    simd: S,
    samples: &[f32],
    units: [&[f32]; UNITS],
) -> [[f32; UNITS]; SAMPLES] {
    let (depth, whole) = (units[0].len(), units[0].len() / 8);
    let (mut lefts, mut rights) = ([&[][..]; N], [&[][..]; UNITS]);
    for (index, left) in lefts.iter_mut().enumerate() {
        *left = &samples[index * depth..].as_chunks::<8>().0[..whole];
    }
    for (right, unit) in rights.iter_mut().zip(units) {
        *right = &unit.as_chunks::<8>().0[..whole];
    }
    let mut sums = [[f32x8::splat(simd, 0.0); UNITS]; N];
    for at in 0..whole {
        for (sums, left) in sums.iter_mut().zip(lefts) {
            let left = f32x8::load_array_ref(simd, &left[at]);
            for (sum, right) in sums.iter_mut().zip(rights) {
                *sum = left.mul_add(f32x8::load_array_ref(simd, &right[at]), *sum);
            }
        }
    }
    let mut totals = [[0.0; UNITS]; SAMPLES];
    for (totals, sums) in totals.iter_mut().zip(sums) {
        for (total, sum) in totals.iter_mut().zip(sums) {
            *total = sum.reduce_sum();
        }
    }
    for at in 8 * whole..depth {
        for (index, totals) in totals[..N].iter_mut().enumerate() {
            let left = samples[index * depth + at];
            totals.iter_mut().zip(units).for_each(|(total, unit)| *total += left * unit[at]);
        }
    }
    totals
}
