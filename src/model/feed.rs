//! A data set as a network takes it: batches of inputs and targets on the device.

use anyhow::{Result, bail};
use tch::{Device, Kind, Tensor};

use super::image_feed::ImageFeed;
use crate::data::{Data, Preprocessing, Samples, Splits, Table, Target};
use crate::objective::Batch;

/// Inputs, and their targets: class indices, or values in the inputs' dtype.
pub(super) type Cut = (Tensor, Tensor);

/// Who takes a batch.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Layout {
    Libtorch,
    /// Our kernels, with images channels-last unless they are flattened at once.
    Kernels {
        is_channels_last: bool,
    },
}

pub(super) trait Feed {
    fn samples(&self) -> usize;

    fn cut(&self, batch: &Batch, augments: bool, layout: Layout) -> Cut;
}

pub(super) fn all(
    data: Data,
    Preprocessing { input, target }: &Preprocessing,
    (kind, device): (Kind, Device),
) -> Result<Splits<Box<dyn Feed>>> {
    let target_kind = if matches!(target, Target::Regression { .. }) { kind } else { Kind::Int64 };
    let targets = |labels: &[f64]| Tensor::from_slice(labels).to_kind(target_kind).to(device);
    match data {
        Data::Images { splits, .. } => splits.try_map(|images| {
            Ok(Box::new(ImageFeed::new(&images, targets(&images.labels), &input.scaling, kind))
                as _)
        }),
        Data::Table(splits) => splits.try_map(|table| {
            Ok(Box::new(RowFeed { targets: targets(&table.labels), table, kind }) as _)
        }),
        Data::Ratings(_) => bail!("a model needs images or rows of features, and not ratings"),
    }
}

/// The batch's rows as an index on `device`.
pub(super) fn index_of(batch: &Batch, device: Device) -> Tensor {
    Tensor::from_slice(&Vec::from_iter(batch.rows().map(|row| row as i64))).to(device)
}

/// Sparse rows, which stay on the host and are made dense batch by batch.
struct RowFeed {
    table: Table,
    targets: Tensor,
    kind: Kind,
}

impl Feed for RowFeed {
    fn samples(&self) -> usize {
        self.table.count()
    }

    fn cut(&self, batch: &Batch, _: bool, _: Layout) -> Cut {
        let (device, width) = (self.targets.device(), self.table.width);
        let mut inputs = vec![0.0; batch.size() * width];
        for (row, input) in batch.rows().zip(inputs.chunks_mut(width)) {
            self.table.add_row(row, 1.0, input);
        }
        let inputs = Tensor::from_slice(&inputs).view([-1, width as i64]).to_kind(self.kind);
        (inputs.to(device), self.targets.index_select(0, &index_of(batch, device)))
    }
}
