//! The run spec: its keys, and their defaults.

pub(crate) mod schema;
#[cfg(test)]
mod tests;

use std::ops::Not;

use anyhow::Result;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use tch::Kind;

use crate::data::{Augment, DataSpec, ReaderVersion};
use crate::device::DeviceChoice;
use crate::device::precision::Precision;
use crate::io::message::quote;
use crate::problem::ProblemSpec;
use crate::rule::ParamGroup;
use crate::yaml::number::{
    self, finite, fraction, non_negative, positive, small_count, small_offset,
};
use crate::yaml::path::SpecPath;
use crate::yaml::{Document, Section, de, names, options, write_named, yes};

/// A `None` that depends on the data or the machine is filled in when the run is prepared.
#[derive(Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Spec {
    /// The folder under runs/; if unset, the file's stem
    pub name: String,
    /// Sets the start, the batches, augmentation and dropout; if unset, 0
    pub seed: u64,
    /// What to train on; `train list data` has the options
    #[serde(serialize_with = "write_named", skip_serializing_if = "Option::is_none")]
    pub data: Option<DataSpec>,
    /// A name from `train list models`, a path, layers, a family, {pretrained: NAME}, or TorchScript; if unset, auto
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "()")]
    pub model: Option<Section>,
    /// An objective in place of a model; `train list problems` has the options
    #[serde(serialize_with = "write_named", skip_serializing_if = "Option::is_none")]
    pub problem: Option<ProblemSpec>,
    /// Weights to start from: a safetensors file, or a state dict from torch.save
    pub init: Option<Init>,
    /// Starts an MLP or a pretrained model's head as a fitted linear model, which `keep: best` can then fall back on
    #[serde(skip_serializing_if = "Option::is_none")]
    pub linear_start: Option<bool>,
    /// Patterns for the weights that are not trained, as in [conv1, bn1, "layer[12]"] or "!fc"
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub freeze: Vec<String>,
    /// Encodes each number of a row piecewise-linearly, in at most so many bins
    #[serde(deserialize_with = "small_offset", skip_serializing_if = "Option::is_none")]
    pub bins: Option<usize>,
    /// Trains so many of the network, and averages their outputs
    #[serde(deserialize_with = "small_count", skip_serializing_if = "Option::is_none")]
    pub ensemble: Option<usize>,
    /// Scores and predicts an image by the mean of its outputs and those of its mirror image
    #[serde(skip_serializing_if = "Option::is_none")]
    pub test_flips: Option<bool>,
    /// The step rule, auto if unset; `train list rules` has the options
    #[schemars(with = "()")]
    pub rule: Section,
    /// Samples a step, or full; if unset, 128 for a model, 32 for a pretrained one, and full for a problem
    #[schemars(with = "()")]
    pub batch_size: Option<BatchSize>,
    /// The most samples in the network at once; if unset, by the model's size and the device
    #[serde(deserialize_with = "positive")]
    pub micro_batch: Option<usize>,
    /// As AdamW's for auto on a network and for adamw's kin; else adds (weight_decay/2)·‖x‖² to the loss
    #[serde(deserialize_with = "non_negative")]
    pub weight_decay: f64,
    /// Weights with an lr or a weight_decay of their own, as in [{params: "*.bias", weight_decay: 0}]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub param_groups: Vec<ParamGroup>,
    /// As in PyTorch's cross_entropy; it is in the training loss, and not in held-out ones
    #[serde(deserialize_with = "fraction", skip_serializing_if = "Option::is_none")]
    pub label_smoothing: Option<f64>,
    /// The least value of the objective, or auto to solve for it first
    #[schemars(with = "()")]
    pub f_star: Option<FStar>,
    /// The run ends at the first of these limits that it reaches
    pub stop: Stop,
    /// The weights to export: last, the default, or best, those with the best validation score
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep: Option<Keep>,
    /// How often to log and to score, and what else to measure
    pub log: Log,
    /// How often to save what a resume needs, and snapshots to keep
    pub checkpoint: Checkpoint,
    /// auto, the default, or cpu, cuda, cuda:N or mps
    #[schemars(with = "()")]
    pub device: DeviceChoice,
    /// If unset, f32 for a model and f64 for a problem
    pub dtype: Option<Dtype>,
    /// bf16 trains with products and activations in bfloat16, and the rest in float32
    #[serde(skip_serializing_if = "Option::is_none")]
    pub precision: Option<Precision>,
    /// If unset, the cores
    #[serde(deserialize_with = "small_count")]
    pub threads: Option<usize>,
    /// libtorch turns off autostep's own CPU kernels for the network; a rule keeps its own
    pub kernels: Kernels,
    // `Document` follows the first of these two and `train sweep` takes the other out. They are
    // listed so that a misspelling gets its suggestion.
    /// A spec, or a list of them, to start from
    #[serde(skip_serializing)]
    #[schemars(with = "()")]
    pub extends: Option<Section>,
    /// The seeds and the grid of settings for `train sweep`
    #[serde(skip_serializing)]
    #[schemars(with = "()")]
    pub sweep: Option<Section>,
    /// Whether a TorchScript network counts as having dropout only if that shows on random inputs.
    #[serde(rename = "_probes_dropout_on_noise", skip_serializing)]
    #[schemars(skip)]
    pub probes_dropout_on_noise: bool,
    /// JSON pointers to the keys that a stored run lacks. They stay out of its files, or its
    /// checkpoint would be another spec's.
    #[serde(rename = "_unrecorded", skip_serializing)]
    #[schemars(skip)]
    pub unrecorded: Vec<String>,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub(crate) struct Init {
    /// The file, with PyTorch's names
    pub path: SpecPath,
    /// If false, weights that don't fit are named and skipped, as for a new last layer
    #[serde(default = "yes")]
    pub strict: bool,
    /// Patterns for the weights that keep their usual start, whatever the file has
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub skip: Vec<String>,
}

impl Spec {
    pub fn read(document: &Document) -> Result<Self> {
        let message = "is the weights', which are f32 or f64. For bfloat16, set `precision: bf16`";
        let dtype =
            document.root.get("dtype").and_then(|node| de::read::<Precision>(node, "").ok());
        document.refuse_if(dtype == Some(Precision::Bf16), "dtype", message)?;
        let mut spec: Self = de::read(&document.root, "")?;
        if let Some(version) = spec.data.as_mut().and_then(DataSpec::reader_version) {
            version.get_or_insert(ReaderVersion::LATEST);
        }
        document.refuse_if(spec.extends.is_some(), "extends", "works only inside a spec file")?;
        let message = "this is a sweep. Run it with `train sweep --config`";
        document.refuse_if(spec.sweep.is_some(), "sweep", message)?;
        let lacks_path = spec.data.as_ref().is_some_and(DataSpec::lacks_path);
        document.refuse_if(lacks_path, "data", "`path` is missing. Add the file to read")?;
        let message = "a spec has `model` or `problem`, not both. Remove one, or set it to null";
        document.refuse_if(spec.model.is_some() && spec.problem.is_some(), "problem", message)?;
        let message = "is missing. Add some, as in `data: digits`, or a `problem:` that needs none";
        document.refuse_if(spec.data.is_none() && spec.problem.is_none(), "data", message)?;
        let (is_problem, message) = (spec.problem.is_some(), "is only for a `model`. Remove it");
        let smooths = spec.label_smoothing.is_some_and(|share| share > 0.0);
        document.refuse_if(is_problem && smooths, "label_smoothing", message)?;
        document.refuse_if(is_problem && !spec.freeze.is_empty(), "freeze", message)?;
        document.refuse_if(is_problem && !spec.param_groups.is_empty(), "param_groups", message)?;
        document.refuse_if(is_problem && spec.bins.is_some(), "bins", message)?;
        document.refuse_if(is_problem && spec.ensemble.is_some(), "ensemble", message)?;
        document.refuse_if(is_problem && spec.flips_at_test(), "test_flips", message)?;
        let is_unused = spec.log.sharpness_samples.is_some() && !spec.log.sharpness;
        let unused = "does nothing without `log.sharpness: true`. Add that, or remove this";
        document.refuse_if(is_unused, "log.sharpness_samples", unused)?;
        let is_mixed = spec.is_mixed();
        document.refuse_if(is_problem && is_mixed, "precision", message)?;
        let message = "bf16 keeps the weights in f32, and `dtype` is f64. Remove one of the two";
        document.refuse_if(is_mixed && spec.dtype == Some(Dtype::F64), "precision", message)?;
        Ok(spec)
    }

    /// Whether its loss is a mean over samples, which batches and ranks can take parts of.
    pub fn has_mini_batches(&self) -> bool {
        self.problem.as_ref().is_none_or(ProblemSpec::is_finite_sum)
    }

    pub fn is_mixed(&self) -> bool {
        self.precision == Some(Precision::Bf16)
    }

    pub fn may_augment(&self) -> bool {
        self.data
            .as_ref()
            .and_then(DataSpec::augment)
            .is_some_and(|augment| augment != Augment::Never)
    }

    pub fn augments_lightly(&self) -> bool {
        self.data.as_ref().and_then(DataSpec::augment) == Some(Augment::Light)
    }

    pub fn augments_on_demand(&self) -> bool {
        self.data.as_ref().and_then(DataSpec::augment) == Some(Augment::Auto)
    }

    pub fn flips_at_test(&self) -> bool {
        self.test_flips == Some(true)
    }

    pub fn keeps_best(&self) -> bool {
        self.keep == Some(Keep::Best)
    }

    pub fn kind(&self) -> Kind {
        if self.dtype == Some(Dtype::F64) { Kind::Double } else { Kind::Float }
    }

    /// As a run records it.
    pub fn to_json(&self) -> Result<Json> {
        let mut spec = serde_json::to_value(self)?;
        for (section, key) in self.unrecorded.iter().filter_map(|path| path.rsplit_once('/')) {
            if let Some(Json::Object(keys)) = spec.pointer_mut(section) {
                keys.shift_remove(key);
            }
        }
        Ok(spec)
    }

    pub fn to_yaml(&self) -> Result<String> {
        Ok(serde_yaml::to_string(&self.to_json()?)?)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Keep {
    Last,
    Best,
}

/// Whose code computes a network's layers in float32 on the CPU.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kernels {
    #[default]
    Auto,
    Libtorch,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String", rename_all = "snake_case")]
pub(crate) enum BatchSize {
    Full,
    #[serde(untagged)]
    Samples(usize),
}

impl TryFrom<String> for BatchSize {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match number::parse_count(&text) {
            _ if names::same(&text, "full") => Ok(Self::Full),
            Ok(samples @ 1..) => Ok(Self::Samples(samples as usize)),
            _ => Err(format!("must be `full` or a whole number from 1 up, not {}", quote(&text))),
        }
    }
}

/// The least value of the objective.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String", rename_all = "snake_case")]
pub(crate) enum FStar {
    Auto,
    #[serde(untagged)]
    Known(f64),
}

impl TryFrom<String> for FStar {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match number::parse_real(&text) {
            _ if names::same(&text, "auto") => Ok(Self::Auto),
            Ok(value) if value.is_finite() => Ok(Self::Known(value)),
            _ => Err(format!("must be `auto` or a number, not {}", quote(&text))),
        }
    }
}

options! {
    /// The run ends at the first of these that it reaches.
    #[derive(Copy, PartialEq)]
    pub(crate) struct Stop {
        /// An epoch is as many samples drawn as there are training samples
        pub epochs: Option<f64>, "non_negative";
        /// With no limit at all, a run takes 10 epochs, or 1,000 steps on the full batch
        pub steps: Option<u64>;
        /// The rule's gradients and Hessian-vector products
        pub grad_evals: Option<u64>;
        /// The samples in those gradients, a fair budget when batches differ
        pub grad_samples: Option<u64>;
        /// Time spent in steps, without logging and scoring
        pub seconds: Option<f64>, "positive";
        /// F − f_star; not for a network on mini-batches
        pub gap: Option<f64>, "non_negative";
        /// The norm of the gradient on all the data; not for a network on mini-batches
        pub grad_norm: Option<f64>, "non_negative";
        /// The training loss; for a network on mini-batches, its mean over a whole epoch
        #[serde(skip_serializing_if = "Option::is_none")]
        pub train_loss: Option<f64>, "finite";
        /// Validation scores in a row that are no better than the best
        #[serde(skip_serializing_if = "Option::is_none")]
        pub patience: Option<u64>, "positive";
    }
}

options! {
    #[derive(Copy)]
    pub(crate) struct Log {
        /// Steps between rows; if unset, 1 on the full batch, and on mini-batches 10 for a model and a tenth of an epoch for a problem
        pub every: Option<u64>, "positive";
        /// Epochs between scores on the test and validation sets
        pub test_every: f64 = 1.0, "positive";
        /// Every test_every epochs, score the training set as a held-out one is: its accuracy or RMSE
        #[serde(skip_serializing_if = "Not::not")]
        pub train_accuracy: bool;
        /// In each row, the norms of each tensor's weights, gradient and update
        #[serde(skip_serializing_if = "Not::not")]
        pub norms: bool;
        /// Every test_every epochs, histograms of each tensor's weights and gradient
        #[serde(skip_serializing_if = "Not::not")]
        pub histograms: bool;
        /// Every test_every epochs, the Hessian's largest eigenvalue, and that times the step size
        #[serde(skip_serializing_if = "Not::not")]
        pub sharpness: bool;
        /// The training samples behind that Hessian; if unset, 1,024 for a network on mini-batches, and else all
        #[serde(skip_serializing_if = "Option::is_none")]
        pub sharpness_samples: Option<usize>, "positive";
        /// What TensorBoard's step counts: steps, the default, or gradients, or the samples in them
        #[serde(skip_serializing_if = "Option::is_none")]
        pub x_axis: Option<XAxis>;
    }
}

#[derive(Clone, Copy, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum XAxis {
    #[default]
    Steps,
    #[serde(alias = "grad_evals")]
    Gradients,
    #[serde(alias = "grad_samples")]
    Samples,
}

options! {
    pub(crate) struct Checkpoint {
        /// 0 saves after every step
        pub every_seconds: f64 = 60.0, "non_negative";
        /// Epochs between kept copies of the model, such as model_epoch_10.safetensors
        #[serde(skip_serializing_if = "Option::is_none")]
        pub snapshot_every: Option<f64>, "positive";
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Dtype {
    #[serde(alias = "float32")]
    F32,
    #[serde(alias = "float64")]
    F64,
}
