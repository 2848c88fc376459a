//! ResNet (He et al., "Deep Residual Learning for Image Recognition") and DenseNet (Huang et al.,
//! "Densely Connected Convolutional Networks"). For small images they have a 3×3 stem and no
//! max-pool. The parameters have torchvision's names.

use anyhow::Result;

use super::builder::Builder;
use super::description::{Conv, Layer, Linear, Pool, Stem};

pub(super) const CLASSIFIER: Layer = Layer::Linear(Linear { features: None, bias: true });

pub(super) fn conv(channels: usize, kernel: usize, stride: usize) -> Layer {
    Layer::Conv(Conv { channels, kernel, stride, padding: kernel / 2, bias: false })
}

pub(super) fn add_all(builder: &mut Builder, prefix: &str, layers: &[(&str, Layer)]) -> Result<()> {
    layers
        .iter()
        .try_for_each(|(name, layer)| builder.add(&format!("{prefix}{name}"), layer.clone()))
}

pub(super) fn resnet(
    builder: &mut Builder,
    blocks: &[usize],
    width: usize,
    stem: Stem,
) -> Result<()> {
    let first = if stem == Stem::Imagenet { conv(width, 7, 2) } else { conv(width, 3, 1) };
    add_all(builder, "", &[("conv1", first), ("bn1", Layer::BatchNorm), ("", Layer::Relu)])?;
    match stem {
        Stem::Cifar => {}
        Stem::Pooled => builder.add("", Layer::MaxPool(Pool::default()))?,
        Stem::Imagenet => {
            builder.add("", Layer::MaxPool(Pool { kernel: 3, stride: Some(2), padding: 1 }))?
        }
    }
    for (stage, &count) in blocks.iter().enumerate() {
        for block in 0..count {
            let stride = if stage > 0 && block == 0 { 2 } else { 1 };
            basic_block(builder, &format!("layer{}.{block}.", stage + 1), stride)?;
        }
    }
    add_all(builder, "", &[("", Layer::GlobalAvgPool), ("fc", CLASSIFIER)])
}

/// A block of stride 2 halves the image's sides and doubles its channels.
fn basic_block(builder: &mut Builder, prefix: &str, stride: usize) -> Result<()> {
    let channels = builder.channels() * stride;
    let body = [
        ("conv1", conv(channels, 3, stride)),
        ("bn1", Layer::BatchNorm),
        ("", Layer::Relu),
        ("conv2", conv(channels, 3, 1)),
        ("bn2", Layer::BatchNorm),
    ];
    let projection =
        [("downsample.0", conv(channels, 1, stride)), ("downsample.1", Layer::BatchNorm)];
    let shortcut: &[_] = if stride > 1 { &projection } else { &[] };
    builder.residual(|b| add_all(b, prefix, &body), |b| add_all(b, prefix, shortcut))?;
    builder.add("", Layer::Relu)
}

pub(super) fn densenet(builder: &mut Builder, blocks: &[usize], growth: usize) -> Result<()> {
    let dense_layer = [
        ("norm1", Layer::BatchNorm),
        ("", Layer::Relu),
        ("conv1", conv(4 * growth, 1, 1)),
        ("norm2", Layer::BatchNorm),
        ("", Layer::Relu),
        ("conv2", conv(growth, 3, 1)),
    ];
    builder.add("features.conv0", conv(2 * growth, 3, 1))?;
    for (stage, &count) in (1..).zip(blocks) {
        for layer in 1..=count {
            let prefix = format!("features.denseblock{stage}.denselayer{layer}.");
            builder.concatenated(|builder| add_all(builder, &prefix, &dense_layer))?;
        }
        if stage < blocks.len() {
            let transition = [
                ("norm", Layer::BatchNorm),
                ("", Layer::Relu),
                ("conv", conv(builder.channels() / 2, 1, 1)),
                ("", Layer::AvgPool(Pool { kernel: 2, stride: None, padding: 0 })),
            ];
            add_all(builder, &format!("features.transition{stage}."), &transition)?;
        }
    }
    let head = [
        ("features.norm5", Layer::BatchNorm),
        ("", Layer::Relu),
        ("", Layer::GlobalAvgPool),
        ("classifier", CLASSIFIER),
    ];
    add_all(builder, "", &head)
}
