//! Runs an elementwise formula over flat vectors in one threaded pass, a few entries at a time.

use std::array::from_fn;
use std::ops::{Add, Div, Mul, Sub};

use tch::{Device, Tensor};

use super::vector_loops::{BLOCK, Real};
use crate::device::simd::vectorised;
use crate::device::slices::{values, values_mut};
use crate::device::threads::{self, spans};

const WIDTH: usize = 16;

/// Neighbouring entries of a vector. Its methods round as `Tensor`'s of the same names do, and
/// like a tensor it is not `Copy`, so that one formula suits both.
pub(crate) struct Lanes<T>([T; WIDTH]);

#[inline(always)]
fn narrowed<T: Real>(value: f64) -> T {
    T::from(value).unwrap_or(T::nan())
}

impl<T: Real> Lanes<T> {
    #[inline(always)]
    fn splat(value: f64) -> Self {
        Self([narrowed(value); WIDTH])
    }

    #[inline(always)]
    fn zip(&self, other: &Self, operation: impl Fn(T, T) -> T) -> Self {
        let mut result = self.shallow_clone();
        for lane in 0..WIDTH {
            result.0[lane] = operation(self.0[lane], other.0[lane]);
        }
        result
    }

    #[inline(always)]
    pub fn square(&self) -> Self {
        self * self
    }

    #[inline(always)]
    pub fn sqrt(&self) -> Self {
        self.zip(self, |value, _| value.sqrt())
    }

    #[inline(always)]
    pub fn abs(&self) -> Self {
        self.zip(self, |value, _| value.abs())
    }

    /// A NaN stays one.
    #[inline(always)]
    pub fn clamp(&self, least: f64, most: f64) -> Self {
        let raised = self.zip(&Self::splat(least), |a, least| if a < least { least } else { a });
        raised.zip(&Self::splat(most), |a, most| if a > most { most } else { a })
    }

    /// 1 or 0.
    #[inline(always)]
    pub fn ne(&self, value: f64) -> Self {
        self.zip(&Self::splat(value), |a, b| if a == b { T::zero() } else { T::one() })
    }

    /// Of ones and zeros.
    #[inline(always)]
    pub fn logical_or(&self, other: &Self) -> Self {
        (self + other).ne(0.0)
    }

    #[inline(always)]
    pub fn addcmul(&self, left: &Self, right: &Self) -> Self {
        self + left * right
    }

    #[inline(always)]
    pub fn lerp(&self, end: &Self, weight: f64) -> Self {
        self.lerp_tensor(end, &Self::splat(weight))
    }

    /// From the nearer end, so that both ends are exact. The lanes must share one `weight`.
    #[inline(always)]
    pub fn lerp_tensor(&self, end: &Self, weight: &Self) -> Self {
        let (weight, change) = (weight.0[0], end - self);
        let is_near = weight.abs() < narrowed(0.5);
        let (base, factor) = if is_near { (self, weight) } else { (end, weight - T::one()) };
        base.zip(&change, |base, change| factor.mul_add(change, base))
    }

    /// As [`FlatVector::plus`](crate::FlatVector::plus).
    #[inline(always)]
    pub fn plus(&self, factor: f64, direction: &Self) -> Self {
        let largest: f64 = T::max_value().into();
        self + direction * factor.clamp(-largest, largest)
    }

    #[inline(always)]
    pub fn shallow_clone(&self) -> Self {
        Self(self.0)
    }
}

/// Each operator for the operands that `Tensor` has it for.
macro_rules! arithmetic {
    ($($name:ident $method:ident),+) => {$(
        arithmetic!($name $method for Lanes<T>);
        arithmetic!($name $method for &Lanes<T>);
    )+};
    ($name:ident $method:ident for $left:ty) => {
        arithmetic!($name $method for $left, right: Lanes<T> => &right);
        arithmetic!($name $method for $left, right: &Lanes<T> => right);
        arithmetic!($name $method for $left, right: f64 => &Lanes::splat(right));
    };
    ($name:ident $method:ident for $left:ty, $right:ident: $kind:ty => $lanes:expr) => {
        impl<T: Real> $name<$kind> for $left {
            type Output = Lanes<T>;

            #[inline(always)]
            fn $method(self, $right: $kind) -> Lanes<T> {
                self.zip($lanes, T::$method)
            }
        }
    };
}
arithmetic!(Add add, Sub sub, Mul mul, Div div);

/// From `I` inputs and `S` vectors of state, which it changes, to `O` outputs and `R` terms to sum.
pub(crate) trait Formula<E, const I: usize, const S: usize, const O: usize, const R: usize>:
    Fn([&E; I], [&mut E; S]) -> ([E; O], [E; R]) + Copy + Sync
{
}

impl<F, E, const I: usize, const S: usize, const O: usize, const R: usize> Formula<E, I, S, O, R>
    for F
where
    F: Fn([&E; I], [&mut E; S]) -> ([E; O], [E; R]) + Copy + Sync,
{
}

/// One job's part of each vector.
struct Block<'a, T, const I: usize, const S: usize, const O: usize> {
    /// One that is shorter than the first holds a number, [`WIDTH`] times.
    inputs: [&'a [T]; I],
    state: [&'a mut [T]; S],
    outputs: [&'a mut [T]; O],
}

/// The vectors are cut into parts of these `lengths`, each with its own sums. The first input is a
/// vector. A later one may be a number, or a column with a number for each part.
pub(crate) fn run<T: Real, const I: usize, const S: usize, const O: usize, const R: usize>(
    lengths: &[usize],
    inputs: [&Tensor; I],
    state: [&mut Tensor; S],
    formula: impl Formula<Lanes<T>, I, S, O, R>,
) -> ([Tensor; O], Vec<[f64; R]>) {
    let numbers = inputs.map(|input| {
        let each = values::<T>(input).iter().map(|&number| [number; WIDTH]);
        (input.dim() != 1).then(|| Vec::from_iter(each))
    });
    let mut outputs =
        from_fn(|_| Tensor::empty([inputs[0].numel() as i64], (T::KIND, Device::Cpu)));
    let mut inputs = inputs.map(values::<T>);
    let mut state = state.map(values_mut::<T>);
    let mut unwritten = outputs.each_mut().map(values_mut::<T>);
    // Each job has about a block's entries, so that the threads' shares are even.
    let (mut jobs, mut room) = (Vec::<Vec<_>>::new(), 0);
    for (part, &length) in lengths.iter().enumerate() {
        let whole = length - length % WIDTH;
        for count in spans(whole, BLOCK)
            .map(|span| span.len())
            .chain((whole < length).then_some(length - whole))
        {
            let block = Block {
                inputs: from_fn(|at| match &numbers[at] {
                    Some(numbers) => &numbers[part % numbers.len()][..],
                    None => inputs[at].split_off(..count).unwrap_or_default(),
                }),
                state: from_fn(|at| state[at].split_off_mut(..count).unwrap_or_default()),
                outputs: from_fn(|at| unwritten[at].split_off_mut(..count).unwrap_or_default()),
            };
            match jobs.last_mut() {
                Some(job) if count <= room => job.push((part, block)),
                _ => {
                    jobs.push(vec![(part, block)]);
                    room = BLOCK;
                }
            }
            room -= count;
        }
    }
    let run = |(part, block): (usize, Block<T, I, S, O>)| match block.inputs[0].len() {
        ..WIDTH => (part, block.run_padded(formula)),
        _ => (part, block.run(formula, WIDTH)),
    };
    let mut sums = vec![[0.0; R]; lengths.len()];
    for (part, terms) in threads::map(jobs, |job| Vec::from_iter(job.into_iter().map(run))).concat()
    {
        sums[part].iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
    }
    (outputs, sums)
}

impl<T: Real, const I: usize, const S: usize, const O: usize> Block<'_, T, I, S, O> {
    /// The sums are over the first so many `lanes`.
    #[inline(never)]
    fn run<const R: usize>(
        self,
        formula: impl Formula<Lanes<T>, I, S, O, R>,
        lanes: usize,
    ) -> [f64; R] {
        let sums = vectorised!(_ => self.sweep(formula));
        sums.map(|sum| sum.0[..lanes].iter().copied().map(Into::<f64>::into).sum())
    }

    /// For fewer entries than [`WIDTH`].
    fn run_padded<const R: usize>(self, formula: impl Formula<Lanes<T>, I, S, O, R>) -> [f64; R] {
        let length = self.inputs[0].len();
        let pad = |entries: &[T]| from_fn::<T, WIDTH, _>(|lane| entries[lane % length]);
        let (inputs, mut outputs) = (self.inputs.map(pad), [[T::zero(); WIDTH]; O]);
        let mut state = self.state.each_ref().map(|entries| pad(entries));
        let padded = Block {
            inputs: inputs.each_ref().map(|lanes| &lanes[..]),
            state: state.each_mut().map(|lanes| &mut lanes[..]),
            outputs: outputs.each_mut().map(|lanes| &mut lanes[..]),
        };
        let sums = padded.run(formula, length);
        let written = self.state.into_iter().chain(self.outputs);
        for (entries, lanes) in written.zip(state.iter().chain(&outputs)) {
            entries.copy_from_slice(&lanes[..length]);
        }
        sums
    }

    /// `formula` comes by value, so that the loop needn't read what it captured again after each
    /// write.
    #[inline(always)]
    fn sweep<const R: usize>(self, formula: impl Formula<Lanes<T>, I, S, O, R>) -> [Lanes<T>; R] {
        let inputs = self.inputs.map(|entries| entries.as_chunks::<WIDTH>().0);
        let state = self.state.map(|entries| entries.as_chunks_mut::<WIDTH>().0);
        let outputs = self.outputs.map(|entries| entries.as_chunks_mut::<WIDTH>().0);
        let zero = |_| Lanes([T::zero(); WIDTH]);
        let (mut given, mut kept, mut sums) = (from_fn(zero), from_fn(zero), from_fn(zero));
        for at in 0..inputs[0].len() {
            for which in 0..I {
                given[which].0 = inputs[which][at.min(inputs[which].len() - 1)];
            }
            for which in 0..S {
                kept[which].0 = state[which][at];
            }
            let (made, terms) = formula(given.each_ref(), kept.each_mut());
            for which in 0..S {
                state[which][at] = kept[which].0;
            }
            for which in 0..O {
                outputs[which][at] = made[which].0;
            }
            for which in 0..R {
                sums[which] = &sums[which] + &terms[which];
            }
        }
        sums
    }
}
