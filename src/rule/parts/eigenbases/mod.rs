//! A rotation of the flat vector that takes each matrix into the eigenbases of its gradients' row and
//! column covariances, as SOAP does. On a long side only the leading eigenvectors are followed, so
//! the cost for each weight is bounded whatever the shapes.

mod axis;
mod orthogonal;

use tch::Tensor;

use self::axis::Eigenbasis;
use crate::io::state::State;
use crate::math::layout::{NamedParameter, Role};
use crate::math::random::{Purpose, Random};
use crate::rule::Setting;

/// The longest side that gets all its eigenvectors.
const LONGEST_SIDE: i64 = 128;
/// A kernel acts at many pixels, so its gradient costs more, and more can be spent on it.
const LONGEST_KERNEL_SIDE: i64 = 256;
/// The most that a longer side gets.
const RANK: i64 = 32;
/// The most steps between renewals of the bases, and between the gradients that they take in.
const PRECONDITION_FREQUENCY: u64 = 32;
const OBSERVATION_INTERVAL: u64 = 4;
/// The steps that the covariances span.
const COVARIANCE_WINDOW: f64 = 100.0;

/// What is due at a step.
#[derive(Clone, Copy)]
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

/// Those of one matrix.
#[derive(Default)]
pub(crate) struct Bases(Vec<Eigenbasis>);

impl Bases {
    /// In the dtype and on the device of `like`.
    pub fn new(parameter: &NamedParameter, random: Random, like: &Tensor) -> Self {
        let basis = |axis: usize| {
            let shape = [parameter.sides()[axis], rank(parameter, axis)?];
            Some(Eigenbasis::new(axis as i64, shape, random.fork(axis as u64), like))
        };
        Self((0..2).filter_map(basis).collect())
    }

    pub fn project(&self, matrix: &mut Tensor) {
        self.0.iter().for_each(|basis| basis.project(matrix));
    }

    pub fn project_back(&self, matrix: &mut Tensor) {
        self.0.iter().for_each(|basis| basis.project_back(matrix));
    }

    /// Moves each covariance by `weight` toward that of a gradient that has been projected.
    pub fn observe(&mut self, projected: &Tensor, weight: f64) {
        self.0.iter_mut().for_each(|basis| basis.observe(projected, weight));
    }

    /// Moves the bases toward the eigenvectors, and carries a projected `second_moment` into them.
    pub fn renew(&mut self, second_moment: &Tensor) {
        self.0.iter_mut().for_each(|basis| basis.renew(second_moment));
    }

    pub fn state(&mut self, state: &mut State) {
        for (index, basis) in self.0.iter_mut().enumerate() {
            state.group(&index.to_string(), |state| basis.state(state));
        }
    }
}

/// Those of every matrix in a flat vector.
pub(crate) struct Eigenbases(Vec<(NamedParameter, Bases)>);

impl Eigenbases {
    pub fn new(setting: &Setting) -> Self {
        let random = Random::new(setting.seed, Purpose::Rule);
        let with_bases = |(index, parameter): (u64, &NamedParameter)| {
            let bases = Bases::new(parameter, random.fork(index), &setting.start);
            (!bases.0.is_empty()).then(|| (parameter.clone(), bases))
        };
        Self((0..).zip(&setting.parameters).filter_map(with_bases).collect())
    }

    pub fn project(&self, flat: &Tensor) -> Tensor {
        let projected = flat.copy();
        self.0.iter().for_each(|(one, bases)| bases.project(&mut one.as_matrix(&projected)));
        projected
    }

    pub fn project_back(&self, projected: Tensor) -> Tensor {
        self.0.iter().for_each(|(one, bases)| bases.project_back(&mut one.as_matrix(&projected)));
        projected
    }

    pub fn observe(&mut self, projected: &Tensor, weight: f64) {
        self.0.iter_mut().for_each(|(one, bases)| bases.observe(&one.as_matrix(projected), weight));
    }

    pub fn renew(&mut self, second_moment: &Tensor) {
        self.0.iter_mut().for_each(|(one, bases)| bases.renew(&one.as_matrix(second_moment)));
    }

    pub fn state(&mut self, state: &mut State) {
        for (parameter, bases) in &mut self.0 {
            state.group(&format!("basis.{}", parameter.name()), |state| bases.state(state));
        }
    }
}

/// How many eigenvectors are followed along the `axis`, if any.
fn rank(parameter: &NamedParameter, axis: usize) -> Option<i64> {
    let (length, other) = (parameter.sides()[axis], parameter.sides()[1 - axis]);
    let longest = if parameter.shape().len() > 2 { LONGEST_KERNEL_SIDE } else { LONGEST_SIDE };
    match (parameter.role(), axis) {
        // Mixing an embedding's rows would move those that the batch didn't look up.
        (Role::Vector, _) | (Role::Embedding, 0) => None,
        _ if length == 1 => None,
        _ if length <= longest => Some(length),
        // One gradient shows no more directions than its other side is long.
        _ => Some(RANK.min(other)),
    }
}
