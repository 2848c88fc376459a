//! The spec's `problem:`: objectives with analytic gradients, computed in float64 on the CPU.

mod completion;
mod cubic;
mod factorization;
mod generated;
mod linear;
mod logistic;
mod loss;
mod patterns;
mod slices;
mod svm_dual;
#[cfg(test)]
mod tests;
mod total;

use anyhow::{Result, bail, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::linear::Linear;
pub(crate) use self::linear::predict;
use self::loss::Loss;
use crate::data::{Data, Dataset, Goal, Labels, Splits, Table, Target};
use crate::distributed::Shard;
use crate::task::Task;

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ProblemSpec {
    /// Logistic regression on two classes
    Logistic(linear::Options),
    /// Linear regression; with l1, the Lasso
    LeastSquares(linear::Options),
    /// Linear regression under the p-th power of the error
    Lp(linear::LpOptions),
    /// The dual of a linear support vector machine
    SvmDual(svm_dual::Options),
    /// The cubic model of the logistic loss at 0, as in Newton's method with cubic regularisation
    Cubic(cubic::Options),
    /// The best low-rank fit UVᵀ to ratings, a missing one counting as 0
    MatrixFactorization(factorization::Options),
    /// A fit to the observed ratings, with a penalty on the nuclear norm
    MatrixCompletion(completion::Options),
    /// ½ Σ λᵢxᵢ² for a given spectrum; needs no data
    Quadratic(generated::QuadraticOptions),
    /// ‖x‖ᵖ/p; needs no data
    Power(generated::PowerOptions),
    /// (x₁ + x₂)⁴ + (x₁ − x₂)⁴/16; needs no data
    Hamiltonian(generated::HamiltonianOptions),
}

impl ProblemSpec {
    /// Whether it is a mean over samples, and so can take mini-batches and be shared out.
    pub fn is_finite_sum(&self) -> bool {
        matches!(self, Self::Logistic(_) | Self::LeastSquares(_) | Self::Lp(_))
    }

    /// Whether it could have one.
    pub fn lacks_intercept(&self) -> bool {
        matches!(self, Self::Logistic(options) | Self::LeastSquares(options) if !options.intercept)
    }

    /// What [`predict`] means for this problem's x, if x is a linear model.
    pub fn target(&self, dataset: &mut Dataset) -> Result<Option<Target>> {
        let takes_two_classes =
            matches!(self, Self::Logistic(_) | Self::SvmDual(_) | Self::Cubic(_));
        if let (Labels::Named(classes), Data::Table(_)) = (&dataset.labels, &dataset.data) {
            ensure!(
                takes_two_classes && classes.len() == 2,
                "it takes {}, and the data has {} named classes. Use `model: linear` in its place",
                if takes_two_classes { "two classes" } else { "numbers as targets" },
                classes.len()
            );
        }
        dataset.settle_goal(Some(if takes_two_classes {
            Goal::Classification
        } else {
            Goal::Regression
        }))?;
        Ok(match self {
            Self::Logistic(_) => Some(Target::Classification { classes: dataset.classes() }),
            Self::LeastSquares(_) | Self::Lp(_) => {
                Some(Target::Regression { mean: 0.0, deviation: 1.0 })
            }
            _ => None,
        })
    }

    /// It keeps the rows of one `shard`, which must be the whole unless it is a finite sum.
    pub fn build(&self, data: Option<Data>, shard: Shard, seed: u64) -> Result<Box<dyn Task>> {
        let signed = |data| rows(data)?.with_signed_labels();
        let linear = |tables: Splits<Table>, loss, options| {
            let own = tables.try_map(|table| Ok(table.kept_for(shard)));
            own.map(|tables| Box::new(Linear::new(tables, loss, options)))
        };
        Ok(match self {
            Self::Logistic(options) => linear(signed(data)?, Loss::Logistic, *options)?,
            Self::LeastSquares(options) => linear(rows(data)?, Loss::Squared, *options)?,
            Self::Lp(options) => linear(rows(data)?, Loss::Power(options.p), Default::default())?,
            Self::SvmDual(options) => Box::new(options.build(signed(data)?)),
            Self::Cubic(options) => Box::new(options.build(signed(data)?.train)),
            Self::MatrixFactorization(options) => Box::new(options.build(ratings(data)?, seed)?),
            Self::MatrixCompletion(options) => Box::new(options.build(ratings(data)?)?),
            Self::Quadratic(options) => Box::new(no_data(data).and(options.build())?),
            Self::Power(options) => Box::new(no_data(data).and(options.build())?),
            Self::Hamiltonian(options) => Box::new(no_data(data).and(options.build())?),
        })
    }
}

fn rows(data: Option<Data>) -> Result<Splits<Table>> {
    match data {
        Some(Data::Table(tables)) => Ok(tables),
        _ => {
            bail!("this problem needs rows of features, as in `data: {{name: libsvm, path: FILE}}`")
        }
    }
}

fn ratings(data: Option<Data>) -> Result<Table> {
    match data {
        Some(Data::Ratings(table)) => Ok(table),
        _ => bail!("this problem needs ratings, as in `data: {{name: ratings, path: FILE}}`"),
    }
}

fn no_data(data: Option<Data>) -> Result<()> {
    ensure!(data.is_none(), "this problem uses no data. Remove `data`, or set it to null");
    Ok(())
}
