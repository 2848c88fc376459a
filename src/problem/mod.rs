//! The spec's `problem:`: objectives with analytic gradients, computed in float64 on the CPU.

mod logistic;

use anyhow::{Result, bail};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tch::Kind;

use crate::data::Data;
use crate::objective::Task;

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ProblemSpec {
    /// Logistic regression on two classes
    Logistic(logistic::Options),
}

impl ProblemSpec {
    pub fn build(&self, data: Option<Data>, kind: Kind) -> Result<Box<dyn Task>> {
        let Some(Data::Table(tables)) = data else {
            bail!(
                "this problem needs rows of features, as in `data: {{name: libsvm, path: FILE}}`"
            );
        };
        let Self::Logistic(options) = self;
        Ok(Box::new(logistic::Logistic::new(tables.with_signed_labels()?, *options, kind)))
    }
}
