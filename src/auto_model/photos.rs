//! `model: auto` for a folder of photos: published weights, a head that is fitted to their features,
//! and as much fine-tuning of the last blocks as the budget allows.

use anyhow::Result;
use serde_json::{Value as Json, json};

use super::recipe::Recipe;
use crate::data::{Fetch, Survey, hub};
use crate::distributed::Communicator;
use crate::io::console;
use crate::model::MAX_KEPT_BYTES;
use crate::model::published::{Preparation, Published};

const MODEL: &str = "facebook/dinov2-small";
pub(super) const CREDIT: &str = "the weights are facebook/dinov2-small's, from Oquab et al., \
    \"DINOv2: Learning Robust Visual Features without Supervision\", under the Apache 2.0 licence";
const PATCH: usize = 14;
const WIDTH: usize = 384;
const BLOCKS: usize = 12;

/// The multiply-adds of all passes, forward and backward. On two cores they take about three minutes.
const WORK: f64 = 1e13;
/// The share of those that the features may take. A larger image gains more than a longer run.
const FEATURES_SHARE: f64 = 0.7;
const TUNED_BLOCKS: usize = 2;
const MAX_EPOCHS: f64 = 20.0;
const MIN_EPOCHS: f64 = 1.5;
/// An augmented image passes through the frozen blocks too. It is tried if so many epochs fit.
const AUGMENTED_EPOCHS: f64 = 4.0;
/// Images under this side are icons, digits and the like. On many, a small network does well.
const SMALL_SIDE: usize = 64;
const MANY_IMAGES: usize = 10_000;

/// That of one block, for one image.
fn block_work(side: usize) -> f64 {
    (tokens(side) * WIDTH * (12 * WIDTH + 2 * tokens(side))) as f64
}

fn tokens(side: usize) -> usize {
    1 + (side / PATCH).pow(2)
}

pub(super) struct Photos {
    images: usize,
    /// The side that they are resized to.
    side: usize,
    /// Whether the user chose that.
    is_given: bool,
    /// In a dry run, whether a real one would first download the weights.
    pub awaits_weights: bool,
}

impl Photos {
    /// `None` for images that are better learned from scratch. The spec may give their `size`.
    pub fn of(Survey { images, side: own }: Survey, size: Option<usize>) -> Option<Self> {
        let fits =
            |&side: &usize| (images * BLOCKS) as f64 * block_work(side) <= FEATURES_SHARE * WORK;
        let side = match size {
            Some(..SMALL_SIDE) => return None,
            Some(side) => side,
            None if own < SMALL_SIDE && images > MANY_IMAGES => return None,
            None if images > MANY_IMAGES => 140,
            None => [224, 196].into_iter().find(fits).unwrap_or(168),
        };
        Some(Self { images, side, is_given: size.is_some(), awaits_weights: false })
    }

    /// The keys that say how the images are read. `None`, with a warning, if the weights can't be had.
    pub fn reading(
        &mut self,
        fetch: Fetch,
        ranks: &Communicator,
    ) -> Result<Option<Vec<(&'static str, Json)>>> {
        let failure =
            ranks.is_lead().then(|| Published::find((MODEL, None), None, fetch).err()).flatten();
        self.awaits_weights = failure.is_some() && fetch == Fetch::Never && hub::allows_downloads();
        let failure = failure.filter(|_| !self.awaits_weights);
        if let Some(error) = &failure {
            console::alert(format!(
                "warning: model auto can't start from published weights, so it trains from \
                 scratch, which is far less accurate on few photos: {error:#}"
            ));
        }
        if ranks.any(failure.is_some())? {
            return Ok(None);
        }
        let size = (!self.is_given).then(|| ("data.size", json!(self.side)));
        Ok(Some(size.into_iter().chain(Preparation::IMAGENET.settings()).collect()))
    }

    /// Of the images, so many are `training` ones. The spec may give `augment` itself.
    pub fn recipe(&self, training: usize, augment: Option<bool>) -> Recipe {
        let (images, block) = (self.images as f64, block_work(self.side));
        let left = WORK - images * BLOCKS as f64 * block;
        // The frozen blocks' outputs must fit in memory, or each epoch would compute them again.
        let tunes = self.images * tokens(self.side) * WIDTH * size_of::<f32>() <= MAX_KEPT_BYTES;
        // A backward pass is two forward ones, and every image is trained on or scored.
        let epoch = (2.0 * training as f64 + images) * TUNED_BLOCKS as f64 * block;
        let augmented_epoch = epoch + (training * (BLOCKS - TUNED_BLOCKS)) as f64 * block;
        let augments = augment.unwrap_or(left >= AUGMENTED_EPOCHS * augmented_epoch);

        let tuned =
            (BLOCKS - TUNED_BLOCKS..BLOCKS).map(|block| format!("!dinov2.encoder.layer.{block}"));
        let trained = tuned.chain(["!dinov2.layernorm".into()]).filter(|_| tunes);
        let freeze = Vec::from_iter(["dinov2".into()].into_iter().chain(trained));
        let mut settings = vec![("freeze", json!(freeze)), ("linear_start", json!(true))];
        settings.extend(augments.then(|| ("data.augment", json!("auto"))));
        let epochs = left / if augments { augmented_epoch } else { epoch };
        Recipe {
            model: json!({"name": "auto", "pretrained": MODEL}),
            settings,
            batch_size: if tunes { 32 } else { 256 },
            epochs: if tunes || augments {
                epochs.clamp(MIN_EPOCHS, MAX_EPOCHS)
            } else {
                MAX_EPOCHS
            },
            steps_a_score: (training / 8).clamp(2, 25),
            patience: 4,
        }
    }
}
