mod adgd_plus;
mod battery;
mod descent;
mod peers;
mod relative;
mod theory;

use anyhow::Result;
use tch::Tensor;

use super::{Registry, Setting, Step, StepRule};
use crate::math::layout::NamedParameter;
use crate::math::random::{Purpose, Random};
use crate::math::vector::to_host;
use crate::objective::Batch;
use crate::oracle::{DataParallel, Oracle};
use crate::run::Experiment;
use crate::task::{EvalOptions, Evaluation, Task};
use crate::testing::Scratch;
use crate::yaml::Document;

/// A rule at work on an objective.
struct Solver {
    rule: Box<dyn StepRule>,
    oracle: Oracle,
}

impl Solver {
    fn from_spec(spec: &str) -> Self {
        let Experiment { rule, oracle, .. } = crate::testing::experiment(spec);
        Self { rule, oracle }
    }

    /// `rule` on a function of one variable, which gives its value and its derivative.
    fn on_function(rule: &str, start: f64, function: fn(f64) -> (f64, f64)) -> Self {
        let task = Box::new(OneVariable { start, function });
        let mut oracle = Oracle::new(DataParallel { task, ranks: Default::default() }, 1, 0.0, 0);
        let scratch = Scratch::new();
        let document = Document::load(&scratch.write("spec.yaml", format!("rule: {rule}")), &[]);
        let start = oracle.task().start();
        let setting = Setting::new(start.shallow_clone(), NamedParameter::whole(&start));
        let registry = Registry::default();
        let (rule, _) = registry.choose(&document.unwrap()).unwrap().build(&setting).unwrap();
        Self { rule, oracle }
    }

    fn step(&mut self) -> Step {
        self.rule.step(&mut self.oracle).unwrap()
    }

    fn loss(&mut self) -> f64 {
        self.oracle.measure(self.rule.output(), false).unwrap().0
    }

    /// F after each of `count` steps.
    fn losses(&mut self, count: usize) -> Vec<f64> {
        let mut advance = |_| {
            self.step();
            self.loss()
        };
        (0..count).map(&mut advance).collect()
    }

    fn point(&self) -> Vec<f64> {
        to_host(self.rule.output())
    }
}

fn seeded(cases: u64) -> impl Iterator<Item = (u64, Random)> {
    (0..cases).map(|seed| (seed, Random::new(seed, Purpose::Data)))
}

fn scalar(step: &Step, name: &str) -> Option<f64> {
    step.scalars.iter().find(|(key, _)| *key == name).map(|(_, value)| *value)
}

struct OneVariable {
    start: f64,
    function: fn(f64) -> (f64, f64),
}

impl Task for OneVariable {
    fn start(&self) -> Tensor {
        Tensor::from_slice(&[self.start])
    }

    fn evaluate(&mut self, _: &Batch, x: &Tensor, options: EvalOptions) -> Result<Evaluation> {
        let (value, derivative) = (self.function)(x.double_value(&[0]));
        Ok(Evaluation::new(value, options.with_gradient.then(|| Tensor::from_slice(&[derivative]))))
    }

    fn hvp(&mut self, batch: &Batch, x: &Tensor, vector: &Tensor) -> Result<Tensor> {
        crate::task::hvp_by_difference(self, batch, x, vector)
    }
}
