//! Data sets: the spec's `data:` section, and loading what it names.

mod cifar;
mod class_names;
mod csv;
mod dataset;
mod digits;
mod download;
mod idx;
mod image_folder;
mod images;
mod input;
mod libsvm;
mod loader;
mod locate;
mod npy;
mod npz;
mod pickle;
mod picture;
mod preprocessing;
mod ratings;
mod scaling;
mod sources;
mod splits;
mod synthetic;
mod table;
#[cfg(test)]
mod tests;
mod unseen;

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) use self::dataset::{Data, Dataset, Goal, Labels, class_name};
pub(crate) use self::images::Images;
pub(crate) use self::loader::Loader;
pub(crate) use self::locate::{Fetch, Missing, cache, sets_at_hand};
pub(crate) use self::preprocessing::{Form, Input, Preprocessing, Target};
pub(crate) use self::scaling::Scaling;
use self::sources::Source;
use self::splits::Selection;
pub(crate) use self::splits::{Samples, Splits};
pub(crate) use self::table::Table;
pub(crate) use self::unseen::Unseen;
use crate::ranks::Share;
use crate::yaml::number::{fraction, positive};
use crate::yaml::path::SpecPath;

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
    /// Your own table with a header
    Csv(csv::CsvOptions),
    /// Your own NumPy arrays of rows or images
    Npz(npz::NpzOptions),
    /// Your own PNG and JPEG files, in a folder for each class
    ImageFolder(image_folder::FolderOptions),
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
    /// For a model, classification or regression; if unset, as the labels suggest
    task: Option<Goal>,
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

impl DataSpec {
    /// LIBSVM rows that are outside `share` may come without their entries.
    pub fn load(&self, fetch: Fetch, share: Share) -> Result<Dataset> {
        use class_names::{CIFAR10, CIFAR100, DIGITS, FASHION};
        match self {
            Self::Digits(options) => {
                ensure!(options.root.is_none(), "the digits are built in. Remove data.root");
                options.select(digits::load()?, DIGITS, digits::WHITE)
            }
            Self::Mnist(options) => options.load(&sources::MNIST, DIGITS, fetch, idx::load),
            Self::FashionMnist(options) => {
                options.load(&sources::FASHION_MNIST, FASHION, fetch, idx::load)
            }
            Self::Cifar10(options) => {
                options.load(&sources::CIFAR10, CIFAR10, fetch, cifar::load_10)
            }
            Self::Cifar100(options) => {
                options.load(&sources::CIFAR100, CIFAR100, fetch, cifar::load_100)
            }
            Self::Csv(options) => options.load(),
            Self::Npz(options) => options.load(),
            Self::ImageFolder(options) => options.load(),
            Self::Libsvm(options) => options.load(None, fetch, share),
            Self::Mushrooms(options) => options.load(Some(&sources::MUSHROOMS), fetch, share),
            Self::W8a(options) => options.load(Some(&sources::W8A), fetch, share),
            Self::Covtype(options) => options.load(Some(&sources::COVTYPE), fetch, share),
            Self::Madelon(options) => options.load(Some(&sources::MADELON), fetch, share),
            Self::Ratings(options) => options.load(None, fetch),
            Self::Movielens(options) => options.load(Some(&sources::MOVIELENS), fetch),
            Self::Gaussian(options) => TableOptions::default().select(options.generate()?, None, 1),
            Self::LowRank(options) => Ok(Dataset::of_ratings(options.generate()?)),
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
    fn load(&self, source: Option<&Source>, fetch: Fetch, share: Share) -> Result<Dataset> {
        // Standardising takes all the rows.
        let share = if self.standardize { Share::WHOLE } else { share };
        let path = single_file(self.path.as_deref(), source, self.root.as_deref(), fetch)?;
        let (train, test, first_index) = libsvm::load(&path, self.test_path.as_deref(), share)?;
        self.select(train, test, first_index)
    }

    fn select(&self, train: Table, test: Option<Table>, first_index: usize) -> Result<Dataset> {
        let labels =
            Labels::Numbers { goal: self.task, source: train.path().display().to_string() };
        let Self { train_limit, test_limit, validation, .. } = *self;
        let selection = Selection { train_limit, test_limit, test: self.test, validation, seed: 0 };
        let tables = selection.apply(train, test)?;
        let scaling =
            if self.standardize { Scaling::fit(&tables.train, |_| true)? } else { Scaling::none() };
        Dataset::of_tables(tables, scaling.times(self.scale), Form::Libsvm { first_index }, labels)
    }
}

impl RatingsOptions {
    fn load(&self, source: Option<&Source>, fetch: Fetch) -> Result<Dataset> {
        let path = single_file(self.path.as_deref(), source, self.root.as_deref(), fetch)?;
        Ok(Dataset::of_ratings(ratings::load(&path)?))
    }
}

impl ImageOptions {
    fn load(
        &self,
        source: &Source,
        classes: &str,
        fetch: Fetch,
        read: fn(&[PathBuf]) -> Result<(Images, Images)>,
    ) -> Result<Dataset> {
        self.select(read(&locate::files(source, self.root.as_deref(), fetch)?)?, classes, u8::MAX)
    }

    fn select(&self, (train, test): (Images, Images), classes: &str, white: u8) -> Result<Dataset> {
        let Self { train_limit, test_limit, validation, augment, scale, .. } = *self;
        let selection = Selection { train_limit, test_limit, test: 0.0, validation, seed: 0 };
        let labels = Labels::Named(classes.split(' ').map(String::from).collect());
        Ok(Dataset::of_images(
            selection.apply(train, Some(test))?,
            (augment, scale),
            Form::Images { white },
            labels,
        ))
    }
}
