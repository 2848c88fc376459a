//! f = mean log(1 + exp(−bᵢ aᵢᵀx)) + (l2/2)‖x‖², with labels bᵢ = ±1.

use anyhow::Result;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tch::{Device, Kind, Tensor};

use crate::data::{Samples, Splits, Table};
use crate::objective::{Batch, Look, Score, Split, Task};
use crate::spec::number::non_negative;
use crate::vector::to_host;

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Options {
    /// Adds (l2/2)·‖x‖²
    #[serde(deserialize_with = "non_negative")]
    l2: f64,
}

pub(super) struct Logistic {
    tables: Splits<Table>,
    options: Options,
    kind: Kind,
}

impl Logistic {
    pub fn new(tables: Splits<Table>, options: Options, kind: Kind) -> Self {
        Self { tables, options, kind }
    }
}

/// One sample's loss, and its slope in the prediction.
fn loss_and_slope(prediction: f64, label: f64) -> (f64, f64) {
    let margin = label * prediction;
    let tail = (-margin.abs()).exp();
    let error = if margin > 0.0 { tail } else { 1.0 } / (1.0 + tail);
    (tail.ln_1p() + (-margin).max(0.0), -label * error)
}

impl Task for Logistic {
    fn samples(&self) -> usize {
        self.tables.train.count()
    }

    fn start(&self) -> Tensor {
        Tensor::zeros([self.tables.train.width as i64], (self.kind, Device::Cpu))
    }

    fn evaluate(&mut self, batch: &Batch, x: &Tensor, look: Look) -> Result<(f64, Option<Tensor>)> {
        let (table, l2, x) = (&self.tables.train, self.options.l2, to_host(x));
        let share = 1.0 / batch.size() as f64;
        let mut gradient = look.with_gradient.then(|| Vec::from_iter(x.iter().map(|x| l2 * x)));
        let mut total = 0.0;
        for row in batch.rows() {
            let (loss, slope) = loss_and_slope(table.dot(row, &x), table.labels[row]);
            total += loss;
            if let Some(gradient) = &mut gradient {
                table.add_row(row, share * slope, gradient);
            }
        }
        let loss = share * total + l2 / 2.0 * x.iter().map(|x| x * x).sum::<f64>();
        Ok((loss, gradient.map(|gradient| Tensor::from_slice(&gradient).to_kind(self.kind))))
    }

    fn has_held_out(&self) -> bool {
        self.tables.has_held_out()
    }

    fn score(&self, x: &Tensor, split: Split) -> Option<Score> {
        let (table, x) = (self.tables.held_out(split)?, to_host(x));
        let (mut loss, mut correct) = (0.0, 0.0);
        for (row, &label) in table.labels.iter().enumerate() {
            let prediction = table.dot(row, &x);
            loss += loss_and_slope(prediction, label).0;
            correct += f64::from((prediction > 0.0) == (label > 0.0));
        }
        let count = table.count() as f64;
        Some(Score { loss: loss / count, accuracy: Some(correct / count) })
    }
}
