//! A table with a row for each image: its file's name, and its label.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::layout::{Layout, Purpose, purpose_within, with_a_test};
use super::walk::{ByClass, Walk, name_of};
use crate::data::formats::tabular;
use crate::data::formats::tabular::dialect::Dialect;
use crate::data::formats::tabular::sheet::Sheet;
use crate::data::names::words;
use crate::data::{ReaderVersion, Splits};
use crate::io::console;
use crate::io::message::{quote, some_of};

/// The one that brought tables of labels. The latest would change under a stored run.
const VERSION: ReaderVersion = ReaderVersion::V2;
const LABEL_WORDS: [&str; 6] = ["label", "labels", "class", "category", "target", "y"];

/// The images under a folder, by their names with and without the ending.
pub(crate) struct ImageIndex {
    root: PathBuf,
    pub count: usize,
    by_name: HashMap<String, Vec<PathBuf>>,
}

impl ImageIndex {
    pub fn of(root: &Path) -> Result<Self> {
        let (images, mut by_name) =
            (Walk::new(VERSION).images_in(root)?, HashMap::<_, Vec<_>>::new());
        for image in &images {
            let mut names = vec![name_of(image), name_of(&image.with_extension(""))];
            names.dedup();
            names.into_iter().for_each(|name| by_name.entry(name).or_default().push(image.clone()));
        }
        Ok(Self { root: root.into(), count: images.len(), by_name })
    }

    /// The images that a cell may mean: those whose path ends most like it, and among them those
    /// in a folder for the table's `purpose`.
    fn find(&self, cell: &str, purpose: Purpose) -> Vec<&PathBuf> {
        let parts = Vec::from_iter(cell.rsplit(['/', '\\']));
        let merit = |image: &PathBuf| {
            let folders = image.ancestors().skip(1).map(name_of);
            let alike =
                folders.zip(&parts[1..]).take_while(|(folder, part)| folder == *part).count();
            (
                alike,
                image.parent().and_then(|folder| purpose_within(folder, &self.root))
                    == Some(purpose),
            )
        };
        let named = self.by_name.get(parts[0]).map_or(&[][..], Vec::as_slice);
        let merits = Vec::from_iter(named.iter().map(merit));
        let best = merits.iter().max();
        named
            .iter()
            .zip(&merits)
            .filter_map(|(image, merit)| (Some(merit) == best).then_some(image))
            .collect()
    }
}

pub(crate) struct LabelTable {
    pub sheet: Sheet,
    /// Each row's.
    pub files: Vec<PathBuf>,
    file_column: usize,
}

impl LabelTable {
    fn read(path: &Path, images: &ImageIndex) -> Result<Self> {
        let purpose = purpose_within(path, &images.root).unwrap_or(Purpose::Train);
        let is_image = |cell: &str| !images.find(cell, purpose).is_empty();
        let read = |header| {
            tabular::read(
                path,
                &Dialect { version: VERSION, header: Some(header), ..Dialect::default() },
            )
        };
        let mut sheet = read(true)?;
        if sheet.start.is_some() && sheet.fields.iter().any(|field| is_image(&field.name)) {
            sheet = read(false)?;
        }
        // Labels such as `0` and `1` may name files too, but few different ones.
        let images_named = |column: usize| {
            let (field, levels) = (&sheet.fields[column], sheet.fields[column].cells.levels());
            (levels.distinct.iter().filter(|cell| is_image(cell)).count(), !field.name.is_empty())
        };
        let merits = (0..sheet.fields.len()).rev().map(|column| (images_named(column), column));
        let best = merits.max_by_key(|&(merit, _)| merit);
        let file_column = best.and_then(|((named, _), column)| (named > 0).then_some(column));
        let file_column = file_column.with_context(|| {
            format!(
                "{}: no column names images in {}. Check data.path and data.labels",
                sheet.source,
                images.root.display()
            )
        })?;
        let file = |(row, cell): (usize, std::borrow::Cow<str>)| match images.find(&cell, purpose)[..]
        {
            [image] => Ok(image.clone()),
            [] => bail!(sheet.fault(
                row,
                file_column,
                &format!("is no image in {}. Add it, or remove the row", images.root.display())
            )),
            [one, other, ..] => bail!(sheet.fault(
                row,
                file_column,
                &format!(
                    "could be {} or {}. Write its folder and its ending too",
                    one.display(),
                    other.display()
                )
            )),
        };
        let files =
            sheet.fields[file_column].cells.iter().enumerate().map(file).collect::<Result<_>>()?;
        Ok(Self { sheet, files, file_column })
    }

    fn other_columns(&self) -> Vec<usize> {
        let has_name = |&column: &usize| {
            column != self.file_column && !self.sheet.fields[column].name.is_empty()
        };
        (0..self.sheet.fields.len()).filter(has_name).collect()
    }

    /// The one column whose name says that it holds the labels.
    fn named_label_column(&self) -> Option<usize> {
        let is_named_so = |&column: &usize| {
            words(&self.sheet.fields[column].name).iter().any(|word| LABEL_WORDS.contains(&&**word))
        };
        let mut columns = self.other_columns().into_iter().filter(is_named_so);
        columns.next().filter(|_| columns.next().is_none())
    }

    /// The column of labels: the `typed` one, or else the only one that could be.
    fn label_column(&self, typed: Option<&str>) -> Result<usize> {
        let (others, source) = (self.other_columns(), &self.sheet.source);
        let column = match (typed, &others[..]) {
            (Some(typed), _) => self.sheet.locate(typed).context("data.target")?,
            (None, []) => bail!("{source} has only the images' names. Add a column of labels"),
            (None, &[only]) => only,
            (None, _) => self.named_label_column().with_context(|| {
                let names = Vec::from_iter(
                    others.iter().map(|&column| quote(&self.sheet.fields[column].name)),
                );
                format!(
                    "{source}: any of {} could be the labels. Name one in data.target",
                    some_of(&names, 20)
                )
            })?,
        };
        let mut rows = HashMap::new();
        for (row, file) in self.files.iter().enumerate() {
            let first = *rows.entry(file).or_insert(row);
            let complaint = || {
                format!(
                    "is also on {} {}. Give each image one row, with one label",
                    self.sheet.unit, self.sheet.lines[first]
                )
            };
            ensure!(first == row, self.sheet.fault(row, self.file_column, &complaint()));
        }
        Ok(column)
    }
}

/// The tables of a set's splits.
pub(crate) struct LabelTables {
    pub splits: Splits<LabelTable>,
    /// The name of their column of labels.
    pub target: String,
    /// Held-out tables that lack it, as a competition's do.
    pub unlabelled: Vec<PathBuf>,
}

impl LabelTables {
    pub fn read(
        paths: Splits<PathBuf>,
        images: &ImageIndex,
        typed_target: Option<&str>,
    ) -> Result<Self> {
        let train = LabelTable::read(&paths.train, images)?;
        let target = train.sheet.fields[train.label_column(typed_target)?].name.clone();
        let mut unlabelled = Vec::new();
        let mut held_out = |path: Option<PathBuf>| {
            let Some(path) = path else { return Ok(None) };
            let table = LabelTable::read(&path, images)?;
            if table.sheet.find(&target).is_err() {
                unlabelled.push(path);
                return Ok(None);
            }
            table.label_column(Some(&target)).map(|_| Some(table))
        };
        let splits = with_a_test(Splits {
            validation: held_out(paths.validation)?,
            test: held_out(paths.test)?,
            train,
        });
        Ok(Self { splits, target, unlabelled })
    }
}

/// Refuses folders that are mere parts of a set whose labels are in a table.
pub(crate) fn check_agrees_with_folders(layout: &Layout, found: &ByClass) -> Result<()> {
    let Ok(Some(Splits { train: path, .. })) = layout.label_tables() else { return Ok(()) };
    let Ok(table) = LabelTable::read(&path, &ImageIndex::of(&layout.root)?) else { return Ok(()) };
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
    let shown = path.display();
    match table.named_label_column().map(follows_folders) {
        Some(true) => {}
        Some(false) => bail!(
            "{shown} labels the images otherwise than their folders do. Give it as data.labels, or \
             to use the folders, move it away"
        ),
        None => console::alert(format!(
            "warning: the folders are taken for the classes, though {shown} names the images. If it \
             has their labels, give it as data.labels"
        )),
    }
    Ok(())
}
