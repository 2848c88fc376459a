//! Training, validation and test samples, and how a spec selects them.

use anyhow::{Result, ensure};
use xxhash_rust::xxh3::Xxh3;

use crate::objective::Split;
use crate::random::{Purpose, Random};

/// The share of a user's own samples that is tested on, unless the spec says otherwise.
pub(super) const DEFAULT_TEST: f64 = 0.2;

pub(crate) trait Samples: Sized {
    fn count(&self) -> usize;

    fn select(&self, rows: &[usize]) -> Self;

    /// Feeds in everything that training depends on.
    fn digest(&self, hasher: &mut Xxh3);

    /// Splits off `held` samples as the second part. The `seed` is not the run's,
    /// so that all runs are scored on the same samples.
    fn hold_out(&self, held: usize, seed: u64) -> (Self, Self) {
        let mut rows = Random::new(seed, Purpose::Split).permutation(self.count());
        let (held, kept) = rows.split_at_mut(held);
        held.sort_unstable();
        kept.sort_unstable();
        (self.select(kept), self.select(held))
    }
}

#[derive(Clone)]
pub(crate) struct Splits<T> {
    pub train: T,
    pub validation: Option<T>,
    pub test: Option<T>,
}

impl<T> Splits<T> {
    pub fn training_only(train: T) -> Self {
        Self { train, validation: None, test: None }
    }

    pub fn has_held_out(&self) -> bool {
        self.validation.is_some() || self.test.is_some()
    }

    pub fn held_out(&self, split: Split) -> Option<&T> {
        match split {
            Split::Validation => self.validation.as_ref(),
            Split::Test => self.test.as_ref(),
        }
    }

    /// The training split comes first.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        std::iter::once(&mut self.train).chain(&mut self.validation).chain(&mut self.test)
    }

    pub fn try_map<U>(self, mut convert: impl FnMut(T) -> Result<U>) -> Result<Splits<U>> {
        Ok(Splits {
            train: convert(self.train)?,
            validation: self.validation.map(&mut convert).transpose()?,
            test: self.test.map(&mut convert).transpose()?,
        })
    }
}

impl<T: Samples> Splits<T> {
    pub fn fingerprint(&self) -> u64 {
        fingerprint(&[Some(&self.train), self.validation.as_ref(), self.test.as_ref()])
    }
}

pub(super) fn fingerprint<T: Samples>(parts: &[Option<&T>]) -> u64 {
    let mut hasher = Xxh3::new();
    for samples in parts {
        hasher.update(&(samples.map_or(0, T::count) as u64).to_le_bytes());
        samples.inspect(|samples| samples.digest(&mut hasher));
    }
    hasher.digest()
}

pub(super) struct Selection {
    pub train_limit: Option<usize>,
    pub test_limit: Option<usize>,
    /// The fractions to hold out.
    pub test: f64,
    pub validation: f64,
    pub seed: u64,
}

impl Selection {
    pub fn apply<T: Samples>(&self, train: T, test: Option<T>) -> Result<Splits<T>> {
        ensure!(
            test.is_none() || self.test == 0.0,
            "data.test: there are test samples already. Remove it"
        );
        let (train, split_off) = self.split_off(train, self.test, "data.test")?;
        let train = first(train, self.train_limit);
        let test = test.or(split_off).map(|test| first(test, self.test_limit));
        let (train, validation) = self.split_off(train, self.validation, "data.validation")?;
        Ok(Splits { train, validation, test })
    }

    /// Holds out the `fraction` that the spec's `key` gives, if it is not 0.
    fn split_off<T: Samples>(
        &self,
        samples: T,
        fraction: f64,
        key: &str,
    ) -> Result<(T, Option<T>)> {
        if fraction == 0.0 {
            return Ok((samples, None));
        }
        let count = samples.count();
        let held = (fraction * count as f64).round() as usize;
        ensure!(
            (1..count).contains(&held),
            "{key}: {fraction} of {count} samples leaves one side empty. Move it toward 0.5, or \
             make it 0"
        );
        let (kept, held) = samples.hold_out(held, self.seed);
        Ok((kept, Some(held)))
    }
}

fn first<T: Samples>(samples: T, limit: Option<usize>) -> T {
    match limit {
        Some(limit) if limit < samples.count() => samples.select(&Vec::from_iter(0..limit)),
        _ => samples,
    }
}
