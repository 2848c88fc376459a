//! `f = ½‖w‖² − Σxᵢ` with `w = Σxᵢbᵢaᵢ`, and h keeps x in [0, c]ⁿ.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::formula::Formula;
use super::{dot, linear};
use crate::batch::Batch;
use crate::data::{Samples, Split, Splits, Table};
use crate::objective::{Penalty, Tally};
use crate::yaml::number::positive;

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Options {
    /// The bound on each dual variable
    #[serde(deserialize_with = "positive")]
    c: f64,
}

impl Default for Options {
    fn default() -> Self {
        Self { c: 1.0 }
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

impl Formula for SvmDual {
    fn start(&self) -> Vec<f64> {
        vec![0.0; self.tables.train.count()]
    }

    fn evaluate(&self, _: &Batch, x: &[f64], gradient: Option<&mut [f64]>) -> f64 {
        let (table, weights) = (&self.tables.train, self.primal(x));
        for (row, entry) in gradient.into_iter().flatten().enumerate() {
            *entry = table.labels[row] * table.dot(row, &weights) - 1.0;
        }
        dot(&weights, &weights) / 2.0 - x.iter().sum::<f64>()
    }

    fn penalty(&self) -> Option<Penalty> {
        Some(Penalty::Box { upper: self.c })
    }

    fn is_convex(&self) -> bool {
        true
    }

    fn smoothness(&self) -> Option<f64> {
        Some(linear::squared_norm(&self.tables.train, self.tables.train.width))
    }

    fn has_held_out(&self) -> bool {
        self.tables.has_held_out()
    }

    /// The hinge loss of w.
    fn tally(&self, x: &[f64], split: Split) -> Option<Tally> {
        let hinge = |prediction: f64, label: f64| (1.0 - label * prediction).max(0.0);
        Some(linear::tally(self.tables.held_out(split)?, &self.primal(x), true, hinge))
    }
}
