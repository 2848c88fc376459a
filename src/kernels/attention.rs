//! Self-attention over short sequences. One head's matrices fit the cache, so each is copied out of
//! the layer's input, padded to whole tiles, and multiplied there. A causal head skips the tiles
//! above the diagonal.

use std::ops::Range;

use fearless_simd::prelude::*;
use tch::Tensor;

use super::layer::Output;
use super::softmax::{softmax, softmax_backward};
use crate::device::simd::vectorised;
use crate::device::slices::{dims, empty, values, values_mut};
use crate::device::threads;

/// Past this, libtorch's flash attention saves more by not keeping the probabilities.
const MAX_STEPS: usize = 512;
/// A tile has so many rows of two or four vectors. Two are at most `SIDE` values.
const ROWS: usize = 4;
const SIDE: usize = 32;

pub(super) fn suits(x: &Tensor) -> bool {
    dims::<3>(x)[1] <= MAX_STEPS
}

/// One sample's sizes.
#[derive(Clone, Copy)]
struct Shape {
    steps: usize,
    heads: usize,
    /// Of one head.
    features: usize,
    is_causal: bool,
}

/// A matrix, padded with zeros to multiples of `SIDE`.
struct Padded {
    values: Vec<f32>,
    columns: usize,
}

/// Where a head's columns lie in a sample's rows.
#[derive(Clone, Copy)]
struct Part {
    first: usize,
    row_length: usize,
}

impl Shape {
    fn side(self) -> usize {
        self.steps.next_multiple_of(SIDE)
    }

    fn depth(self) -> usize {
        self.features.next_multiple_of(SIDE)
    }

    fn scale(self) -> f32 {
        (self.features as f32).sqrt().recip()
    }

    /// Part `index` of the `count` that lie side by side in each row.
    fn part(self, head: usize, index: usize, count: usize) -> Part {
        let width = self.heads * self.features;
        Part { first: index * width + head * self.features, row_length: count * width }
    }

    fn tall(self) -> Padded {
        Padded { values: vec![0.0; self.side() * self.depth()], columns: self.depth() }
    }

    fn wide(self) -> Padded {
        Padded { columns: self.side(), ..self.tall() }
    }

    /// The steps that the tile's rows from `first` on attend to.
    fn seen_by(self, first: usize) -> Range<usize> {
        0..if self.is_causal { self.steps.min(first + ROWS) } else { self.steps }
    }

    /// The steps that attend to the tile's rows from `first` on.
    fn seeing(self, first: usize) -> Range<usize> {
        if self.is_causal { first..self.steps } else { 0..self.steps }
    }
}

impl Padded {
    #[inline(always)]
    fn read(&mut self, sample: &[f32], part: Part, features: usize) {
        for (row, source) in
            self.values.chunks_mut(self.columns).zip(sample.chunks(part.row_length))
        {
            row[..features].copy_from_slice(&source[part.first..][..features]);
        }
    }

    #[inline(always)]
    fn read_transposed(&mut self, sample: &[f32], part: Part, features: usize) {
        for (step, source) in sample.chunks(part.row_length).enumerate() {
            let column = self.values[step..].iter_mut().step_by(self.columns);
            column
                .zip(&source[part.first..][..features])
                .for_each(|(entry, &value)| *entry = value);
        }
    }

    #[inline(always)]
    fn write(&self, sample: &mut [f32], part: Part, features: usize) {
        for (row, target) in
            self.values.chunks(self.columns).zip(sample.chunks_mut(part.row_length))
        {
            target[part.first..][..features].copy_from_slice(&row[..features]);
        }
    }
}

/// `x` has each step's queries, keys and values side by side.
pub(super) fn forward<'a>(
    x: &Tensor,
    heads: usize,
    is_causal: bool,
    has_backward: bool,
) -> Output<'a> {
    let (x, [samples, steps, all]) = (x.contiguous(), dims(x));
    let shape = Shape { steps, heads, features: all / 3 / heads, is_causal };
    let (size, each) = (steps * all, heads * shape.side().pow(2));
    let (mut output, mut kept) = (empty(&[samples, steps, all / 3]), empty(&[samples, each]));
    let results =
        values_mut(&mut output).chunks_mut(size / 3).zip(values_mut(&mut kept).chunks_mut(each));
    threads::for_each(
        values(&x).chunks(size).zip(results),
        |(x, (output, kept))| vectorised!(simd => attend(simd, shape, x, output, kept)),
    );
    let backward = move |grad_output: Tensor| {
        let (grad_output, mut grad) = (grad_output.contiguous(), x.empty_like());
        let saved = values(&x).chunks(size).zip(values(&kept).chunks(each));
        let grads =
            values(&grad_output).chunks(size / 3).zip(values_mut(&mut grad).chunks_mut(size));
        threads::for_each(
            saved.zip(grads),
            |(saved, (grad_output, grad))| vectorised!(simd => attend_backward(simd, shape, saved, grad_output, grad)),
        );
        Some(grad)
    };
    (output, has_backward.then(|| Box::new(backward) as _))
}

/// P = softmax(QKᵀ/√d), which is `kept` for each head, and the output PV.
#[inline(always)]
fn attend<S: Simd>(simd: S, shape: Shape, x: &[f32], output: &mut [f32], kept: &mut [f32]) {
    let (Shape { steps, features, .. }, side) = (shape, shape.side());
    let (mut query, mut key, mut value, mut result) =
        (shape.tall(), shape.wide(), shape.tall(), shape.tall());
    for (head, probabilities) in kept.chunks_mut(side * side).enumerate() {
        query.read(x, shape.part(head, 0, 3), features);
        key.read_transposed(x, shape.part(head, 1, 3), features);
        value.read(x, shape.part(head, 2, 3), features);
        for first in (0..steps).step_by(ROWS) {
            let (rows, seen) =
                (&mut probabilities[first * side..][..ROWS * side], shape.seen_by(first));
            multiply(
                simd,
                rows_of(&query.values, query.columns, first),
                &key,
                0..features,
                rows,
                seen.end,
            );
            for (step, row) in (first..).zip(rows.chunks_mut(side)) {
                let length = if shape.is_causal { steps.min(step + 1) } else { steps };
                let row = &mut row[..seen.end.next_multiple_of(SIDE)];
                row[length..].fill(f32::NEG_INFINITY);
                softmax(simd, row, shape.scale());
            }
            let target = &mut result.values[first * result.columns..];
            multiply(simd, rows_of(rows, side, 0), &value, seen, target, features);
        }
        result.write(output, shape.part(head, 0, 1), features);
    }
}

/// With G the output's gradient, and D = P∘(GVᵀ − its mean under P)/√d, the gradients of Q, K and V
/// are DK, DᵀQ and PᵀG.
#[inline(always)]
fn attend_backward<S: Simd>(
    simd: S,
    shape: Shape,
    (x, kept): (&[f32], &[f32]),
    grad_output: &[f32],
    grad: &mut [f32],
) {
    let (Shape { steps, features, .. }, side) = (shape, shape.side());
    let [mut query, mut key, mut given, mut result] = [(); 4].map(|()| shape.tall());
    let (mut value, mut grad_scores) = (shape.wide(), vec![0.0; side * side]);
    for (head, probabilities) in kept.chunks(side * side).enumerate() {
        query.read(x, shape.part(head, 0, 3), features);
        key.read(x, shape.part(head, 1, 3), features);
        value.read_transposed(x, shape.part(head, 2, 3), features);
        given.read(grad_output, shape.part(head, 0, 1), features);
        for first in (0..steps).step_by(ROWS) {
            let (rows, seen) =
                (&mut grad_scores[first * side..][..ROWS * side], shape.seen_by(first));
            multiply(
                simd,
                rows_of(&given.values, given.columns, first),
                &value,
                0..features,
                rows,
                seen.end,
            );
            for (row, odds) in rows.chunks_mut(side).zip(probabilities[first * side..].chunks(side))
            {
                softmax_backward(
                    simd,
                    &mut row[..seen.end.next_multiple_of(SIDE)],
                    odds,
                    shape.scale(),
                );
            }
            let target = &mut result.values[first * result.columns..];
            multiply(simd, rows_of(rows, side, 0), &key, seen, target, features);
        }
        result.write(grad, shape.part(head, 0, 3), features);
        for (index, left, right) in [(1, &grad_scores[..], &query), (2, probabilities, &given)] {
            for first in (0..steps).step_by(ROWS) {
                let target = &mut result.values[first * result.columns..];
                multiply(
                    simd,
                    columns_of(left, side, first),
                    right,
                    shape.seeing(first),
                    target,
                    features,
                );
            }
            result.write(grad, shape.part(head, index, 3), features);
        }
    }
}

/// A left factor: for each inner index, its entries in `ROWS` rows from `first` on.
#[inline(always)]
fn rows_of(matrix: &[f32], columns: usize, first: usize) -> impl Fn(usize) -> [f32; ROWS] {
    let row = |index: usize| &matrix[(first + index) * columns..][..columns];
    let (a, b, c, d) = (row(0), row(1), row(2), row(3));
    #[inline(always)]
    move |at| [a[at], b[at], c[at], d[at]]
}

/// As [`rows_of`] the transpose.
#[inline(always)]
fn columns_of(matrix: &[f32], columns: usize, first: usize) -> impl Fn(usize) -> [f32; ROWS] {
    #[inline(always)]
    move |at| matrix[at * columns + first..][..ROWS].as_chunks().0[0]
}

/// Writes at least so many `columns` of `ROWS` rows of left·right, summed over `inner`.
#[inline(always)]
fn multiply<S: Simd>(
    simd: S,
    left: impl Fn(usize) -> [f32; ROWS],
    right: &Padded,
    inner: Range<usize>,
    result: &mut [f32],
    columns: usize,
) {
    let (lanes, mut first) = (S::f32s::LEN, 0);
    while first < columns {
        // AVX-512 has the registers for a tile that is twice as wide.
        first += match lanes == 16 && columns - first > 2 * lanes {
            true => tile::<S, 4>(simd, &left, right, inner.clone(), result, first),
            false => tile::<S, 2>(simd, &left, right, inner.clone(), result, first),
        };
    }
}

/// The columns of `V` vectors from `first` on, and their number.
#[inline(always)]
fn tile<S: Simd, const V: usize>(
    simd: S,
    left: &impl Fn(usize) -> [f32; ROWS],
    right: &Padded,
    inner: Range<usize>,
    result: &mut [f32],
    first: usize,
) -> usize {
    let (lanes, zeros) = (S::f32s::LEN, [S::f32s::splat(simd, 0.0); V]);
    let mut sums = [zeros; ROWS];
    for at in inner {
        let (line, mut vectors) = (&right.values[at * right.columns + first..][..V * lanes], zeros);
        for (vector, values) in vectors.iter_mut().zip(line.chunks_exact(lanes)) {
            *vector = S::f32s::from_slice(simd, values);
        }
        for (sums, factor) in sums.iter_mut().zip(left(at)) {
            for (sum, vector) in sums.iter_mut().zip(vectors) {
                *sum = vector.mul_add(factor, *sum);
            }
        }
    }
    for (row, sums) in sums.iter().enumerate() {
        let line = &mut result[row * right.columns + first..][..V * lanes];
        for (sum, target) in sums.iter().zip(line.chunks_exact_mut(lanes)) {
            sum.store_slice(target);
        }
    }
    V * lanes
}
