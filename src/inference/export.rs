//! Handing a trained model's layers to the writer of ONNX.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use tch::{Device, Tensor};

use super::trained::Trained;
use crate::data::{Preprocessing, Unseen};
use crate::export::{Export, Exported};
use crate::nn::graph::Network;
use crate::run::task_builder::TaskBuilder;

impl Trained {
    /// Its one network, or an ensemble's, as layers.
    fn networks(&mut self) -> Result<Vec<Network>> {
        if self.device.is_none() {
            let Preprocessing { input, target, .. } = &self.preprocessing;
            let (mut x, width) = (self.linear_weights()?, input.shape.iter().product::<usize>());
            x.resize(width + 1, 0.0);
            let zeros = target.outputs() as i64 - 1;
            let rows = Tensor::from_slice(&x).unsqueeze(0).constant_pad_nd([0, 0, zeros, 0]);
            return Ok(vec![Network::linear(rows.slice(1, 0, -1, 1), rows.select(1, -1))]);
        }
        let refusal = || {
            anyhow!(
                "its model is TorchScript, whose layers can't be exported. Load model.safetensors \
                 into your PyTorch module and use torch.onnx.export, or use train predict"
            )
        };
        // Before it is tried on samples that it may not take.
        let model = TaskBuilder::new(&self.document, Some(&self.folder))?.model;
        ensure!(model.is_none_or(|model| model.torchscript().is_none()), refusal());
        self.device = Some(Device::Cpu);
        let (task, x) = self.network(Unseen::blank(&self.preprocessing.input)?)?;
        task.networks(&x).ok_or_else(refusal)
    }

    /// As an ONNX file that will be at this `path`.
    pub fn export(mut self, path: &Path) -> Result<Exported> {
        let shown = self.folder.display().to_string();
        let members = self.networks().context(shown.clone())?;
        let Self { preprocessing, training, scores, .. } = &self;
        let test_flips = self.spec.flips_at_test();
        Export { preprocessing, training, members, test_flips, scores }.encode(path).context(shown)
    }
}
