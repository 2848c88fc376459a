//! A set of images as a network takes it, batch by batch.

use tch::{Device, Kind, Tensor};

use super::frozen_start::KeptOutputs;
use super::upload::upload;
use crate::data::{Images, Samples, Scaling};
use crate::device::slices::values_mut;
use crate::nn::Backend;
use crate::nn::images::{Augmentation, Crops, ResizedCrops, StoredImages};
use crate::objective::Batch;

/// A network takes far longer over such an image than fetching it does, so the set isn't copied.
const LARGE_IMAGE_BYTES: usize = 1 << 15;

/// How a batch's samples are shown.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum View {
    Plain,
    Augmented,
    /// Images, from right to left.
    Flipped,
}

pub(super) struct ImageBatches {
    /// Without pixels, if those are `fetched`.
    stored: StoredImages,
    /// They stay where they are, in a file or in memory, and each batch fetches its own.
    fetched: Option<Images>,
    pub augmentation: Augmentation,
    /// For images that are not augmented.
    pub kept: Option<KeptOutputs>,
}

/// It takes no room in an upload.
fn nothing() -> Tensor {
    Tensor::empty([0], tch::kind::INT64_CPU)
}

/// On the host.
fn gather(images: &Images, rows: impl Iterator<Item = usize>) -> Tensor {
    let rows = Vec::from_iter(rows);
    let [channels, height, width] = images.shape.map(|side| side as i64);
    let all =
        Tensor::empty([rows.len() as i64, channels, height, width], (images.kind, Device::Cpu));
    let mut bytes = all.view_dtype(Kind::Uint8);
    let size = images.pixels.first().map_or(1, |pixels| pixels.len());
    for (image, row) in values_mut(&mut bytes).chunks_mut(size).zip(rows) {
        image.copy_from_slice(&images.pixels[row]);
    }
    all
}

impl ImageBatches {
    pub fn new(images: Images, scaling: &Scaling, (kind, device): (Kind, Device)) -> Self {
        let by_channel = |values: Tensor| values.to_kind(kind).to(device).view([-1, 1, 1]);
        let is_large =
            images.pixels.first().is_some_and(|pixels| pixels.len() >= LARGE_IMAGE_BYTES);
        let stay = images.is_mapped || (is_large && device == Device::Cpu);
        let held = if stay { 0 } else { images.count() };
        let stored = StoredImages {
            pixels: gather(&images, 0..held).to(device),
            mean: by_channel(Tensor::from_slice(&scaling.mean)),
            deviation: by_channel(Tensor::from_slice(&scaling.factor).reciprocal()),
        };
        Self {
            stored,
            fetched: stay.then_some(images),
            augmentation: Augmentation::Padded,
            kept: None,
        }
    }

    /// A batch's inputs, and the layer that takes them. Two `others` of the host's tensors reach the
    /// device by the same transfer.
    pub fn inputs(
        &self,
        (batch, view): (&Batch, View),
        backend: &dyn Backend,
        others: [Tensor; 2],
    ) -> ([Tensor; 3], usize) {
        let Some(kept) = self.kept.as_ref().filter(|_| view == View::Plain) else {
            return (self.images((batch, view), backend, others), 0);
        };
        let [first, second] = upload(others, self.stored.mean.device());
        ([kept.select(batch, |group| self.plain(group, backend)), first, second], kept.start.ops)
    }

    pub fn plain(&self, batch: &Batch, backend: &dyn Backend) -> Tensor {
        let [images, ..] = self.images((batch, View::Plain), backend, [nothing(), nothing()]);
        images
    }

    fn images(
        &self,
        (batch, view): (&Batch, View),
        backend: &dyn Backend,
        [first, second]: [Tensor; 2],
    ) -> [Tensor; 3] {
        let augmentation = (view == View::Augmented).then_some(self.augmentation);
        let crops = augmentation.map_or_else(nothing, |kind| kind.draw_all(batch));
        let (pixels, rows) = match &self.fetched {
            Some(images) => (gather(images, batch.rows()), Vec::from_iter(0..batch.size() as i64)),
            None => (nothing(), batch.rows().map(|row| row as i64).collect()),
        };
        let [pixels, rows, crops, first, second] = upload(
            [pixels, Tensor::from_slice(&rows), crops, first, second],
            self.stored.mean.device(),
        );
        let [mean, deviation] =
            [&self.stored.mean, &self.stored.deviation].map(Tensor::shallow_clone);
        let own = StoredImages { pixels, mean, deviation };
        let images = if self.fetched.is_some() { &own } else { &self.stored };
        let shifted = |reflects| Some(Crops { places: &crops, reflects });
        let inputs = match augmentation {
            None => backend.images(images, &rows, None),
            Some(Augmentation::Padded) => backend.images(images, &rows, shifted(false)),
            Some(Augmentation::Light) => backend.images(images, &rows, shifted(true)),
            Some(Augmentation::Resized(_)) => {
                ResizedCrops::apply(&backend.images(images, &rows, None), &crops)
            }
        };
        [if view == View::Flipped { inputs.flip(-1) } else { inputs }, first, second]
    }
}
