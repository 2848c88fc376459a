//! Dropout's masks, each in one pass.

use tch::Tensor;

use crate::device::simd::vectorised;
use crate::device::slices::{empty, values, values_mut};
use crate::device::threads;
use crate::nn::dropout::{Dropout, MULTIPLIERS, SHIFT};

const UNITS_A_JOB: usize = 1 << 14;

/// The same numbers as [`masks`](crate::nn::dropout::masks) gives in float32, for one layer.
pub(super) fn mask(layer: Dropout, keys: &Tensor) -> Tensor {
    let (keys, rows) = (values::<i64>(keys), UNITS_A_JOB.div_ceil(layer.units));
    let (threshold, scale) = (layer.threshold() as u32, 1.0 / (1.0 - layer.p) as f32);
    let mut mask = empty(&[keys.len(), layer.units]);
    let jobs = values_mut::<f32>(&mut mask).chunks_mut(rows * layer.units).zip(keys.chunks(rows));
    threads::for_each(jobs, |(mask, keys)| {
        for (row, &key) in mask.chunks_mut(layer.units).zip(keys) {
            vectorised!(_ => fill(row, key as u32, threshold, scale));
        }
    });
    mask
}

#[inline(always)]
fn fill(row: &mut [f32], key: u32, threshold: u32, scale: f32) {
    let fold = |hash: u32| hash ^ (hash >> SHIFT);
    for (unit, entry) in row.iter_mut().enumerate() {
        let mixed = fold(key.wrapping_add(unit as u32)).wrapping_mul(MULTIPLIERS[0]);
        let hash = fold(fold(mixed).wrapping_mul(MULTIPLIERS[1]));
        *entry = if hash >= threshold { scale } else { 0.0 };
    }
}
