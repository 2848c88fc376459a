//! `f = ½Σ(Xᵢⱼ − Aᵢⱼ)²` over the observed entries, and `h = nuclear·‖X‖_*`. x is X, row by row.

use anyhow::Result;
use tch::Tensor;

use super::slices::{check_size, hvp_on_slices, on_slices, zeros};
use crate::data::{Samples, Table};
use crate::distributed::Communicator;
use crate::objective::Batch;
use crate::task::{EvalOptions, Evaluation, Penalty, Task, Theory};
use crate::yaml::number::non_negative;
use crate::yaml::options;

options! {
    pub(crate) struct Options {
        /// The weight of the nuclear norm
        nuclear: f64 = 1.0, "non_negative";
    }
}

impl Options {
    pub(super) fn build(&self, ratings: Table) -> Result<Completion> {
        check_size(ratings.count(), ratings.width)?;
        Ok(Completion { ratings, nuclear: self.nuclear })
    }
}

pub(super) struct Completion {
    ratings: Table,
    nuclear: f64,
}

impl Task for Completion {
    fn start(&self) -> Tensor {
        zeros(self.ratings.count() * self.ratings.width)
    }

    fn evaluate(&mut self, _: &Batch, x: &Tensor, options: EvalOptions) -> Result<Evaluation> {
        on_slices(x, options, |x, mut gradient| {
            let mut loss = 0.0;
            for user in 0..self.ratings.count() {
                for (item, rating) in self.ratings.row(user) {
                    let index = user * self.ratings.width + item;
                    let error = x[index] - rating;
                    loss += error * error / 2.0;
                    if let Some(gradient) = &mut gradient {
                        gradient[index] = error;
                    }
                }
            }
            loss
        })
    }

    fn hvp(&mut self, _: &Batch, _x: &Tensor, vector: &Tensor) -> Result<Tensor> {
        hvp_on_slices(vector, |vector, product| {
            for user in 0..self.ratings.count() {
                for (item, _) in self.ratings.row(user) {
                    let index = user * self.ratings.width + item;
                    product[index] = vector[index];
                }
            }
        })
    }

    fn theory(&self) -> &dyn Theory {
        self
    }
}

impl Theory for Completion {
    fn penalty(&self) -> Option<Penalty> {
        let (weight, rows) = (self.nuclear, self.ratings.count() as i64);
        (weight > 0.0).then_some(Penalty::Nuclear { weight, rows })
    }

    fn is_convex(&self) -> bool {
        true
    }

    fn smoothness(&self, _: &Communicator) -> Option<f64> {
        Some(1.0)
    }
}
