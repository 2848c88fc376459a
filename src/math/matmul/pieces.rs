//! Shares a product among the threads. It cuts a long one of the three sides, since each piece
//! reads all of the matrix that lacks that side.

use super::blocks::{BAND, BLOCK, Block, DEPTH, PANEL};
use super::finish::Finish;
use super::strided::Strided;
use crate::device::threads::{self, spans};

/// The multiplications that are worth a job.
const LEAST_WORK: usize = 1 << 19;
/// A thread has several, so that the others can help a slow one.
const JOBS_A_THREAD: usize = 8;
/// With so many rows each, the threads can afford to copy all of the right matrix.
const ROWS_A_THREAD: usize = 192;

/// # Safety
/// Nothing else may read or write the `result` meanwhile.
pub(super) unsafe fn multiply(result: Strided, left: Strided, right: Strided, finish: Finish) {
    let (rows, columns, depth) = (result.rows, result.columns, left.columns);
    assert!([left.rows, right.columns, right.rows] == [rows, columns, depth]);
    let threads = threads::available();
    let jobs = (rows * columns * depth / LEAST_WORK)
        .clamp(1, if threads > 1 { JOBS_A_THREAD * threads } else { 1 });
    if jobs > 1 && depth > 4 * rows.max(columns) && finish.bias.is_none() && !finish.relu {
        // Each job's sums take room and adding up, so it must be deep.
        let jobs = jobs.min(depth / (2 * DEPTH.max(rows).max(columns))).max(1);
        let each = depth.div_ceil(jobs.next_multiple_of(threads));
        let parts = threads::map(spans(depth, each), |inner| {
            let mut part = vec![0.0; rows * columns];
            let (left, right) = (left.part(0..rows, inner.clone()), right.part(inner, 0..columns));
            // SAFETY: the part is this job's own.
            unsafe { by_blocks(Strided::over(&mut part, columns), left, right, Finish::SET, 1) };
            part
        });
        threads::for_each(spans(rows, BAND), |rows| {
            for row in rows {
                // SAFETY: the caller's promise, and each row is in one job.
                let total = unsafe { result.row_mut(row) };
                if !finish.adds {
                    total.fill(0.0);
                }
                for part in &parts {
                    total
                        .iter_mut()
                        .zip(&part[row * columns..])
                        .for_each(|(sum, term)| *sum += term);
                }
            }
        });
    } else if jobs > 1 && columns > rows && rows < ROWS_A_THREAD * threads {
        let least = columns.div_ceil(threads).next_multiple_of(16).min(2 * PANEL);
        threads::for_each(spans(columns, (columns / jobs / PANEL * PANEL).max(least)), |columns| {
            let finish = Finish { bias: finish.bias.map(|bias| &bias[columns.clone()]), ..finish };
            // SAFETY: the caller's promise, and each column is in one job.
            unsafe {
                by_blocks(
                    result.part(0..rows, columns.clone()),
                    left,
                    right.part(0..depth, columns),
                    finish,
                    1,
                )
            }
        });
    } else {
        // SAFETY: the caller's promise.
        unsafe { by_blocks(result, left, right, finish, jobs) }
    }
}

/// For each block of the right matrix in turn, so many `jobs` share the rows.
///
/// # Safety
/// As for [`multiply`].
unsafe fn by_blocks(result: Strided, left: Strided, right: Strided, finish: Finish, jobs: usize) {
    let depth = left.columns.div_ceil(left.columns.div_ceil(DEPTH));
    let blocks = right.columns.div_ceil(BLOCK / depth / PANEL * PANEL);
    for columns in spans(right.columns, right.columns.div_ceil(blocks).next_multiple_of(PANEL)) {
        for inner in spans(left.columns, depth) {
            let is_last = inner.end == left.columns;
            let finish = Finish {
                adds: finish.adds || inner.start > 0,
                bias: finish.bias.filter(|_| is_last).map(|bias| &bias[columns.clone()]),
                relu: finish.relu && is_last,
            };
            let block = Block::new(right.part(inner.clone(), columns.clone()));
            let pieces = spans(left.rows, left.rows.div_ceil(jobs).next_multiple_of(BAND / 2));
            threads::for_each(pieces, |rows| {
                let (result, left) =
                    (result.part(rows.clone(), columns.clone()), left.part(rows, inner.clone()));
                // SAFETY: the caller's promise, and each row is in one job.
                unsafe { block.multiply(result, left, finish) }
            });
        }
    }
}
