//! What a file in `models/` holds: a list of layers, a family and its sizes, or a TorchScript file.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::yaml::number::{fraction, size, small_count, small_offset};
use crate::yaml::path::SpecPath;
use crate::yaml::yes;

#[derive(Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Description {
    /// Only a label, for reports. A file's description gets the file's stem.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) layers: Option<Vec<Layer>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) family: Option<Family>,
    /// Blocks in each stage.
    #[serde(deserialize_with = "small_count", skip_serializing_if = "Option::is_none")]
    pub blocks: Option<Vec<usize>>,
    /// A ResNet's channels in its first stage. Each later stage doubles them.
    #[serde(deserialize_with = "small_count", skip_serializing_if = "Option::is_none")]
    pub width: Option<usize>,
    /// The channels that each layer of a DenseNet adds.
    #[serde(deserialize_with = "small_count", skip_serializing_if = "Option::is_none")]
    pub growth: Option<usize>,
    /// A network exported from PyTorch. The file is code: trust it as you would a program.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub torchscript: Option<SpecPath>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Family {
    Resnet,
    Densenet,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Layer {
    Linear(Linear),
    Conv(Conv),
    MaxPool(Pool),
    AvgPool(Pool),
    GlobalAvgPool,
    Flatten,
    BatchNorm,
    Dropout(Dropout),
    Relu,
    LeakyRelu,
    Elu,
    Gelu,
    Silu,
    Sigmoid,
    Tanh,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub(super) struct Linear {
    /// `None` is the number of classes.
    #[serde(default, deserialize_with = "size")]
    pub features: Option<usize>,
    #[serde(default = "yes")]
    pub bias: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub(super) struct Conv {
    #[serde(deserialize_with = "size")]
    pub channels: usize,
    #[serde(default = "number::<3>", deserialize_with = "small_count")]
    pub kernel: usize,
    #[serde(default = "number::<1>", deserialize_with = "small_count")]
    pub stride: usize,
    #[serde(default, deserialize_with = "small_offset")]
    pub padding: usize,
    #[serde(default = "yes")]
    pub bias: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub(super) struct Pool {
    #[serde(default = "number::<2>", deserialize_with = "small_count")]
    pub kernel: usize,
    /// `None` is the kernel's size.
    #[serde(default, deserialize_with = "small_count")]
    pub stride: Option<usize>,
    #[serde(default, deserialize_with = "small_offset")]
    pub padding: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub(super) struct Dropout {
    #[serde(default = "half", deserialize_with = "fraction")]
    pub p: f64,
}

fn half() -> f64 {
    0.5
}

fn number<const N: usize>() -> usize {
    N
}
