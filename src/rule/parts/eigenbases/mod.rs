//! A rotation of the flat vector that takes each matrix into the eigenbases of its gradients' row and
//! column covariances, as SOAP does. On a long side only the leading eigenvectors are followed, so
//! the cost for each weight is bounded whatever the shapes.

mod axis;
mod orthogonal;
mod stacking;

use std::ops::Range;

use tch::Tensor;

use self::axis::Eigenbasis;
use self::orthogonal::Way;
use self::stacking::Followed;
pub(crate) use self::stacking::RANK;
use crate::device::{mkl, threads};
use crate::io::state::State;
use crate::math::layout::NamedParameter;
use crate::math::packing::{Packing, Stack};
use crate::math::random::Random;

/// The most steps between renewals of the bases, and between the gradients that they take in.
const PRECONDITION_FREQUENCY: u64 = 32;
const OBSERVATION_INTERVAL: u64 = 4;
/// The steps that the covariances span.
const COVARIANCE_WINDOW: f64 = 100.0;

/// What is due at a step.
#[derive(Clone, Copy, Default)]
pub(crate) struct Timetable {
    pub observation_weight: Option<f64>,
    pub renews: bool,
}

impl Timetable {
    /// For step `t`, from 1. Gradients change fastest at first, so the intervals start at 1 and
    /// double as t does.
    pub fn at(t: u64) -> Self {
        let interval = 1 << (t / 4).clamp(1, PRECONDITION_FREQUENCY).ilog2();
        let every = OBSERVATION_INTERVAL.min(interval);
        let weight = every as f64 / (t as f64).min(COVARIANCE_WINDOW);
        Self {
            observation_weight: t.is_multiple_of(every).then_some(weight),
            renews: t.is_multiple_of(interval),
        }
    }
}

/// Those of every matrix in a flat vector. It works on packed vectors, in place.
pub(crate) struct Eigenbases {
    pub packing: Packing,
    sides: Vec<[i64; 2]>,
    stacks: Vec<(Stack, Vec<Eigenbasis>)>,
    /// A device's operators are launched in turn.
    is_threaded: bool,
}

impl Eigenbases {
    /// For the `chosen` tensors, in the dtype and on the device of `like`. A matrix with two long
    /// sides follows `large_rank` eigenvectors along each.
    pub fn new(
        tensors: &[NamedParameter],
        chosen: impl Fn(usize) -> bool,
        large_rank: i64,
        random: Random,
        like: &Tensor,
    ) -> Self {
        let stacks = stacking::stacks(tensors, chosen, large_rank, Packing::pads(like));
        let packing = Packing::new(tensors, &stacks, like);
        let with_bases = |stack: Stack| {
            let basis = |axis: usize| {
                let length = stack.sides[axis];
                let rank = match stacking::followed(&tensors[stack.members[0]], large_rank)[axis]? {
                    Followed::All => length,
                    Followed::Leading(rank) => rank,
                };
                let member = |&at: &usize| {
                    (tensors[at].sides()[axis], random.fork(at as u64).fork(axis as u64))
                };
                let members = Vec::from_iter(stack.members.iter().map(member));
                Some(Eigenbasis::new(axis as i64, [length, rank], &members, like))
            };
            let bases = (0..2).filter_map(basis).collect();
            (stack, bases)
        };
        Self {
            packing,
            sides: tensors.iter().map(NamedParameter::sides).collect(),
            stacks: stacks.into_iter().map(with_bases).collect(),
            is_threaded: !Packing::pads(like) && mkl::can_keep_to_a_thread(),
        }
    }

    /// Rewrites a `gradient` in the bases. The covariances take it in as each tensor is `due` to.
    pub fn project(&mut self, gradient: &Tensor, due: impl Fn(usize) -> Timetable + Sync) {
        self.for_each_stack(gradient, |stack, bases, matrices| {
            turn(bases, &matrices, Way::Into);
            for (members, weight) in runs(stack, |at| due(at).observation_weight) {
                let matrices = matrices.slice(0, members.start, members.end, 1);
                bases.iter().for_each(|basis| basis.of(&members).observe(&matrices, weight));
            }
        });
    }

    pub fn project_back(&mut self, direction: &Tensor) {
        self.for_each_stack(direction, |_, bases, matrices| turn(bases, &matrices, Way::Back));
    }

    /// Moves the bases that are `due` toward the eigenvectors, and carries a projected
    /// `second_moment` into them.
    pub fn renew(&mut self, second_moment: &Tensor, due: impl Fn(usize) -> Timetable) {
        let (mut renewed, mut moments) = (Vec::new(), Vec::new());
        for (stack, bases) in &self.stacks {
            for (members, ()) in runs(stack, |at| due(at).renews.then_some(())) {
                let all = self.packing.matrices(stack, second_moment);
                renewed.extend(bases.iter().map(|basis| basis.of(&members)));
                moments.extend(bases.iter().map(|_| all.slice(0, members.start, members.end, 1)));
            }
        }
        // A factorisation gains little from a second thread, so each takes one.
        let overlaps = match self.is_threaded {
            true => threads::map(&mut renewed, Eigenbasis::renew),
            false => renewed.iter_mut().map(Eigenbasis::renew).collect(),
        };
        for ((basis, moment), overlap) in renewed.iter().zip(moments).zip(overlaps) {
            basis.carry(&moment, &overlap);
        }
    }

    /// That of the tensor at this place.
    pub fn state(&self, tensor: usize, state: &mut State) {
        for (stack, bases) in &self.stacks {
            let Some(member) = stack.members.iter().position(|&at| at == tensor) else { continue };
            for (index, basis) in bases.iter().enumerate() {
                let length = self.sides[tensor][basis.axis as usize];
                state.group(&index.to_string(), |state| basis.state(member as i64, length, state));
            }
        }
    }

    /// A matrix with much of the work gets all the threads, and each of the others one.
    fn for_each_stack(
        &mut self,
        packed: &Tensor,
        work: impl Fn(&Stack, &[Eigenbasis], Tensor) + Sync,
    ) {
        let size = |stack: &Stack| stack.sides[0] * stack.sides[1];
        let share =
            self.stacks.iter().map(|(stack, _)| size(stack)).sum::<i64>() / threads::count() as i64;
        let mut small = Vec::new();
        for (stack, bases) in &mut self.stacks {
            let matrices = self.packing.matrices(stack, packed);
            if self.is_threaded && 2 * size(stack) <= share {
                small.push((&*stack, bases, matrices));
            } else {
                work(stack, bases, matrices);
            }
        }
        threads::for_each(small, |(stack, bases, matrices)| work(stack, bases, matrices));
    }
}

fn turn(bases: &[Eigenbasis], matrices: &Tensor, way: Way) {
    let turned =
        bases.iter().fold(matrices.shallow_clone(), |turned, basis| basis.turn(turned, way));
    if !turned.is_set_to(matrices) {
        matrices.shallow_clone().copy_(&turned);
    }
}

/// Neighbours in a stack for which the same is due. That is all of them, unless some have had
/// steps without a gradient.
fn runs<T: PartialEq + Copy>(
    stack: &Stack,
    due: impl Fn(usize) -> Option<T>,
) -> Vec<(Range<i64>, T)> {
    let members = Vec::from_iter((0..).zip(stack.members.iter().map(|&at| due(at))));
    let run = |run: &[(i64, Option<T>)]| Some((run[0].0..run[0].0 + run.len() as i64, run[0].1?));
    members.chunk_by(|a, b| a.1 == b.1).filter_map(run).collect()
}
