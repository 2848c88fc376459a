//! A loss and its gradient together. On a small batch, the dozen libtorch calls of cross-entropy
//! would take a tenth of a step.

use tch::{Kind, Tensor};

use crate::cpu::{dims, values, values_mut};
use crate::nn::graph::Graph;
use crate::nn::loss::{are_classes, positions};

/// The summed loss, and `share` of its gradient in the outputs.
pub(super) fn with_grad(
    graph: &Graph,
    outputs: &Tensor,
    targets: &Tensor,
    share: f64,
) -> (f64, Tensor) {
    if are_classes(targets) {
        let each = positions(targets) as f64;
        let (logits, labels) = (outputs.flatten(0, -2), targets.flatten(0, -1));
        let (sum, grad) = cross_entropy(&logits, &labels, graph.label_smoothing, share / each);
        return (sum / each, grad.view_as(outputs));
    }
    let errors = outputs - targets.view_as(outputs);
    (errors.square().sum(Kind::Double).double_value(&[]), errors * (2.0 * share))
}

fn cross_entropy(logits: &Tensor, labels: &Tensor, smoothing: f64, share: f64) -> (f64, Tensor) {
    let [_, classes] = dims(logits);
    let logits = logits.contiguous();
    let (mut grad, mut total) = (logits.empty_like(), 0.0);
    let rows = values::<f32>(&logits)
        .chunks(classes)
        .zip(values_mut::<f32>(&mut grad).chunks_mut(classes));
    for ((logits, grad), &label) in rows.zip(values::<i64>(labels)) {
        let (label, largest) = (label as usize, logits.iter().copied().fold(f32::MIN, f32::max));
        grad.iter_mut().zip(logits).for_each(|(odds, logit)| *odds = (logit - largest).exp());
        let sum: f64 = grad.iter().copied().map(f64::from).sum();
        total += sum.ln() + f64::from(largest - logits[label]);
        if smoothing > 0.0 {
            let mean = logits.iter().copied().map(f64::from).sum::<f64>() / classes as f64;
            total += smoothing * (f64::from(logits[label]) - mean);
        }
        for (class, entry) in grad.iter_mut().enumerate() {
            let wanted = (1.0 - smoothing) * f64::from(class == label) + smoothing / classes as f64;
            let value = share * (f64::from(*entry) / sum - wanted);
            // Products of these would be subnormal, on which some processors are very slow.
            *entry = if value.abs() < 1e-30 { 0.0 } else { value as f32 };
        }
    }
    (total, grad)
}
