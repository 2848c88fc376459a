//! The flat vector's arithmetic, each operation in one threaded pass. Sums are taken in fixed
//! blocks, so they don't depend on the number of threads.

use num_traits::Float;
use tch::Tensor;
use tch::kind::Element;

use crate::device::simd::vectorised;
use crate::device::slices::{is_plain, values, values_mut};
use crate::device::threads;

/// The entries in one job.
pub(super) const BLOCK: usize = 1 << 15;
/// Separate running sums, enough to keep the vector units busy.
const LANES: usize = 32;

/// What a method of [`Pair`] gives, if the two vectors make one.
macro_rules! on_cpu {
    ($left:expr, $right:expr, $($call:tt)+) => {
        Pair::<f32>::of($left, $right)
            .map(|pair| pair.$($call)+)
            .or_else(|| Pair::<f64>::of($left, $right).map(|pair| pair.$($call)+))
    };
}

/// Outside this range, squares may have overflowed or vanished where the norm itself does not.
pub(crate) const SAFE_SQUARES: std::ops::Range<f64> = 1e-30..f64::INFINITY;

/// left + factor·right. Like the next two, it is `None` for vectors that our loops can't read.
pub(crate) fn plus(left: &Tensor, factor: f64, right: &Tensor) -> Option<Tensor> {
    on_cpu!(left, right, plus(factor))
}

pub(crate) fn inner_product(left: &Tensor, right: &Tensor) -> Option<f64> {
    on_cpu!(left, right, sum(|a, b| a * b))
}

pub(crate) fn squared_distance(left: &Tensor, right: &Tensor) -> Option<f64> {
    on_cpu!(left, right, sum(|a, b| (a - b) * (a - b)))
}

pub(crate) trait Real: Element + Float + Send + Sync + Into<f64> {}
impl Real for f32 {}
impl Real for f64 {}

/// Two vectors of one length that our loops can read.
struct Pair<'a, T>(&'a [T], &'a [T]);

impl<'a, T: Real> Pair<'a, T> {
    fn of(left: &'a Tensor, right: &'a Tensor) -> Option<Self> {
        let fits = is_plain::<T>(left) && is_plain::<T>(right) && left.dim() == 1;
        (fits && left.size() == right.size()).then(|| Self(values(left), values(right)))
    }

    fn blocks(&self) -> impl Iterator<Item = (&'a [T], &'a [T])> {
        self.0.chunks(BLOCK).zip(self.1.chunks(BLOCK))
    }

    fn plus(&self, factor: f64) -> Tensor {
        let mut sum = Tensor::empty([self.0.len() as i64], (T::KIND, tch::Device::Cpu));
        let factor = T::from(factor).unwrap_or(T::nan());
        let jobs = values_mut::<T>(&mut sum).chunks_mut(BLOCK).zip(self.blocks());
        threads::for_each(jobs, |(sum, (left, right))| {
            vectorised!(_ => for (sum, (&a, &b)) in sum.iter_mut().zip(left.iter().zip(right)) {
                *sum = a + factor * b;
            })
        });
        sum
    }

    fn sum(&self, term: impl Fn(T, T) -> T + Sync) -> f64 {
        let parts =
            threads::map(self.blocks(), |(left, right)| vectorised!(_ => sum(left, right, &term)));
        parts.iter().sum()
    }
}

#[inline(always)]
fn sum<T: Real>(left: &[T], right: &[T], term: impl Fn(T, T) -> T) -> f64 {
    let ((left, left_rest), (right, right_rest)) =
        (left.as_chunks::<LANES>(), right.as_chunks::<LANES>());
    let mut lanes = [T::zero(); LANES];
    for (left, right) in left.iter().zip(right) {
        for lane in 0..LANES {
            lanes[lane] = lanes[lane] + term(left[lane], right[lane]);
        }
    }
    let rest = left_rest.iter().zip(right_rest).map(|(&a, &b)| term(a, b));
    lanes.into_iter().chain(rest).map(Into::into).sum()
}
