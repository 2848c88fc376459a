//! Data sets: the spec's `data:` section, and loading what it names.

mod cifar;
mod digits;
mod download;
mod idx;
mod images;
mod input;
mod libsvm;
mod loader;
mod locate;
mod ratings;
mod sources;
mod splits;
mod synthetic;
mod table;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) use self::images::Images;
pub(crate) use self::loader::Loader;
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
    Libsvm(TableOptions),
    /// LIBSVM's mushrooms: 8,124 rows of 112 features
    Mushrooms(TableOptions),
    /// LIBSVM's w8a: 49,749 rows of 300 features
    W8a(TableOptions),
    /// LIBSVM's binary covtype, scaled: 581,012 rows of 54 features
    Covtype(TableOptions),
    /// LIBSVM's madelon: 2,000 rows of 500 features
    Madelon(TableOptions),
    /// Your own file of users, items and ratings
    Ratings(RatingsOptions),
    /// MovieLens 100K: 100,000 ratings of 1,682 films by 943 users
    #[serde(rename = "movielens_100k", alias = "movielens")]
    Movielens(RatingsOptions),
    /// Generated rows of standard normal features
    Gaussian(synthetic::GaussianOptions),
    /// Generated ratings: some entries of a low-rank matrix
    LowRank(synthetic::LowRankOptions),
}

#[derive(Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub(crate) struct ImageOptions {
    /// The folder with the files, or its parent; if unset, the usual places
    root: Option<SpecPath>,
    /// Pad by 4, crop at random, and flip half of the training images
    augment: bool,
    /// Multiplies the inputs, after any standardising
    #[serde(deserialize_with = "positive")]
    scale: Option<f64>,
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

#[derive(Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub(crate) struct RatingsOptions {
    /// The file, plain or compressed; a named set needs none
    path: Option<SpecPath>,
    /// For a named set, the folder with its file; if unset, the usual places
    root: Option<SpecPath>,
}

#[derive(Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub(crate) struct TableOptions {
    /// The training file, plain or compressed; a named set needs none
    path: Option<SpecPath>,
    /// For a named set, the folder with its file; if unset, the usual places
    root: Option<SpecPath>,
    /// Give each column mean 0 and deviation 1, which makes the rows dense
    standardize: bool,
    /// Multiplies the inputs, after any standardising
    #[serde(deserialize_with = "positive")]
    scale: Option<f64>,
    /// A test file
    test_path: Option<SpecPath>,
    /// Without a test file, the fraction of the rows to test on
    #[serde(deserialize_with = "fraction")]
    test: f64,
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

#[derive(Clone)]
#[expect(clippy::large_enum_variant, reason = "a run makes one")]
pub(crate) enum Data {
    Images {
        splits: Splits<Images>,
        augment: bool,
        scale: f64,
    },
    Table(Splits<Table>),
    /// A row for each user and a column for each item.
    Ratings(Table),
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
            Self::Libsvm(options) => options.load(None, fetch),
            Self::Mushrooms(options) => options.load(Some(&sources::MUSHROOMS), fetch),
            Self::W8a(options) => options.load(Some(&sources::W8A), fetch),
            Self::Covtype(options) => options.load(Some(&sources::COVTYPE), fetch),
            Self::Madelon(options) => options.load(Some(&sources::MADELON), fetch),
            Self::Ratings(options) => options.load(None, fetch),
            Self::Movielens(options) => options.load(Some(&sources::MOVIELENS), fetch),
            Self::Gaussian(options) => Ok(Data::Table(Splits::training_only(options.generate()?))),
            Self::LowRank(options) => Ok(Data::Ratings(options.generate()?)),
        }
    }

    /// Whether it names no set to look for, and no file either.
    pub fn lacks_path(&self) -> bool {
        matches!(
            self,
            Self::Libsvm(TableOptions { path: None, .. })
                | Self::Ratings(RatingsOptions { path: None, .. })
        )
    }
}

/// The file at `path`, or else the named set's.
fn single_file(
    path: Option<&Path>,
    source: Option<&Source>,
    root: Option<&Path>,
    fetch: Fetch,
) -> Result<PathBuf> {
    match (path, source) {
        (Some(path), _) => Ok(path.into()),
        (None, Some(source)) => Ok(locate::files(source, root, fetch)?.swap_remove(0)),
        (None, None) => bail!("data.path is missing"),
    }
}

impl TableOptions {
    fn load(&self, source: Option<&Source>, fetch: Fetch) -> Result<Data> {
        let Self { train_limit, test_limit, validation, .. } = *self;
        let path = single_file(self.path.as_deref(), source, self.root.as_deref(), fetch)?;
        let (train, test) = libsvm::load(&path, self.test_path.as_deref())?;
        let (train, test) = match test {
            None => splits::split_off(train, self.test, "data.test")?,
            Some(_) if self.test > 0.0 => {
                bail!("data.test and data.test_path both give test rows. Keep one")
            }
            test => (train, test),
        };
        let tables = Selection { train_limit, test_limit, validation }.apply(train, test)?;
        let tables = if self.standardize { tables.standardized()? } else { tables };
        Ok(Data::Table(tables.try_map(|table| Ok(table.scaled(self.scale.unwrap_or(1.0))))?))
    }
}

impl RatingsOptions {
    fn load(&self, source: Option<&Source>, fetch: Fetch) -> Result<Data> {
        let path = single_file(self.path.as_deref(), source, self.root.as_deref(), fetch)?;
        Ok(Data::Ratings(ratings::load(&path)?))
    }
}

impl ImageOptions {
    fn load(
        &self,
        source: &Source,
        fetch: Fetch,
        read: fn(&[PathBuf]) -> Result<(Images, Images)>,
    ) -> Result<Data> {
        self.select(read(&locate::files(source, self.root.as_deref(), fetch)?)?)
    }

    fn select(&self, (train, test): (Images, Images)) -> Result<Data> {
        let Self { train_limit, test_limit, validation, augment, .. } = *self;
        let splits = Selection { train_limit, test_limit, validation }.apply(train, Some(test))?;
        Ok(Data::Images { splits, augment, scale: self.scale.unwrap_or(1.0) })
    }
}

impl Data {
    /// A hash of the samples as loaded, whatever files they came from.
    pub fn fingerprint(&self) -> u64 {
        match self {
            Self::Images { splits, .. } => splits.fingerprint(),
            Self::Table(splits) => splits.fingerprint(),
            Self::Ratings(table) => splits::fingerprint(&[Some(table)]),
        }
    }
}
