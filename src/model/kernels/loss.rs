//! Cross-entropy and its slope in one loop. On a small batch, the dozen libtorch calls that it
//! replaces take a tenth of a step.

use tch::Tensor;

use crate::cpu::{sides, values, values_mut};

/// The summed loss, and `share` of its slope in the logits.
pub(in crate::model) fn cross_entropy(
    logits: &Tensor,
    labels: &Tensor,
    share: f64,
) -> (f64, Tensor) {
    let [_, classes] = sides(logits);
    let logits = logits.contiguous();
    let (mut slope, mut total) = (logits.empty_like(), 0.0);
    let rows = values::<f32>(&logits)
        .chunks(classes)
        .zip(values_mut::<f32>(&mut slope).chunks_mut(classes));
    for ((logits, slope), &label) in rows.zip(values::<i64>(labels)) {
        let (label, largest) = (label as usize, logits.iter().copied().fold(f32::MIN, f32::max));
        slope.iter_mut().zip(logits).for_each(|(odds, logit)| *odds = (logit - largest).exp());
        let sum: f64 = slope.iter().copied().map(f64::from).sum();
        total += sum.ln() + f64::from(largest - logits[label]);
        for (class, entry) in slope.iter_mut().enumerate() {
            let value = share * (f64::from(*entry) / sum - f64::from(class == label));
            // Products of these would be subnormal, on which some processors are very slow.
            *entry = if value.abs() < 1e-30 { 0.0 } else { value as f32 };
        }
    }
    (total, slope)
}
