//! The body that transformers' vision transformers share: patches, a class token, and blocks with
//! LayerNorm before each part.

use anyhow::{Result, ensure};

use super::config::Config;
use crate::model::builder::Builder;
use crate::model::description::{Conv, Dropout, Layer, Linear};
use crate::nn::graph::Op;

pub(super) struct Encoder {
    pub width: usize,
    /// That of each block's MLP.
    pub hidden: usize,
    /// The side of the images that its positions were learned on.
    pub image_size: usize,
    layers: usize,
    heads: usize,
    patch: usize,
    epsilon: f64,
    has_qkv_bias: bool,
    dropout: f64,
}

/// A block's modules.
pub(super) struct BlockNames {
    /// Before attention, and before the MLP.
    pub norms: [&'static str; 2],
    pub mlp: [&'static str; 2],
    /// The factors on what attention and the MLP add, if it has any.
    pub scales: Option<[&'static str; 2]>,
}

fn linear(features: usize) -> Layer {
    Layer::Linear(Linear { features: Some(features), bias: true })
}

impl Encoder {
    /// With its family's default `patch` and `epsilon`.
    pub fn read(config: Config, patch: usize, epsilon: f64) -> Result<Self> {
        config.expect("hidden_act", "gelu")?;
        let width = config.width("hidden_size", 768)?;
        let encoder = Self {
            width,
            hidden: 4 * width,
            image_size: config.count("image_size", 224)?,
            layers: config.count("num_hidden_layers", 12)?,
            heads: config.count("num_attention_heads", 12)?,
            patch: config.count("patch_size", patch)?,
            epsilon: config.get("layer_norm_eps", epsilon)?,
            has_qkv_bias: config.get("qkv_bias", true)?,
            dropout: config.get("hidden_dropout_prob", 0.0)?,
        };
        config.check("num_attention_heads", width.is_multiple_of(encoder.heads))?;
        config.check("patch_size", encoder.patch <= encoder.image_size)?;
        config.check("layer_norm_eps", encoder.epsilon > 0.0)?;
        config.check("hidden_dropout_prob", (0.0..1.0).contains(&encoder.dropout))?;
        Ok(encoder)
    }

    fn drop(&self, builder: &mut Builder) -> Result<()> {
        if self.dropout == 0.0 {
            Ok(())
        } else {
            builder.add("", Layer::Dropout(Dropout { p: self.dropout }))
        }
    }

    /// Up to its last LayerNorm, with names that start with `prefix`.
    pub fn build(&self, builder: &mut Builder, prefix: &str, names: &BlockNames) -> Result<()> {
        let Self { width, patch, .. } = *self;
        ensure!(
            builder.shape()[1..].iter().all(|&side| side >= patch),
            "the images are smaller than its patches of {patch} pixels. Make them larger"
        );
        let conv = Conv { channels: width, kernel: patch, stride: patch, padding: 0, bias: true };
        builder
            .add(&format!("{prefix}embeddings.patch_embeddings.projection"), Layer::Conv(conv))?;
        let own =
            ["cls_token", "position_embeddings"].map(|own| format!("{prefix}embeddings.{own}"));
        builder.patch_tokens(own, self.image_size / patch)?;
        self.drop(builder)?;
        for layer in 0..self.layers {
            self.block(builder, &format!("{prefix}encoder.layer.{layer}."), names)?;
        }
        builder.layer_norm_with(&format!("{prefix}layernorm"), self.epsilon)
    }

    fn block(&self, builder: &mut Builder, prefix: &str, names: &BlockNames) -> Result<()> {
        let name = |own: &str| format!("{prefix}{own}");
        let attention = |builder: &mut Builder| {
            let parts =
                ["query", "key", "value"].map(|own| name(&format!("attention.attention.{own}")));
            builder.linears(&parts, self.has_qkv_bias)?;
            let op = Op::Attention { heads: self.heads, is_causal: false };
            builder.reshaping(op, &[builder.shape()[0], self.width])?;
            builder.add(&name("attention.output.dense"), linear(self.width))
        };
        let mlp = |builder: &mut Builder| {
            builder.add(&name(names.mlp[0]), linear(self.hidden))?;
            builder.add("", Layer::Gelu)?;
            builder.add(&name(names.mlp[1]), linear(self.width))
        };
        for at in 0..2 {
            let body = |builder: &mut Builder| {
                builder.layer_norm_with(&name(names.norms[at]), self.epsilon)?;
                if at == 0 {
                    attention(builder)?
                } else {
                    mlp(builder)?
                }
                self.drop(builder)?;
                names.scales.map_or(Ok(()), |scales| builder.layer_scale(name(scales[at])))
            };
            builder.residual(body, |_| Ok(()))?;
        }
        Ok(())
    }
}
