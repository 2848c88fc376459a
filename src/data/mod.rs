//! Data sets: the spec's `data:` section, and loading what it names.

mod cifar;
mod digits;
mod download;
mod idx;
mod images;
mod input;
mod libsvm;
mod locate;
mod sources;
mod splits;
mod table;
#[cfg(test)]
mod tests;

use anyhow::{Result, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) use self::images::Images;
pub(crate) use self::locate::{Fetch, Missing};
use self::sources::Source;
use self::splits::Selection;
pub(crate) use self::splits::{Samples, Splits};
pub(crate) use self::table::Table;
use crate::spec::number::{fraction, positive};
use crate::spec::path::SpecPath;

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DataSpec {
    /// 1,797 handwritten digits of 8×8 pixels, built in
    Digits(ImageOptions),
    /// 70,000 handwritten digits of 28×28 pixels
    Mnist(ImageOptions),
    /// 70,000 pieces of clothing of 28×28 pixels
    FashionMnist(ImageOptions),
    /// 60,000 colour images of 32×32 pixels in 10 classes
    Cifar10(ImageOptions),
    /// 60,000 colour images of 32×32 pixels in 100 classes
    Cifar100(ImageOptions),
    /// Your own file of sparse rows in LIBSVM's format
    Libsvm(LibsvmOptions),
}

#[derive(Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub(crate) struct ImageOptions {
    /// The folder with the files, or its parent; if unset, the usual places
    root: Option<SpecPath>,
    /// Pad by 4, crop at random, and flip half of the training images
    augment: bool,
    /// Use only the first so many training samples
    #[serde(deserialize_with = "positive")]
    train_limit: Option<usize>,
    /// Use only the first so many test samples
    #[serde(deserialize_with = "positive")]
    test_limit: Option<usize>,
    /// The fraction of the training samples to hold out
    #[serde(deserialize_with = "fraction")]
    validation: f64,
}

#[derive(Debug, Deserialize, Serialize, JsonSchema)]
pub(crate) struct LibsvmOptions {
    /// The training file: plain, gzip, bzip2 or xz
    path: SpecPath,
    /// A test file
    test_path: Option<SpecPath>,
    /// Use only the first so many training samples
    #[serde(default, deserialize_with = "positive")]
    train_limit: Option<usize>,
    /// Use only the first so many test samples
    #[serde(default, deserialize_with = "positive")]
    test_limit: Option<usize>,
    /// The fraction of the training samples to hold out
    #[serde(default, deserialize_with = "fraction")]
    validation: f64,
}

#[expect(clippy::large_enum_variant, reason = "a run makes one")]
pub(crate) enum Data {
    Images { splits: Splits<Images>, augment: bool },
    Table(Splits<Table>),
}

impl DataSpec {
    pub fn load(&self, fetch: Fetch) -> Result<Data> {
        match self {
            Self::Digits(options) => {
                ensure!(options.root.is_none(), "the digits are built in. Remove data.root");
                options.select(digits::load()?)
            }
            Self::Mnist(options) => options.load(&sources::MNIST, fetch, idx::load),
            Self::FashionMnist(options) => options.load(&sources::FASHION_MNIST, fetch, idx::load),
            Self::Cifar10(options) => options.load(&sources::CIFAR10, fetch, cifar::load_10),
            Self::Cifar100(options) => options.load(&sources::CIFAR100, fetch, cifar::load_100),
            Self::Libsvm(options) => {
                let LibsvmOptions { train_limit, test_limit, validation, .. } = *options;
                let (train, test) = libsvm::load(&options.path, options.test_path.as_deref())?;
                let selection = Selection { train_limit, test_limit, validation };
                Ok(Data::Table(selection.apply(train, test)?))
            }
        }
    }
}

impl ImageOptions {
    fn load(
        &self,
        source: &Source,
        fetch: Fetch,
        read: fn(&[std::path::PathBuf]) -> Result<(Images, Images)>,
    ) -> Result<Data> {
        self.select(read(&locate::files(source, self.root.as_deref(), fetch)?)?)
    }

    fn select(&self, (train, test): (Images, Images)) -> Result<Data> {
        let Self { train_limit, test_limit, validation, augment, .. } = *self;
        let splits = Selection { train_limit, test_limit, validation }.apply(train, Some(test))?;
        Ok(Data::Images { splits, augment })
    }
}

impl Data {
    /// A hash of the samples as loaded, whatever files they came from.
    pub fn fingerprint(&self) -> u64 {
        match self {
            Self::Images { splits, .. } => splits.fingerprint(),
            Self::Table(splits) => splits.fingerprint(),
        }
    }
}
