//! The sets of the papers, and your own files in their formats.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Augment;
use crate::data::formats::{libsvm, ratings};
use crate::data::named::locate;
use crate::data::named::sources::Source;
use crate::data::prepare::dataset::ImageSettings;
use crate::data::prepare::ids::warn_of_row_numbers;
use crate::data::prepare::labels::{Goal, Located};
use crate::data::prepare::overview::Overview;
use crate::data::prepare::pixels::PixelOrder;
use crate::data::prepare::preprocessing::Form;
use crate::data::prepare::selection::Selection;
use crate::data::{Dataset, Fetch, Images, Labels, ReaderVersion, Scaling, Table};
use crate::distributed::Shard;
use crate::yaml::number::{finite, fraction, positive, small_count};
use crate::yaml::options;
use crate::yaml::path::SpecPath;

options! {
    pub(crate) struct ImageOptions {
        /// The folder with the files, or its parent; if unset, the usual places
        pub root: Option<SpecPath>;
        /// Pad by 4, crop at random, and flip half of the training images; or light, or auto
        pub augment: Augment;
        /// Each channel's mean in place of the data's own, as in torchvision's Normalize
        #[serde(skip_serializing_if = "Option::is_none")]
        mean: Option<Vec<f64>>, "finite";
        /// The deviations that go with `mean`
        #[serde(skip_serializing_if = "Option::is_none")]
        std: Option<Vec<f64>>, "positive";
        /// Multiplies the inputs, after any standardising
        scale: Option<f64>, "positive";
        /// Use only the first so many training samples
        train_limit: Option<usize>, "positive";
        /// Use only the first so many test samples
        test_limit: Option<usize>, "positive";
        /// The fraction of the training samples to hold out
        validation: f64, "fraction";
        /// Which rules read predict's images; a run records it, and if unset takes the latest
        #[serde(skip_serializing_if = "Option::is_none")]
        #[schemars(with = "Option<u64>")]
        pub reader_version: Option<ReaderVersion>;
    }
}

#[derive(Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub(crate) struct RatingsOptions {
    /// The file, plain or compressed; a named set needs none
    pub path: Option<SpecPath>,
    /// For a named set, the folder with its file; if unset, the usual places
    root: Option<SpecPath>,
}

options! {
    pub(crate) struct LibsvmOptions {
        /// The training file, plain or compressed; a named set needs none
        pub path: Option<SpecPath>;
        /// For a named set, the folder with its file; if unset, the usual places
        root: Option<SpecPath>;
        /// For a model, classification or regression; if unset, as the labels suggest
        task: Option<Goal>;
        /// Give each column mean 0 and deviation 1, which makes the rows dense
        standardize: bool;
        /// Multiplies the inputs, after any standardising
        scale: Option<f64>, "positive";
        /// For rows of pixels, an image's [height, width], with any channels first or last
        #[serde(skip_serializing_if = "Option::is_none")]
        shape: Option<Vec<usize>>, "small_count";
        /// A test file
        test_path: Option<SpecPath>;
        /// Without a test file, the fraction of the rows to test on
        test: f64, "fraction";
        /// Use only the first so many training samples
        train_limit: Option<usize>, "positive";
        /// Use only the first so many test samples
        test_limit: Option<usize>, "positive";
        /// The fraction of the training samples to hold out
        validation: f64, "fraction";
        /// Which rules read the files; a run records it, and if unset takes the latest
        #[serde(skip_serializing_if = "Option::is_none")]
        #[schemars(with = "Option<u64>")]
        pub reader_version: Option<ReaderVersion>;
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

impl LibsvmOptions {
    pub fn names_a_file(&self) -> bool {
        self.path.is_some() || self.test_path.is_some()
    }

    pub fn load(&self, source: Option<&Source>, fetch: Fetch, shard: Shard) -> Result<Dataset> {
        // Standardising takes all the rows.
        let shard = if self.standardize { Shard::WHOLE } else { shard };
        let path = single_file(self.path.as_deref(), source, self.root.as_deref(), fetch)?;
        let files = (&*path, self.test_path.as_deref());
        // The last pixels may be 0 in every row.
        let least_width =
            self.shape.as_deref().map(PixelOrder::of).transpose()?.map_or(0, PixelOrder::size);
        let (train, test, first_index) =
            libsvm::load(files, least_width, self.reader_version.unwrap_or_default(), shard)?;
        if !self.names_a_file() {
            return self.select(train, test, first_index);
        }
        warn_of_row_numbers(&train, first_index);
        Ok(Dataset {
            overview: Some(Overview::of(&path, "LIBSVM")),
            ..self.select(train, test, first_index)?
        })
    }

    pub fn select(&self, train: Table, test: Option<Table>, first_index: usize) -> Result<Dataset> {
        let files = [&train].into_iter().chain(&test).map(|table| Located {
            labels: &table.labels,
            place: Box::new(|row| table.place(row)),
        });
        let (source, version) =
            (train.path().display().to_string(), self.reader_version.unwrap_or_default());
        let labels = Labels::numbers(self.task, source, &Vec::from_iter(files), version);
        let Self { train_limit, test_limit, validation, .. } = *self;
        let selection = Selection {
            train_limit,
            test_limit,
            test: self.test,
            validation,
            ..Selection::default()
        };
        let tables = selection.apply(train, test)?;
        let settings =
            ImageSettings { augment: false, standardize: self.standardize, scale: self.scale };
        let fit = |train: &Table| {
            if self.standardize { Scaling::fit(train, |_| true) } else { Ok(Scaling::none()) }
        };
        Dataset::of_rows(
            tables,
            (self.shape.as_deref(), settings),
            fit,
            Form::Libsvm { first_index },
            labels,
        )
    }
}

impl RatingsOptions {
    pub fn load(&self, source: Option<&Source>, fetch: Fetch) -> Result<Dataset> {
        let path = single_file(self.path.as_deref(), source, self.root.as_deref(), fetch)?;
        let overview = self.path.as_ref().map(|path| Overview::of(path, "ratings"));
        Ok(Dataset { overview, ..Dataset::of_ratings(ratings::load(&path)?) })
    }
}

impl ImageOptions {
    pub fn load(
        &self,
        source: &Source,
        classes: &str,
        fetch: Fetch,
        read: fn(&[PathBuf]) -> Result<(Images, Images)>,
    ) -> Result<Dataset> {
        self.select(read(&locate::files(source, self.root.as_deref(), fetch)?)?, classes, u8::MAX)
    }

    pub fn select(
        &self,
        (train, test): (Images, Images),
        classes: &str,
        white: u8,
    ) -> Result<Dataset> {
        let Self { train_limit, test_limit, validation, augment, scale, .. } = *self;
        let selection =
            Selection { train_limit, test_limit, test: 0.0, validation, ..Selection::default() };
        let labels = Labels::Named(classes.split(' ').map(String::from).collect());
        let splits = selection.apply(train, Some(test))?;
        let settings =
            ImageSettings { augment: augment.is_from_the_start(), standardize: true, scale };
        let dataset =
            Dataset::of_images(splits, settings, Form::Images { white, deep: false }, labels);
        dataset.normalized(self.mean.as_deref(), self.std.as_deref(), scale)
    }
}
