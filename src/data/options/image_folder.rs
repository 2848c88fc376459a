//! Your own images, labelled by their folders or by a table.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tch::Kind;

use crate::console;
use crate::data::formats::pictures::decode;
use crate::data::formats::pictures::label_table::{ImageIndex, LabelTable};
use crate::data::formats::pictures::layout::{Layout, with_a_test};
use crate::data::formats::pictures::walk::{ByClass, Walk};
use crate::data::prepare::dataset::ImageSettings;
use crate::data::prepare::labels::Goal;
use crate::data::prepare::overview::Overview;
use crate::data::prepare::preprocessing::Form;
use crate::data::prepare::selection::{Selection, with_split_options};
use crate::data::prepare::targets;
use crate::data::{Classes, Dataset, Images, Labels, ReaderVersion, Splits};
use crate::random::{Purpose, Random};
use crate::text::quote;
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
        /// The side that images are stretched to, or [height, width]
        #[serde(default = "default_size", deserialize_with = "small_count")]
        size: Vec<usize>,
        /// 3 for colour, or 1 for grey
        #[serde(default = "default_channels")]
        channels: usize,
        /// Pad by 4, crop at random, and flip half of the training images
        #[serde(default)]
        augment: bool,
        /// A folder of test images, laid out alike, or a table of them
        #[serde(default)]
        test_path: Option<SpecPath>,
    }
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
    fn shape(&self) -> Result<[usize; 3]> {
        let channels = self.channels;
        ensure!([1, 3].contains(&channels), "data.channels: give 1 or 3, not {channels}");
        match self.size[..] {
            [side] => Ok([channels, side, side]),
            [height, width] => Ok([channels, height, width]),
            _ => bail!("data.size: give one side, or [height, width]"),
        }
    }

    pub(crate) fn load(&self) -> Result<Dataset> {
        let (shape, (files, labels, mut overview)) = (self.shape()?, self.find()?);
        let Splits { train, validation, test } = files.try_map(|files| {
            // Shuffled, so that a limit keeps some of each class.
            let order = Random::new(self.seed, Purpose::Data).permutation(files.len());
            decode::read_all(
                &Vec::from_iter(order.into_iter().map(|at| files[at].clone())),
                shape,
                self.version(),
            )
        })?;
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
        let settings = ImageSettings { augment: self.augment, standardize: true, scale: None };
        let dataset = Dataset::of_images(splits, settings, Form::Images { white: 255 }, labels);
        Ok(Dataset { overview: Some(overview), ..dataset })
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
                    "data.test_path: a table labels the training images. Give a table of the test images too"
                );
                self.by_tables(Splits { test: test_table.or(tables.test), ..tables })
            }
            (None, layout) => {
                let has_table_keys = self.target.is_some()
                    || self.task == Some(Goal::Regression)
                    || test_table.is_some();
                let layout = layout.filter(|_| !has_table_keys).with_context(|| {
                    format!("{shown} has no table of labels, which the spec takes for granted. Name it in data.labels")
                })?;
                self.by_folders(&layout, &mut walk)
            }
        }
    }

    fn by_folders(&self, layout: &Layout, walk: &mut Walk) -> Result<Labelled> {
        let excluded =
            if self.version().is_first() { Vec::new() } else { layout.held_out_within() };
        let excluded = Vec::from_iter(excluded.iter().map(PathBuf::as_path));
        let found = layout.folders.clone().try_map(|folder| walk.by_class(&folder, &excluded))?;
        if !self.version().is_first() {
            layout.check_classes()?;
            check_tables_agree(layout, &found.train, self.version())?;
        }
        walk.note_skipped();
        let source = layout.folders.train.display().to_string();
        let classes = Classes::of([&found.train.labels, &[]], source, self.version())?;
        let files = found.try_map(|ByClass { files, labels }| {
            let indices = classes.indices(&labels, |at| files[at].display().to_string())?;
            Ok(files.into_iter().zip(indices).collect())
        })?;
        let mut details = sources(&layout.folders);
        details.extend(
            layout.unused().iter().map(|folder| format!("{} is not used", folder.display())),
        );
        let overview =
            Overview { source: classes.source, target: "target, by folder".into(), details };
        Ok((files, Labels::Named(classes.names), overview))
    }

    fn by_tables(&self, paths: Splits<PathBuf>) -> Result<Labelled> {
        let (images, mut details) = (ImageIndex::of(&self.path, self.version())?, Vec::new());
        let train = LabelTable::read(&paths.train, &images)?;
        let target = train.sheet.fields[train.label_column(self.target.as_deref())?].name.clone();
        let mut held_out = |path: Option<PathBuf>| {
            let Some(path) = path else { return Ok(None) };
            let table = LabelTable::read(&path, &images)?;
            // A competition's test table has the names alone.
            if table.sheet.find(&target).is_err() && self.test_path.as_deref() != Some(&path) {
                details.push(format!("{} is not used, as it has no labels", path.display()));
                return Ok(None);
            }
            table.label_column(Some(&target)).map(|_| Some(table))
        };
        let tables = with_a_test(Splits {
            validation: held_out(paths.validation)?,
            test: held_out(paths.test)?,
            train,
        });
        let (labels, values) = targets::read(
            &Vec::from_iter(tables.iter().map(|table| &table.sheet)),
            &target,
            self.task,
        )?;
        let unnamed =
            images.count.saturating_sub(tables.iter().map(|table| table.files.len()).sum());
        details.extend(
            (unnamed > 0).then(|| format!("{unnamed} images that no table labels are not used")),
        );
        let source = format!("target {} of {}", quote(&target), tables.train.sheet.source);
        let mut values = values.into_iter();
        let files = tables.try_map(|LabelTable { sheet, files, .. }| {
            let values = values.next().unwrap_or_default();
            let rows = targets::labelled_rows(&sheet, &values)?;
            Ok((
                sheet.path,
                Vec::from_iter(rows.into_iter().map(|row| (files[row].clone(), values[row]))),
            ))
        })?;
        details.splice(..0, sources(&files.clone().try_map(|(path, _)| Ok(path))?));
        let overview =
            Overview { source: self.path.display().to_string(), target: source, details };
        Ok((files.try_map(|(_, files)| Ok(files))?, labels, overview))
    }
}

fn sources(splits: &Splits<PathBuf>) -> Vec<String> {
    let held_out = [("validation", &splits.validation), ("test", &splits.test)].into_iter();
    held_out
        .filter_map(|(split, path)| Some(format!("{split} images: {}", path.as_ref()?.display())))
        .collect()
}

/// Folders may be mere parts of a set whose labels are in a table.
fn check_tables_agree(layout: &Layout, found: &ByClass, version: ReaderVersion) -> Result<()> {
    let Ok(Some(Splits { train: path, .. })) = layout.label_tables() else { return Ok(()) };
    let Ok(table) = LabelTable::read(&path, &ImageIndex::of(&layout.root, version)?) else {
        return Ok(());
    };
    let folders: HashMap<_, _> = found.files.iter().zip(&found.labels).collect();
    let follows_folders = |column: usize| {
        let (mut first_labels, labels) =
            (HashMap::new(), table.sheet.fields[column].cells.levels().codes);
        let mut rows = table
            .files
            .iter()
            .zip(labels)
            .filter_map(|(file, label)| Some((folders.get(file)?, label)));
        rows.all(|(folder, label)| *first_labels.entry(folder).or_insert(label) == label)
    };
    let doubt = format!(
        "the folders are taken for the classes, though {} names the images. If it has their labels, give it as data.labels",
        path.display()
    );
    match table.named_label_column().map(follows_folders) {
        Some(true) => {}
        Some(false) => bail!(
            "{} labels the images otherwise than their folders do. Give it as data.labels, or to \
             use the folders, move it away",
            path.display()
        ),
        None => console::alert(format!("warning: {doubt}")),
    }
    Ok(())
}

/// The labelled images in a folder that is laid out as for training, or in a table beside them. Of
/// several splits it is the test split.
pub(crate) fn find_labelled(
    path: &Path,
    target: Option<&str>,
    walk: &mut Walk,
) -> Result<(Vec<PathBuf>, Vec<Option<String>>)> {
    let by_table = |table: &Path, root: &Path, version| {
        let table = LabelTable::read(table, &ImageIndex::of(root, version)?)?;
        let labels = targets::spelled(&table.sheet, table.label_column(target)?)?;
        Ok((table.files, labels))
    };
    if path.is_file() && !walk.is_image(path) {
        return by_table(path, std::path::absolute(path)?.parent().unwrap_or(path), walk.version);
    }
    let mut folder = path.to_path_buf();
    if !walk.version.is_first() {
        let layout = Layout::find(path, None, walk)?;
        if layout.lacks_classes() || target.is_some() {
            let tables = layout
                .label_tables()?
                .map(|tables| tables.train)
                .or_else(|| layout.tables.first().cloned());
            if let Some(table) = tables {
                console::note(format!("note: the labels are those of {}", table.display()));
                return by_table(&table, path, walk.version);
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
