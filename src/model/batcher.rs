//! A data set as a network takes it: batches of inputs and targets on the device.

use anyhow::{Result, bail};
use tch::{Device, Kind, Tensor};

use crate::batch::Batch;
use crate::data::{Data, Preprocessing, Samples, Splits, Table, Target, Text};
use crate::nn::images::StoredImages;
use crate::nn::{Backend, Labelled};
use crate::random::{Purpose, Random};

pub(super) enum Batcher {
    Images {
        images: StoredImages,
        targets: Tensor,
    },
    /// Sparse rows stay on the host. Batch by batch they are made dense, in this shape and dtype.
    Rows {
        table: Table,
        shape: Vec<i64>,
        kind: Kind,
        targets: Tensor,
    },
    Text(Text, Device),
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
        let sides = || input.shape.iter().map(|&side| side as i64);
        let with_samples = |count: i64| Vec::from_iter([count].into_iter().chain(sides()));
        match data {
            Data::Images { splits, .. } => splits.try_map(|images| {
                let shape = with_samples(images.count() as i64);
                let stored = StoredImages {
                    pixels: Tensor::from_data_size(&images.pixels, &shape, images.kind).to(device),
                    mean: by_channel(Tensor::from_slice(&input.scaling.mean)),
                    deviation: by_channel(Tensor::from_slice(&input.scaling.factor).reciprocal()),
                };
                Ok(Self::Images { images: stored, targets: targets(&images.labels) })
            }),
            Data::Table(splits) => splits.try_map(|table| {
                let kind = if input.tokens.is_some() { Kind::Int64 } else { kind };
                let shape = with_samples(-1);
                Ok(Self::Rows { targets: targets(&table.labels), table, shape, kind })
            }),
            Data::Text { splits, .. } => splits.try_map(|text| Ok(Self::Text(text, device))),
            Data::Ratings(_) => bail!("a model needs images or rows of features, and not ratings"),
        }
    }

    pub fn samples(&self) -> usize {
        match self {
            Self::Images { targets, .. } | Self::Rows { targets, .. } => targets.numel(),
            Self::Text(text, _) => text.count(),
        }
    }

    /// All its samples, in order.
    pub fn whole(&self) -> Batch {
        Batch::whole(self.samples(), Random::new(0, Purpose::Split))
    }

    pub fn collate(&self, batch: &Batch, augments: bool, backend: &dyn Backend) -> Labelled {
        let rows_on = |device| {
            Tensor::from_slice(&Vec::from_iter(batch.rows().map(|row| row as i64))).to(device)
        };
        match self {
            Self::Images { images, targets } => {
                let rows = rows_on(targets.device());
                (backend.images(images, &rows, batch, augments), targets.index_select(0, &rows))
            }
            Self::Rows { table, shape, kind, targets } => {
                let (mut inputs, device) =
                    (vec![0.0; batch.size() * table.width], targets.device());
                for (row, input) in batch.rows().zip(inputs.chunks_mut(table.width)) {
                    table.add_row(row, 1.0, input);
                }
                let inputs = Tensor::from_slice(&inputs).view(&shape[..]).to_kind(*kind).to(device);
                (inputs, targets.index_select(0, &rows_on(device)))
            }
            Self::Text(text, device) => {
                let window = |(row, mut noise): (usize, Random)| {
                    text.window(row, if augments { noise.below(text.context) } else { 0 })
                };
                let bytes = Vec::from_iter(batch.rows().zip(batch.noise()).map(window)).concat();
                let context = text.context as i64;
                let windows = Tensor::from_slice(&bytes).view([-1, context + 1]).to(*device);
                let from =
                    |first| windows.narrow(1, first, context).to_kind(Kind::Int64).contiguous();
                (from(0), from(1))
            }
        }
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
