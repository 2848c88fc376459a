//! A matrix product that skips the left matrix's commonest value. A ReLU makes about half of its
//! outputs and gradients zero, and many images are half background. With c that value,
//!
//! ```text
//! (AB)ᵢⱼ = c·Σₖ Bₖⱼ + Σ over the k with Aᵢₖ ≠ c of (Aᵢₖ − c)·Bₖⱼ
//! ```
//!
//! B is copied a panel at a time into the first-level cache, and a row of the result stays in
//! registers while the entries of A go by.

use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{f32x4, f32x8, f32x16};

use super::matrix::{Grid, Patch, patches};
use crate::device::simd::{prefetch, vectorised};
use crate::device::threads::{self, spans};
use crate::math::matmul::Finish;

/// A panel's columns, in vectors and in floats, and its most rows, which are a mask's bits.
const VECTORS: usize = 6;
const WIDTH: usize = 16 * VECTORS;
const DEPTH: usize = 64;
/// The rows of A that are prepared together, and those in a job.
const BAND: usize = 32;
const ROWS_A_JOB: usize = 4 * BAND;

/// A is copied, and read once for each panel, so it must stay in the cache.
pub(crate) fn suits(left: Grid) -> bool {
    left.values.len() <= 1 << 22
}

/// The columns that are worked on for so many: the last panel may be a half.
pub(crate) fn padded(columns: usize) -> usize {
    columns.next_multiple_of(WIDTH / 2)
}

pub(crate) fn product(
    left: Grid,
    right: Grid,
    background: f32,
    finish: Finish,
    result: &mut [f32],
) {
    let depth = left.columns.div_ceil(left.columns.div_ceil(DEPTH)).next_multiple_of(8);
    let bands = threads::map(
        spans(left.rows, BAND),
        |rows| vectorised!(simd => Band::new(simd, left, rows, depth, background)),
    );
    // Shallow panels are taken several at a time, so that the result is written in long runs.
    let width = WIDTH * if depth < DEPTH / 2 { 2 * DEPTH / depth } else { 1 };
    assert!(!finish.adds, "only the dense product adds");
    let job = Job { bands: &bands, right, depth, background, finish };
    let has_rows_enough = left.rows > 3 * ROWS_A_JOB * threads::count();
    let size = [ROWS_A_JOB, if has_rows_enough { right.columns } else { width }];
    threads::for_each(patches(result, right.columns, size), |mut patch| {
        for within in spans(patch.columns.len(), width) {
            let part = Patch {
                first_row: patch.first_row,
                columns: patch.columns.start + within.start..patch.columns.start + within.end,
                rows: patch.rows.iter_mut().map(|row| &mut row[within.clone()]).collect(),
            };
            vectorised!(simd => job.fill(simd, part));
        }
    });
}

/// Floats on whole cache lines.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Line<const N: usize>([f32; N]);

impl<const N: usize> Line<N> {
    const ZEROS: Self = Self([0.0; N]);

    #[inline(always)]
    fn vector<S: Simd>(&self, simd: S, index: usize) -> f32x16<S> {
        f32x16::from_slice(simd, &self.0[16 * index..][..16])
    }

    /// Overwrites its start.
    #[inline(always)]
    fn set(&mut self, values: &[f32]) {
        match values.try_into() {
            Ok(whole) => self.0 = whole,
            Err(_) => self.0[..values.len()].copy_from_slice(values),
        }
    }
}

/// Some rows of A, less the background, in strips: each row's first `depth` columns, then the next.
struct Band {
    strips: Vec<Line<DEPTH>>,
    /// A bit for each entry of a strip that is not zero.
    masks: Vec<u64>,
}

impl Band {
    #[inline(always)]
    fn new<S: Simd>(
        simd: S,
        left: Grid,
        rows: Range<usize>,
        depth: usize,
        background: f32,
    ) -> Self {
        let mut strips = vec![Line::ZEROS; rows.len() * left.columns.div_ceil(depth)];
        let mut masks = Vec::with_capacity(strips.len());
        for (columns, strips) in spans(left.columns, depth).zip(strips.chunks_mut(rows.len())) {
            let inside = u64::MAX >> (DEPTH - columns.len());
            copy_block(simd, left, rows.start, columns, strips);
            for strip in strips {
                let mut zeros = 0;
                for (index, entries) in strip.0[..depth].chunks_exact_mut(8).enumerate() {
                    let rest = f32x8::from_slice(simd, entries) - background;
                    rest.store_slice(entries);
                    zeros |= rest.simd_eq(0.0).to_bitmask() << (8 * index);
                }
                masks.push(!zeros & inside);
            }
        }
        Self { strips, masks }
    }
}

#[derive(Clone, Copy)]
struct Job<'a> {
    bands: &'a [Band],
    right: Grid<'a>,
    depth: usize,
    background: f32,
    finish: Finish<'a>,
}

/// What happens to a row's sums over one panel.
#[derive(Clone, Copy)]
struct Turn<'a> {
    panel: &'a [Line<WIDTH>],
    is_first: bool,
    /// In the last turn: what all rows have in common, and whether to rectify.
    ending: Option<(&'a Line<WIDTH>, bool)>,
}

impl Job<'_> {
    #[inline(always)]
    fn fill<S: Simd>(self, simd: S, mut patch: Patch) {
        let Self { bands, right, depth, background, finish } = self;
        let count = patch.columns.len().div_ceil(WIDTH);
        let mut panels = vec![Line::ZEROS; count * depth];
        // The bias, and the background's part.
        let mut common = vec![Line::ZEROS; count];
        if let Some(bias) = finish.bias {
            let parts = bias[patch.columns.clone()].chunks(WIDTH);
            common.iter_mut().zip(parts).for_each(|(line, bias)| line.set(bias));
        }
        for (block, inner) in spans(right.rows, depth).enumerate() {
            let has_ending = inner.end == right.rows
                && (background != 0.0 || finish.bias.is_some() || finish.relu);
            let starts = patch.columns.clone().step_by(WIDTH);
            for ((start, panel), common) in starts.zip(panels.chunks_mut(depth)).zip(&mut common) {
                let panel = &mut panel[..inner.len()];
                let columns = start..right.columns.min(start + WIDTH);
                copy_block(simd, right, inner.start, columns, panel);
                if background != 0.0 {
                    let mut sums = [f32x16::splat(simd, 0.0); VECTORS];
                    for line in &*panel {
                        add_line(simd, &mut sums, background, line);
                    }
                    for (sum, common) in sums.into_iter().zip(common.0.chunks_exact_mut(16)) {
                        (sum + f32x16::from_slice(simd, common)).store_slice(common);
                    }
                }
            }
            // The next panel's columns lie far apart, where the processor doesn't look ahead.
            let mut coming = if right.is_transposed { patch.columns.clone() } else { 0..0 };
            for (band, rows) in
                bands[patch.first_row / BAND..].iter().zip(patch.rows.chunks_mut(BAND))
            {
                for (index, row) in (block * rows.len()..).zip(rows) {
                    if let Some(column) = coming.next() {
                        let next = right.values[column * right.rows + inner.end..].iter();
                        next.step_by(16).take(DEPTH / 16).for_each(prefetch);
                    }
                    let entries = (&band.strips[index], band.masks[index]);
                    for (at, common) in common.iter().enumerate() {
                        let ending = has_ending.then_some((common, finish.relu));
                        let turn =
                            Turn { panel: &panels[at * depth..], is_first: block == 0, ending };
                        let result = &mut row[at * WIDTH..];
                        if result.len() >= WIDTH {
                            add_entries::<S, VECTORS>(simd, entries, turn, &mut result[..WIDTH]);
                        } else {
                            add_at_edge(simd, entries, turn, result);
                        }
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn add_line<S: Simd, const V: usize>(
    simd: S,
    sums: &mut [f32x16<S>; V],
    factor: f32,
    line: &Line<WIDTH>,
) {
    for (index, sum) in sums.iter_mut().enumerate() {
        *sum = line.vector(simd, index).mul_add(factor, *sum);
    }
}

/// For a `result` narrower than a panel.
#[inline(always)]
fn add_at_edge<S: Simd>(simd: S, entries: (&Line<DEPTH>, u64), turn: Turn, result: &mut [f32]) {
    if result.len() <= WIDTH / 2 && result.len().is_multiple_of(16) {
        return add_entries::<S, { VECTORS / 2 }>(simd, entries, turn, result);
    }
    let mut whole = Line::<WIDTH>::ZEROS;
    whole.set(result);
    if result.len() > WIDTH / 2 {
        add_entries::<S, VECTORS>(simd, entries, turn, &mut whole.0);
    } else {
        add_entries::<S, { VECTORS / 2 }>(simd, entries, turn, &mut whole.0[..WIDTH / 2]);
    }
    result.copy_from_slice(&whole.0[..result.len()]);
}

#[inline(always)]
fn add_entries<S: Simd, const V: usize>(
    simd: S,
    (strip, mut mask): (&Line<DEPTH>, u64),
    turn: Turn,
    result: &mut [f32],
) {
    let zero = f32x16::splat(simd, 0.0);
    let mut sums = [zero; V];
    while mask != 0 {
        let place = mask.trailing_zeros() as usize;
        add_line(simd, &mut sums, strip.0[place], &turn.panel[place]);
        mask &= mask - 1;
    }
    if !turn.is_first {
        for (sum, before) in sums.iter_mut().zip(result.chunks_exact(16)) {
            *sum += f32x16::from_slice(simd, before);
        }
    }
    if let Some((common, relu)) = turn.ending {
        let floor = if relu { 0.0 } else { f32::NEG_INFINITY };
        for (index, sum) in sums.iter_mut().enumerate() {
            *sum += common.vector(simd, index);
            *sum = sum.simd_lt(floor).select(zero, *sum);
        }
    }
    for (sum, result) in sums.into_iter().zip(result.chunks_exact_mut(16)) {
        sum.store_slice(result);
    }
}

/// Fills each line's start with these columns of a row of `matrix`, from row `first` on. The rest
/// of a line holds nothing of use.
#[inline(always)]
fn copy_block<S: Simd, const N: usize>(
    simd: S,
    matrix: Grid,
    first: usize,
    columns: Range<usize>,
    lines: &mut [Line<N>],
) {
    if !matrix.is_transposed {
        for (row, line) in (first..).zip(lines) {
            line.set(&matrix.values[row * matrix.columns..][columns.clone()]);
        }
        return;
    }
    let count = lines.len();
    let column = |at: usize| {
        &matrix.values[(columns.start + at).min(columns.end - 1) * matrix.rows + first..][..count]
    };
    let (fours, rest) = lines.as_chunks_mut::<4>();
    for at in (0..columns.len()).step_by(4) {
        let sources = [column(at), column(at + 1), column(at + 2), column(at + 3)];
        for (index, lines) in fours.iter_mut().enumerate() {
            let load = |source: &[f32]| f32x4::from_slice(simd, &source[4 * index..][..4]);
            let (low, high) = load(sources[0]).interleave(load(sources[2]));
            let (next_low, next_high) = load(sources[1]).interleave(load(sources[3]));
            let ((a, b), (c, d)) = (low.interleave(next_low), high.interleave(next_high));
            for (line, vector) in lines.iter_mut().zip([a, b, c, d]) {
                vector.store_slice(&mut line.0[at..at + 4]);
            }
        }
        for (row, line) in (4 * fours.len()..).zip(rest.iter_mut()) {
            line.0[at..at + 4].copy_from_slice(&sources.map(|source| source[row]));
        }
    }
}
