//! `model: auto`: the settings that suit a data set of some kind and size. Work is counted in
//! multiply-adds and not in seconds, so that the choice is the same on every machine.

use serde_json::{Value as Json, json};

use crate::data::{Bins, Data, Dataset, Samples, Table};
use crate::model::catalogue::AUTO_FOR_TEXT;
use crate::model::lookup;

/// Each of a table's networks is validated on another tenth of the rows.
pub(super) const VALIDATION: f64 = 0.1;

/// The multiply-adds of the forward passes that a run may take. On two cores, a table's take some
/// seconds, and the others some minutes.
const TABLE_WORK: f64 = 2e11;
const IMAGE_WORK: f64 = 2e12;
const SEQUENCE_WORK: f64 = 1.5e12;
/// A small network's step also costs as much as so many more samples, and this much besides.
const RULE_SAMPLES: usize = 100;
const STEP_WORK: usize = 15_000_000;

const MAX_EPOCHS: f64 = 200.0;
const FEW_ROWS: usize = 2000;
/// So many get larger batches, and in a table more bins.
const MANY_SAMPLES: usize = 5000;
const MANY_TEXTS: usize = 20_000;
const MANY_CLASSES: usize = 256;
/// With fewer rows for each feature or class, their weights are poorly known.
const AMPLE_ROWS: usize = 40;
/// The most inputs that all of a table's bins may add.
const MAX_BINS: usize = 2000;
/// Past these, fitting a linear start would take more than a second or two.
const MAX_FITTED_FEATURES: usize = 1000;
const MAX_FITTED_ENTRIES: usize = 10_000_000;
/// Wider rows, such as counts of words, get a linear model.
const MAX_FEATURES: usize = 50_000;

pub(super) struct Recipe {
    pub model: Json,
    /// Further keys of the spec.
    pub settings: Vec<(&'static str, Json)>,
    pub batch_size: usize,
    pub epochs: f64,
    /// The fewest steps between scores, and the scores that may fail to improve.
    pub steps_a_score: usize,
    pub patience: u64,
}

impl Recipe {
    /// `None` for data that no network takes. If it `names_a_resnet`, images get that family.
    pub fn of(dataset: &Dataset, names_a_resnet: bool) -> Option<Self> {
        let classes = (!dataset.is_regression()).then(|| dataset.classes().len());
        Some(match (&dataset.data, &dataset.input.shape[..]) {
            (Data::Images { splits, .. }, _) => {
                Self::for_images(splits.train.count(), splits.train.shape, names_a_resnet)
            }
            (Data::Table(splits), &[steps, features]) => {
                Self::for_sequences(splits.train.count(), steps, features)
            }
            (Data::Table(splits), _) => {
                Self::for_rows(&splits.train, classes, dataset.input.form.terms())
            }
            (Data::Text { splits, .. }, _) => {
                Self::for_text(splits.train.count(), splits.train.context)
            }
            (Data::Ratings(_), _) => return None,
        })
    }

    fn for_rows(train: &Table, classes: Option<usize>, is_term: impl Fn(usize) -> bool) -> Self {
        let (rows, features, outputs) = (train.count(), train.width, classes.unwrap_or(1));
        let (has_many, numbers) = (rows >= MANY_SAMPLES, Bins::numbers_in(train, &is_term));
        let is_looked_up = lookup::suits(train);
        let bins = MAX_BINS.checked_div(numbers).unwrap_or(0).min(match has_many {
            // Beside rare categories, fine bins would help to learn the rows by heart.
            _ if is_looked_up && rows < AMPLE_ROWS * features => 8,
            true => 48,
            false => 24,
        });
        let is_wide = rows >= (AMPLE_ROWS * (features + outputs)).max(100_000);
        let (width, mut layers) = (if is_wide { 128 } else { 64 }, Vec::new());
        let terms = (0..features).filter(|&feature| is_term(feature)).count();
        if terms == features {
            // Words mostly add up, and each is seen in few rows.
            layers.extend([json!({"linear": width}), json!("silu"), json!({"dropout": 0.5})]);
        } else if features - terms <= MAX_FEATURES || outputs > width {
            layers.extend([json!({"linear": width}), json!("silu")]);
            // Dropout biases a value, which shows once there are rows enough to fit it closely.
            let drops = classes.is_some() || rows < FEW_ROWS;
            layers.extend(drops.then(|| json!({"dropout": 0.1})));
            layers.extend([json!({"linear": width}), json!("silu")]);
        }
        layers.push(json!("linear"));

        let has_rare_classes = outputs >= MANY_CLASSES && rows < AMPLE_ROWS * outputs;
        let batch_size = match rows {
            ..MANY_SAMPLES => 128,
            ..MANY_TEXTS if terms > 0 => 128,
            // A small batch would meet few of the categories or classes, and yet move all their weights.
            _ if is_looked_up || has_rare_classes => 1 << (rows / 80).clamp(256, 1024).ilog2(),
            _ => 256,
        };
        let batch = batch_size.min(rows);
        let used =
            if is_looked_up { features.min(batch * train.entries() / rows) } else { features };
        let weights = |inputs: usize| (inputs + numbers * bins + width + outputs) * width;
        let steps = TABLE_WORK
            / (weights(used) * batch + weights(features) * RULE_SAMPLES + STEP_WORK) as f64;
        // As many networks as can each have 800 steps and 8 epochs.
        let epochs = steps * batch as f64 / rows as f64;
        // Classes of few rows gain points from a second network, whatever it costs.
        let fewest = if has_rare_classes { 2.0 } else { 1.0 };
        let members = (steps / 800.0).min(epochs / 8.0).clamp(fewest, VALIDATION.recip()).floor();
        let starts_linear = 4 * outputs <= width
            && features <= MAX_FITTED_FEATURES
            && rows * features * outputs <= MAX_FITTED_ENTRIES;
        let settings = [
            (bins > 1).then(|| ("bins", bins.into())),
            (members > 1.0).then(|| ("ensemble", (members as u64).into())),
            starts_linear.then(|| ("linear_start", true.into())),
        ];
        Self {
            model: json!({"name": "auto", "layers": layers}),
            settings: settings.into_iter().flatten().collect(),
            batch_size,
            epochs: (epochs / members).max(8.0),
            steps_a_score: if !has_many {
                10
            } else if terms > 0 {
                25
            } else {
                60
            },
            patience: if has_many { 6 } else { 12 },
        }
    }

    fn for_images(
        samples: usize,
        [channels, height, width]: [usize; 3],
        names_a_resnet: bool,
    ) -> Self {
        const WIDTH: usize = 32;
        // With the multiply-adds for each of its output's values, and how much it shrinks a side.
        let (stem, stem_work, shrink) = match height.min(width) {
            ..20 => ("cifar", 9 * channels, 1),
            20..=96 => ("pooled", 4 * 9 * channels, 2),
            _ => ("imagenet", 4 * 49 * channels, 4),
        };
        let stages = if height.max(width) / shrink > 20 { 4 } else { 3 };
        let values = height * width / (shrink * shrink) * WIDTH;
        let work = values * (stem_work + WIDTH * (18 + 14 * (stages - 1)));
        let (blocks, batch_size) =
            (vec![1; stages], if samples >= MANY_SAMPLES { 128 } else { 32 });
        let least_epochs = ((500 * batch_size) as f64 / samples as f64).max(4.0);
        // At these sizes the two take equally long.
        let model = match [height, width] {
            [29..=40, 29..=40] if !names_a_resnet => {
                json!({"name": "auto", "layers": pooling_layers(WIDTH)})
            }
            _ => {
                json!({"name": "auto", "family": "resnet", "blocks": blocks, "width": WIDTH, "stem": stem})
            }
        };
        Self {
            model,
            settings: vec![("data.augment", "auto".into())],
            batch_size,
            epochs: (IMAGE_WORK / (samples * work) as f64).max(least_epochs).min(MAX_EPOCHS),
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
            epochs: (SEQUENCE_WORK / (samples * work) as f64).clamp(3.0, MAX_EPOCHS),
            steps_a_score: 30,
            patience: 6,
        }
    }

    fn for_text(samples: usize, context: usize) -> Self {
        const WIDTH: usize = 128;
        let work = context * WIDTH * (2 * (12 * WIDTH + context) + 256);
        Self {
            model: json!(AUTO_FOR_TEXT),
            settings: Vec::new(),
            batch_size: 16,
            epochs: (SEQUENCE_WORK / (samples * work) as f64).clamp(1.0, MAX_EPOCHS),
            steps_a_score: 50,
            patience: 4,
        }
    }
}

/// The network of configs/cifar10_fast.yaml, from this `width`.
fn pooling_layers(width: usize) -> Vec<Json> {
    let [pool, norm, gelu] = ["max_pool", "batch_norm", "gelu"].map(Json::from);
    let mut layers = Vec::new();
    for channels in [width, 2 * width, 4 * width] {
        let conv = |bias| json!({"conv": {"channels": channels, "padding": 1, "bias": bias}});
        if channels == width {
            layers.extend([&conv(true), &json!("relu"), &pool, &norm].map(Json::clone));
        } else {
            layers.extend([&conv(false), &pool, &norm, &gelu].map(Json::clone));
        }
        layers.push(json!({"residual": [conv(false), norm, gelu, conv(false), norm, gelu]}));
    }
    layers.extend(["global_avg_pool", "flatten", "linear"].map(Json::from));
    layers
}
