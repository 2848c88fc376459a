//! What one tensor, or one matrix in a stack, has seen, and the numbers of its next step. With
//! d = z − x, D is the mean of −⟨g, d⟩/Σ√v̂, and s = max(κ·share·σ, 2D).

use super::judge::Verdict;
use super::pace::Pace;
use super::update::{OVERALL_DAMPING, Plan, Sums};
use crate::math::host::dot;
use crate::math::layout::NamedParameter;
use crate::math::vector::to_host;
use crate::rule::parts::averaging::polynomial_weight;
use crate::rule::parts::eigenbases::Timetable;
use crate::rule::prelude::*;

/// The average weighs step t by about t to this power.
const AVERAGING_POWER: f64 = 3.0;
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

/// What a tensor's step is told.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    /// Its gradient's entries at the [`sampled`] places.
    pub sample: &'a [f64],
    /// The mean square of all its entries.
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
    pub sample: Vec<f64>,
    /// The last step's sums over the sample, of g·g′, g² and g′², where g′ came before g.
    turn: [f64; 3],
    pub sums: Sums,
}

impl Block {
    pub fn new(tensor: NamedParameter, verdict: Verdict) -> Self {
        Self {
            sample: vec![0.0; sampled(&tensor).count()],
            tensor,
            verdict,
            t: 0,
            power: 0.0,
            distance: 0.0,
            caution: 1.0,
            lead: 0.0,
            turn: [0.0; 3],
            sums: Sums::default(),
        }
    }

    pub fn plan(&mut self, context: Context) -> Plan {
        let Context { sample, power, lead, .. } = context;
        self.lead = lead;
        if power.is_nan() || power == 0.0 {
            return Plan { lead, ..Plan::default() };
        }
        self.t += 1;
        let pace = Pace::of(self.verdict, context.batch_size);
        let [step_size, fading, sparing] = self.step_size(&pace, context);
        let scale =
            if self.power > 0.0 { (SPIKE * (self.power / power).sqrt()).min(1.0) } else { 1.0 };
        let weight = (1.0 - pace.beta2) / (1.0 - pace.beta2.powf(self.t as f64));
        self.power += weight * (scale * scale * power - self.power);
        let last = std::mem::replace(&mut self.sample, sample.into());
        self.turn = [dot(sample, &last), dot(sample, sample), dot(&last, &last)];
        Plan {
            scale,
            weight,
            step_size,
            fading,
            sparing,
            decay: (step_size * context.weight_decay).min(1.0),
            averaging: polynomial_weight(self.t, AVERAGING_POWER),
            lead,
            due: Timetable::at(self.t),
        }
    }

    /// s, the share φ by which z fades, and 1 over the size from which an entry is spared that.
    fn step_size(&mut self, pace: &Pace, context: Context) -> [f64; 3] {
        let Context { factor, gradient_size, .. } = context;
        let (t, count) = (self.t as f64, self.tensor.numel() as f64);
        let ([turn, gg, last], Sums { xx, gd, roots }) = (self.turn, self.sums);
        let xx = xx / count;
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

    /// The sample is kept in the dtype of `like`, from which it came.
    pub fn state(&mut self, state: &mut State, like: &Tensor) {
        state.field("t", &mut self.t);
        state.field("power", &mut self.power);
        state.field("distance", &mut self.distance);
        state.field("caution", &mut self.caution);
        state.field("lead", &mut self.lead);
        let ([turn, gg, last], Sums { xx, gd, roots }) = (&mut self.turn, &mut self.sums);
        for (name, sum) in
            ["turn", "gg", "last", "xx", "gd", "roots"].iter().zip([turn, gg, last, xx, gd, roots])
        {
            state.field(name, sum);
        }
        let mut sample = Tensor::from_slice(&self.sample).to_kind(like.kind());
        state.field("sample", &mut sample);
        self.sample = to_host(&sample);
    }
}

/// Places in the flat vector.
pub(super) fn sampled(tensor: &NamedParameter) -> impl Iterator<Item = i64> + use<> {
    // An odd stride seldom keeps to a few columns.
    let stride = (tensor.numel() / SAMPLED_ENTRIES) | 1;
    (tensor.offset()..tensor.offset() + tensor.numel()).step_by(stride as usize)
}
