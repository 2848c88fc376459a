//! Schedule-Free AdamW and SGD: Defazio, Yang, Mehta, Mishchenko, Khaled and Cutkosky, "The Road
//! Less Scheduled". The output point is the average x, and λ is `weight_decay`.
//!
//! ```text
//! y = (1 − β)z + βx     z ← z − s·(d + λy)     x ← (1 − c)x + cz     c = s²/Σs²
//! d = g(y) for SGD, and g(y)/(√v̂ + eps) for AdamW, with Adam's v̂
//! ```

use crate::rule::LearningRate;
use crate::rule::parts::averaging::Averaged;
use crate::rule::parts::moments::{BiasCorrection, SecondMoment};
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("schedule_free", "AdamW or SGD with averaging in place of a schedule", build)
        .decays_weights()
        .takes_groups()
}

options! {
    #[derive(Copy)]
    struct Options {
        /// The base method
        variant: Variant = Variant::Adamw;
        /// s; if unset, 0.0025 for adamw and 1 for sgd
        step_size: Option<f64>, "positive";
        /// β, how near the average the gradient is taken
        momentum: f64 = 0.9, "fraction";
        /// For adamw, the memory of the squared gradient
        beta2: f64 = 0.999, "fraction";
        /// For adamw, added to the denominator
        eps: f64 = 1e-8, "positive";
        /// Steps of linear warm-up
        warmup: u64 = 0;
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Variant {
    Adamw,
    Sgd,
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let is_adamw = options.variant == Variant::Adamw;
    let beta2 = options.beta2;
    let second_moment = || SecondMoment::new(setting, beta2, BiasCorrection::BeforeRoot);
    Ok(Box::new(ScheduleFree {
        peak: setting.learning_rates.add(*options.step_size.get_or_insert(if is_adamw {
            0.0025
        } else {
            1.0
        })),
        options: *options,
        decay: setting.weight_decay,
        at: Averaged::new(setting, options.momentum),
        second_moment: is_adamw.then(second_moment),
        total_weight: 0.0,
        k: 0,
    }))
}

struct ScheduleFree {
    options: Options,
    peak: LearningRate,
    decay: f64,
    at: Averaged,
    second_moment: Option<SecondMoment>,
    /// Σs², in units of the peak's square.
    total_weight: f64,
    k: u64,
}

impl StepRule for ScheduleFree {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let Options { eps, warmup, .. } = self.options;
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.deferred_gradient(&batch, &self.at.between())?;
        self.k += 1;
        let share = (self.k as f64 / warmup as f64).min(1.0);
        self.total_weight += share * share;
        let (step_size, decay) = (share * self.peak.get(), self.decay);
        let (average, x, [z, y]) = self.at.update(share * share / self.total_weight);
        ([self.at.x], []) = match self.second_moment.as_mut().map(|v| v.at(self.k as f64)) {
            Some((second_moment, v)) => fused!([x, &gradient], [z, y, v], |[x, g], [z, y, v]| {
                let direction = g / (second_moment.root(v, g) + eps);
                *z = z.plus(-step_size, &direction.plus(decay, y));
                ([average.follow(x, z, y)], [])
            }),
            None => fused!([x, &gradient], [z, y], |[x, g], [z, y]| {
                *z = z.plus(-step_size, &g.plus(decay, y));
                ([average.follow(x, z, y)], [])
            }),
        };
        Ok(Step::taken().with("step_size", step_size))
    }

    fn output(&self) -> &Tensor {
        &self.at.x
    }

    fn is_output_apart(&self) -> bool {
        true
    }

    fn queries(&self) -> Queries {
        Queries::Gradient
    }

    fn iterates(&mut self) -> Vec<Tensor> {
        self.at.iterates()
    }

    fn state(&mut self, state: &mut State) {
        self.at.state(state);
        self.second_moment.iter_mut().for_each(|moment| moment.state(state));
        state.field("total_weight", &mut self.total_weight);
        state.field("k", &mut self.k);
    }
}
