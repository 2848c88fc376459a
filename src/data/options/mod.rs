//! The spec's `data:` section. Each name has its options, and loads by joining a format to its
//! preparation.

pub(super) mod arrays;
mod augment;
pub(super) mod image_folder;
mod npz;
mod standard;
mod synthetic;
pub(super) mod table;
mod text;

use anyhow::{Result, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) use self::augment::Augment;
use self::standard::{ImageOptions, LibsvmOptions, RatingsOptions};
use super::formats::{cifar, idx};
use super::named::{digits, sources};
use super::samples::leaks;
use super::{Data, Dataset, Fetch, ReaderVersion};
use crate::device::memory;
use crate::distributed::Shard;

#[derive(Deserialize, Serialize, JsonSchema)]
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
    /// Your own table: a CSV, Parquet, Excel or ARFF file
    Table(table::TableOptions),
    /// The same as `table`
    Csv(table::TableOptions),
    /// Your own NumPy arrays of rows, images, sequences or tokens
    Npz(npz::NpzOptions),
    /// Your own image files, labelled by their folders or by a table
    ImageFolder(image_folder::FolderOptions),
    /// Your own text file, for predicting its next byte
    Text(text::TextOptions),
    /// Milton's Paradise Lost: 457 kB of text, built in
    ParadiseLost(text::TextOptions),
    /// Your own file of sparse rows in LIBSVM's format
    Libsvm(LibsvmOptions),
    /// LIBSVM's mushrooms: 8,124 rows of 112 features
    Mushrooms(LibsvmOptions),
    /// LIBSVM's w8a: 49,749 rows of 300 features
    W8a(LibsvmOptions),
    /// LIBSVM's binary covtype, scaled: 581,012 rows of 54 features
    Covtype(LibsvmOptions),
    /// LIBSVM's madelon: 2,000 rows of 500 features
    Madelon(LibsvmOptions),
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

impl DataSpec {
    /// LIBSVM rows that are outside `shard` may come without their entries.
    pub fn load(&self, fetch: Fetch, shard: Shard) -> Result<Dataset> {
        let mut dataset = self.read(fetch, shard)?;
        if let (Data::Images { splits, .. }, Some(overview)) =
            (&dataset.data, &mut dataset.overview)
        {
            overview.details.extend(leaks::report(splits, &overview.source));
        }
        Ok(dataset)
    }

    fn read(&self, fetch: Fetch, shard: Shard) -> Result<Dataset> {
        use super::named::class_names::{CIFAR10, CIFAR100, DIGITS, FASHION};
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
            Self::Table(options) | Self::Csv(options) => memory::without_keeping(|| options.load()),
            Self::Npz(options) => options.load(),
            Self::ImageFolder(options) => options.load(),
            Self::Text(options) | Self::ParadiseLost(options) => options.load(),
            Self::Libsvm(options) => options.load(None, fetch, shard),
            Self::Mushrooms(options) => options.load(Some(&sources::MUSHROOMS), fetch, shard),
            Self::W8a(options) => options.load(Some(&sources::W8A), fetch, shard),
            Self::Covtype(options) => options.load(Some(&sources::COVTYPE), fetch, shard),
            Self::Madelon(options) => options.load(Some(&sources::MADELON), fetch, shard),
            Self::Ratings(options) => options.load(None, fetch),
            Self::Movielens(options) => options.load(Some(&sources::MOVIELENS), fetch),
            Self::Gaussian(options) => {
                LibsvmOptions::default().select(options.generate()?, None, 1)
            }
            Self::LowRank(options) => Ok(Dataset::of_ratings(options.generate()?)),
        }
    }

    /// The key `reader_version`, if training or `predict` may read a user's files differently by it.
    pub fn reader_version(&mut self) -> Option<&mut Option<ReaderVersion>> {
        match self {
            Self::Table(options) | Self::Csv(options) => Some(&mut options.reader_version),
            Self::Digits(options)
            | Self::Mnist(options)
            | Self::FashionMnist(options)
            | Self::Cifar10(options)
            | Self::Cifar100(options) => Some(&mut options.reader_version),
            Self::Npz(options) => Some(&mut options.reader_version),
            Self::ImageFolder(options) => Some(&mut options.reader_version),
            Self::Libsvm(options)
            | Self::Mushrooms(options)
            | Self::W8a(options)
            | Self::Covtype(options)
            | Self::Madelon(options) => {
                options.names_a_file().then_some(&mut options.reader_version)
            }
            _ => None,
        }
    }

    /// The key `augment`, for data that may be images.
    pub fn augment(&self) -> Option<Augment> {
        match self {
            Self::Table(options) | Self::Csv(options) => Some(options.augment.unwrap_or_default()),
            Self::Digits(options)
            | Self::Mnist(options)
            | Self::FashionMnist(options)
            | Self::Cifar10(options)
            | Self::Cifar100(options) => Some(options.augment),
            Self::Npz(options) => Some(options.augment),
            Self::ImageFolder(options) => Some(options.augment),
            _ => None,
        }
    }

    /// For random resized crops, the least and the largest share of an image's area.
    pub fn crop_scale(&self) -> Option<[f64; 2]> {
        if let Self::ImageFolder(options) = self { options.crop_scale().ok()? } else { None }
    }

    /// Whether it has the key `validation`, and no validation samples without that.
    pub fn takes_validation(&self) -> bool {
        match self {
            Self::ImageFolder(options) => !options.has_validation_images(),
            Self::Ratings(_) | Self::Movielens(_) | Self::Gaussian(_) | Self::LowRank(_) => false,
            _ => true,
        }
    }

    /// Whether it names no set to look for, and no file either.
    pub fn lacks_path(&self) -> bool {
        matches!(self, Self::Libsvm(LibsvmOptions { path: None, .. }))
            || matches!(self, Self::Text(options) if options.path.is_none())
            || matches!(self, Self::Ratings(RatingsOptions { path: None, .. }))
    }
}
