//! What a file in `models/` holds: a list of layers, a family and its sizes, a published model, or
//! a TorchScript file.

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
    }
}

options! {
    #[derive(PartialEq)]
    pub(crate) struct Transformer {
        /// Only a label, for reports.
        pub name: Option<String>;
        pub(super) family: Option<Family>;
        /// Its blocks.
        pub layers: usize = 4, "small_count";
        /// The features of each position.
        pub width: usize = 128, "size";
        /// The attention heads, which share the width.
        pub heads: usize = 4, "small_count";
        /// For images, a patch's side; if unset, about an eighth of theirs.
        pub patch: Option<usize>, "small_count";
        /// After attention, and in and after each block's MLP.
        pub dropout: f64, "fraction";
    }
}

options! {
    #[derive(PartialEq)]
    pub(crate) struct Script {
        /// Only a label, for reports; if unset, the file's stem.
        pub name: Option<String>;
        /// A network exported from PyTorch. The file is code: trust it as you would a program.
        pub torchscript: Option<SpecPath>;
        /// One sample's shape as the network takes it; if unset, the data's.
        pub input_shape: Option<Vec<usize>>, "size";
        /// int64 for tokens, which are not standardised; if unset, what the network takes.
        pub(super) input_dtype: Option<InputDtype>;
    }
}

options! {
    #[derive(PartialEq)]
    pub(crate) struct Pretrained {
        /// Only a label, for reports; if unset, the last part of `pretrained`.
        pub name: Option<String>;
        /// A model of timm or transformers: its name on the Hugging Face hub, or its folder.
        pub pretrained: String;
        /// On the hub, a branch, a tag or a commit; if unset, main. A run records the commit.
        pub revision: Option<String>;
        /// The side that images are resized to, or [height, width]; if unset, an image folder's `size`, or else the model's own.
        pub size: Option<Vec<usize>>, "small_count";
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum InputDtype {
    #[serde(alias = "float32", alias = "float64", alias = "f32", alias = "f64")]
    Float,
    #[serde(alias = "long", alias = "int", alias = "i64")]
    Int64,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Family {
    Resnet,
    Densenet,
    Transformer,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Stem {
    // A 3×3 convolution, for small images.
    Cifar,
    // The same, and then a max-pool of stride 2.
    Pooled,
    // torchvision's: a 7×7 convolution and a max-pool, each of stride 2.
    Imagenet,
}

#[derive(Clone, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[expect(clippy::enum_variant_names, reason = "LayerNorm is its usual name")]
pub(super) enum Layer {
    Linear(Linear),
    Conv(Conv),
    MaxPool(Pool),
    AvgPool(Pool),
    GlobalAvgPool,
    Flatten,
    BatchNorm,
    LayerNorm,
    Embedding(Embedding),
    Dropout(Dropout),
    Residual(#[schemars(with = "Vec<serde_json::Value>")] Vec<Layer>),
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

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
pub(super) struct Embedding {
    #[serde(deserialize_with = "size")]
    pub features: usize,
    /// `None` is one more than the data's largest.
    #[serde(default, deserialize_with = "crate::yaml::number::positive")]
    pub tokens: Option<usize>,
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
