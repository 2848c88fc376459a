//! An endless stream of samples: one shuffled pass over the data after another.

use crate::math::random::Random;
use crate::objective::Batch;

pub(super) struct Sampler {
    samples: usize,
    shuffles: Random,
    noise: Random,
    /// How many samples have been drawn. It is the sampler's whole state.
    pub drawn: u64,
    /// The pass that `order` belongs to.
    pass: Option<u64>,
    order: Vec<usize>,
}

impl Sampler {
    pub fn new(samples: usize, random: Random) -> Self {
        let (shuffles, noise) = (random.fork(0), random.fork(1));
        Self { samples, shuffles, noise, drawn: 0, pass: None, order: Vec::new() }
    }

    /// A batch runs on into the next pass instead of ending short: a short batch would jolt a
    /// curvature estimate, and an adaptive rule must get the size it asked for.
    pub fn draw(&mut self, size: usize) -> Batch {
        let batch = Batch::whole(size.min(self.samples), self.noise.fork(self.drawn));
        let positions = self.drawn..self.drawn + batch.size() as u64;
        let epoch = self.drawn / self.samples as u64;
        self.drawn = positions.end;
        let order = (size < self.samples).then(|| positions.map(|at| self.row_at(at)).collect());
        Batch { order, epoch, ..batch }
    }

    fn row_at(&mut self, position: u64) -> usize {
        let samples = self.samples as u64;
        let pass = position / samples;
        if self.pass != Some(pass) {
            self.order = self.shuffles.fork(pass).permutation(self.samples);
            self.pass = Some(pass);
        }
        self.order[(position % samples) as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::distributed::Shard;
    use crate::math::random::Purpose;

    fn sampler() -> Sampler {
        Sampler::new(10, Random::new(3, Purpose::TrainingBatches))
    }

    #[test]
    fn each_pass_holds_every_sample_once_in_a_new_order() {
        let mut sampler = sampler();
        let mut rows = Vec::new();
        for size in [3, 4, 6, 1, 6] {
            rows.extend(sampler.draw(size).rows());
        }
        assert_ne!(rows[..10], rows[10..]);
        for pass in rows.chunks_mut(10) {
            pass.sort();
            assert_eq!(pass, Vec::from_iter(0..10));
        }
    }

    #[test]
    fn the_ranks_parts_make_up_the_batch_and_none_is_too_small() {
        for (size, smallest, sizes) in
            [(8, 1, [2, 3, 3]), (2, 1, [1, 1, 0]), (5, 2, [2, 3, 0]), (3, 2, [3, 0, 0])]
        {
            let batch = sampler().draw(size);
            let parts =
                [0, 1, 2].map(|rank| Shard { index: rank, count: 3 }.part_of(&batch, smallest));
            assert_eq!(parts.each_ref().map(Batch::size), sizes);
            assert!(parts.iter().flat_map(Batch::rows).eq(batch.rows()));
        }
    }

    #[test]
    fn chunks_are_even_and_keep_each_samples_noise() {
        let batch = sampler().draw(9);
        assert_eq!(Vec::from_iter(batch.chunks(4).map(|chunk| chunk.size())), [3, 3, 3]);
        let contents = |batch: &Batch| {
            Vec::from_iter(batch.rows().zip(batch.noise().map(|mut noise| noise.bits())))
        };
        assert_eq!(Vec::from_iter(batch.chunks(4).flat_map(|p| contents(&p))), contents(&batch));
    }
}
