//! The vision transformer of Dosovitskiy et al., "An Image Is Worth 16x16 Words", as transformers'
//! `ViTForImageClassification`.

use anyhow::Result;

use super::config::Config;
use super::encoder::{BlockNames, Encoder};
use super::family::{Family, Names};
use super::preparation::Preparation;
use crate::data::Interpolation;
use crate::model::builder::Builder;
use crate::model::families::CLASSIFIER;
use crate::nn::graph::Op;

const NAMES: Names =
    Names { head: "classifier", prefix: "vit.", unused: &["pooler", "embeddings.mask_token"] };
const BLOCK: BlockNames = BlockNames {
    norms: ["layernorm_before", "layernorm_after"],
    mlp: ["intermediate.dense", "output.dense"],
    scales: None,
};

pub(super) struct Vit(Encoder);

impl Vit {
    pub fn read(config: Config) -> Result<Self> {
        let mut encoder = Encoder::read(config, 16, 1e-12)?;
        encoder.hidden = config.width("intermediate_size", 3072)?;
        Ok(Self(encoder))
    }
}

impl Family for Vit {
    fn build(&self, builder: &mut Builder) -> Result<()> {
        self.0.build(builder, NAMES.prefix, &BLOCK)?;
        builder.reshaping(Op::ClassToken { with_mean: false }, &[self.0.width])?;
        builder.add(NAMES.head, CLASSIFIER)
    }

    fn names(&self) -> Names {
        NAMES
    }

    fn usual_preparation(&self) -> Preparation {
        Preparation {
            size: [self.0.image_size; 2],
            crop_pct: None,
            interpolation: Interpolation::Bilinear,
            mean: [0.5; 3],
            std: [0.5; 3],
        }
    }
}
