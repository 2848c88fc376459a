//! A data set as a network takes it: batches of inputs and targets on the device.

use anyhow::{Result, bail};
use tch::{Device, Kind, Tensor};

use crate::batch::Batch;
use crate::data::{Data, Preprocessing, Splits, Table, Target};
use crate::nn::images::StoredImages;
use crate::nn::{Backend, Labelled};

pub(super) struct Batcher {
    inputs: Inputs,
    targets: Tensor,
}

enum Inputs {
    Images(StoredImages),
    /// Sparse rows stay on the host, and are made dense in this dtype batch by batch.
    Rows(Table, Kind),
}

impl Batcher {
    pub fn of_splits(
        data: Data,
        Preprocessing { input, target }: &Preprocessing,
        (kind, device): (Kind, Device),
    ) -> Result<Splits<Self>> {
        let target_kind =
            if matches!(target, Target::Regression { .. }) { kind } else { Kind::Int64 };
        let targets = |labels: &[f64]| Tensor::from_slice(labels).to_kind(target_kind).to(device);
        let by_channel = |values: Tensor| values.to_kind(kind).to(device).view([-1, 1, 1]);
        match data {
            Data::Images { splits, .. } => splits.try_map(|images| {
                let [channels, height, width] = images.shape.map(|side| side as i64);
                let shape = [images.labels.len() as i64, channels, height, width];
                let stored = StoredImages {
                    pixels: Tensor::from_data_size(&images.pixels, &shape, images.kind).to(device),
                    mean: by_channel(Tensor::from_slice(&input.scaling.mean)),
                    deviation: by_channel(Tensor::from_slice(&input.scaling.factor).reciprocal()),
                };
                Ok(Self { inputs: Inputs::Images(stored), targets: targets(&images.labels) })
            }),
            Data::Table(splits) => splits.try_map(|table| {
                Ok(Self { targets: targets(&table.labels), inputs: Inputs::Rows(table, kind) })
            }),
            Data::Ratings(_) => bail!("a model needs images or rows of features, and not ratings"),
        }
    }

    pub fn samples(&self) -> usize {
        self.targets.numel()
    }

    fn collate(&self, batch: &Batch, augments: bool, backend: &dyn Backend) -> Labelled {
        let (rows, device) = (batch.rows().map(|row| row as i64), self.targets.device());
        let rows = Tensor::from_slice(&Vec::from_iter(rows)).to(device);
        let inputs = match &self.inputs {
            Inputs::Images(images) => backend.images(images, &rows, batch, augments),
            Inputs::Rows(table, kind) => {
                let mut inputs = vec![0.0; batch.size() * table.width];
                for (row, input) in batch.rows().zip(inputs.chunks_mut(table.width)) {
                    table.add_row(row, 1.0, input);
                }
                Tensor::from_slice(&inputs).view([-1, table.width as i64]).to_kind(*kind).to(device)
            }
        };
        (inputs, self.targets.index_select(0, &rows))
    }

    pub fn micro_batches<'a>(
        &'a self,
        batch: &'a Batch,
        size: usize,
        augments: bool,
    ) -> MicroBatches<'a> {
        MicroBatches { batcher: self, batch, size, augments }
    }
}

/// A batch on its way to a network, at most `size` samples at a time.
pub(super) struct MicroBatches<'a> {
    batcher: &'a Batcher,
    pub batch: &'a Batch,
    size: usize,
    augments: bool,
}

impl MicroBatches<'_> {
    pub fn collate(&self, backend: &dyn Backend) -> impl Iterator<Item = (Batch, Labelled)> {
        self.batch.chunks(self.size).map(move |micro_batch| {
            let labelled = self.batcher.collate(&micro_batch, self.augments, backend);
            (micro_batch, labelled)
        })
    }
}
