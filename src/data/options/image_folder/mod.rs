//! Your own images, labelled by their folders or by a table.

pub(crate) mod pixels;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tch::Kind;

use super::Augment;
use crate::data::formats::pictures::label_table::{
    ImageIndex, LabelTable, LabelTables, check_agrees_with_folders,
};
use crate::data::formats::pictures::layout::Layout;
use crate::data::formats::pictures::resize::Interpolation;
use crate::data::formats::pictures::walk::{ByClass, Walk};
use crate::data::prepare::dataset::ImageSettings;
use crate::data::prepare::labels::Goal;
use crate::data::prepare::overview::Overview;
use crate::data::prepare::preprocessing::Form;
use crate::data::prepare::selection::{Selection, with_split_options};
use crate::data::prepare::targets;
use crate::data::{Classes, Dataset, Images, Labels, ReaderFeature, Split, Splits};
use crate::io::console;
use crate::io::message::quote;
use crate::yaml::number::small_count;
use crate::yaml::path::SpecPath;

with_split_options! {
    pub(crate) struct FolderOptions {
        /// The folder with a folder for each class, or with training and test folders of those
        path: SpecPath,
        /// A table of file names and labels; if unset and no folders are classes, one in `path`
        #[serde(default)]
        labels: Option<SpecPath>,
        /// That table's column of labels; if unset, the only one that could be
        #[serde(default)]
        pub(in crate::data) target: Option<String>,
        /// With a table, classification or regression; if unset, as the labels suggest
        #[serde(default)]
        task: Option<Goal>,
        /// The side that images are resized to, or [height, width]; a pretrained model brings its own
        #[serde(default = "default_size", deserialize_with = "small_count")]
        pub(crate) size: Vec<usize>,
        /// stretch, or crop, which keeps the proportions and cuts out the centre; if unset, stretch, or as a pretrained model asks
        #[serde(default, skip_serializing_if = "Option::is_none")]
        resize: Option<Resize>,
        /// The share of the shorter side that the crop keeps; if unset, all of it, or as a pretrained model asks
        #[serde(default, deserialize_with = "crate::yaml::number::positive", skip_serializing_if = "Option::is_none")]
        crop_pct: Option<f64>,
        /// bilinear or bicubic; if unset, bilinear, or as a pretrained model asks
        #[serde(default, skip_serializing_if = "Option::is_none")]
        interpolation: Option<Interpolation>,
        /// Keep the decoded images on disk, and not in memory; if unset, for sets of over 128 MiB
        #[serde(default, skip_serializing_if = "Option::is_none")]
        cache: Option<bool>,
        /// 3 for colour, or 1 for grey
        #[serde(default = "default_channels")]
        channels: usize,
        /// Pad by 4, crop at random, and flip half of the training images; or light, or auto
        #[serde(default)]
        pub(super) augment: Augment,
        /// With augment, crops of a share of the area in this range are resized, in place of the padding, as in [0.35, 1]
        #[serde(default, deserialize_with = "crate::yaml::number::positive", skip_serializing_if = "Option::is_none")]
        crop_scale: Option<Vec<f64>>,
        /// Each channel's mean in place of the data's own, as in torchvision's Normalize
        #[serde(default, deserialize_with = "crate::yaml::number::finite", skip_serializing_if = "Option::is_none")]
        mean: Option<Vec<f64>>,
        /// The deviations that go with `mean`
        #[serde(default, deserialize_with = "crate::yaml::number::positive", skip_serializing_if = "Option::is_none")]
        std: Option<Vec<f64>>,
        /// A folder of test images, laid out alike, or a table of them
        #[serde(default)]
        test_path: Option<SpecPath>,
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Resize {
    Stretch,
    Crop,
}

fn default_size() -> Vec<usize> {
    vec![32]
}

fn default_channels() -> usize {
    3
}

/// Each split's files with their labels, what those mean, and where they are from.
type Labelled = (Splits<Vec<(PathBuf, f64)>>, Labels, Overview);

impl FolderOptions {
    pub(crate) fn load(&self) -> Result<Dataset> {
        self.resizing().and(self.crop_scale())?;
        let ((files, labels, mut overview), mut indices) = (self.find()?, 0..);
        let Splits { train, validation, test } =
            files.try_map(|files| self.decode(indices.next().unwrap_or(0), files))?;
        let mut splits: Splits<Images> =
            self.split(train, test).context(overview.source.clone())?;
        match (&splits.validation, validation) {
            (None, own) => splits.validation = own,
            (Some(_), Some(_)) => overview.details.push(
                "not used, as data.validation is set: the set's own validation images".into(),
            ),
            (Some(_), None) => {}
        }
        if splits.train.kind == Kind::Float {
            overview.details.push("pixels of more than 8 bits are kept in full".into());
        }
        let settings = ImageSettings {
            augment: self.augment.is_from_the_start(),
            standardize: true,
            scale: None,
        };
        let deep =
            splits.train.kind == Kind::Float && self.version().has(ReaderFeature::RecordedLayout);
        let dataset =
            Dataset::of_images(splits, settings, Form::Images { white: 255, deep }, labels);
        Dataset { overview: Some(overview), ..dataset }.normalized(
            self.mean.as_deref(),
            self.std.as_deref(),
            None,
        )
    }

    pub(super) fn has_validation_images(&self) -> bool {
        self.find().is_ok_and(|(files, ..)| files.validation.is_some())
    }

    fn find(&self) -> Result<Labelled> {
        let (shown, mut walk) = (self.path.display(), Walk::new(self.version()));
        ensure!(
            !self.path.is_file(),
            "{shown} is a file. Give the images' folder, and a table of their labels as data.labels"
        );
        let test_table = self.test_path.as_deref().filter(|path| path.is_file()).map(PathBuf::from);
        let test_folder = self.test_path.as_deref().filter(|_| test_table.is_none());
        let layout = match &self.labels {
            Some(_) => None,
            None => Some(Layout::find(&self.path, test_folder, &walk)?),
        };
        let tables = match &layout {
            None => self.labels.as_deref().map(|path| Splits::training_only(path.into())),
            Some(layout) if layout.lacks_classes() || self.target.is_some() => {
                layout.label_tables()?
            }
            Some(_) => None,
        };
        match (tables, layout) {
            (Some(tables), _) => {
                ensure!(
                    test_folder.is_none(),
                    "data.test_path: a table labels the training images. Give a table of the \
                     test images too"
                );
                self.by_tables(Splits { test: test_table.or(tables.test), ..tables })
            }
            (None, layout) => {
                let has_table_keys = self.target.is_some()
                    || self.task == Some(Goal::Regression)
                    || test_table.is_some();
                let layout = layout.filter(|_| !has_table_keys).with_context(|| {
                    format!(
                        "{shown} has no table of labels, and the spec has keys for one. Name it \
                         in data.labels"
                    )
                })?;
                self.by_folders(&layout, &mut walk)
            }
        }
    }

    fn by_folders(&self, layout: &Layout, walk: &mut Walk) -> Result<Labelled> {
        let excluded = if self.version().has(ReaderFeature::ImageLayouts) {
            layout.held_out_within()
        } else {
            Vec::new()
        };
        let excluded = Vec::from_iter(excluded.iter().map(PathBuf::as_path));
        let found = layout.folders.clone().try_map(|folder| walk.by_class(&folder, &excluded))?;
        if self.version().has(ReaderFeature::ImageLayouts) {
            layout.check_classes()?;
            check_agrees_with_folders(layout, &found.train)?;
        }
        walk.note_skipped();
        let source = layout.folders.train.display().to_string();
        let classes = Classes::of([&found.train.labels, &[]], source, self.version())?;
        let files = found.try_map(|ByClass { files, labels }| {
            let indices = classes.indices(&labels, |at| files[at].display().to_string())?;
            Ok(files.into_iter().zip(indices).collect())
        })?;
        let mut details =
            sources([layout.folders.validation.as_ref(), layout.folders.test.as_ref()]);
        details.extend(
            layout.unused().iter().map(|folder| format!("{} is not used", folder.display())),
        );
        let overview =
            Overview { source: classes.source, target: "target, by folder".into(), details };
        Ok((files, Labels::Named(classes.names), overview))
    }

    fn by_tables(&self, paths: Splits<PathBuf>) -> Result<Labelled> {
        let images = ImageIndex::of(&self.path)?;
        let LabelTables { splits, target, unlabelled } =
            LabelTables::read(paths, &images, self.target.as_deref())?;
        if let Some(path) =
            self.test_path.as_deref().filter(|&path| unlabelled.iter().any(|other| other == path))
        {
            bail!(
                "{} has no column {}. For images with no labels, use train predict",
                path.display(),
                quote(&target)
            );
        }
        let sheets = Vec::from_iter(splits.iter().map(|table| &table.sheet));
        let (labels, values) = targets::read(&sheets, &target, self.task)?;

        let mut details = sources(
            [&splits.validation, &splits.test].map(|table| Some(&table.as_ref()?.sheet.path)),
        );
        details.extend(
            unlabelled
                .iter()
                .map(|path| format!("{} is not used, as it has no labels", path.display())),
        );
        let unnamed =
            images.count.saturating_sub(splits.iter().map(|table| table.files.len()).sum());
        details.extend(
            (unnamed > 0).then(|| format!("{unnamed} images that no table labels are not used")),
        );
        let target = format!("target {} of {}", quote(&target), splits.train.sheet.source);
        let overview = Overview { source: self.path.display().to_string(), target, details };

        let mut values = values.into_iter();
        let files = splits.try_map(|LabelTable { sheet, files, .. }| {
            let values = values.next().unwrap_or_default();
            let rows = targets::labelled_rows(&sheet, &values)?;
            Ok(rows.into_iter().map(|row| (files[row].clone(), values[row])).collect())
        })?;
        Ok((files, labels, overview))
    }
}

/// Where the validation and the test images are from.
fn sources(paths: [Option<&PathBuf>; 2]) -> Vec<String> {
    let held_out = Split::HELD_OUT.into_iter().zip(paths);
    held_out
        .filter_map(|((_, split), path)| Some(format!("{split} images: {}", path?.display())))
        .collect()
}

/// The labelled images in a folder that is laid out as for training, or in a table beside them. Of
/// several splits it is the test split.
pub(crate) fn find_labelled(
    path: &Path,
    (target, classes): (Option<&str>, &[String]),
    walk: &mut Walk,
) -> Result<(Vec<PathBuf>, Vec<Option<String>>)> {
    let by_tables = |paths, root: &Path| {
        let LabelTables { splits, target, .. } =
            LabelTables::read(paths, &ImageIndex::of(root)?, target)?;
        let LabelTable { sheet, files, .. } = splits.test.unwrap_or(splits.train);
        console::note(format!("note: the labels are those of {}", sheet.source));
        Ok((files, targets::spelled(&sheet, sheet.find(&target)?, classes)?))
    };
    if path.is_file() && !walk.is_image(path) {
        let folder = path.parent().filter(|folder| *folder != Path::new(""));
        return by_tables(Splits::training_only(path.into()), folder.unwrap_or(Path::new(".")));
    }
    let mut folder = path.to_path_buf();
    if walk.version.has(ReaderFeature::ImageLayouts) {
        let layout = Layout::find(path, None, walk)?;
        if layout.lacks_classes() || target.is_some() {
            let held_out_alone = || layout.tables.first().cloned().map(Splits::training_only);
            if let Some(paths) = layout.label_tables()?.or_else(held_out_alone) {
                return by_tables(paths, path);
            }
        }
        folder = layout.folders.test.unwrap_or(layout.folders.train);
        if folder != path {
            console::note(format!("note: the images are those in {}", folder.display()));
        }
    }
    let ByClass { files, labels } = walk.by_class(&folder, &[])?;
    Ok((files, labels.into_iter().map(Some).collect()))
}
