//! How a folder's files become pixels.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};

use super::{FolderOptions, Resize};
use crate::data::formats::pictures::cache::{self, Storage};
use crate::data::formats::pictures::resize::Resizing;
use crate::data::formats::pictures::set::{Decoded, Request};
use crate::data::formats::pictures::{decode, masks};
use crate::data::named::locate;
use crate::data::{Images, ReaderFeature, Samples};
use crate::io::console;
use crate::math::random::{Purpose, Random};

/// A larger split is known by its images' hashes, and so starts without reading its pixels.
const MAX_HASHED_BYTES: usize = 128 << 20;

/// How many images a set has, and how large they are.
#[derive(Clone, Copy)]
pub(crate) struct Survey {
    pub images: usize,
    /// The median of some images' shorter sides.
    pub side: usize,
}

impl FolderOptions {
    fn shape(&self) -> Result<[usize; 3]> {
        let channels = self.channels;
        ensure!([1, 3].contains(&channels), "data.channels: give 1 or 3, not {channels}");
        match self.size[..] {
            [side] => Ok([channels, side, side]),
            [height, width] => Ok([channels, height, width]),
            _ => bail!("data.size: give one side, or [height, width]"),
        }
    }

    pub(crate) fn resizing(&self) -> Result<Resizing> {
        let crop_pct = match (self.resize, self.crop_pct) {
            (Some(Resize::Stretch), Some(_)) => {
                bail!("data.crop_pct: `resize: stretch` crops nothing. Remove one")
            }
            (Some(Resize::Crop), None) => Some(1.0),
            (_, share) => share,
        };
        ensure!(
            crop_pct.is_none_or(|share| (0.25..=1.0).contains(&share)),
            "data.crop_pct: give a share from 0.25 to 1, such as 0.875"
        );
        Ok(Resizing {
            shape: self.shape()?,
            crop_pct,
            interpolation: self.interpolation.unwrap_or_default(),
        })
    }

    pub(crate) fn crop_scale(&self) -> Result<Option<[f64; 2]>> {
        let range = match self.crop_scale.as_deref() {
            None => return Ok(None),
            Some(&[least]) => [least, 1.0],
            Some(&[least, most]) => [least, most],
            Some(_) => [f64::NAN; 2],
        };
        ensure!(
            range[0] <= range[1] && range[1] <= 1.0,
            "data.crop_scale: give the least and the largest share of the area, as in [0.35, 1]"
        );
        Ok(Some(range))
    }

    /// The `index`th split's images, shuffled so that a limit keeps some of each class.
    pub(super) fn decode(&self, index: usize, labelled: Vec<(PathBuf, f64)>) -> Result<Images> {
        let (files, labels): (Vec<_>, _) = labelled.into_iter().unzip();
        let name = &format!(
            "{:?} {:?} {:?} {:?} {index}",
            self.path, self.labels, self.target, self.test_path
        );
        let storage = match self.cache {
            Some(false) => Storage::Memory,
            cache => Storage::Cache { name, is_demanded: cache.is_some() },
        };
        let request = Request {
            files: &files,
            resizing: self.resizing()?,
            version: self.version(),
            goes_on: false,
        };
        let Decoded { mut images, two_toned, .. } =
            cache::read(request, storage, locate::image_cache())?;
        masks::warn_of_unnamed(&files, &two_toned);
        images.labels = labels;
        let bytes: usize = images.pixels.iter().map(|pixels| pixels.len()).sum();
        if bytes <= MAX_HASHED_BYTES || !self.version().has(ReaderFeature::HashesOfImages) {
            images.summaries.clear();
        }
        Ok(images.select(&Random::new(self.seed, Purpose::Data).permutation(files.len())))
    }

    pub(crate) fn survey(&self) -> Result<Survey> {
        const MEASURED: usize = 64;
        let (files, ..) = console::unheard(|| self.find())?;
        let some = files.train.iter().step_by(files.train.len().div_ceil(MEASURED).max(1));
        let mut sides = Vec::from_iter(some.filter_map(|(path, _)| decode::shorter_side(path)));
        sides.sort_unstable();
        let side = sides.get(sides.len() / 2).map_or(0, |&side| side as usize);
        let within = |files: Option<&Vec<_>>, limit: Option<usize>| {
            files.map_or(0, Vec::len).min(limit.unwrap_or(usize::MAX))
        };
        let images = within(Some(&files.train), self.train_limit)
            + within(files.validation.as_ref(), None)
            + within(files.test.as_ref(), self.test_limit);
        Ok(Survey { images, side })
    }
}
