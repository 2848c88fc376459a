//! How a published model's images were prepared.

use anyhow::{Result, bail};
use serde_json::{Value as Json, json};

use super::config::Config;
use crate::data::Interpolation;
use crate::yaml::node::Node;
use crate::yaml::{Document, names};

const MAX_SIDE: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Preparation {
    /// Height and width.
    pub size: [usize; 2],
    /// The share of the shorter side that a centre crop keeps. With none, images are stretched.
    pub crop_pct: Option<f64>,
    pub interpolation: Interpolation,
    /// For pixels from 0 to 1.
    pub mean: [f64; 3],
    pub std: [f64; 3],
}

impl Preparation {
    pub const IMAGENET: Self = Self {
        size: [224; 2],
        crop_pct: Some(0.875),
        interpolation: Interpolation::Bicubic,
        mean: [0.485, 0.456, 0.406],
        std: [0.229, 0.224, 0.225],
    };

    pub(super) fn of_timm(config: Config) -> Result<Self> {
        let usual = Self::IMAGENET;
        config.expect("pretrained_cfg.crop_mode", "center")?;
        let [channels, height, width] = config.get("pretrained_cfg.input_size", [3, 224, 224])?;
        config.check("pretrained_cfg.input_size", channels == 3)?;
        let own = Self {
            size: [height, width],
            crop_pct: config.optional("pretrained_cfg.crop_pct")?.or(usual.crop_pct),
            interpolation: config.get("pretrained_cfg.interpolation", usual.interpolation)?,
            mean: config.get("pretrained_cfg.mean", usual.mean)?,
            std: config.get("pretrained_cfg.std", usual.std)?,
        };
        own.checked(config)
    }

    /// From a `preprocessor_config.json`, which may leave out what is `usual` for its family.
    pub(super) fn of_transformers(config: Config, usual: Self) -> Result<Self> {
        const BILINEAR: u8 = 2;
        const BICUBIC: u8 = 3;
        config.expect("do_resize", true)?;
        config.expect("do_rescale", true)?;
        config.check(
            "rescale_factor",
            (255.0 * config.get("rescale_factor", 255f64.recip())? - 1.0).abs() < 1e-6,
        )?;
        let sides = |key: &str| match config.get(key, Json::Null)? {
            Json::Null => Ok(None),
            Json::Number(_) => config.required(key).map(|side| Some([side; 2])),
            sides => match sides.get("shortest_edge") {
                Some(_) => {
                    config.required(&format!("{key}.shortest_edge")).map(|side| Some([side; 2]))
                }
                None => Ok(Some([
                    config.required(&format!("{key}.height"))?,
                    config.required(&format!("{key}.width"))?,
                ])),
            },
        };
        let resized: [usize; 2] = sides("size")?.unwrap_or(usual.size);
        let keeps_proportions = config.keys["size"].get("shortest_edge").is_some();
        let crop = sides("crop_size")?.filter(|_| config.keys["do_center_crop"] != false);
        let (size, crop_pct) = match (config.optional("crop_pct")?, crop) {
            // ConvNeXt's processor, which ResNets use, stretches large images.
            (Some(share), _) => (resized, (resized[0] < 384).then_some(share)),
            (None, Some(crop)) => (crop, Some(crop[0] as f64 / resized[0] as f64)),
            (None, None) => (resized, keeps_proportions.then_some(1.0)),
        };
        let interpolation = match config.optional("resample")? {
            None => usual.interpolation,
            Some(BILINEAR) => Interpolation::Bilinear,
            Some(BICUBIC) => Interpolation::Bicubic,
            Some(other) => bail!(
                "{} has `resample: {other}`, and only bilinear and bicubic are supported. Make it 2 or 3 in a copy",
                config.file
            ),
        };
        let (mean, std) = match config.get("do_normalize", true)? {
            true => (config.get("image_mean", usual.mean)?, config.get("image_std", usual.std)?),
            false => ([0.0; 3], [1.0; 3]),
        };
        Self { size, crop_pct, interpolation, mean, std }.checked(config)
    }

    /// The keys of an image folder that read it so, but for its size.
    pub fn settings(self) -> impl Iterator<Item = (&'static str, Json)> {
        let resize = json!(if self.crop_pct.is_some() { "crop" } else { "stretch" });
        let crop_pct = self.crop_pct.map(|share| ("data.crop_pct", json!(share)));
        [("data.resize", resize), ("data.interpolation", json!(self.interpolation))]
            .into_iter()
            .chain(crop_pct)
    }

    /// Whether the spec leaves such a `key` to us. The two that say how to crop go together.
    pub fn is_open(document: &Document, key: &str) -> bool {
        let is_stretched = document
            .get("data.resize")
            .and_then(Node::text)
            .is_some_and(|text| !names::same(text, "crop"));
        !document.sets(key)
            && match key {
                "data.resize" => !document.sets("data.crop_pct"),
                "data.crop_pct" => !is_stretched,
                _ => true,
            }
    }

    fn checked(self, config: Config) -> Result<Self> {
        config.check("size", self.size.iter().all(|side| (1..=MAX_SIDE).contains(side)))?;
        config
            .check("crop_pct", self.crop_pct.is_none_or(|share| (0.25..=1.0).contains(&share)))?;
        config.check("std", self.std.iter().all(|&std| std > 1e-6))?;
        Ok(self)
    }
}
