//! Telling trained tensors from new ones, and the size that each one's steps are measured against.

use tch::Tensor;

use super::evidence::{Evidence, is_scale_invariant};
use crate::io::state::State;
use crate::math::host::median;
use crate::math::layout::{NamedParameter, Role};
use crate::math::vector::rms;
use crate::rule::parts::weight_sizes::sizes_of;

/// A table with fewer entries, such as one of token types, shows too little of itself.
const SMALL_TABLE: i64 = 4096;
/// A trained tensor near zero counts as this share of a usual one.
const MIN_TRAINED: f64 = 0.1;
/// The size of an adapter's second factor, at rank 1 and beside a matrix that keeps lengths.
const ADAPTER_SIZE: f64 = 0.075;
/// The width where no trained matrix is in sight, and the least that counts.
const USUAL_WIDTH: f64 = 512.0;
const MIN_WIDTH: f64 = 16.0;
/// With fewer pretrained layers than this, each must move further to change the output as much.
const USUAL_DEPTH: usize = 20;
/// With more than this that take steps, each must move less, down to this share.
const GREAT_DEPTH: f64 = 30.0;
const MIN_DEEP_SHARE: f64 = 1.0 / 3.0;

/// What a tensor is taken for. Checkpoints hold these numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    Trained = 0,
    /// Trained, and followed by a BatchNorm.
    Normalised = 1,
    /// New, beside pretrained matrices that take steps too.
    Head = 2,
    /// One of two thin factors, of which the second starts at zero.
    Adapter = 3,
    /// New, beside adapters.
    AdaptersHead = 4,
    /// A wide linear layer between those matrices and their head, such as a pooler.
    Neck = 5,
    New = 6,
}

impl Origin {
    pub const ALL: [Self; 7] = [
        Self::Trained,
        Self::Normalised,
        Self::Head,
        Self::Adapter,
        Self::AdaptersHead,
        Self::Neck,
        Self::New,
    ];

    pub fn is_trained(self) -> bool {
        matches!(self, Self::Trained | Self::Normalised)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Verdict {
    pub origin: Origin,
    /// σ
    pub size: f64,
    /// The shorter side of a usual trained matrix in the model, and less in a shallow body.
    pub width: f64,
    /// The shortest side of any new matrix in the model, which is a classifier's classes.
    pub outputs: f64,
}

impl Verdict {
    /// There is none before the first step.
    pub fn state(verdict: &mut Option<Self>, state: &mut State) {
        let own = verdict.map(|it| [f64::from(it.origin as u8), it.size, it.width, it.outputs]);
        let mut numbers = [0, 1, 2, 3].map(|index| own.map(|own| own[index]));
        for (name, number) in ["origin", "size", "width", "outputs"].iter().zip(&mut numbers) {
            state.field(name, number);
        }
        *verdict = match numbers {
            [Some(origin), Some(size), Some(width), Some(outputs)] => Origin::ALL
                .get(origin as usize)
                .map(|&origin| Self { origin, size, width, outputs }),
            _ => None,
        };
    }
}

/// What is known of a tensor besides its values.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Known {
    Trained,
    New,
    /// It came from a file, which may hold a mere start.
    Loaded,
    Nothing,
}

/// A matrix or a table.
struct Matrix<'a> {
    name: &'a str,
    sides: [i64; 2],
    /// None if it is frozen.
    tensor: Option<&'a NamedParameter>,
    evidence: Evidence,
    known: Known,
    origin: Origin,
}

impl<'a> Matrix<'a> {
    fn new(
        name: &'a str,
        values: &Tensor,
        tensor: Option<&'a NamedParameter>,
        known: Known,
    ) -> Self {
        let sides = [0, 1].map(|axis| values.size()[axis]);
        Self { name, sides, tensor, evidence: Evidence::of(values), known, origin: Origin::New }
    }

    fn is_zero(&self) -> bool {
        self.evidence.rms == 0.0
    }

    /// In a trained model, weaker signs are enough.
    fn is_trained(&self, is_in_trained_model: bool) -> bool {
        let has_weak_sign = self.evidence.is_heavy_tailed || self.known == Known::Loaded;
        match self.known {
            Known::Trained | Known::New => self.known == Known::Trained,
            _ if self.is_zero() => false,
            _ => self.evidence.is_correlated || (is_in_trained_model && has_weak_sign),
        }
    }

    fn shorter_side(&self) -> i64 {
        self.sides[0].min(self.sides[1])
    }

    /// About how much it lengthens a vector.
    fn gain(&self) -> f64 {
        self.evidence.rms * (self.shorter_side() as f64).sqrt()
    }

    /// Whether it and `second` multiply to a zero matrix of low rank.
    fn is_factor_with(&self, second: &Self) -> bool {
        let rank = second.shorter_side();
        let is_thin = |[rows, columns]: [i64; 2]| 2 * rank <= rows.max(columns);
        let chains =
            [[0, 1], [1, 0]].iter().any(|&[a, b]| [self.sides[a], second.sides[b]] == [rank; 2]);
        let is_new = |one: &Self| one.tensor.is_some() && !one.origin.is_trained();
        second.is_zero()
            && !self.is_zero()
            && chains
            && [self, second].iter().all(|one| is_new(one) && is_thin(one.sides))
    }
}

/// Each tensor's origin and size, from the weights `x` and the `gradient` there.
pub(super) fn judge(
    tensors: &[NamedParameter],
    known: &[Known],
    frozen: &[(String, Tensor)],
    [x, gradient]: [&Tensor; 2],
) -> Vec<Verdict> {
    let own = tensors.iter().zip(known).filter(|(one, _)| one.role() != Role::Vector);
    let mut matrices = Vec::from_iter(own.map(|(one, &known)| {
        let is_small_table = one.role() == Role::Embedding && one.numel() < SMALL_TABLE;
        let known = if known == Known::Nothing && is_small_table { Known::Loaded } else { known };
        Matrix::new(one.name(), &one.as_matrix(x), Some(one), known)
    }));
    for (name, values) in frozen {
        matrices.push(Matrix::new(name, &values.flatten(1, -1), None, Known::Nothing));
    }
    let is_trained_model = mark_trained(&mut matrices, [x, gradient]);
    let new = mark_new(&mut matrices, is_trained_model);

    let sides = trained(&matrices).map(|one| one.shorter_side() as f64);
    let (side, depth) = (median(sides).unwrap_or(USUAL_WIDTH), relative_depth(&matrices));
    let heads = matrices.iter().filter(|one| one.origin == new && one.tensor.is_some());
    let outputs = heads.map(Matrix::shorter_side).min().unwrap_or(1) as f64;
    mark_necks(&mut matrices, outputs.max(side / 2.0));

    let typical = median(trained(&matrices).map(|one| one.evidence.rms)).filter(|&rms| rms > 0.0);
    let deep_share = deep_share(&matrices);
    let verdict = |((one, &known), size_if_new): ((&NamedParameter, &Known), f64)| {
        let is_own = |matrix: &&Matrix| matrix.tensor.is_some_and(|it| std::ptr::eq(it, one));
        let matrix = matrices.iter().find(is_own);
        let origin = match matrix {
            Some(matrix) => matrix.origin,
            None => origin_of_vector(one.name(), known, &matrices, new),
        };
        let typical = typical.unwrap_or(size_if_new);
        let size = match matrix {
            None if origin.is_trained() => typical,
            Some(_) if origin.is_trained() => rms(&one.entries(x)).max(MIN_TRAINED * typical),
            Some(it) if origin == Origin::Adapter && it.is_zero() => adapter_size(it, &matrices),
            _ => size_if_new,
        };
        let is_plain = matches!(origin, Origin::Trained | Origin::Neck);
        let size = if is_plain { size * deep_share } else { size };
        let is_in_body = origin.is_trained() || origin == Origin::Neck;
        let width = if is_in_body { side * depth } else { side };
        Verdict { origin, size, width: width.max(MIN_WIDTH), outputs }
    };
    tensors.iter().zip(known).zip(sizes_of(tensors, x)).map(verdict).collect()
}

fn trained<'a>(matrices: &'a [Matrix<'a>]) -> impl Iterator<Item = &'a Matrix<'a>> + Clone {
    matrices.iter().filter(|one| one.origin.is_trained())
}

/// At most 1. Pretrained tables alone, as of word vectors, say nothing of the depth.
fn relative_depth(matrices: &[Matrix]) -> f64 {
    let is_layer = |one: &&Matrix| one.tensor.is_none_or(|it| it.role() == Role::Matrix);
    match trained(matrices).filter(is_layer).count() {
        0 => 1.0,
        layers => layers.min(USUAL_DEPTH) as f64 / USUAL_DEPTH as f64,
    }
}

/// At most 1. The layers' changes add up in the output, unless BatchNorms hold them.
fn deep_share(matrices: &[Matrix]) -> f64 {
    let stepped = matrices.iter().filter(|one| one.origin == Origin::Trained);
    let layers = stepped.filter(|one| one.tensor.is_some_and(|it| it.role() == Role::Matrix));
    (GREAT_DEPTH / layers.count() as f64).clamp(MIN_DEEP_SHARE, 1.0)
}

/// Gives whether the model as a whole is trained.
fn mark_trained(matrices: &mut [Matrix], [x, gradient]: [&Tensor; 2]) -> bool {
    let evident = matrices.iter().filter(|one| one.is_trained(false)).count();
    let is_trained_model =
        evident > 0 && 2 * evident >= matrices.iter().filter(|one| !one.is_zero()).count();
    for matrix in matrices.iter_mut().filter(|one| one.is_trained(is_trained_model)) {
        let is_normalised = matrix
            .tensor
            .is_some_and(|one| is_scale_invariant(&one.as_matrix(x), &one.as_matrix(gradient)));
        matrix.origin = if is_normalised { Origin::Normalised } else { Origin::Trained };
    }
    is_trained_model
}

/// Gives the origin of the new tensors that are no adapters.
fn mark_new(matrices: &mut [Matrix], is_trained_model: bool) -> Origin {
    let mut adapters = adapters_in(matrices);
    // With no trained weights in sight, one pair may well be the layers of a small network.
    if !is_trained_model && adapters.len() == 1 {
        adapters.clear();
    }
    // Above pretrained tables alone, as of word vectors, a whole network has yet to be trained.
    let trains_body =
        trained(matrices).any(|one| one.tensor.is_some_and(|it| it.role() == Role::Matrix));
    let new = match (is_trained_model && trains_body, adapters.is_empty()) {
        (true, _) => Origin::Head,
        (false, false) => Origin::AdaptersHead,
        (false, true) => Origin::New,
    };
    for (at, matrix) in matrices.iter_mut().enumerate().filter(|(_, it)| !it.origin.is_trained()) {
        matrix.origin = if adapters.as_flattened().contains(&at) { Origin::Adapter } else { new };
    }
    new
}

fn mark_necks(matrices: &mut [Matrix], widest_head: f64) {
    let is_linear = |one: &NamedParameter| one.role() == Role::Matrix && one.shape().len() == 2;
    for matrix in matrices.iter_mut().filter(|one| one.origin == Origin::Head) {
        if matrix.shorter_side() as f64 > widest_head && matrix.tensor.is_some_and(is_linear) {
            matrix.origin = Origin::Neck;
        }
    }
}

/// For the factor that starts at zero, from the matrices that it adapts.
fn adapter_size(factor: &Matrix, matrices: &[Matrix]) -> f64 {
    let adapted = nearest(factor.name, trained(matrices)).into_iter().map(Matrix::gain);
    let gain = median(adapted).filter(|&gain| gain > 0.0).unwrap_or(1.0);
    ADAPTER_SIZE * gain / (factor.shorter_side() as f64).sqrt()
}

/// The places of each pair of factors.
fn adapters_in(matrices: &[Matrix]) -> Vec<[usize; 2]> {
    let pair = |second: usize| {
        let firsts =
            (0..matrices.len()).filter(|&at| matrices[at].is_factor_with(&matrices[second]));
        let closeness = |&first: &usize| {
            let modules = shared_modules(matrices[first].name, matrices[second].name);
            (modules, std::cmp::Reverse((first.abs_diff(second), first)))
        };
        Some([firsts.max_by_key(closeness)?, second])
    };
    (0..matrices.len()).filter_map(pair).collect()
}

/// A bias or a gain goes with the matrices around it.
fn origin_of_vector(name: &str, known: Known, matrices: &[Matrix], new: Origin) -> Origin {
    let is_possible = |origin: Origin| match known {
        Known::Trained | Known::New => origin.is_trained() == (known == Known::Trained),
        Known::Loaded | Known::Nothing => true,
    };
    let witnesses =
        matrices.iter().filter(|one| one.origin != Origin::Adapter && is_possible(one.origin));
    let near = nearest(name, witnesses);
    let count = |origin: &Origin| near.iter().filter(|one| one.origin == *origin).count();
    // A tie goes to the shorter step.
    let commonest = Origin::ALL.into_iter().rev().filter(|one| count(one) > 0).max_by_key(count);
    commonest.unwrap_or(if is_possible(new) { new } else { Origin::Trained })
}

/// Those that share the most modules with `name`.
fn nearest<'a>(
    name: &str,
    matrices: impl Iterator<Item = &'a Matrix<'a>> + Clone,
) -> Vec<&'a Matrix<'a>> {
    let most = matrices.clone().map(|one| shared_modules(name, one.name)).max();
    matrices.filter(|one| Some(shared_modules(name, one.name)) == most).collect()
}

fn shared_modules(left: &str, right: &str) -> usize {
    left.split('.').zip(right.split('.')).take_while(|(left, right)| left == right).count()
}
