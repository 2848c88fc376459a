//! What a file in `models/` holds: a list of layers, a family and its sizes, or a TorchScript file.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::yaml::number::{fraction, size, small_count, small_offset};
use crate::yaml::path::SpecPath;
use crate::yaml::{options, yes};

options! {
    #[derive(PartialEq)]
    pub(crate) struct Description {
        /// Only a label, for reports. A file's description gets the file's stem.
        pub name: Option<String>;
        pub(super) layers: Option<Vec<Layer>>;
        pub(super) family: Option<Family>;
        /// Blocks in each stage.
        pub blocks: Option<Vec<usize>>, "small_count";
        /// A ResNet's channels in its first stage. Each later stage doubles them.
        pub width: Option<usize>, "small_count";
        /// A ResNet's first layers; if unset, cifar
        pub(super) stem: Option<Stem>;
        /// The channels that each layer of a DenseNet adds.
        pub growth: Option<usize>, "small_count";
        /// A network exported from PyTorch. The file is code: trust it as you would a program.
        pub torchscript: Option<SpecPath>;
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Family {
    Resnet,
    Densenet,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Stem {
    // A 3×3 convolution, for small images.
    Cifar,
    // torchvision's: a 7×7 convolution and a max-pool, each of stride 2.
    Imagenet,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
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

options! {
    #[derive(Copy, PartialEq)]
    pub(super) struct Linear {
        /// `None` is the number of classes.
        pub features: Option<usize>, "size";
        pub bias: bool = true;
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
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

options! {
    #[derive(Copy, PartialEq)]
    pub(super) struct Pool {
        pub kernel: usize = 2, "small_count";
        /// `None` is the kernel's size.
        pub stride: Option<usize>, "small_count";
        pub padding: usize, "small_offset";
    }
}

options! {
    #[derive(Copy, PartialEq)]
    pub(super) struct Dropout {
        pub p: f64 = 0.5, "fraction";
    }
}

fn number<const N: usize>() -> usize {
    N
}
