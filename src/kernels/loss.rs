//! A loss and its gradient together. On a small batch, the dozen libtorch calls of cross-entropy
//! would take a tenth of a step.

use tch::{Kind, Tensor};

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
            of_row(logits, label as usize, [smoothing, share], grad)
        }))
    });
    (losses.iter().flatten().sum(), grad)
}

fn of_row(logits: &[f32], label: usize, [smoothing, share]: [f64; 2], grad: &mut [f32]) -> f64 {
    let (classes, largest) = (logits.len() as f64, logits.iter().copied().fold(f32::MIN, f32::max));
    grad.iter_mut().zip(logits).for_each(|(odds, logit)| *odds = (logit - largest).exp());
    let sum: f64 = grad.iter().copied().map(f64::from).sum();
    for (class, entry) in grad.iter_mut().enumerate() {
        let wanted = (1.0 - smoothing) * f64::from(class == label) + smoothing / classes;
        let value = share * (f64::from(*entry) / sum - wanted);
        // Products of these would be subnormal, on which some processors are very slow.
        *entry = if value.abs() < 1e-30 { 0.0 } else { value as f32 };
    }
    let loss = sum.ln() + f64::from(largest - logits[label]);
    let mean = || logits.iter().copied().map(f64::from).sum::<f64>() / classes;
    if smoothing > 0.0 { loss + smoothing * (f64::from(logits[label]) - mean()) } else { loss }
}
