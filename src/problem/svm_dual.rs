//! `f = ½‖w‖² − Σxᵢ` with `w = Σxᵢbᵢaᵢ`, and h keeps x in [0, c]ⁿ.

use anyhow::Result;
use tch::Tensor;

use super::linear;
use super::slices::{dot, hvp_on_slices, on_slices, zeros};
use crate::data::{Samples, Split, Splits, Table};
use crate::distributed::{Communicator, Shard};
use crate::math::vector::to_host;
use crate::objective::Batch;
use crate::task::{Answers, EvalOptions, Evaluation, Metrics, Penalty, Task, Theory};
use crate::yaml::number::positive;
use crate::yaml::options;

options! {
    pub(crate) struct Options {
        /// The bound on each dual variable
        c: f64 = 1.0, "positive";
    }
}

impl Options {
    pub(super) fn build(&self, tables: Splits<Table>) -> SvmDual {
        SvmDual { tables, c: self.c }
    }
}

pub(super) struct SvmDual {
    tables: Splits<Table>,
    c: f64,
}

impl SvmDual {
    /// w
    fn primal(&self, x: &[f64]) -> Vec<f64> {
        let table = &self.tables.train;
        let mut weights = vec![0.0; table.width];
        for (row, (x, label)) in x.iter().zip(&table.labels).enumerate() {
            table.add_row(row, x * label, &mut weights);
        }
        weights
    }
}

impl Task for SvmDual {
    fn start(&self) -> Tensor {
        zeros(self.tables.train.count())
    }

    fn evaluate(&mut self, _: &Batch, x: &Tensor, options: EvalOptions) -> Result<Evaluation> {
        on_slices(x, options, |x, gradient| {
            let (table, weights) = (&self.tables.train, self.primal(x));
            for (row, entry) in gradient.into_iter().flatten().enumerate() {
                *entry = table.labels[row] * table.dot(row, &weights) - 1.0;
            }
            dot(&weights, &weights) / 2.0 - x.iter().sum::<f64>()
        })
    }

    fn hvp(&mut self, _: &Batch, _x: &Tensor, vector: &Tensor) -> Result<Tensor> {
        hvp_on_slices(vector, |vector, product| {
            let (table, weights) = (&self.tables.train, self.primal(vector));
            for (row, entry) in product.iter_mut().enumerate() {
                *entry = table.labels[row] * table.dot(row, &weights);
            }
        })
    }

    fn has(&self, split: Split) -> bool {
        self.tables.get(split).is_some()
    }

    /// The hinge loss of w.
    fn metrics(
        &mut self,
        x: &Tensor,
        (split, _): (Split, Shard),
        answers: Option<&mut Answers>,
    ) -> Result<Metrics> {
        let hinge = |prediction: f64, label: f64| (1.0 - label * prediction).max(0.0);
        let table = self.tables.get(split).unwrap_or(&self.tables.train);
        Ok(linear::metrics(table, &self.primal(&to_host(x)), true, hinge, answers))
    }

    fn theory(&self) -> &dyn Theory {
        self
    }
}

impl Theory for SvmDual {
    fn penalty(&self) -> Option<Penalty> {
        Some(Penalty::Box { upper: self.c })
    }

    fn is_convex(&self) -> bool {
        true
    }

    fn smoothness(&self, ranks: &Communicator) -> Option<f64> {
        Some(linear::squared_norm(&self.tables.train, self.tables.train.width, ranks))
    }
}
