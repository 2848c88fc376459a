//! The transformer (Vaswani et al., "Attention Is All You Need"), with learned positions and
//! LayerNorm before each part of a block. On images it takes patches, as in Dosovitskiy et al., "An
//! Image Is Worth 16x16 Words". The blocks have the names of PyTorch's `nn.TransformerEncoder`.

use anyhow::{Result, bail, ensure};

use super::builder::Builder;
use super::description::{Conv, Dropout, Embedding, Layer, Linear, Transformer};
use super::families::{CLASSIFIER, add_all};
use crate::nn::graph::Op;

/// GPT-2's. With PyTorch's 1, `tiny_gpt` learns a little more slowly.
const EMBEDDING_DEVIATION: f64 = 0.02;

fn linear(features: usize) -> Layer {
    Layer::Linear(Linear { features: Some(features), bias: true })
}

pub(super) fn build(builder: &mut Builder, options: &Transformer) -> Result<()> {
    let Transformer { layers, width, heads, dropout, .. } = *options;
    ensure!(
        width.is_multiple_of(heads),
        "{heads} `heads` can't share a `width` of {width}. Make it a multiple of them"
    );
    embed(builder, options)?;
    builder.positions("positions", EMBEDDING_DEVIATION)?;
    let is_causal = builder.signature.output.len() == 2;
    let dropout = |builder: &mut Builder| match dropout {
        0.0 => Ok(()),
        p => builder.add("", Layer::Dropout(Dropout { p })),
    };
    for layer in 0..layers {
        let prefix = &format!("encoder.layers.{layer}.");
        let attention = |builder: &mut Builder| {
            builder.add(&format!("{prefix}norm1"), Layer::LayerNorm)?;
            builder.self_attention(&format!("{prefix}self_attn"), heads, is_causal)?;
            dropout(builder)
        };
        builder.residual(attention, |_| Ok(()))?;
        let mlp = |builder: &mut Builder| {
            let widen =
                [("norm2", Layer::LayerNorm), ("linear1", linear(4 * width)), ("", Layer::Gelu)];
            add_all(builder, prefix, &widen)?;
            dropout(builder)?;
            builder.add(&format!("{prefix}linear2"), linear(width))?;
            dropout(builder)
        };
        builder.residual(mlp, |_| Ok(()))?;
    }
    builder.add("encoder.norm", Layer::LayerNorm)?;
    if !is_causal {
        builder.reshaping(Op::MeanOfSteps, &[width])?;
    }
    builder.add("head", CLASSIFIER)
}

/// Makes a sample a sequence of vectors of the transformer's width.
fn embed(
    builder: &mut Builder,
    &Transformer { width: features, patch, .. }: &Transformer,
) -> Result<()> {
    match (builder.shape(), patch) {
        (&[_, height, width], _) => {
            let fits = |side: &usize| height.is_multiple_of(*side) && width.is_multiple_of(*side);
            let usual = (1..=(height.max(width) / 7).max(2)).rfind(fits);
            let side = patch.or(usual).unwrap_or(1);
            ensure!(
                fits(&side),
                "patches of {side} don't tile the {height}×{width} images. Change `patch`"
            );
            let conv =
                Conv { channels: features, kernel: side, stride: side, padding: 0, bias: true };
            builder.add("embedding", Layer::Conv(conv))?;
            builder.reshaping(Op::PixelsInARow, &[height / side * (width / side), features])
        }
        (_, Some(_)) => bail!("`patch` is for images. Remove it"),
        ([_, _], _) => builder.add("embedding", linear(features)),
        _ => builder.embedding(
            "embedding",
            Embedding { features, tokens: None },
            EMBEDDING_DEVIATION,
        ),
    }
}
