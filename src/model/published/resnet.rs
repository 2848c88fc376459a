//! ResNets of basic or bottleneck blocks (He et al., "Deep Residual Learning for Image
//! Recognition"), as timm and as transformers name them.

use anyhow::Result;

use super::config::Config;
use super::family::{Family, Names};
use super::preparation::Preparation;
use crate::model::builder::Builder;
use crate::model::description::{Layer, Pool};
use crate::model::families::{CLASSIFIER, conv};
use crate::nn::graph::Op;

/// Each of timm's has its stages' blocks, and how many times a block's output is wider than its
/// middle. That is 1 in a basic block.
const OF_TIMM: [(&str, [usize; 4], usize); 9] = [
    ("resnet18", [2, 2, 2, 2], 1),
    ("resnet34", [3, 4, 6, 3], 1),
    ("resnet26", [2, 2, 2, 2], 4),
    ("resnet50", [3, 4, 6, 3], 4),
    ("resnet101", [3, 4, 23, 3], 4),
    ("resnet152", [3, 8, 36, 3], 4),
    ("resnet200", [3, 24, 36, 3], 4),
    ("wide_resnet50_2", [3, 4, 6, 3], 2),
    ("wide_resnet101_2", [3, 4, 23, 3], 2),
];

pub(super) struct ResNet {
    has_timms_names: bool,
    stem: usize,
    /// Each one's blocks, and its channels.
    stages: Vec<(usize, usize)>,
    expansion: usize,
    halves_first_stage: bool,
    /// Whether a bottleneck's stride is in its first convolution, and not its second.
    strides_early: bool,
}

impl ResNet {
    pub fn timms_names() -> impl Iterator<Item = &'static str> {
        OF_TIMM.iter().map(|(name, ..)| *name)
    }

    /// `None` for another `architecture`.
    pub fn of_timm(architecture: &str, config: Config) -> Result<Option<Self>> {
        let Some(&(_, blocks, expansion)) = OF_TIMM.iter().find(|(name, ..)| *name == architecture)
        else {
            return Ok(None);
        };
        config.expect("model_args", serde_json::json!({}))?;
        config.expect("global_pool", "avg")?;
        let width = if expansion == 1 { 64 } else { 256 };
        let stages = (0..).zip(blocks).map(|(stage, blocks)| (blocks, width << stage)).collect();
        Ok(Some(Self {
            has_timms_names: true,
            stem: 64,
            stages,
            expansion,
            halves_first_stage: false,
            strides_early: false,
        }))
    }

    pub fn of_transformers(config: Config) -> Result<Self> {
        config.expect("hidden_act", "relu")?;
        let is_basic = config.keys["layer_type"] == "basic";
        config.expect("layer_type", if is_basic { "basic" } else { "bottleneck" })?;
        let depths: Vec<usize> = config.get("depths", vec![3, 4, 6, 3])?;
        let widths: Vec<usize> = config.get("hidden_sizes", vec![256, 512, 1024, 2048])?;
        config.check(
            "depths",
            (1..=16).contains(&depths.len())
                && depths.iter().all(|depth| (1..=1024).contains(depth)),
        )?;
        config.check(
            "hidden_sizes",
            widths.len() == depths.len() && widths.iter().all(|&width| width >= 4),
        )?;
        Ok(Self {
            has_timms_names: false,
            stem: config.width("embedding_size", 64)?,
            stages: depths.into_iter().zip(widths).collect(),
            expansion: if is_basic { 1 } else { 4 },
            halves_first_stage: config.get("downsample_in_first_stage", false)?,
            strides_early: config.get("downsample_in_bottleneck", false)?,
        })
    }

    /// Adds a convolution and its BatchNorm, which timm names apart and transformers as one module.
    fn add(
        &self,
        builder: &mut Builder,
        of_timm: [String; 2],
        module: &str,
        layer: Layer,
    ) -> Result<()> {
        let of_transformers =
            ["convolution", "normalization"].map(|own| format!("resnet.{module}.{own}"));
        let [conv, norm] = if self.has_timms_names { of_timm } else { of_transformers };
        builder.add(&conv, layer)?;
        builder.add(&norm, Layer::BatchNorm)
    }

    fn block(&self, builder: &mut Builder, (stage, index): (usize, usize)) -> Result<()> {
        let (channels, halves) =
            (self.stages[stage].1, index == 0 && (stage > 0 || self.halves_first_stage));
        let (stride, middle) = (1 + usize::from(halves), channels / self.expansion);
        let layers = match (self.expansion, self.strides_early) {
            (1, _) => vec![conv(channels, 3, stride), conv(channels, 3, 1)],
            (_, false) => vec![conv(middle, 1, 1), conv(middle, 3, stride), conv(channels, 1, 1)],
            (_, true) => vec![conv(middle, 1, stride), conv(middle, 3, 1), conv(channels, 1, 1)],
        };
        let (timms, module) = (
            format!("layer{}.{index}", stage + 1),
            format!("encoder.stages.{stage}.layers.{index}"),
        );
        let body = |builder: &mut Builder| {
            for (at, layer) in layers.into_iter().enumerate() {
                if at > 0 {
                    builder.add("", Layer::Relu)?;
                }
                let names = ["conv", "bn"].map(|own| format!("{timms}.{own}{}", at + 1));
                self.add(builder, names, &format!("{module}.layer.{at}"), layer)?;
            }
            Ok(())
        };
        let shortcut = |builder: &mut Builder| {
            if !halves && builder.channels() == channels {
                return Ok(());
            }
            let names = [0, 1].map(|at| format!("{timms}.downsample.{at}"));
            self.add(builder, names, &format!("{module}.shortcut"), conv(channels, 1, stride))
        };
        builder.residual(body, shortcut)?;
        builder.add("", Layer::Relu)
    }
}

impl Family for ResNet {
    fn build(&self, builder: &mut Builder) -> Result<()> {
        self.add(
            builder,
            ["conv1", "bn1"].map(String::from),
            "embedder.embedder",
            conv(self.stem, 7, 2),
        )?;
        builder.add("", Layer::Relu)?;
        builder.add("", Layer::MaxPool(Pool { kernel: 3, stride: Some(2), padding: 1 }))?;
        for (stage, &(blocks, _)) in self.stages.iter().enumerate() {
            (0..blocks).try_for_each(|index| self.block(builder, (stage, index)))?;
        }
        builder.add("", Layer::GlobalAvgPool)?;
        builder.reshaping(Op::Flatten, &[builder.channels()])?;
        builder.add(if self.has_timms_names { "fc" } else { "classifier.1" }, CLASSIFIER)
    }

    fn names(&self) -> Names {
        match self.has_timms_names {
            true => Names { head: "fc", prefix: "", unused: &[] },
            false => Names { head: "classifier", prefix: "resnet.", unused: &[] },
        }
    }

    fn usual_preparation(&self) -> Preparation {
        Preparation::IMAGENET
    }
}
