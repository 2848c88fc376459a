//! What only a pretrained network does: keeping its frozen layers' outputs, and fitting its head.

use anyhow::{Result, bail};
use tch::{Device, Kind, Tensor};

use super::Supervised;
use crate::data::Split;
use crate::io::long_work::LongWork;
use crate::math::random::{Purpose, Random};
use crate::model::batcher::Batcher;
use crate::model::frozen_start::{KeptOutputs, MAX_KEPT_BYTES};
use crate::model::image_batches::View;
use crate::model::linear_start;
use crate::nn::Libtorch;
use crate::objective::Batch;

impl Supervised {
    /// From now on, what a pretrained network's frozen first layers give is computed once, if it fits.
    pub fn keep_frozen_outputs(&mut self) {
        let start = self.module.frozen_start().filter(|_| self.module.info().is_pretrained);
        let (Some(start), Batcher::Images { images, .. }) = (start, &self.batchers.train) else {
            return;
        };
        let one =
            (start.forward)(&images.plain(&self.batchers.train.whole().within(0..1), &Libtorch));
        let samples: usize = self.batchers.iter().map(Batcher::samples).sum();
        if samples * one.numel() * one.kind().elt_size_in_bytes() > MAX_KEPT_BYTES {
            return;
        }
        for batcher in self.batchers.iter_mut() {
            let all = batcher.whole();
            if let Batcher::Images { images, .. } = batcher {
                images.kept = Some(KeptOutputs::new(start.clone(), all, one.device()));
            }
        }
    }

    /// The head's inputs in float64 and the targets, on the host. `None` if there is no such `split`.
    fn features(&mut self, x: &Tensor, split: Split) -> Result<Option<[Tensor; 2]>> {
        let Some(batcher) = self.batchers.get(split) else { return Ok(None) };
        let (samples, random) = (batcher.samples(), Random::new(0, Purpose::Split));
        let batch = match samples {
            ..=linear_start::MAX_SAMPLES => batcher.whole(),
            _ => Batch::some_of(samples, linear_start::MAX_SAMPLES, random),
        };
        let (size, mut work) = (
            self.most_scored.min(self.micro_batch),
            LongWork::new("computing features", batch.size()),
        );
        let (mut features, mut targets) = (Vec::new(), Vec::new());
        for chunk in batch.chunks(size) {
            work.begin(chunk.size())?;
            self.module.features(
                x,
                batcher.micro_batches(&chunk, size, View::Plain),
                &mut |own, wanted| {
                    // A copy, since a view would keep all that it is a part of.
                    features.push(own.to(Device::Cpu).copy());
                    targets.push(wanted.to(Device::Cpu));
                },
            )?;
        }
        Ok(Some([Tensor::cat(&features, 0).to_kind(Kind::Double), Tensor::cat(&targets, 0)]))
    }

    /// Its weight and bias are the last parameters.
    pub(super) fn fit_head(&mut self, x: &Tensor) -> Result<()> {
        let (training, parameters) = (self.features(x, Split::Train)?, self.module.parameters());
        let (Some(training), [.., weight, bias]) = (training, &parameters[..]) else {
            bail!("there is no head to fit. Remove it")
        };
        let fitted =
            linear_start::fit_head(training, self.features(x, Split::Validation)?, bias.numel());
        weight.view(x).copy_(&fitted.slice(1, 0, -1, 1));
        bias.view(x).copy_(&fitted.select(1, -1));
        Ok(())
    }
}
