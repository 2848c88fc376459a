//! Training, validation and test samples.

use anyhow::Result;
use xxhash_rust::xxh3::Xxh3;

use crate::math::random::{Purpose, Random};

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

    /// For each sample, the one that stands for it and for all its copies.
    fn originals(&self) -> Option<Vec<usize>> {
        None
    }

    /// As [`Self::hold_out`], with copies on one side. So it may hold fewer, and `None` is far fewer.
    fn hold_out_with_copies(&self, held: usize, seed: u64) -> Option<(Self, Self)> {
        let originals = self.originals()?;
        let (mut sizes, mut is_held) = (vec![0; self.count()], vec![false; self.count()]);
        originals.iter().for_each(|&original| sizes[original] += 1);
        let mut left = held;
        for row in Random::new(seed, Purpose::Split).permutation(self.count()) {
            is_held[row] = sizes[row] <= left;
            left -= if is_held[row] { sizes[row] } else { 0 };
        }
        let (rows, kept): (Vec<_>, Vec<_>) =
            (0..self.count()).partition(|&row| is_held[originals[row]]);
        // So few pictures would leave whole classes on one side.
        let has_enough = sizes.iter().filter(|&&size| size > 0).count() * held >= 2 * self.count();
        (2 * left < held && has_enough).then(|| (self.select(&kept), self.select(&rows)))
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Split {
    Train,
    Validation,
    Test,
}

impl Split {
    pub const HELD_OUT: [(Self, &str); 2] =
        [(Self::Validation, "validation"), (Self::Test, "test")];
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

    pub fn get(&self, split: Split) -> Option<&T> {
        match split {
            Split::Train => Some(&self.train),
            Split::Validation => self.validation.as_ref(),
            Split::Test => self.test.as_ref(),
        }
    }

    /// The training split comes first.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        std::iter::once(&self.train).chain(&self.validation).chain(&self.test)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        std::iter::once(&mut self.train).chain(&mut self.validation).chain(&mut self.test)
    }

    pub fn as_ref(&self) -> Splits<&T> {
        Splits {
            train: &self.train,
            validation: self.validation.as_ref(),
            test: self.test.as_ref(),
        }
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

pub(crate) fn fingerprint<T: Samples>(parts: &[Option<&T>]) -> u64 {
    let mut hasher = Xxh3::new();
    for samples in parts {
        hasher.update(&(samples.map_or(0, T::count) as u64).to_le_bytes());
        samples.inspect(|samples| samples.digest(&mut hasher));
    }
    hasher.digest()
}
