//! ReLU, as the other kernels fuse it.

use tch::{Kind, Tensor};

use super::activation::{Activation, Bf16};
use crate::device::simd::vectorised;
use crate::device::slices::{values, values_mut};
use crate::device::threads;

const BLOCK: usize = 1 << 14;

/// Unlike `max`, this keeps a NaN, so that a run that diverges is seen to.
#[inline(always)]
pub(super) fn rectified(value: f32, relu: bool) -> f32 {
    if relu && value < 0.0 { 0.0 } else { value }
}

pub(super) fn forward(x: &Tensor) -> Tensor {
    combine(x, x, |value, _| rectified(value, true))
}

/// The sum of two contiguous tensors, rectified if asked.
pub(super) fn sum(left: &Tensor, right: &Tensor, relu: bool) -> Tensor {
    combine(left, right, move |a, b| rectified(a + b, relu))
}

/// The gradient before a ReLU, from the one after it and its output.
pub(super) fn backward(grad_output: &Tensor, output: &Tensor) -> Tensor {
    combine(grad_output, output, |grad, output| if output <= 0.0 { 0.0 } else { grad })
}

/// Of two contiguous tensors, entry by entry.
pub(super) fn combine(
    left: &Tensor,
    right: &Tensor,
    rule: impl Fn(f32, f32) -> f32 + Sync + Copy,
) -> Tensor {
    match left.kind() {
        Kind::BFloat16 => combine_in::<Bf16>(left, right, rule),
        _ => combine_in::<f32>(left, right, rule),
    }
}

fn combine_in<T: Activation>(
    left: &Tensor,
    right: &Tensor,
    rule: impl Fn(f32, f32) -> f32 + Sync + Copy,
) -> Tensor {
    let mut result = left.empty_like();
    let inputs = values::<T>(left).chunks(BLOCK).zip(values::<T>(right).chunks(BLOCK));
    let jobs = values_mut::<T>(&mut result).chunks_mut(BLOCK).zip(inputs);
    threads::for_each(
        jobs,
        |(result, (left, right))| vectorised!(_ => fill(result, left, right, rule)),
    );
    result
}

/// `rule` comes by value, so that the loop needn't read what it captured again after each write.
#[inline(always)]
fn fill<T: Activation>(result: &mut [T], left: &[T], right: &[T], rule: impl Fn(f32, f32) -> f32) {
    for (result, (&a, &b)) in result.iter_mut().zip(left.iter().zip(right)) {
        *result = T::rounded(rule(a.widened(), b.widened()));
    }
}
