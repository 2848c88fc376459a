//! A rotation of the flat vector that takes each matrix into the eigenbases of its gradients' row and
//! column covariances, as SOAP does. On a long side only the leading eigenvectors are followed, so
//! the cost for each weight is bounded whatever the shapes.

mod axis;
mod orthogonal;

use tch::Tensor;

use self::axis::Eigenbasis;
use crate::layout::{NamedParameter, Role};
use crate::random::{Purpose, Random};
use crate::rule::Setting;
use crate::state::State;

/// The longest side that gets all its eigenvectors.
const LONGEST_SIDE: i64 = 128;
/// A kernel acts at many pixels, so its gradient costs more, and more can be spent on it.
const LONGEST_KERNEL_SIDE: i64 = 256;
/// The most that a longer side gets.
const RANK: i64 = 32;

pub(crate) struct Eigenbases(Vec<(NamedParameter, Vec<Eigenbasis>)>);

impl Eigenbases {
    pub fn new(setting: &Setting) -> Self {
        let random = Random::new(setting.seed, Purpose::Rule);
        let with_bases = |(index, parameter): (u64, &NamedParameter)| {
            let basis = |axis: usize| {
                let shape = [parameter.sides()[axis], rank(parameter, axis)?];
                let random = random.fork(index).fork(axis as u64);
                Some(Eigenbasis::new(axis as i64, shape, random, &setting.start))
            };
            let bases = Vec::from_iter((0..2).filter_map(basis));
            (!bases.is_empty()).then(|| (parameter.clone(), bases))
        };
        Self((0..).zip(&setting.parameters).filter_map(with_bases).collect())
    }

    pub fn project(&self, flat: &Tensor) -> Tensor {
        let projected = flat.copy();
        for (parameter, bases) in &self.0 {
            let mut matrix = parameter.as_matrix(&projected);
            bases.iter().for_each(|basis| basis.project(&mut matrix));
        }
        projected
    }

    pub fn project_back(&self, projected: Tensor) -> Tensor {
        for (parameter, bases) in &self.0 {
            let mut matrix = parameter.as_matrix(&projected);
            bases.iter().for_each(|basis| basis.project_back(&mut matrix));
        }
        projected
    }

    /// Moves each covariance by `weight` toward that of a gradient that has been projected.
    pub fn observe(&mut self, projected: &Tensor, weight: f64) {
        for (parameter, bases) in &mut self.0 {
            let matrix = parameter.as_matrix(projected);
            bases.iter_mut().for_each(|basis| basis.observe(&matrix, weight));
        }
    }

    /// Moves the bases toward the eigenvectors, and carries a projected `second_moment` into them.
    pub fn renew(&mut self, second_moment: &Tensor) {
        for (parameter, bases) in &mut self.0 {
            let matrix = parameter.as_matrix(second_moment);
            bases.iter_mut().for_each(|basis| basis.renew(&matrix));
        }
    }

    pub fn state(&mut self, state: &mut State) {
        for (parameter, bases) in &mut self.0 {
            for (index, basis) in bases.iter_mut().enumerate() {
                state.group(&format!("basis.{}.{index}", parameter.name()), |state| {
                    basis.state(state)
                });
            }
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
