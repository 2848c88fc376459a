//! Which samples each member of an ensemble trains on, and which it is validated on.
//!
//! The validation and the training samples lie in one pool, in that order. Each member holds out
//! the stretch after the one before's, and trains on all the rest. So no sample is lost to training.

use anyhow::{Result, bail};

use crate::data::{Data, Images, Samples, Splits, Table};
use crate::math::random::{Purpose, Random};
use crate::objective::Batch;

#[derive(Clone, Copy)]
pub(super) struct Folds {
    pub members: usize,
    pool: usize,
    /// By each member.
    held: usize,
}

impl Folds {
    /// Makes the `data`'s training split the pool.
    pub fn pool(data: &mut Data, members: usize) -> Result<Self> {
        fn pool<T: Samples>(splits: &mut Splits<T>, append: fn(&mut T, T)) -> [usize; 2] {
            let held = splits.validation.as_ref().map_or(0, T::count);
            if let Some(mut pool) = splits.validation.take() {
                // A file may be sorted, and each stretch must be a fair sample.
                let order = Random::new(1, Purpose::Split).permutation(splits.train.count());
                append(&mut pool, splits.train.select(&order));
                splits.train = pool;
            }
            [splits.train.count(), held]
        }
        let [pool, held] = match data {
            Data::Images { splits, .. } => pool(splits, Images::append),
            Data::Table(splits) => pool(splits, Table::append),
            _ => bail!("ensemble: it is for tables, arrays and images, and not text. Remove it"),
        };
        Ok(Self { members, pool, held })
    }

    /// Those of one member.
    pub fn training_samples(self) -> usize {
        self.pool - self.held
    }

    /// Those of all members, which are the pool's first.
    pub fn validation_samples(self) -> usize {
        self.pool.min(self.members * self.held)
    }

    /// The pool's rows that a `batch` of training samples stands for, to one `member`.
    pub fn training(self, member: usize, batch: &Batch) -> Batch {
        // With nothing held out, this still gives each member batches of its own.
        let first = (member + 1) * self.held + if self.held == 0 { member } else { 0 };
        batch.map_rows(|row| (first + row) % self.pool)
    }

    /// What the `member` holds out of a `batch` of the pool's rows in order.
    pub fn validation(self, member: usize, batch: &Batch) -> Batch {
        batch.within(member * self.held..(member + 1) * self.held)
    }
}
