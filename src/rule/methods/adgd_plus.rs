//! Our own extension of AdGD to networks, with no proof. Each part is an option, and with all of
//! them off it is [`adaptive_sgd`](super::adaptive_sgd). For step t, from 1:
//!
//! ```text
//! y = (1 − β)z + βx      D = √v̂/mean(√v̂) + 0.1      d = g(y)/D      c = 4/(t + 3)
//! L = ‖(g(y) − g(y⁻))/√D‖ / ‖(y − y⁻)·√D‖           λ ← min(√(1 + γθ)·λ, α/L̄)
//! s = min(λ/(1 − β + βc), bound)      z ← z − s·d      x ← x + c·(z − x)
//! ```
//!
//! Both gradients of L are on one batch, and L̄ is its running mean. Only the share 1 − β + βc of
//! z's step reaches y, so λ is the step where the gradients are taken, as AdGD's is.

use crate::math::host::median;
use crate::math::layout::NamedParameter;
use crate::math::vector::{Norm, dot};
use crate::rule::parts::averaging::{Averaged, polynomial_weight};
use crate::rule::parts::curvature::{self, FirstStep, Growing};
use crate::rule::parts::moments::{BiasCorrection, SecondMoment};
use crate::rule::parts::weight_sizes::sizes_of;
use crate::rule::prelude::*;

const MOMENTUM: f64 = 0.9;
/// The average weighs step t by about t to this power.
const AVERAGING_POWER: f64 = 3.0;
/// β₂
const BETA2: f64 = 0.98;
/// The least entry of D.
const DAMPING: f64 = 0.1;
/// A tensor's size is at least this share of its present one, so that a start far below the
/// solution's scale isn't held there. At twice that, noise alone grows the weights of a small batch.
const SHARE_OF_PRESENT: f64 = 0.25;
/// A block counts as having moved by at least this share of the rms of all. Its gradient changes
/// with the others' moves too, so a short step would raise its L, and shorten the next without end.
const LEAST_MOVE: f64 = 0.1;

pub(super) fn rule() -> Rule {
    let summary = "AdGD for networks: in Adam's metric, averaged, and with a bound on its steps";
    Rule::new("adgd_plus", summary, build).when_diverging(
        "the step outgrew the curvature estimate. Lower rule.alpha, or give rule.max_update_ratio \
         a small positive value such as 0.1",
    )
}

options! {
    #[derive(Copy)]
    struct Options {
        /// γ, how fast the step may grow
        gamma: f64 = 0.02, "non_negative";
        /// α, the step as a share of 1/L
        alpha: f64 = 1.0, "positive";
        /// λ₀; if unset, √ε·max(1, ‖x‖)/‖d‖
        initial_step: Option<f64>, "positive";
        /// Step and measure L in Adam's metric
        metric: bool = true;
        /// Output an average of the iterates
        average: bool = true;
        /// β, how near that average the gradient is taken; if unset, 0.9, or 0 with no average
        momentum: Option<f64>, "fraction";
        /// L is a running mean over about so many measurements
        smoothing: u64 = 10, "positive";
        /// After the first 20 steps, measure L only every so many steps
        refresh_every: u64 = 5, "positive";
        /// No step moves a tensor by more than this share of its size; 0 for no bound
        max_update_ratio: f64 = 0.2, "non_negative";
        /// Step by AdGD's two rules; if false, every step is as long as max_update_ratio allows
        curvature: bool = true;
        /// Give each tensor its own L and step size
        per_tensor: bool = false;
    }
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let momentum = *options.momentum.get_or_insert(if options.average { MOMENTUM } else { 0.0 });
    ensure!(
        options.average || momentum == 0.0,
        "`momentum` takes the gradient near the average, and `average` is false. Set `momentum` \
         to 0, or turn `average` on"
    );
    ensure!(
        options.curvature || options.max_update_ratio > 0.0,
        "with `curvature` false and `max_update_ratio` 0, nothing sets the step size. Turn one of \
         them on"
    );
    let Setting { parameters, start, .. } = setting;
    let tensors = Vec::from_iter(parameters.iter().filter(|one| one.numel() > 0).cloned());
    let to_norm = |(one, rms): (&NamedParameter, f64)| rms * (one.numel() as f64).sqrt();
    let blocks = if options.per_tensor { tensors.clone() } else { NamedParameter::whole(start) };
    let second_moment = || SecondMoment::new(setting, BETA2, BiasCorrection::InUpdate);
    Ok(Box::new(AdgdPlus {
        options: *options,
        momentum,
        precision: setting.precision,
        at: Averaged::new(setting, momentum),
        last_y: None,
        second_moment: options.metric.then(second_moment),
        blocks: blocks.into_iter().map(Block::new).collect(),
        start_sizes: tensors.iter().zip(sizes_of(&tensors, start)).map(to_norm).collect(),
        tensors,
        k: 0,
    }))
}

struct AdgdPlus {
    options: Options,
    momentum: f64,
    precision: Precision,
    at: Averaged,
    /// Kept only for a step that measures L.
    last_y: Option<Tensor>,
    second_moment: Option<SecondMoment>,
    blocks: Vec<Block>,
    tensors: Vec<NamedParameter>,
    /// Each tensor's, as a norm.
    start_sizes: Vec<f64>,
    k: u64,
}

/// The entries that share a step size: one tensor's, or all.
struct Block {
    place: NamedParameter,
    /// λ, which is 0 before its first step.
    step_size: Growing,
    /// L̄, which is 0 until some curvature is seen.
    smoothness: f64,
    measurements: u64,
}

impl Block {
    fn new(place: NamedParameter) -> Self {
        Self { place, step_size: Growing::new(0.0), smoothness: 0.0, measurements: 0 }
    }

    fn known_smoothness(&self) -> Option<f64> {
        Some(self.smoothness).filter(|&smoothness| smoothness > 0.0)
    }

    fn take_in(&mut self, [changed, moved]: &[Norm; 2], rms_move: f64, smoothing: u64) {
        let least = LEAST_MOVE * rms_move * (self.place.numel() as f64).sqrt();
        let measured = curvature::ratio(changed.item(), moved.item().max(least)).unwrap_or(0.0);
        self.measurements += 1;
        let weight = (self.measurements.min(smoothing) as f64).recip();
        self.smoothness = (1.0 - weight) * self.smoothness + weight * measured;
    }
}

impl AdgdPlus {
    /// Takes the gradient into v̂, and gives d and any D.
    fn precondition(&mut self, gradient: &Tensor) -> (Tensor, Option<Tensor>) {
        let Some(second_moment) = &mut self.second_moment else {
            return (gradient.shallow_clone(), None);
        };
        let (update, v) = second_moment.at((self.k + 1) as f64);
        let ([], [roots]) = fused!([gradient], [&mut *v], |[g], [v]| ([], [update.root(v, g)]));
        // Never 0, though all gradients so far may be.
        let mean = (roots / v.numel() as f64 + f64::from(f32::MIN_POSITIVE)).to_tensor(gradient);
        let ([direction, metric], []) = fused!([gradient, &*v, &mean], [], |[g, v, mean], []| {
            let metric = v.sqrt() / mean + DAMPING;
            ([g / &metric, metric], [])
        });
        (direction, Some(metric))
    }

    /// Each block's ‖Δg‖ and ‖Δy‖ in the metric.
    fn measure(&self, [changed, moved]: [Tensor; 2], metric: Option<Tensor>) -> Vec<[Norm; 2]> {
        let scaled = match metric.map(|metric| metric.sqrt()) {
            Some(root) => [changed / &root, moved * root],
            None => [changed, moved],
        };
        let norms = |block: &Block| scaled.each_ref().map(|it| Norm::of(&block.place.entries(it)));
        self.blocks.iter().map(norms).collect()
    }

    /// Each block's largest s.
    fn bounds(&self, direction: &Tensor) -> Vec<f64> {
        let ratio = self.options.max_update_ratio;
        if ratio == 0.0 {
            return vec![f64::INFINITY; self.blocks.len()];
        }
        let norms =
            |one: &NamedParameter| [&self.at.x, direction].map(|it| Norm::of(&one.entries(it)));
        // All are begun before the first is read, so that a device is waited for once.
        let norms = Vec::from_iter(self.tensors.iter().map(norms));
        let bound = |([weights, direction], start): (&[Norm; 2], &f64)| {
            ratio * start.max(SHARE_OF_PRESENT * weights.item()) / direction.item()
        };
        let bounds = Vec::from_iter(norms.iter().zip(&self.start_sizes).map(bound));
        let least = |some: &[f64]| some.iter().copied().fold(f64::INFINITY, f64::min);
        bounds.chunks(bounds.len() / self.blocks.len()).map(least).collect()
    }

    /// AdGD's two rules, for each block.
    fn adapt_step_sizes(&mut self, y: &Tensor, direction: &Tensor) {
        let Options { gamma, alpha, initial_step, per_tensor, .. } = self.options;
        for block in &mut self.blocks {
            if block.step_size.value > 0.0 {
                block.step_size.grow(gamma, block.known_smoothness().map(|l| alpha / l));
                continue;
            }
            let [y, direction] = [y, direction].map(|it| block.place.entries(it));
            // A tensor behind a layer of zeros has no gradient yet, and its short first step must wait.
            if !per_tensor || direction.length() > 0.0 {
                let first = FirstStep { initial_step }.size(&y, &direction, self.precision);
                block.step_size = Growing::new(first);
            }
        }
    }

    fn advance(&mut self, step_sizes: &[f64], direction: Tensor, weight: f64) {
        let scaled = |(block, &size): (&Block, &f64)| block.place.entries(&direction) * size;
        let (size, step) = match *step_sizes {
            [size] => (size, direction),
            _ => {
                let pieces = Vec::from_iter(self.blocks.iter().zip(step_sizes).map(scaled));
                (1.0, Tensor::cat(&pieces, 0))
            }
        };
        let (average, x, z_and_y) = self.at.update(weight);
        ([self.at.x], []) = fused!([x, &step], z_and_y, |[x, step], [z, y]| {
            *z = z.plus(-size, step);
            ([average.follow(x, z, y)], [])
        });
    }
}

impl StepRule for AdgdPlus {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let Options { average, smoothing, refresh_every, curvature, .. } = self.options;
        let y = self.at.between();
        let batch = objective.draw(Draw::Next);
        let (loss, gradient) = objective.deferred_gradient(&batch, &y)?;
        let mut squares = dot(&gradient, &gradient);
        let mut change = None;
        if let Some(last_y) = &self.last_y {
            let (_, before) = objective.deferred_gradient(&batch, last_y)?;
            squares = squares + dot(&before, &before);
            change = Some([&gradient - before, &y - last_y]);
        }
        // From here on the state changes in place, which an optimizer can't undo.
        if !(loss.item().is_finite() && squares.item() <= y.largest_value()) {
            return Ok(Step::diverged());
        }

        let (direction, metric) = self.precondition(&gradient);
        let measured = change.map_or(Vec::new(), |change| self.measure(change, metric));
        let bounds = self.bounds(&direction);
        let moved = measured.iter().map(|[_, moved]| moved.item()).fold(0.0, f64::hypot);
        for (block, norms) in self.blocks.iter_mut().zip(&measured) {
            block.take_in(norms, moved / (y.numel() as f64).sqrt(), smoothing);
        }
        self.k += 1;
        let weight = if average { polynomial_weight(self.k, AVERAGING_POWER) } else { 1.0 };
        let mut step_sizes = Vec::from_iter(bounds.iter().map(|it| it.min(y.largest_value())));
        if curvature {
            self.adapt_step_sizes(&y, &direction);
            let reaching_y = 1.0 - self.momentum * (1.0 - weight);
            for (size, block) in step_sizes.iter_mut().zip(&self.blocks) {
                *size = size.min(block.step_size.value / reaching_y);
            }
        }
        self.last_y = (curvature && curvature::is_due(self.k, refresh_every)).then(|| y.copy());
        self.advance(&step_sizes, direction, weight);

        let bounded = step_sizes.iter().zip(&bounds).filter(|(size, bound)| size == bound).count();
        Ok(Step::taken()
            .with("step_size", median(step_sizes))
            .with("smoothness", median(self.blocks.iter().filter_map(Block::known_smoothness)))
            .with("bounded", bounded as f64 / bounds.len() as f64))
    }

    fn output(&self) -> &Tensor {
        &self.at.x
    }

    fn is_output_apart(&self) -> bool {
        self.options.average
    }

    fn iterates(&mut self) -> Vec<Tensor> {
        self.at.iterates()
    }

    fn state(&mut self, state: &mut State) {
        self.at.state(state);
        state.field("last_y", &mut self.last_y);
        self.second_moment.iter_mut().for_each(|moment| moment.state(state));
        for (index, size) in self.start_sizes.iter_mut().enumerate() {
            state.field(&format!("start_size.{index}"), size);
        }
        for (index, block) in self.blocks.iter_mut().enumerate() {
            state.group(&format!("block.{index}"), |state| {
                block.step_size.state("step_size", state);
                state.field("smoothness", &mut block.smoothness);
                state.field("measurements", &mut block.measurements);
            });
        }
        state.field("k", &mut self.k);
    }
}
