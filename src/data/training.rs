//! How a run's own files were read, which new samples must follow.

use anyhow::{Result, bail};

use super::formats::pictures::resize::Resizing;
use super::options::DataSpec;
use super::prepare::preprocessing::{Form, Input};
use super::version::ReaderVersion;

pub(crate) struct Training {
    pub(super) spec: Option<DataSpec>,
    pub version: ReaderVersion,
}

impl Training {
    pub fn of(mut spec: Option<DataSpec>) -> Self {
        let recorded = spec.as_mut().and_then(|data| *data.reader_version()?);
        Self { spec, version: recorded.unwrap_or_default() }
    }

    /// For a model that takes samples of this `shape`.
    pub fn resizing(&self, shape: &[usize]) -> Result<Resizing> {
        let [channels @ (1 | 3), height, width] = *shape else {
            bail!("the model takes samples of shape {shape:?}, which no image has")
        };
        let shape = [channels, height, width];
        Ok(match &self.spec {
            Some(DataSpec::ImageFolder(options)) => Resizing { shape, ..options.resizing()? },
            _ => Resizing::stretching_to(shape),
        })
    }

    pub fn says_channels_last(&self) -> bool {
        matches!(&self.spec, Some(DataSpec::Npz(options)) if options.says_channels_last())
    }

    /// One sample's in the training arrays.
    pub fn array_shape(&self, input: &Input) -> Vec<usize> {
        match (&input.form, &self.spec) {
            (Form::Arrays { array_shape: Some(recorded), .. }, _) => recorded.clone(),
            (_, Some(DataSpec::Npz(options))) => options.likely_array_shape(&input.shape),
            _ => input.shape.clone(),
        }
    }
}
