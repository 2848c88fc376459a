//! The step of one tensor, or of one matrix in a stack. With d = z − x:
//!
//! ```text
//! u = Rᵀ·clip(Rg/(√v̂ + eps), ±3)      D = mean of −⟨g, d⟩/Σ√v̂      s = max(κ·share·σ, 2D)
//! z ← z − s·u − φ·z − s·λ·y           x ← x + 4/(t + 3)·(z − x)    y = x + a·(z − x)
//! ```

use super::judge::{Origin, Verdict};
use super::pace::Pace;
use crate::math::deferred::Deferred;
use crate::math::layout::NamedParameter;
use crate::math::random::Random;
use crate::rule::parts::averaging::polynomial_weight;
use crate::rule::parts::eigenbases::{Bases, Timetable};
use crate::rule::prelude::*;

/// The average weighs step t by about t to this power.
const AVERAGING_POWER: f64 = 3.0;
/// eps as a share of the tensor's mean √v̂. Directions with far less gradient hold mostly noise.
const DAMPING: f64 = 0.03;
/// And of all gradients' size, for a tensor whose own is only rounding, as a bias's is before a
/// BatchNorm.
const OVERALL_DAMPING: f64 = 1e-4;
/// Keeps a zero gradient from 0/0.
const MIN_EPS: f64 = 1e-30;
/// The most that an entry counts for, in units of √v̂, which lags when a basis turns.
const CLIP: f64 = 3.0;
/// The most that a whole gradient counts for, in units of the usual one. v would take long to forget more.
const SPIKE: f64 = 10.0;
/// The step is at least this many times D, which is a mean over about so many steps.
const GROWTH: f64 = 2.0;
const DISTANCE_WINDOW: f64 = 10.0;
/// The longest step that growth gives, as a share of a trained tensor's size and of a new one's.
const MAX_TRAINED_SHARE: f64 = 0.1;
const MAX_NEW_SHARE: f64 = 0.3;
/// A new tensor that outgrows its size by more than this takes its size along. Its usual steps would
/// else be too short to hold what the longer ones won.
const OUTGROWN: f64 = 25.0;
/// Steps overshoot if each gradient opposes the last at more than this cosine. In good runs it is
/// up to about 0.3.
const OVERSHOOT: f64 = 0.6;
/// That cosine is read from every kth entry, for about so many.
const SAMPLED_ENTRIES: i64 = 256;
/// How fast κ follows that, and its least value.
const CAUTION_RATE: f64 = 0.2;
const MIN_CAUTION: f64 = 1e-6;
/// A new z fades by up to 1/(t + this) a step, so that old noise goes in a time like the run's own.
const FADING_DELAY: f64 = 100.0;
/// An entry of so many times the tensor's rms is no noise, and doesn't fade.
const OUTLIER: f64 = 8.0;

/// The flat vectors, which a step changes in place.
pub(super) struct Vectors<'a> {
    pub x: &'a Tensor,
    pub y: &'a Tensor,
    pub z: &'a Tensor,
    pub v: &'a Tensor,
}

/// What a tensor's step is told.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub gradient: &'a Tensor,
    /// The mean square of its own part of that.
    pub power: f64,
    /// The usual rms of all the tensors' gradients.
    pub gradient_size: f64,
    pub batch_size: f64,
    /// The group's `lr`, times the schedule's factor.
    pub factor: f64,
    pub weight_decay: f64,
    /// The next a.
    pub lead: f64,
}

pub(super) struct Block {
    pub tensor: NamedParameter,
    pub verdict: Verdict,
    bases: Bases,
    /// The steps in which it had a gradient.
    t: u64,
    /// The running mean of its gradient's mean square.
    pub power: f64,
    /// D: how far z has run ahead in a direction that still descends.
    distance: f64,
    /// κ, which falls from 1 while the steps overshoot.
    caution: f64,
    /// a
    pub lead: f64,
    /// The last gradient's sampled entries.
    sample: Tensor,
    /// The last step's sums: over the sample, of g·g′, g² and g′², where g′ came before g; and of
    /// x², g·d and √v̂. They are read with the next gradient, so that a step waits for its device once.
    sums: [Deferred; 6],
}

impl Block {
    pub fn new(tensor: NamedParameter, verdict: Verdict, random: Random, like: &Tensor) -> Self {
        // Rotating these gained little, and nearly doubled a step's time.
        let is_plain = matches!(verdict.origin, Origin::Trained | Origin::Neck);
        let bases = if is_plain { Bases::default() } else { Bases::new(&tensor, random, like) };
        let sums = [0.0; 6].map(Deferred::from);
        Self {
            sample: sampled(&tensor.entries(like)).zeros_like(),
            tensor,
            verdict,
            bases,
            t: 0,
            power: 0.0,
            distance: 0.0,
            caution: 1.0,
            lead: 0.0,
            sums,
        }
    }

    /// Takes a step, and gives its size.
    pub fn step(&mut self, vectors: &Vectors, context: Context) -> f64 {
        self.t += 1;
        let (pace, timetable) = (Pace::of(self.verdict, context.batch_size), Timetable::at(self.t));
        let [step_size, fading, sparing] = self.step_size(&pace, context);
        let (direction, roots) = self.direction(vectors.v, context, pace.beta2, timetable);

        let [turn, gg, last] = self.compare_with_last(context.gradient);
        let (weight, lead) = (polynomial_weight(self.t, AVERAGING_POWER), context.lead);
        let decay = (step_size * context.weight_decay).min(1.0);
        let [g, x, y, z] = [context.gradient, vectors.x, vectors.y, vectors.z]
            .map(|flat| self.tensor.entries(flat));
        let ([], [xx, gd]) = in_place([x, y, z], |state| {
            fused!([&direction, &g], state, |[u, g], [x, y, z]| {
                // The rotation would spread the step to entries that have no gradient.
                let (d, is_used) = (&*z - &*x, g.sign().abs());
                let has_moved = (d.sign().abs() + &is_used).clamp(0.0, 1.0);
                let sums = [x.square(), g * &d];
                let noise = ((&*z * sparing).clamp(-1.0, 1.0).square() * -1.0 + 1.0) * &*z;
                let step = (u * step_size).plus(fading, &noise) * is_used;
                *z = (&*z - step).plus(-decay, &(&*y * has_moved));
                *x = x.lerp(z, weight);
                *y = x.lerp(z, lead);
                ([], sums)
            })
        });
        (self.sums, self.lead) = ([turn, gg, last, xx, gd, roots], lead);
        if timetable.renews {
            self.bases.renew(&self.tensor.as_matrix(vectors.v));
        }
        step_size
    }

    /// s, the share φ by which z fades, and 1 over the size from which an entry is spared that.
    fn step_size(&mut self, pace: &Pace, context: Context) -> [f64; 3] {
        let Context { factor, gradient_size, .. } = context;
        let (t, count) = (self.t as f64, self.tensor.numel() as f64);
        let [turn, gg, last, xx, gd, roots] = self.sums.each_ref().map(|sum| sum.item() / count);
        // A gradient that is only rounding tells of no overshoot, and has added no noise to fade.
        let signal = self.power / (self.power + (OVERALL_DAMPING * gradient_size).powi(2));
        let cosine = if gg * last > 0.0 { signal * turn / (gg * last).sqrt() } else { 0.0 };
        self.caution =
            (self.caution * (CAUTION_RATE * (OVERSHOOT + cosine)).exp()).clamp(MIN_CAUTION, 1.0);
        if roots > 0.0 {
            self.distance += (-gd / roots - self.distance) / DISTANCE_WINDOW;
        }

        let Verdict { origin, size, .. } = self.verdict;
        let (most, size) = match origin.is_trained() {
            true => (MAX_TRAINED_SHARE * size, size),
            false => (MAX_NEW_SHARE * size.max(xx.sqrt()), size.max(xx.sqrt() / OUTGROWN)),
        };
        let grown = (GROWTH * pace.freedom(t) * self.distance).min(most);
        // Batches that alternate oppose each other at any step, so growth must be free of κ. A factor
        // over 1 on the growth would feed on itself.
        let step_size = (self.caution * factor * pace.share(t) * size).max(factor.min(1.0) * grown);
        // No more fades than the steps' noise can have added, which spares gains and large weights.
        let fading = (step_size * step_size / xx).min(1.0 / (t + FADING_DELAY));
        let fading = if origin.is_trained() || xx == 0.0 { 0.0 } else { fading * signal };
        [step_size, fading, (OUTLIER * xx.sqrt()).recip().min(f32::MAX.into())]
    }

    /// The first three of the `sums`.
    fn compare_with_last(&mut self, gradient: &Tensor) -> [Deferred; 3] {
        let last = std::mem::replace(&mut self.sample, sampled(&self.tensor.entries(gradient)));
        let ([], sums) = fused!([&self.sample, &last], [], |[g, last], []| {
            ([], [g * last, g.square(), last.square()])
        });
        sums
    }

    /// u, and Σ√v̂ in the gradient's own unit.
    fn direction(
        &mut self,
        v: &Tensor,
        context: Context,
        beta2: f64,
        timetable: Timetable,
    ) -> (Tensor, Deferred) {
        let Context { gradient, power, gradient_size, .. } = context;
        let scale =
            if self.power > 0.0 { (SPIKE * (self.power / power).sqrt()).min(1.0) } else { 1.0 };
        let weight = (1.0 - beta2) / (1.0 - beta2.powf(self.t as f64));
        self.power += weight * (scale * scale * power - self.power);

        let mut matrix = self.tensor.as_matrix(gradient) * scale;
        self.bases.project(&mut matrix);
        if let Some(weight) = timetable.observation_weight {
            self.bases.observe(&matrix, weight);
        }
        let (mut direction, v) = (matrix.view(-1), self.tensor.entries(v));
        let ([], [roots]) = in_place([v.shallow_clone()], |state| {
            fused!([&direction], state, |[g], [v]| {
                *v = v.lerp(&g.square(), weight);
                ([], [v.sqrt()])
            })
        });
        let least = OVERALL_DAMPING * gradient_size + MIN_EPS;
        let eps = (roots.clone() * (DAMPING / self.tensor.numel() as f64) + least).to_tensor(&v);
        let ([], []) = fused!([&v, &eps], [&mut direction], |[v, eps], [g]| {
            *g = (&*g / (v.sqrt() + eps)).clamp(-CLIP, CLIP);
            ([], [])
        });
        self.bases.project_back(&mut direction.view(self.tensor.sides()));
        (direction, roots / scale)
    }

    /// Puts y at the `lead`, without a step.
    pub fn place(&mut self, vectors: &Vectors, lead: f64) {
        let [x, y, z] = [vectors.x, vectors.y, vectors.z].map(|flat| self.tensor.entries(flat));
        let ([], []) = in_place([y], |state| {
            fused!([&x, &z], state, |[x, z], [y]| {
                *y = x.lerp(z, lead);
                ([], [])
            })
        });
        self.lead = lead;
    }

    pub fn state(&mut self, state: &mut State) {
        state.field("t", &mut self.t);
        state.field("power", &mut self.power);
        state.field("distance", &mut self.distance);
        state.field("caution", &mut self.caution);
        state.field("lead", &mut self.lead);
        for (name, sum) in ["turn", "gg", "last", "xx", "gd", "roots"].iter().zip(&mut self.sums) {
            let mut value = sum.item();
            state.field(name, &mut value);
            *sum = value.into();
        }
        state.field("sample", &mut self.sample);
        state.group("basis", |state| self.bases.state(state));
    }
}

fn sampled(entries: &Tensor) -> Tensor {
    // An odd stride seldom keeps to a few columns.
    entries.slice(0, 0, None, (entries.numel() as i64 / SAMPLED_ENTRIES) | 1).copy()
}

/// Lets a formula change `views` of a longer vector, which off the CPU it would only replace.
fn in_place<const N: usize, T>(
    views: [Tensor; N],
    change: impl FnOnce([&mut Tensor; N]) -> T,
) -> T {
    let mut changed = views.each_ref().map(Tensor::shallow_clone);
    let outcome = change(changed.each_mut());
    for (mut view, changed) in views.into_iter().zip(changed) {
        if view.data_ptr() != changed.data_ptr() {
            view.copy_(&changed);
        }
    }
    outcome
}
