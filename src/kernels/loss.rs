//! A loss and its gradient together. On a small batch, the dozen libtorch calls of cross-entropy
//! would take a tenth of a step.

use fearless_simd::prelude::*;
use tch::{Kind, Tensor};

use super::softmax::{exponentiate, sum};
use crate::device::simd::vectorised;
use crate::device::slices::{dims, values, values_mut};
use crate::device::threads;
use crate::nn::graph::Graph;
use crate::nn::loss::{are_classes, positions, widened};

/// The summed loss, and `share` of its gradient in the outputs.
pub(super) fn with_grad(
    graph: &Graph,
    outputs: &Tensor,
    targets: &Tensor,
    share: f64,
) -> (f64, Tensor) {
    let (kind, outputs) = (outputs.kind(), &widened(outputs));
    if are_classes(targets) {
        let each = positions(targets) as f64;
        let (logits, labels) = (outputs.flatten(0, -2), targets.flatten(0, -1));
        let (sum, grad) = cross_entropy(&logits, &labels, graph.label_smoothing, share / each);
        return (sum / each, grad.view_as(outputs).to_kind(kind));
    }
    let errors = outputs - targets.view_as(outputs);
    (errors.square().sum(Kind::Double).double_value(&[]), (errors * (2.0 * share)).to_kind(kind))
}

fn cross_entropy(logits: &Tensor, labels: &Tensor, smoothing: f64, share: f64) -> (f64, Tensor) {
    const LOGITS_A_JOB: usize = 1 << 14;
    let [_, classes] = dims(logits);
    let (logits, rows) = (logits.contiguous(), LOGITS_A_JOB.div_ceil(classes));
    let mut grad = logits.empty_like();
    let given = values(&logits).chunks(rows * classes).zip(values::<i64>(labels).chunks(rows));
    let jobs = given.zip(values_mut(&mut grad).chunks_mut(rows * classes));
    let losses = threads::map(jobs, |((logits, labels), grad)| {
        let rows = logits.chunks(classes).zip(labels).zip(grad.chunks_mut(classes));
        Vec::from_iter(rows.map(|((logits, &label), grad)| {
            vectorised!(simd => of_row(simd, logits, label as usize, [smoothing, share], grad))
        }))
    });
    (losses.iter().flatten().sum(), grad)
}

#[inline(always)]
fn of_row<S: Simd>(
    simd: S,
    logits: &[f32],
    label: usize,
    [smoothing, share]: [f64; 2],
    grad: &mut [f32],
) -> f64 {
    let classes = logits.len() as f64;
    grad.copy_from_slice(logits);
    let largest = exponentiate(simd, grad, 1.0);
    // Kept apart, so that a probability near 1 keeps its distance from 1.
    let own = f64::from(std::mem::take(&mut grad[label]));
    let sum = own + f64::from(sum(simd, grad));
    let [factor, floor] = [share / sum, share * smoothing / classes].map(|number| number as f32);
    // Products of tiny ones would be subnormal, on which some processors are very slow.
    let flushed = |value: f32| if value.abs() < 1e-30 { 0.0 } else { value };
    grad.iter_mut().for_each(|odds| *odds = flushed(*odds * factor - floor));
    grad[label] = flushed((share * (own / sum - (1.0 - smoothing))) as f32 - floor);
    let loss = sum.ln() + f64::from(largest - logits[label]);
    let mean = || logits.iter().copied().map(f64::from).sum::<f64>() / classes;
    if smoothing > 0.0 { loss + smoothing * (f64::from(logits[label]) - mean()) } else { loss }
}
