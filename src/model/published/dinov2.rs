//! The vision transformer of Oquab et al., "DINOv2: Learning Robust Visual Features without
//! Supervision", as transformers' `Dinov2ForImageClassification`.

use anyhow::Result;

use super::config::Config;
use super::encoder::{BlockNames, Encoder};
use super::family::{Family, Names};
use super::preparation::Preparation;
use crate::model::builder::Builder;
use crate::model::families::CLASSIFIER;
use crate::nn::graph::Op;

const NAMES: Names =
    Names { head: "classifier", prefix: "dinov2.", unused: &["embeddings.mask_token"] };
const BLOCK: BlockNames = BlockNames {
    norms: ["norm1", "norm2"],
    mlp: ["mlp.fc1", "mlp.fc2"],
    scales: Some(["layer_scale1.lambda1", "layer_scale2.lambda1"]),
};

pub(super) struct Dinov2(Encoder);

impl Dinov2 {
    pub fn read(config: Config) -> Result<Self> {
        config.expect("use_swiglu_ffn", false)?;
        let mut encoder = Encoder::read(config, 14, 1e-6)?;
        encoder.hidden = encoder.width * config.count("mlp_ratio", 4)?;
        Ok(Self(encoder))
    }
}

impl Family for Dinov2 {
    fn build(&self, builder: &mut Builder) -> Result<()> {
        self.0.build(builder, NAMES.prefix, &BLOCK)?;
        builder.reshaping(Op::ClassToken { with_mean: true }, &[2 * self.0.width])?;
        builder.add(NAMES.head, CLASSIFIER)
    }

    fn names(&self) -> Names {
        NAMES
    }

    fn usual_preparation(&self) -> Preparation {
        Preparation::IMAGENET
    }
}
