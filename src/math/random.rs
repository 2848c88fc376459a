//! Randomness as a pure function of the seed, a purpose and a position, so that there is no
//! generator state to save and a resumed run draws what the unbroken one would have.
//!
//! The generator is SplitMix64, from Steele, Lea and Flood, "Fast Splittable Pseudorandom Number
//! Generators". It is spelled out here because stored checkpoints depend on every bit of it, and
//! the `rand` crates may change their shuffles and distributions between versions.

/// What a stream is for. The numbers are part of the checkpoint format.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Start = 1,
    TrainingBatches = 2,
    IndependentBatches = 3,
    Split = 4,
    Rule = 5,
    Data = 6,
    Generation = 7,
    BetweenSteps = 8,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Random(u64);

impl Random {
    pub fn new(seed: u64, purpose: Purpose) -> Self {
        Self(seed).fork(purpose as u64)
    }

    /// An independent stream for each `index`.
    pub fn fork(mut self, index: u64) -> Self {
        Self(Self(self.bits() ^ index).bits())
    }

    pub fn bits(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mut bits = self.0;
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ (bits >> 31)
    }

    /// Uniform on `0..bound`.
    pub fn below(&mut self, bound: usize) -> usize {
        ((u128::from(self.bits()) * bound as u128) >> 64) as usize
    }

    /// Uniform on [0, 1).
    pub fn uniform(&mut self) -> f64 {
        (self.bits() >> 11) as f64 / (1u64 << 53) as f64
    }

    /// Standard normal, by Box and Muller's transform.
    pub fn normal(&mut self) -> f64 {
        let radius = (-2.0 * (1.0 - self.uniform()).ln()).sqrt();
        radius * (std::f64::consts::TAU * self.uniform()).cos()
    }

    /// `0..length` in a uniformly random order.
    pub fn permutation(mut self, length: usize) -> Vec<usize> {
        let mut order: Vec<usize> = (0..length).collect();
        for last in (1..length).rev() {
            order.swap(last, self.below(last + 1));
        }
        order
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn is_splitmix64() {
        // The first outputs of the reference implementation from state 0.
        let mut random = Random(0);
        assert_eq!(random.bits(), 0xe220_a839_7b1d_cdaf);
        assert_eq!(random.bits(), 0x6e78_9e6a_a1b9_65f4);
    }

    #[test]
    fn every_order_is_equally_likely() {
        let mut counts = std::collections::HashMap::new();
        for index in 0..6000 {
            let order = Random::new(0, Purpose::Split).fork(index).permutation(3);
            *counts.entry(order).or_insert(0) += 1;
        }
        assert_eq!(counts.len(), 6);
        assert!(counts.values().all(|count| (900..1100).contains(count)), "{counts:?}");
    }
}
