//! A linear layer's matrix products, each by whichever of three ways looks quickest.

use std::ops::Range;

use tch::Tensor;

use super::{dots, sparse};
use crate::cpu::{sides, values, values_mut};

/// The entries of the left matrix that are looked at to judge it.
const PROBES: usize = 128;

#[derive(Clone, Copy)]
pub(super) struct Matrix<'a> {
    pub stored: &'a Tensor,
    pub is_transposed: bool,
}

impl<'a> Matrix<'a> {
    pub fn plain(stored: &'a Tensor) -> Self {
        Self { stored, is_transposed: false }
    }

    pub fn transposed(stored: &'a Tensor) -> Self {
        Self { stored, is_transposed: true }
    }

    fn tensor(self) -> Tensor {
        if self.is_transposed { self.stored.tr() } else { self.stored.shallow_clone() }
    }

    pub fn grid(self) -> Grid<'a> {
        let [outer, inner] = sides(self.stored);
        let (rows, columns) = if self.is_transposed { (inner, outer) } else { (outer, inner) };
        Grid { values: values(self.stored), rows, columns, is_transposed: self.is_transposed }
    }
}

/// A [`Matrix`] that threads can share.
#[derive(Clone, Copy)]
pub(super) struct Grid<'a> {
    pub values: &'a [f32],
    pub rows: usize,
    pub columns: usize,
    pub is_transposed: bool,
}

/// What is done to a product on its way out.
#[derive(Clone, Copy)]
pub(super) struct Finish<'a> {
    pub bias: Option<&'a [f32]>,
    pub relu: bool,
}

/// result ← left·right, plus the bias, and rectified if asked.
pub(super) fn product(
    [left, right]: [Matrix; 2],
    bias: Option<&Tensor>,
    relu: bool,
    result: &mut Tensor,
) {
    let (a, b, finish) = (left.grid(), right.grid(), Finish { bias: bias.map(values), relu });
    let (background, density) = judge(a.values);
    // Rough costs, in cycles for each column of the left matrix.
    let (rows, columns) = (a.rows as f64, b.columns as f64);
    let copying = if b.is_transposed { 1.0 } else { 0.3 } * columns;
    let in_libtorch =
        rows * columns.max(32.0) / 14.0 + 1.5 * copying + 2.0 * rows * columns / a.columns as f64;
    let skipping =
        rows * (2.0 + sparse::padded(b.columns) as f64 * (0.1 + density) / 12.0) + copying;
    let by_dots = rows * columns * (1.0 / 13.0 + 4.0 / a.columns as f64);
    if dots::suits(a, b) && by_dots < skipping.min(in_libtorch) {
        dots::product(a, b, finish, values_mut(result));
    } else if skipping < in_libtorch && sparse::suits(a) {
        sparse::product(a, b, background, finish, values_mut(result));
    } else {
        _ = match bias {
            Some(bias) => bias.addmm_out(result, &left.tensor(), &right.tensor()),
            None => left.tensor().mm_out(result, &right.tensor()),
        };
        if relu {
            _ = result.relu_();
        }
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

/// `0..length` in steps.
pub(super) fn spans(length: usize, step: usize) -> impl Iterator<Item = Range<usize>> {
    (0..length).step_by(step).map(move |start| start..length.min(start + step))
}

/// A rectangle of the result, for one job to fill.
pub(super) struct Patch<'a> {
    pub first_row: usize,
    pub columns: Range<usize>,
    pub rows: Vec<&'a mut [f32]>,
}

/// Cuts a result of so many `columns` into patches of at most `height` by `width`.
pub(super) fn patches(
    result: &mut [f32],
    columns: usize,
    [height, width]: [usize; 2],
) -> Vec<Patch<'_>> {
    let mut patches = Vec::new();
    for (index, slab) in result.chunks_mut(height * columns).enumerate() {
        let first = patches.len();
        let patch = |columns| Patch {
            first_row: index * height,
            columns,
            rows: Vec::with_capacity(height),
        };
        patches.extend(spans(columns, width).map(patch));
        for row in slab.chunks_mut(columns) {
            let pieces = patches[first..].iter_mut().zip(row.chunks_mut(width));
            pieces.for_each(|(patch, piece)| patch.rows.push(piece));
        }
    }
    patches
}
