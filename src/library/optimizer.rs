//! A rule in place of `tch::nn::Optimizer`.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use tch::nn::VarStore;
use tch::{Device, Kind, Tensor};

use super::{Method, differentiate};
use crate::layout::{NamedParameter, Role};
use crate::nn::flat;
use crate::objective::{Closure, Counts, Wanted};
use crate::patterns::Patterns;
use crate::rule::{Outcome, Step, StepRule};

/// Trains the variables of a [`VarStore`] by a step rule.
///
/// A rule may evaluate one batch at several points, so [`step`](Self::step) takes the loss as a
/// closure. Each call of it in a step sees the same dropout masks, and BatchNorm's running
/// statistics move once. Between steps the variables hold the rule's output point. The rule keeps
/// its own copy of them, so load any weights before making the optimizer.
///
/// ```
/// use autostep::Optimizer;
/// use autostep::tch::{Device, nn};
///
/// let store = nn::VarStore::new(Device::Cpu);
/// let weight = store.root().zeros("weight", &[3]);
/// let mut optimizer = Optimizer::new(&store, "adgd")?;
/// for _ in 0..50 {
///     optimizer.step(|| (&weight - 2.0).square().sum(None))?;
/// }
/// assert!((weight.double_value(&[0]) - 2.0).abs() < 1e-4);
/// # anyhow::Ok(())
/// ```
pub struct Optimizer {
    rule: Box<dyn StepRule>,
    /// How the last output is kept for a failed step. A user's rule may change it in place.
    keep: fn(&Tensor) -> Tensor,
    parameters: Vec<Tensor>,
    statistics: Vec<Tensor>,
    batch_size: Option<usize>,
    counts: Counts,
    last_step: Step,
}

impl Optimizer {
    /// Takes over the variables that `store` has now and that need a gradient.
    ///
    /// # Errors
    ///
    /// If the rule or an option is unknown, the rule can't take mini-batches that it didn't draw,
    /// or the variables are not all `Float` or all `Double`.
    pub fn new(store: &VarStore, method: impl Into<Method>) -> Result<Self> {
        // By name, since the store's own order changes from run to run.
        let (mut parameters, mut statistics) = (Vec::<Tensor>::new(), Vec::new());
        let mut names = Vec::new();
        for (name, variable) in BTreeMap::from_iter(store.variables()) {
            if variable.requires_grad() {
                let kind = parameters.first().unwrap_or(&variable).kind();
                ensure!(
                    variable.kind() == kind,
                    "`{name}` is not {kind:?}, as other variables are"
                );
                parameters.push(variable);
                names.push(name);
            } else if name.contains("running_mean") || name.contains("running_var") {
                statistics.push(variable);
            }
        }
        ensure!(
            !parameters.is_empty(),
            "the store has no variables to train. Build the network first"
        );
        let method = method.into();
        let embeddings = Patterns::new(&method.embeddings, &names).context("in `embeddings`")?;
        let describe = |(name, parameter): (String, &Tensor)| {
            let role = match Role::of_shape(&parameter.size()) {
                Role::Matrix if embeddings.choose(&name) => Role::Embedding,
                role => role,
            };
            (name, parameter.size(), role)
        };
        let layout = NamedParameter::list(names.into_iter().zip(&parameters).map(describe));
        let rule = method.build(flat::flatten(&parameters).detach(), layout)?;
        let (batch_size, counts) = (method.batch_size, Counts::default());
        let keep = if method.registry.is_some() { Tensor::copy } else { Tensor::shallow_clone };
        Ok(Self {
            rule,
            keep,
            parameters,
            statistics,
            batch_size,
            counts,
            last_step: Step::taken(),
        })
    }

    /// Takes one step on the batch whose `loss` the closure computes, and returns that loss as
    /// the rule first saw it. It reseeds libtorch's generator, with a number drawn from it.
    ///
    /// # Errors
    ///
    /// If the loss is not one number that depends on the variables, or is not finite. The
    /// variables then keep the last step's values.
    pub fn step(&mut self, mut loss: impl FnMut() -> Tensor) -> Result<f64> {
        let seed = Tensor::randint(1 << 62, [1], (Kind::Int64, Device::Cpu)).int64_value(&[0]);
        let copies = |tensors: &[Tensor]| Vec::from_iter(tensors.iter().map(Tensor::copy));
        let (before, unmoved) = ((self.keep)(self.rule.output()), copies(&self.statistics));
        let mut first = None;
        let evaluate = &mut |x: &Tensor, wanted: Wanted| {
            write(&self.parameters, x);
            tch::manual_seed(seed);
            let found = differentiate(&mut loss, &self.parameters, wanted)?;
            if first.is_none() && found.loss.item().is_finite() {
                first = Some((found.loss.item(), copies(&self.statistics)));
            }
            Ok(found)
        };
        let step = self.rule.step(&mut Closure {
            evaluate,
            batch_size: self.batch_size,
            counts: &mut self.counts,
        });
        if step.as_ref().is_ok_and(|step| step.outcome == Outcome::Converged) {
            // A rule that kept a zero gradient from its last step has not looked at the loss.
            evaluate(self.rule.output(), Wanted::Nothing)?;
        }
        let first =
            first.filter(|_| step.as_ref().is_ok_and(|step| step.outcome != Outcome::Diverged));
        let (point, statistics) =
            first.as_ref().map_or((&before, &unmoved), |(_, moved)| (self.rule.output(), moved));
        write(&self.parameters, point);
        self.statistics.iter_mut().zip(statistics).for_each(|(live, kept)| live.copy_(kept));
        self.last_step = step?;
        first.map(|(value, _)| value).context("the loss or its gradient is not finite")
    }

    /// What the rule reported of its last step under `name`, such as `step_size` or `smoothness`.
    pub fn reported(&self, name: &str) -> Option<f64> {
        self.last_step.scalars.iter().find(|(key, _)| *key == name).map(|&(_, value)| value)
    }

    /// The evaluations made so far.
    pub fn counts(&self) -> Counts {
        self.counts
    }
}

fn write(parameters: &[Tensor], x: &Tensor) {
    for (parameter, part) in parameters.iter().zip(flat::unflatten(x, parameters.iter())) {
        parameter.detach().copy_(&part);
    }
}
