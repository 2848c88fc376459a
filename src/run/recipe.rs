//! `model: auto`: the settings that suit a data set of some kind and size. Work is counted in
//! multiply-adds and not in seconds, so that the choice is the same on every machine.

use serde_json::{Value as Json, json};

use crate::data::{Bins, Data, Dataset, Goal, Labels, Samples, Table};

/// Each of a table's networks is validated on another tenth of the rows.
pub(super) const VALIDATION: f64 = 0.1;

/// The multiply-adds of the forward passes that a run may take.
const TABLE_WORK: f64 = 1.2e11;
const IMAGE_WORK: f64 = 3e12;
const SEQUENCE_WORK: f64 = 1.5e12;

/// A table with so many rows gets larger batches, and more bins.
const MANY_ROWS: usize = 5000;
/// The most inputs that all of a table's bins may add, and the most features that are binned.
const MOST_BINS: usize = 2000;
const MOST_BINNED_FEATURES: usize = 10_000;

pub(super) struct Recipe {
    pub model: Json,
    /// Further keys, which are left out where they would only repeat a default.
    pub settings: Vec<(&'static str, Json)>,
    pub batch_size: usize,
    pub epochs: f64,
    /// The fewest steps between scores, and the scores that may fail to improve.
    pub steps_a_score: usize,
    pub patience: u64,
}

impl Recipe {
    /// `None` for data that no network takes.
    pub fn of(dataset: &Dataset) -> Option<Self> {
        let is_regression =
            matches!(dataset.labels, Labels::Numbers { goal: Some(Goal::Regression), .. });
        Some(match (&dataset.data, &dataset.input.shape[..]) {
            (Data::Images { splits, .. }, _) => {
                Self::for_images(splits.train.count(), splits.train.shape)
            }
            (Data::Table(splits), &[steps, features]) => {
                Self::for_sequences(splits.train.count(), steps, features)
            }
            (Data::Table(splits), _) => Self::for_rows(&splits.train, is_regression),
            (Data::Text { splits, .. }, _) => {
                Self::for_text(splits.train.count(), splits.train.context)
            }
            (Data::Ratings(_), _) => return None,
        })
    }

    fn for_rows(train: &Table, is_regression: bool) -> Self {
        let rows = train.count();
        let has_many = rows >= MANY_ROWS;
        let numbers = if train.width <= MOST_BINNED_FEATURES { Bins::numbers_in(train) } else { 0 };
        let bins = MOST_BINS.checked_div(numbers).unwrap_or(0).min(if has_many { 48 } else { 24 });
        let bins = if bins < 4 { 0 } else { bins };
        let width = if rows >= 100_000 { 128 } else { 64 };
        let mut layers = vec![json!({"linear": width}), json!("silu")];
        // Dropout biases a value, and that shows where a target is all but exact.
        layers.extend((!is_regression).then(|| json!({"dropout": 0.1})));
        layers.extend([json!({"linear": width}), json!("silu"), json!("linear")]);

        let batch_size = if has_many { 256 } else { 128 };
        let work_an_epoch =
            (rows.max(batch_size) * (train.width + numbers * bins + width) * width) as f64;
        let epochs_for_one = TABLE_WORK / work_an_epoch;
        let members = (epochs_for_one / 20.0).clamp(1.0, 10.0).floor();
        let most_epochs =
            (if has_many { 3000 } else { 800 } * batch_size.min(rows)) as f64 / rows as f64;
        Self {
            model: json!({"name": "auto", "layers": layers}),
            settings: vec![("bins", bins.into()), ("ensemble", (members as u64).into())],
            batch_size,
            epochs: (epochs_for_one / members).min(most_epochs).max(10.0),
            steps_a_score: if has_many { 60 } else { 10 },
            patience: if has_many { 6 } else { 12 },
        }
    }

    fn for_images(samples: usize, [channels, height, width]: [usize; 3]) -> Self {
        const WIDTH: usize = 16;
        // Each stage after the first halves the sides, and ImageNet's stem quarters them.
        let has_stem = height.min(width) > 64;
        let (kernel, shrink) = if has_stem { (7, 4) } else { (3, 1) };
        let stages = if height.max(width) / shrink > 40 { 4 } else { 3 };
        let pixels = height * width / (shrink * shrink);
        let stem_work = pixels * shrink * channels * kernel * kernel * WIDTH;
        let work = stem_work + pixels * WIDTH * WIDTH * (18 + 14 * (stages - 1));
        let stem = if has_stem { "imagenet" } else { "cifar" };
        let blocks = vec![1; stages];
        Self {
            model: json!({"name": "auto", "family": "resnet", "blocks": blocks, "width": WIDTH, "stem": stem}),
            settings: vec![("data.augment", "auto".into())],
            batch_size: if samples >= MANY_ROWS { 128 } else { 32 },
            epochs: (IMAGE_WORK / (samples * work) as f64).clamp(6.0, 100.0),
            steps_a_score: 30,
            patience: 8,
        }
    }

    fn for_sequences(samples: usize, steps: usize, features: usize) -> Self {
        const WIDTH: usize = 64;
        let work = steps * WIDTH * (features + 2 * (12 * WIDTH + 2 * steps));
        Self {
            model: json!({"name": "auto", "family": "transformer", "layers": 2, "width": WIDTH, "dropout": 0.1}),
            settings: Vec::new(),
            batch_size: 64,
            epochs: (SEQUENCE_WORK / (samples * work) as f64).clamp(3.0, 100.0),
            steps_a_score: 30,
            patience: 6,
        }
    }

    fn for_text(samples: usize, context: usize) -> Self {
        const WIDTH: usize = 128;
        let work = context * WIDTH * (2 * (12 * WIDTH + context) + 256);
        Self {
            model: json!("tiny_gpt"),
            settings: Vec::new(),
            batch_size: 16,
            epochs: (SEQUENCE_WORK / (samples * work) as f64).clamp(1.0, 100.0),
            steps_a_score: 50,
            patience: 4,
        }
    }
}
