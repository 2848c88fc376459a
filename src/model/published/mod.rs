//! Networks that others have trained and published, built from their own config files.

mod config;
mod dinov2;
mod encoder;
mod family;
pub(crate) mod files;
mod preparation;
mod resnet;
mod vit;

use std::path::Path;

use anyhow::{Context, Result, bail};

use self::config::Config;
use self::family::Family;
pub(crate) use self::family::Names;
use self::files::{CONFIG, Configs, Files, PREPROCESSOR};
pub(crate) use self::preparation::Preparation;
use self::resnet::ResNet;
use super::builder::Builder;
use crate::data::{Fetch, Interpolation};
use crate::io::message::quote;
use crate::nn::graph::Op;

pub(crate) struct Published {
    family: Box<dyn Family>,
    pub preparation: Preparation,
    pub files: Files,
}

impl Published {
    /// From the copies in a run's `folder` if it has them, and else by its name and revision.
    pub fn find(model: (&str, Option<&str>), folder: Option<&Path>, fetch: Fetch) -> Result<Self> {
        let files = match folder.map(Files::kept_in).transpose()?.flatten() {
            Some(kept) => kept,
            None => Files::find(model, fetch, |configs| Self::read(configs).map(drop))?,
        };
        let (family, preparation) = Self::read(&files.configs)?;
        Ok(Self { family, preparation, files })
    }

    pub fn note_gaps(&self) {
        self.files.configs.note_gaps();
    }

    fn read(configs: &Configs) -> Result<(Box<dyn Family>, Preparation)> {
        let config = Config { file: CONFIG, keys: &configs.config };
        let key = if configs.are_timms() { "architecture" } else { "model_type" };
        let name: Option<String> = config.optional(key)?;
        let name = name.with_context(|| {
            format!("{CONFIG} is neither timm's nor transformers'. Use one of their models")
        })?;
        let family: Option<Box<dyn Family>> = match &name[..] {
            _ if configs.are_timms() => {
                ResNet::of_timm(&name, config)?.map(|own| Box::new(own) as _)
            }
            "resnet" => Some(Box::new(ResNet::of_transformers(config)?)),
            "vit" => Some(Box::new(vit::Vit::read(config)?)),
            "dinov2" => Some(Box::new(dinov2::Dinov2::read(config)?)),
            _ => None,
        };
        let Some(family) = family else {
            bail!(
                "its architecture is {}, which can't be built here. Use transformers' resnet, vit \
                 or dinov2, or timm's {}. Or export it as TorchScript, or train it with the Python \
                 package",
                quote(&name),
                Vec::from_iter(ResNet::timms_names()).join(", ")
            )
        };
        config.expect("num_channels", 3)?;
        let usual = family.usual_preparation();
        let preparation = match &configs.preprocessor_config {
            _ if configs.are_timms() => Preparation::of_timm(config)?,
            Some(keys) => Preparation::of_transformers(Config { file: PREPROCESSOR, keys }, usual)?,
            None => usual,
        };
        Ok((family, preparation))
    }

    pub fn names(&self) -> Names {
        self.family.names()
    }

    /// Images are first resized to any `size`, and grey ones coloured.
    pub(super) fn build(&self, builder: &mut Builder, size: Option<[usize; 2]>) -> Result<()> {
        let &[channels @ (1 | 3), height, width] = builder.shape() else {
            bail!(
                "a pretrained model takes grey or colour images, and the data has samples of shape \
                 {:?}. For rows of pixels, set data.shape",
                builder.shape()
            )
        };
        let Preparation { mean, std, interpolation, .. } = self.preparation;
        if channels == 1 {
            // It comes standardised as the first channel is.
            let factor = std.map(|own| std[0] / own);
            let shift = [0, 1, 2].map(|at| (mean[0] - mean[at]) / std[at]);
            builder.reshaping(Op::Colour { factor, shift }, &[3, height, width])?;
        }
        if let Some(size) = size.filter(|&size| size != [height, width]) {
            let op = Op::Resize {
                size: size.map(|side| side as i64),
                is_bicubic: interpolation == Interpolation::Bicubic,
            };
            builder.reshaping(op, &[3, size[0], size[1]])?;
        }
        self.family.build(builder)
    }
}
