//! A data set as a network takes it: batches of inputs and targets on the device.

use std::rc::Rc;

use anyhow::{Result, bail, ensure};
use tch::{Device, Kind, Tensor};

use super::image_feed::{ImageFeed, Standardiser};
use crate::data::{Data, Samples, Splits, Table};
use crate::objective::Batch;

/// With more distinct labels than this, they are unlikely to be classes.
const MAX_CLASSES: usize = 100_000;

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

    /// The batch's inputs and labels.
    fn cut(&self, batch: &Batch, augments: bool, layout: Layout) -> (Tensor, Tensor);
}

pub(super) struct Examples {
    pub feeds: Splits<Box<dyn Feed>>,
    /// One input's.
    pub shape: Vec<usize>,
    pub classes: usize,
    pub augment: bool,
}

impl Examples {
    pub fn new(data: Data, placement: (Kind, Device)) -> Result<Self> {
        match data {
            Data::Images { splits, augment, scale } => {
                let standardiser = Rc::new(Standardiser::fit(&splits.train, scale, placement));
                let (shape, classes) = (splits.train.shape.into(), splits.train.classes);
                let feed = |images| Box::new(ImageFeed::new(&images, standardiser.clone())) as _;
                Ok(Self {
                    feeds: splits.try_map(|images| Ok(feed(images)))?,
                    shape,
                    classes,
                    augment,
                })
            }
            Data::Table(splits) => {
                let (shape, classes) = (vec![splits.train.width], classes_of(&splits)?);
                let feed = |table: Table| {
                    let class = |label| classes.partition_point(|class| class < label) as i64;
                    let labels = table.labels.iter().map(class).collect();
                    Ok(Box::new(RowFeed { table, labels, placement }) as _)
                };
                Ok(Self {
                    feeds: splits.try_map(feed)?,
                    shape,
                    classes: classes.len(),
                    augment: false,
                })
            }
            Data::Ratings(_) => bail!("a model needs images or rows of features, and not ratings"),
        }
    }
}

/// The distinct labels, in rising order.
fn classes_of(splits: &Splits<Table>) -> Result<Vec<f64>> {
    let tables = [Some(&splits.train), splits.validation.as_ref(), splits.test.as_ref()];
    let mut classes = Vec::new();
    for table in tables.into_iter().flatten() {
        if let Some(row) = table.labels.iter().position(|label| label.fract() != 0.0) {
            bail!(
                "{}: the label {} is not a whole number, so it names no class",
                table.place(row),
                table.labels[row]
            );
        }
        classes.extend(&table.labels);
    }
    classes.sort_by(f64::total_cmp);
    classes.dedup();
    ensure!(
        (2..=MAX_CLASSES).contains(&classes.len()) && splits.train.width > 0,
        "{}: it has {} classes and {} features, and a model needs 2 to {MAX_CLASSES} classes and a feature. Check the labels",
        splits.train.path().display(),
        classes.len(),
        splits.train.width
    );
    Ok(classes)
}

/// Sparse rows, which stay on the host and are made dense batch by batch.
struct RowFeed {
    table: Table,
    labels: Vec<i64>,
    placement: (Kind, Device),
}

impl Feed for RowFeed {
    fn samples(&self) -> usize {
        self.table.count()
    }

    fn cut(&self, batch: &Batch, _: bool, _: Layout) -> (Tensor, Tensor) {
        let ((kind, device), width) = (self.placement, self.table.width);
        let mut inputs = vec![0.0; batch.size() * width];
        for (row, input) in batch.rows().zip(inputs.chunks_mut(width)) {
            self.table.add_row(row, 1.0, input);
        }
        let labels = Vec::from_iter(batch.rows().map(|row| self.labels[row]));
        let inputs = Tensor::from_slice(&inputs).view([-1, width as i64]).to_kind(kind);
        (inputs.to(device), Tensor::from_slice(&labels).to(device))
    }
}
