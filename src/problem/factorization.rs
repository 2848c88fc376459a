//! `f = ½‖UVᵀ − A‖²` over every entry of the sparse matrix A. x is U and then V, row by row.
//!
//! As `½⟨UᵀU, VᵀV⟩ − ⟨UVᵀ, A⟩ + ½‖A‖²` it never needs a dense matrix of A's size.

use std::ops::Range;

use anyhow::Result;
use tch::Tensor;

use super::slices::{add_scaled, check_size, dot, hvp_on_slices, on_slices};
use crate::data::{Samples, Table};
use crate::math::random::{Purpose, Random};
use crate::math::vector::{FlatVector, to_host};
use crate::objective::Batch;
use crate::task::{EvalOptions, Evaluation, Task, Theory};
use crate::yaml::number::small_count;
use crate::yaml::options;

/// Enough for MovieLens 1M. Past it, an iterative solve is the cheaper way to f*.
const MAX_ENTRIES_TO_DECOMPOSE: usize = 25_000_000;

options! {
    pub(crate) struct Options {
        /// The columns of U and V
        rank: usize = 10, "small_count";
    }
}

impl Options {
    pub(super) fn build(&self, ratings: Table, seed: u64) -> Result<Factorization> {
        check_size(ratings.count() + ratings.width, self.rank)?;
        Ok(Factorization { ratings, rank: self.rank, seed })
    }
}

pub(super) struct Factorization {
    ratings: Table,
    rank: usize,
    seed: u64,
}

impl Factorization {
    /// U and V
    fn factors(&self, x: &[f64]) -> [Tensor; 2] {
        let (u, v) = x.split_at(self.ratings.count() * self.rank);
        [u, v].map(|factor| Tensor::from_slice(factor).view([-1, self.rank as i64]))
    }

    /// Where x has a row of U, or after those, of V.
    fn span(&self, row: usize) -> Range<usize> {
        row * self.rank..(row + 1) * self.rank
    }
}

impl Task for Factorization {
    fn start(&self) -> Tensor {
        let mut random = Random::new(self.seed, Purpose::Start);
        let unknowns = (self.ratings.count() + self.ratings.width) * self.rank;
        Tensor::from_slice(&Vec::from_iter((0..unknowns).map(|_| random.normal())))
    }

    fn evaluate(&mut self, _: &Batch, x: &Tensor, options: EvalOptions) -> Result<Evaluation> {
        on_slices(x, options, |x, mut gradient| {
            let users = self.ratings.count();
            let [u, v] = self.factors(x);
            let [u_gram, v_gram] = [&u, &v].map(|factor| factor.tr().mm(factor));
            if let Some(gradient) = &mut gradient {
                Tensor::cat(&[u.mm(&v_gram), v.mm(&u_gram)], 0).copy_data(gradient, x.len());
            }
            let mut loss = u_gram.view([-1]).inner_product(&v_gram.view([-1])) / 2.0;
            let span = |row| self.span(row);
            for user in 0..users {
                let mut users_part = 0.0;
                for (item, rating) in self.ratings.row(user) {
                    let (u_row, v_row) = (&x[span(user)], &x[span(users + item)]);
                    users_part += rating * (rating / 2.0 - dot(u_row, v_row));
                    if let Some(gradient) = &mut gradient {
                        add_scaled(&mut gradient[span(user)], -rating, v_row);
                        add_scaled(&mut gradient[span(users + item)], -rating, u_row);
                    }
                }
                loss += users_part;
            }
            loss
        })
    }

    /// How the gradient, (UVᵀV − AV, VUᵀU − AᵀU), changes along (dU, dV).
    fn hvp(&mut self, _: &Batch, x: &Tensor, vector: &Tensor) -> Result<Tensor> {
        hvp_on_slices(vector, |vector, product| {
            let ([u, v], [du, dv]) = (self.factors(&to_host(x)), self.factors(vector));
            let change = |[own, d_own, other, d_other]: [&Tensor; 4]| {
                let half = other.tr().mm(d_other);
                d_own.mm(&other.tr().mm(other)) + own.mm(&(half.tr() + half))
            };
            let dense = [[&u, &du, &v, &dv], [&v, &dv, &u, &du]].map(change);
            Tensor::cat(&dense, 0).copy_data(product, vector.len());
            let users = self.ratings.count();
            for user in 0..users {
                for (item, rating) in self.ratings.row(user) {
                    let (user, item) = (self.span(user), self.span(users + item));
                    add_scaled(&mut product[user.clone()], -rating, &vector[item.clone()]);
                    add_scaled(&mut product[item], -rating, &vector[user]);
                }
            }
        })
    }

    fn theory(&self) -> &dyn Theory {
        self
    }
}

impl Theory for Factorization {
    /// By Eckart and Young's theorem, half the squares of the singular values past the rank.
    fn least_value(&self) -> Option<f64> {
        let (users, items) = (self.ratings.count(), self.ratings.width);
        if users * items > MAX_ENTRIES_TO_DECOMPOSE {
            return None;
        }
        let mut dense = vec![0.0; users * items];
        for (user, row) in dense.chunks_mut(items).enumerate() {
            self.ratings.add_row(user, 1.0, row);
        }
        let values = Tensor::from_slice(&dense).view([-1, items as i64]).svd(true, false).1;
        let rest = values.slice(0, self.rank as i64, None, 1);
        Some(rest.inner_product(&rest) / 2.0)
    }
}
