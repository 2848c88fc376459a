//! Several networks of one kind, each trained on its own loss, whose outputs are averaged.

use anyhow::Result;
use tch::Tensor;

use super::batcher::MicroBatches;
use super::folds::Folds;
use super::module::{Module, ModuleInfo, Sum};
use crate::io::state::State;
use crate::math::deferred::Deferred;
use crate::math::layout::NamedParameter;
use crate::nn::graph::Network;
use crate::task::{EvalOptions, Evaluation, Weights};

/// The members' parameters lie one after another, and have the names of an `nn.ModuleList`.
pub(super) struct Ensemble {
    pub members: Vec<Box<dyn Module>>,
    pub folds: Folds,
}

impl Ensemble {
    fn parts(&self, x: &Tensor) -> Vec<Tensor> {
        x.chunk(self.members.len() as i64, 0)
    }
}

impl Module for Ensemble {
    fn info(&self) -> ModuleInfo {
        self.members[0].info()
    }

    fn start(&self) -> Tensor {
        Tensor::cat(&Vec::from_iter(self.members.iter().map(|member| member.start())), 0)
    }

    /// The mean of the members' losses.
    fn evaluate(
        &mut self,
        x: &Tensor,
        micro_batches: MicroBatches,
        options: EvalOptions,
    ) -> Result<Evaluation> {
        let (count, mut loss, mut gradients) = (self.members.len(), Deferred::from(0.0), vec![]);
        for (index, x) in self.parts(x).iter().enumerate() {
            let own = self.folds.training(index, micro_batches.batch);
            let part = self.members[index].evaluate(x, micro_batches.over(&own), options)?;
            loss = loss + part.loss;
            gradients.extend(part.gradient);
        }
        let gradient =
            options.with_gradient.then(|| Tensor::cat(&gradients, 0).g_div_scalar_(count as f64));
        Ok(Evaluation::new(loss / count as f64, gradient))
    }

    fn hvp(
        &mut self,
        x: &Tensor,
        vector: &Tensor,
        micro_batches: MicroBatches,
    ) -> Result<Option<Tensor>> {
        let (count, mut products) = (self.members.len(), Vec::new());
        for (index, (x, vector)) in self.parts(x).iter().zip(self.parts(vector)).enumerate() {
            let own = self.folds.training(index, micro_batches.batch);
            products.extend(self.members[index].hvp(x, &vector, micro_batches.over(&own))?);
        }
        Ok((products.len() == count).then(|| Tensor::cat(&products, 0) / count as f64))
    }

    fn infer(
        &mut self,
        x: &Tensor,
        micro_batches: MicroBatches,
        each: &mut dyn FnMut(Tensor, &Tensor),
    ) -> Result<()> {
        let parts = self.parts(x);
        for chunk in micro_batches.chunks() {
            let (mut sum, mut collated) = (Sum::default(), None);
            for (member, x) in self.members.iter_mut().zip(&parts) {
                let chunk = micro_batches.over(&chunk).remembering(&mut collated);
                member.infer(x, chunk, &mut |outputs, _| sum.add(outputs))?;
            }
            if let (Some(sum), Some(collated)) = (sum.0, collated) {
                each(sum / parts.len() as f64, &collated.targets);
            }
        }
        Ok(())
    }

    /// Each sample gets the output of the one member that it was held out from.
    fn validate(
        &mut self,
        x: &Tensor,
        micro_batches: MicroBatches,
        each: &mut dyn FnMut(Tensor, &Tensor),
    ) -> Result<()> {
        for (index, x) in self.parts(x).iter().enumerate() {
            let own = self.folds.validation(index, micro_batches.batch);
            self.members[index].infer(x, micro_batches.over(&own), each)?;
        }
        Ok(())
    }

    fn networks(&self, x: &Tensor) -> Option<Vec<Network>> {
        let own = self.members.iter().zip(self.parts(x)).map(|(member, x)| member.networks(&x));
        Some(own.collect::<Option<Vec<_>>>()?.into_iter().flatten().collect())
    }

    fn refresh_statistics(&mut self, x: &Tensor, micro_batches: MicroBatches) -> Result<()> {
        for (index, x) in self.parts(x).iter().enumerate() {
            let own = self.folds.training(index, micro_batches.batch);
            self.members[index].refresh_statistics(x, micro_batches.over(&own))?;
        }
        Ok(())
    }
}

impl Weights for Ensemble {
    fn parameters(&self) -> Vec<NamedParameter> {
        let own = &self.members[0].parameters();
        let of_member = |index| {
            own.iter()
                .map(move |one| (format!("{index}.{}", one.name()), one.shape().into(), one.role()))
        };
        NamedParameter::list((0..self.members.len()).flat_map(of_member))
    }

    fn state_dict(&self, x: &Tensor) -> Vec<(String, Tensor)> {
        let mut all = Vec::new();
        for (index, (member, x)) in self.members.iter().zip(self.parts(x)).enumerate() {
            let own = member.state_dict(&x).into_iter();
            all.extend(own.map(|(name, value)| (format!("{index}.{name}"), value)));
        }
        all
    }

    fn statistics(&self) -> Vec<Tensor> {
        self.members.iter().flat_map(|member| member.statistics()).collect()
    }

    fn state(&mut self, state: &mut State) {
        for (index, member) in self.members.iter_mut().enumerate() {
            state.group(&index.to_string(), |state| member.state(state));
        }
    }
}
