//! A data set as a network takes it: batches of inputs and targets on the device.

use std::rc::Rc;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use tch::kind::Element;
use tch::{Device, Kind, Tensor};

use super::image_batches::{ImageBatches, View};
use super::linear_start::MAX_FEATURES;
use super::lookup::{self, Narrowed};
use super::upload::upload;
use crate::data::{Bins, Data, Preprocessing, Samples, Splits, Table, Target, Text};
use crate::device::simd::vectorised;
use crate::device::slices::values_mut;
use crate::device::threads;
use crate::io::long_work;
use crate::math::random::{Purpose, Random};
use crate::nn::dropout::{self, Dropout};
use crate::nn::{Backend, MicroBatch};
use crate::objective::Batch;

pub(super) enum Batcher {
    Images {
        images: ImageBatches,
        targets: Tensor,
    },
    /// Sparse rows stay on the host. Batch by batch they are made dense, in this shape and dtype.
    Rows {
        table: Table,
        bins: Option<Bins>,
        shape: Vec<i64>,
        kind: Kind,
        targets: Tensor,
        /// Whether a batch gets only the inputs that it uses.
        is_narrowed: bool,
    },
    Text(Text, Device),
}

impl Batcher {
    pub fn of_splits(
        data: Data,
        Preprocessing { input, target, .. }: &Preprocessing,
        (kind, device): (Kind, Device),
        starts_linear: bool,
    ) -> Result<Splits<Self>> {
        let target_kind =
            if matches!(target, Target::Regression { .. }) { kind } else { Kind::Int64 };
        let targets = |labels: &[f64]| Tensor::from_slice(labels).to_kind(target_kind).to(device);
        let sides = input.encoded_shape().into_iter().map(|side| side as i64);
        let shape = Vec::from_iter([-1].into_iter().chain(sides));
        match data {
            Data::Images { splits, .. } => splits.try_map(|images| {
                let targets = targets(&images.labels);
                Ok(Self::Images {
                    images: ImageBatches::new(images, &input.scaling, (kind, device)),
                    targets,
                })
            }),
            Data::Table(splits) => splits.try_map(|table| {
                let kind = if input.tokens.is_some() { Kind::Int64 } else { kind };
                Ok(Self::Rows {
                    targets: targets(&table.labels),
                    is_narrowed: starts_linear && input.shape.len() == 1 && lookup::suits(&table),
                    table,
                    bins: input.bins.clone(),
                    shape: shape.clone(),
                    kind,
                })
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

    pub fn is_narrowed(&self) -> bool {
        matches!(self, Self::Rows { is_narrowed: true, .. })
    }

    /// All its samples, in order.
    pub fn whole(&self) -> Batch {
        Batch::whole(self.samples(), Random::new(0, Purpose::Split))
    }

    /// On the host: the places of the inputs that are no bins, those of all rows in float64, and
    /// the targets.
    pub fn plain_rows(&self) -> Result<(Tensor, Tensor, Tensor)> {
        let (table, bins, targets) = match self {
            Self::Rows { table, bins, shape, targets, .. } if shape.len() == 2 => {
                (table, bins.as_ref(), targets)
            }
            _ => bail!("is for rows of numbers, and the data has none. Remove it"),
        };
        ensure!(table.width <= MAX_FEATURES, "is for at most {MAX_FEATURES} features. Remove it");
        let places =
            (0..table.width).map(|at| bins.map_or(at, |bins| bins.first_input_of(at)) as i64);
        let plain = Tensor::from_slice(&Vec::from_iter(places));
        let of_chunk = |chunk: Batch| {
            let rows = dense_rows(table, bins, &Vec::from_iter(chunk.rows()), |value| value);
            rows.index_select(1, &plain)
        };
        let features = Tensor::cat(&Vec::from_iter(self.whole().chunks(1024).map(of_chunk)), 0);
        Ok((plain, features, targets.to(Device::Cpu)))
    }

    /// With the masks of these `dropouts`. All that a device needs for it goes in one upload.
    pub fn collate(
        &self,
        batch: Batch,
        view: View,
        backend: &dyn Backend,
        dropouts: Dropouts,
    ) -> MicroBatch {
        let rows = || Tensor::from_slice(&Vec::from_iter(batch.rows().map(|row| row as i64)));
        let keys = dropout::keys(&batch, dropouts.0.len());
        let (mut columns, mut first_op) = (None, 0);
        let (inputs, targets, keys) = match self {
            Self::Images { images, targets } => {
                let ([inputs, rows, keys], op) =
                    images.inputs((&batch, view), backend, [rows(), keys]);
                first_op = op;
                (inputs, targets.index_select(0, &rows), keys)
            }
            Self::Rows { table, bins, kind, targets, is_narrowed: true, .. } => {
                let some = Narrowed::new(table, bins.as_ref(), &batch);
                let inputs = dense_rows_as(*kind, &some.rows, some.bins.as_ref(), 0..batch.size());
                let parts = [inputs, Tensor::from_slice(&some.inputs), rows(), keys];
                let [inputs, places, rows, keys] = upload(parts, targets.device());
                columns = Some(places);
                (inputs, targets.index_select(0, &rows), keys)
            }
            Self::Rows { table, bins, shape, kind, targets, .. } => {
                let inputs =
                    dense_rows_as(*kind, table, bins.as_ref(), batch.rows()).view(&shape[..]);
                let [inputs, rows, keys] = upload([inputs, rows(), keys], targets.device());
                (inputs, targets.index_select(0, &rows), keys)
            }
            Self::Text(text, device) => {
                let window = |(row, mut noise): (usize, Random)| {
                    text.window(
                        row,
                        if view == View::Augmented { noise.below(text.context) } else { 0 },
                    )
                };
                let bytes = Vec::from_iter(batch.rows().zip(batch.noise()).map(window)).concat();
                let context = text.context as i64;
                let windows = Tensor::from_slice(&bytes).view([-1, context + 1]);
                let [windows, keys] = upload([windows, keys], *device);
                let from =
                    |first| windows.narrow(1, first, context).to_kind(Kind::Int64).contiguous();
                (from(0), from(1), keys)
            }
        };
        let masks = backend.dropout_masks(dropouts.0, &keys, dropouts.1);
        MicroBatch { batch, inputs, first_op, columns, targets, masks }
    }

    pub fn micro_batches<'a>(
        &'a self,
        batch: &'a Batch,
        size: usize,
        view: View,
    ) -> MicroBatches<'a> {
        MicroBatches { batcher: self, batch, size, view, latest: None, cut_since: None }
    }
}

fn dense_rows_as(
    kind: Kind,
    table: &Table,
    bins: Option<&Bins>,
    rows: impl Iterator<Item = usize>,
) -> Tensor {
    match (kind, &Vec::from_iter(rows)) {
        (Kind::Float, rows) => dense_rows(table, bins, rows, |value| value as f32),
        (_, rows) => dense_rows(table, bins, rows, |value| value).to_kind(kind),
    }
}

/// As a matrix on the host.
fn dense_rows<T: Element + Send>(
    table: &Table,
    bins: Option<&Bins>,
    rows: &[usize],
    round: impl Fn(f64) -> T + Sync,
) -> Tensor {
    const ENTRIES_A_JOB: usize = 16_384;
    let width = bins.map_or(table.width, Bins::inputs);
    let mut all = Tensor::empty([rows.len() as i64, width as i64], (T::KIND, Device::Cpu));
    let rows_a_job = ENTRIES_A_JOB.div_ceil(width);
    let jobs =
        rows.chunks(rows_a_job).zip(values_mut::<T>(&mut all).chunks_mut(rows_a_job * width));
    threads::for_each(jobs, |(rows, inputs)| {
        let (mut features, mut encoded) = (vec![0.0; table.width], vec![0.0; width]);
        for (&row, inputs) in rows.iter().zip(inputs.chunks_mut(width)) {
            features.fill(0.0);
            table.add_row(row, 1.0, &mut features);
            vectorised!(_ => {
                let values = match bins {
                    Some(bins) => {
                        bins.encode(&features, &mut encoded);
                        &encoded
                    }
                    None => &features,
                };
                inputs.iter_mut().zip(values).for_each(|(input, &value)| *input = round(value));
            });
        }
    });
    all
}

/// A network's dropout layers, and the dtype of their masks.
pub(super) type Dropouts<'a> = (&'a [Dropout], Kind);
pub(super) const NO_DROPOUT: Dropouts = (&[], Kind::Float);

/// A batch on its way to a network, at most `size` samples at a time.
pub(super) struct MicroBatches<'a> {
    batcher: &'a Batcher,
    pub batch: &'a Batch,
    size: usize,
    view: View,
    latest: Option<&'a mut Option<Rc<MicroBatch>>>,
    /// When the work began, if a signal may cut it short.
    cut_since: Option<Instant>,
}

impl<'a> MicroBatches<'a> {
    /// Those of another `batch` of the same samples.
    pub fn over<'b>(&'b self, batch: &'b Batch) -> MicroBatches<'b> {
        MicroBatches {
            cut_since: self.cut_since,
            ..self.batcher.micro_batches(batch, self.size, self.view)
        }
    }

    pub fn chunks(&self) -> impl Iterator<Item = Batch> {
        self.batch.chunks(self.size)
    }

    /// For work that `started` then, and has a rough result after any of them.
    pub fn until_a_signal(self, started: Instant) -> Self {
        Self { cut_since: Some(started), ..self }
    }

    /// Keeps the last micro-batch in `latest`, for a rule that evaluates one batch again.
    pub fn remembering(self, latest: &'a mut Option<Rc<MicroBatch>>) -> Self {
        Self { latest: Some(latest), ..self }
    }

    pub fn collate(
        self,
        backend: &'a dyn Backend,
        dropouts: Dropouts<'a>,
    ) -> impl Iterator<Item = Rc<MicroBatch>> {
        let Self { batcher, batch, size, view, mut latest, cut_since } = self;
        let goes_on = move |(index, _): &(usize, _)| {
            *index == 0 || cut_since.is_none_or(|started| long_work::check(started).is_ok())
        };
        batch.chunks(size).enumerate().take_while(goes_on).map(move |(_, chunk)| {
            let kept = latest.as_deref_mut().and_then(Option::take);
            let collated = kept
                .filter(|kept| kept.batch.is_same_as(&chunk))
                .unwrap_or_else(|| batcher.collate(chunk, view, backend, dropouts).into());
            latest.iter_mut().for_each(|latest| **latest = Some(collated.clone()));
            collated
        })
    }
}
