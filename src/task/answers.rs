//! What a model said of each held-out sample, for the scores that are no sums.

use anyhow::Result;
use tch::Tensor;

use crate::distributed::Communicator;
use crate::math::vector::to_host;

/// Of class indices, or of values as the model was trained on them.
#[derive(Default)]
pub(crate) struct Answers {
    pub truths: Vec<f64>,
    pub predictions: Vec<f64>,
    /// For two classes, the second's logit less the first's.
    pub margins: Vec<f64>,
}

impl Answers {
    /// Adds a sample, by a model's `outputs` for it: one value, or a logit for each class.
    pub fn push(&mut self, truth: f64, outputs: &[f64]) {
        self.truths.push(truth);
        self.predictions.push(match *outputs {
            [value] => value,
            _ => argmax(outputs) as f64,
        });
        if let [first, second] = outputs {
            self.margins.push(second - first);
        }
    }

    /// Those of all ranks.
    pub fn gathered(self, ranks: &Communicator) -> Result<Self> {
        if ranks.is_alone() {
            return Ok(self);
        }
        let gather =
            |own: Vec<f64>| anyhow::Ok(to_host(&ranks.concatenate(&Tensor::from_slice(&own))?));
        Ok(Self {
            truths: gather(self.truths)?,
            predictions: gather(self.predictions)?,
            margins: gather(self.margins)?,
        })
    }
}

/// The first of the largest, as in PyTorch.
pub(crate) fn argmax(values: &[f64]) -> usize {
    (1..values.len()).fold(0, |best, at| if values[at] > values[best] { at } else { best })
}
