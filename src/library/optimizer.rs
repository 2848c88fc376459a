//! A rule in place of `tch::nn::Optimizer`.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use tch::nn::VarStore;
use tch::{Device, Kind, Tensor};

use super::header::{Header, Layout};
use super::{FlatOptimizer, Method, Network, differentiate};
use crate::io::console;
use crate::math::flat;
use crate::math::layout::{Role, role_of};
use crate::math::patterns::Patterns;
use crate::math::random::{Purpose, Random};
use crate::objective::{Counts, Wanted};
use crate::rule::Queries;

/// Trains the variables of a [`VarStore`] by a step rule.
///
/// A rule may evaluate one batch at several points, so [`step`](Self::step) takes the loss as a
/// closure. Each call of it in a step sees the same dropout masks, and BatchNorm's running
/// statistics move once. Between steps the variables hold the rule's output point. A rule of one
/// gradient a step, such as `auto` on mini-batches, goes on from any values that you put there. For
/// the others, load the weights before making the optimizer.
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
    flat: FlatOptimizer,
    method: Method,
    layout: Vec<(String, Vec<i64>, Role)>,
    parameters: Vec<Tensor>,
    statistics: Vec<Tensor>,
    frozen: Vec<(String, Tensor)>,
    /// What the last step left libtorch's generator at.
    seed: Option<u64>,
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
        let (mut names, mut frozen) = (Vec::new(), Vec::new());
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
            } else if variable.dim() > 1 && variable.is_floating_point() {
                frozen.push((name, variable));
            }
        }
        ensure!(
            !parameters.is_empty(),
            "the store has no variables to train. Build the network first"
        );
        let method = method.into();
        let embeddings = Patterns::new(&method.embeddings, &names).context("in `embeddings`")?;
        let describe = |(name, parameter): (String, &Tensor)| {
            let role = role_of(&parameter.size(), embeddings.choose(&name), false);
            (name, parameter.size(), role)
        };
        let layout = Vec::from_iter(names.into_iter().zip(&parameters).map(describe));
        let flat = start(&method, &parameters, &layout, &frozen)?;
        Ok(Self { flat, method, layout, parameters, statistics, frozen, seed: None })
    }

    /// Takes one step on the batch whose `loss` the closure computes, and returns that loss as
    /// the rule first saw it. It reseeds libtorch's generator, with numbers drawn from it.
    ///
    /// # Errors
    ///
    /// If the loss is not one number that depends on the variables, or it or its gradient is
    /// not finite. The variables then keep the last step's values. `auto` on mini-batches skips
    /// such a step, and fails only at the twentieth in a row.
    pub fn step(&mut self, mut loss: impl FnMut() -> Tensor) -> Result<f64> {
        self.take_in_edits();
        let seed = Tensor::randint(1 << 62, [1], (Kind::Int64, Device::Cpu)).int64_value(&[0]);
        let copies = |tensors: &[Tensor]| Vec::from_iter(tensors.iter().map(Tensor::copy));
        // A user's rule may change its output in place.
        let keep =
            if self.method.registry.is_some() { Tensor::copy } else { Tensor::shallow_clone };
        let (before, unmoved) = (keep(self.flat.rule().output()), copies(&self.statistics));
        let mut moved = None;
        let outcome = self.flat.step(&mut |x: &Tensor, wanted: Wanted| {
            write(&self.parameters, x);
            tch::manual_seed(seed);
            let found = differentiate(&mut loss, &self.parameters, wanted)?;
            if moved.is_none() && found.0.is_finite() {
                moved = Some(copies(&self.statistics));
            }
            Ok(found)
        });
        let (point, statistics) = match (&outcome, moved) {
            (Ok(_), Some(moved)) => (self.flat.rule().output(), moved),
            _ => (&before, unmoved),
        };
        write(&self.parameters, point);
        self.statistics.iter_mut().zip(statistics).for_each(|(live, kept)| live.copy_(&kept));
        // The generator's state can't be read, so a seed stands for it in the state dict. It takes
        // only 32 bits of one, and without the step's number the seeds would soon run in a circle.
        let random = Random::new(seed.cast_unsigned(), Purpose::BetweenSteps);
        self.reseed(Some(random.fork(self.flat.steps()).bits() >> 1));
        if outcome.is_ok() {
            self.speak();
        }
        outcome
    }

    fn take_in_edits(&mut self) {
        if self.flat.rule().queries() != Queries::Any {
            let present = flat::flatten(&self.parameters).detach();
            if !present.equal(self.flat.rule().output()) {
                let edited = present.ne_tensor(self.flat.rule().output());
                self.flat.take_in(&present, &edited);
            }
        }
    }

    fn speak(&self) {
        self.flat
            .finding()
            .iter()
            .for_each(|finding| console::note(format!("autostep: {finding}")));
        if let Some(note) = self.flat.note().filter(|_| self.reported("skipped_steps") == Some(1.0))
        {
            console::alert(format!("autostep: warning: {note}"));
        }
    }

    fn reseed(&mut self, seed: Option<u64>) {
        self.seed = seed;
        seed.inspect(|seed| tch::manual_seed(seed.cast_signed()));
    }

    /// What the rule reported of its last step under `name`, such as `step_size` or `smoothness`.
    pub fn reported(&self, name: &str) -> Option<f64> {
        self.flat.scalars().iter().find(|(key, _)| *key == name).map(|&(_, value)| value)
    }

    /// The evaluations made so far.
    pub fn counts(&self) -> Counts {
        self.flat.counts()
    }

    /// A copy of all that [`load_state_dict`](Self::load_state_dict) needs to go on from here, as
    /// [`Tensor::write_safetensors`] takes it. Frozen variables and BatchNorm's statistics are the
    /// store's to save.
    ///
    /// ```
    /// # use autostep::{Optimizer, tch::{Device, Tensor, nn}};
    /// # let store = nn::VarStore::new(Device::Cpu);
    /// # let _weight = store.root().zeros("weight", &[3]);
    /// # let mut optimizer = Optimizer::new(&store, "adgd")?;
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("optimizer.safetensors");
    /// Tensor::write_safetensors(&optimizer.state_dict(), &path)?;
    /// optimizer.load_state_dict(&Tensor::read_safetensors(&path)?)?;
    /// # anyhow::Ok(())
    /// ```
    pub fn state_dict(&mut self) -> Vec<(String, Tensor)> {
        let header = Header::new(self.flat.section(), &self.layout, self.seed);
        let copy = |(name, tensor): (String, Tensor)| (name, tensor.copy().contiguous());
        self.flat.save().into_iter().map(copy).chain([header.to_entry()]).collect()
    }

    /// Goes on from a [`state_dict`](Self::state_dict). That sets the trained variables, the rule's
    /// options, and libtorch's generator to what they were after the last step before it.
    ///
    /// # Errors
    ///
    /// If it is another rule's or another network's, or is not whole. Nothing changes then.
    pub fn load_state_dict(&mut self, state_dict: &[(String, Tensor)]) -> Result<()> {
        let copy = |(name, tensor): &(String, Tensor)| (name.clone(), tensor.detach().copy());
        let mut tensors = BTreeMap::from_iter(state_dict.iter().map(copy));
        let header = Header::take_from(&mut tensors)?;
        header.check_fits(self.flat.section(), &self.layout)?;
        self.method.rule = header.rule.to_string();
        let mut flat = start(&self.method, &self.parameters, &self.layout, &self.frozen)?;
        flat.restore(tensors).context("the state dict doesn't fit this optimizer")?;
        write(&self.parameters, flat.rule().output());
        self.flat = flat;
        self.reseed(header.seed);
        Ok(())
    }
}

fn start(
    method: &Method,
    parameters: &[Tensor],
    layout: &Layout,
    frozen: &[(String, Tensor)],
) -> Result<FlatOptimizer> {
    let frozen = frozen.iter().map(|(name, matrix)| (name.clone(), matrix.detach())).collect();
    let network = Network { tensors: layout.into(), frozen, ..Network::default() };
    FlatOptimizer::new(method, flat::flatten(parameters).detach(), network)
}

fn write(parameters: &[Tensor], x: &Tensor) {
    for (parameter, part) in parameters.iter().zip(flat::unflatten(x, parameters.iter())) {
        parameter.detach().copy_(&part);
    }
}
