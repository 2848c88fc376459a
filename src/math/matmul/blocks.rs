//! One thread's product, after Goto and van de Geijn, "Anatomy of High-Performance Matrix
//! Multiplication". A block of the right matrix is copied into panels that stay in the second-level
//! cache, six rows of the left stay in the first, and their sums with a panel stay in registers.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering};

use fearless_simd::f32x8;
use fearless_simd::prelude::*;

use super::finish::Finish;
use super::strided::Strided;
use crate::device::simd::{prefetch, vectorised};
use crate::device::threads::spans;

pub(super) const ROWS: usize = 6;
/// A panel's columns with AVX-512, which narrower ones divide.
pub(super) const PANEL: usize = 64;
/// The most rows in a block of the right matrix, and its most entries.
pub(super) const DEPTH: usize = 384;
pub(super) const BLOCK: usize = DEPTH * 256;
/// The rows of a transposed left matrix that are copied at a time.
pub(super) const BAND: usize = 8 * ROWS;

/// The rows of a part are too short for the processor to look ahead by itself.
const ROWS_AHEAD: usize = 6;

struct Copies {
    panels: Vec<f32>,
    band: Vec<[f32; BAND]>,
    /// That of the block in the panels.
    id: u64,
}

thread_local! {
    static COPIES: RefCell<Copies> =
        RefCell::new(Copies { panels: vec![0.0; BLOCK + 16], band: vec![[0.0; BAND]; DEPTH], id: 0 });
}

/// Part of a right matrix, of at most [`DEPTH`] rows and, with whole panels, [`BLOCK`] entries.
#[derive(Clone, Copy)]
pub(super) struct Block<'a> {
    entries: Strided<'a>,
    /// By this a thread knows that it has a copy already.
    id: u64,
}

impl<'a> Block<'a> {
    pub fn new(entries: Strided<'a>) -> Self {
        static MADE: AtomicU64 = AtomicU64::new(1);
        Self { entries, id: MADE.fetch_add(1, Ordering::Relaxed) }
    }

    /// `left` times the block.
    ///
    /// # Safety
    /// Nothing else may read or write the `result` meanwhile.
    pub unsafe fn multiply(self, result: Strided, left: Strided, finish: Finish) {
        COPIES.with_borrow_mut(|copies| {
            let Copies { panels, band, id } = copies;
            // On whole cache lines.
            let start = panels.as_ptr().align_offset(64);
            let panels = &mut panels[start..];
            if std::mem::replace(id, self.id) != self.id {
                vectorised!(simd => pack(simd, self.entries, panels));
            }
            vectorised!(simd => Job { result, left, panels, finish }.run(simd, band));
        });
    }
}

/// The columns whose sums fill the registers: 24 of AVX-512's 32, or else 12 of 16.
#[inline(always)]
fn panel_width<S: Simd>() -> usize {
    if S::f32s::LEN == 16 { PANEL } else { 2 * S::f32s::LEN }.max(8)
}

/// Each panel's rows lie one after another, in whole vectors. What pads them is never stored.
#[inline(always)]
fn pack<S: Simd>(simd: S, block: Strided, panels: &mut [f32]) {
    let (lanes, depth) = (S::f32s::LEN, block.rows);
    let (panel, last) =
        (panel_width::<S>(), block.columns / panel_width::<S>() * panel_width::<S>());
    if !block.columns.is_multiple_of(lanes) {
        // Subnormal leftovers would be slow.
        panels[last * depth..block.columns.next_multiple_of(lanes) * depth].fill(0.0);
    }
    if block.is_transposed {
        for columns in spans(block.columns, panel) {
            let (target, width) =
                (&mut panels[columns.start * depth..], columns.len().next_multiple_of(lanes));
            transpose(simd, block.part(0..depth, columns).transposed(), target, width);
        }
        return;
    }
    for row in 0..depth {
        if row + ROWS_AHEAD < depth {
            block.row(row + ROWS_AHEAD).iter().step_by(16).for_each(prefetch);
        }
        for (at, part) in block.row(row).chunks(panel).enumerate() {
            copy(
                simd,
                part,
                &mut panels[at * panel * depth + row * part.len().next_multiple_of(lanes)..],
            );
        }
    }
}

/// To the start of a longer `target`. A call of memcpy would cost more than so few entries do.
#[inline(always)]
fn copy<S: Simd>(simd: S, source: &[f32], target: &mut [f32]) {
    let parts = source.chunks_exact(S::f32s::LEN);
    let rest = parts.remainder();
    for (part, target) in parts.zip(target.chunks_exact_mut(S::f32s::LEN)) {
        S::f32s::from_slice(simd, part).store_slice(target);
    }
    if !rest.is_empty() {
        target[source.len() - rest.len()..source.len()].copy_from_slice(rest);
    }
}

/// Makes the `source`'s rows the first columns of a `target` of this `width`.
#[inline(always)]
fn transpose<S: Simd>(simd: S, source: Strided, target: &mut [f32], width: usize) {
    let [rows, columns] = [source.rows / 8 * 8, source.columns / 8 * 8];
    for top in (0..rows).step_by(8) {
        let mut lines = [&[][..]; 8];
        for (at, line) in lines.iter_mut().enumerate() {
            *line = &source.row(top + at).as_chunks::<8>().0[..columns / 8];
        }
        for (at, target) in target[..columns * width].chunks_exact_mut(8 * width).enumerate() {
            let mut square = [f32x8::splat(simd, 0.0); 8];
            for (vector, line) in square.iter_mut().zip(lines) {
                *vector = f32x8::load_array_ref(simd, &line[at]);
            }
            for (row, vector) in shuffled(shuffled(shuffled(square))).into_iter().enumerate() {
                vector.store_slice(&mut target[row * width + top..][..8]);
            }
        }
    }
    for row in 0..source.rows {
        let first = if row < rows { columns } else { 0 };
        for (column, &value) in (first..).zip(&source.row(row)[first..]) {
            target[column * width + row] = value;
        }
    }
}

/// Three of these transpose a square.
#[inline(always)]
fn shuffled<S: Simd>([a, b, c, d, e, f, g, h]: [f32x8<S>; 8]) -> [f32x8<S>; 8] {
    let ((a, e), (b, f), (c, g), (d, h)) =
        (a.interleave(e), b.interleave(f), c.interleave(g), d.interleave(h));
    [a, e, b, f, c, g, d, h]
}

/// All rows of the result, for one block.
#[derive(Clone, Copy)]
struct Job<'a> {
    result: Strided<'a>,
    left: Strided<'a>,
    panels: &'a [f32],
    finish: Finish<'a>,
}

/// Six rows of the left matrix. Past its end they hold anything, and their sums are dropped.
trait Strip: Copy {
    fn column(self, at: usize) -> [f32; ROWS];
}

impl Strip for [&[f32]; ROWS] {
    #[inline(always)]
    fn column(self, at: usize) -> [f32; ROWS] {
        [self[0][at], self[1][at], self[2][at], self[3][at], self[4][at], self[5][at]]
    }
}

impl Strip for (&[[f32; BAND]], usize) {
    #[inline(always)]
    fn column(self, at: usize) -> [f32; ROWS] {
        self.0[at].as_chunks().0[self.1 % (BAND / ROWS)]
    }
}

impl Job<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S, band: &mut [[f32; BAND]]) {
        let (left, depth) = (self.left, self.left.columns);
        for top in (0..left.rows).step_by(ROWS) {
            if !left.is_transposed {
                let row = |at: usize| &left.row((top + at).min(left.rows - 1))[..depth];
                self.fill(simd, [row(0), row(1), row(2), row(3), row(4), row(5)], top);
                continue;
            }
            if top.is_multiple_of(BAND) {
                let source = left.part(top..left.rows.min(top + BAND), 0..depth).transposed();
                for (at, line) in band[..depth].iter_mut().enumerate() {
                    if at + 2 * ROWS_AHEAD < depth {
                        source.row(at + 2 * ROWS_AHEAD).iter().step_by(16).for_each(prefetch);
                    }
                    copy(simd, source.row(at), line);
                }
            }
            self.fill(simd, (&band[..depth], top / ROWS), top);
        }
    }

    #[inline(always)]
    fn fill<S: Simd>(self, simd: S, strip: impl Strip, top: usize) {
        let (width, depth) = (panel_width::<S>(), self.left.columns);
        for first in (0..self.result.columns).step_by(width) {
            let (panel, corner) = (&self.panels[first * depth..], [top, first]);
            // The next strip, a little with each panel.
            if !self.left.is_transposed {
                let panels = self.result.columns.div_ceil(width);
                for row in
                    (top + ROWS + first / width..self.left.rows.min(top + 2 * ROWS)).step_by(panels)
                {
                    self.left.row(row).iter().step_by(16).for_each(prefetch);
                }
            }
            // The result's lines arrive while their sums are made.
            for row in top..self.result.rows.min(top + ROWS) {
                self.result.row(row)[first..].iter().take(width).step_by(16).for_each(prefetch);
            }
            match (self.result.columns - first).min(width).div_ceil(S::f32s::LEN) {
                1 => self.store(simd, sums::<S, 1>(simd, strip, panel, depth), corner),
                3 if width == PANEL => {
                    self.store(simd, sums::<S, 3>(simd, strip, panel, depth), corner)
                }
                4 if width == PANEL => {
                    self.store(simd, sums::<S, 4>(simd, strip, panel, depth), corner)
                }
                _ => self.store(simd, sums::<S, 2>(simd, strip, panel, depth), corner),
            }
        }
    }

    #[inline(always)]
    fn store<S: Simd, const V: usize>(
        self,
        simd: S,
        sums: [[S::f32s; V]; ROWS],
        [top, first]: [usize; 2],
    ) {
        let (Finish { adds, bias, relu }, lanes) = (self.finish, S::f32s::LEN);
        let width = (self.result.columns - first).min(V * lanes);
        let (mut padded, zero) = ([0.0; PANEL], S::f32s::splat(simd, 0.0));
        let mut shifts = [zero; V];
        if let Some(bias) = bias {
            copy(simd, &bias[first..][..width], &mut padded);
            for (shift, values) in shifts.iter_mut().zip(padded.chunks_exact(lanes)) {
                *shift = S::f32s::from_slice(simd, values);
            }
        }
        let floor = if relu { 0.0 } else { f32::NEG_INFINITY };
        for (row, sums) in (top..self.result.rows).zip(&sums) {
            // SAFETY: the caller of `multiply` promised the result to this thread.
            let target = &mut unsafe { self.result.row_mut(row) }[first..][..width];
            let is_short = width < V * lanes;
            if is_short && adds {
                copy(simd, target, &mut padded);
            }
            let whole = if is_short { &mut padded[..V * lanes] } else { &mut target[..V * lanes] };
            for at in 0..V {
                let entries = &mut whole[at * lanes..][..lanes];
                let mut value = sums[at] + shifts[at];
                if adds {
                    value += S::f32s::from_slice(simd, entries);
                }
                // Unlike `max`, this keeps a NaN.
                value.simd_lt(floor).select(zero, value).store_slice(entries);
            }
            if is_short {
                copy(simd, &padded[..width], target);
            }
        }
    }
}

/// A strip times a panel of `V` vectors.
#[inline(always)]
fn sums<S: Simd, const V: usize>(
    simd: S,
    strip: impl Strip,
    panel: &[f32],
    depth: usize,
) -> [[S::f32s; V]; ROWS] {
    let (lanes, zeros) = (S::f32s::LEN, [S::f32s::splat(simd, 0.0); V]);
    let mut sums = [zeros; ROWS];
    for (at, line) in (0..depth).zip(panel.chunks_exact(V * lanes)) {
        let (factors, mut vectors) = (strip.column(at), zeros);
        for index in 0..V {
            vectors[index] = S::f32s::from_slice(simd, &line[index * lanes..][..lanes]);
        }
        for row in 0..ROWS {
            for index in 0..V {
                sums[row][index] = vectors[index].mul_add(factors[row], sums[row][index]);
            }
        }
    }
    sums
}
