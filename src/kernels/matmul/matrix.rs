//! The operands of a product, and the patches that its result is cut into.

use std::ops::Range;

use tch::Tensor;

use crate::device::slices::{dims, values};
use crate::device::threads::spans;

#[derive(Clone, Copy)]
pub(crate) struct Matrix<'a> {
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

    pub fn tensor(self) -> Tensor {
        if self.is_transposed { self.stored.tr() } else { self.stored.shallow_clone() }
    }

    pub fn grid(self) -> Grid<'a> {
        let [outer, inner] = dims(self.stored);
        let (rows, columns) = if self.is_transposed { (inner, outer) } else { (outer, inner) };
        Grid { values: values(self.stored), rows, columns, is_transposed: self.is_transposed }
    }
}

/// A [`Matrix`] that threads can share.
#[derive(Clone, Copy)]
pub(crate) struct Grid<'a> {
    pub values: &'a [f32],
    pub rows: usize,
    pub columns: usize,
    pub is_transposed: bool,
}

/// A rectangle of the result, for one job to fill.
pub(crate) struct Patch<'a> {
    pub first_row: usize,
    pub columns: Range<usize>,
    pub rows: Vec<&'a mut [f32]>,
}

/// Cuts a result of so many `columns` into patches of at most `height` by `width`.
pub(crate) fn patches(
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
