//! Finding the images in folders, and accounting for the other files.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use image::ImageFormat;

use super::decode::{FORMAT_NAMES, format_of};
use super::masks;
use crate::data::names::composed;
use crate::data::{ReaderFeature, ReaderVersion};
use crate::io::console;
use crate::io::message::some_of;

/// The first four are PNG's and JPEG's.
const ENDINGS: [&str; 14] = [
    "png", "jpg", "jpeg", "jfif", "jpe", "bmp", "gif", "tif", "tiff", "webp", "pbm", "pgm", "ppm",
    "pnm",
];
/// Only a circle of links goes deeper.
const MAX_DEPTH: usize = 16;

/// Images and their labels as written.
#[derive(Default)]
pub(crate) struct ByClass {
    pub files: Vec<PathBuf>,
    pub labels: Vec<String>,
}

pub(crate) struct Walk {
    pub version: ReaderVersion,
    skipped: Vec<PathBuf>,
    masks: Vec<PathBuf>,
}

pub(crate) fn name_of(path: &Path) -> String {
    composed(&path.file_name().unwrap_or_default().to_string_lossy()).into()
}

pub(super) fn ending_of(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

fn is_hidden(path: &Path) -> bool {
    let name = name_of(path);
    name.starts_with('.') || name == "__MACOSX"
}

/// A folder's entries in the order of their names.
fn all_entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let listed =
        folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> =
        listed.with_context(|| format!("cannot read the folder {}", folder.display()))?;
    paths.sort();
    Ok(paths)
}

/// Without the hidden ones. What can't be read is left for a [`Walk`] to report.
pub(super) fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    all_entries(folder).unwrap_or_default().into_iter().filter(|path| !is_hidden(path))
}

pub(super) fn subfolders(folder: &Path) -> Vec<PathBuf> {
    entries(folder).filter(|path| path.is_dir()).collect()
}

/// As in `2 .heic, 1 .txt`.
fn by_ending(paths: &[PathBuf]) -> String {
    let mut counts = BTreeMap::new();
    for path in paths {
        let kind = match ending_of(path) {
            _ if is_hidden(path) => "hidden".into(),
            _ if path.is_dir() => "empty folder".into(),
            ending if ending.is_empty() => "with no ending".into(),
            ending => format!(".{ending}"),
        };
        *counts.entry(kind).or_insert(0) += 1;
    }
    let mut counts = Vec::from_iter(counts);
    counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    some_of(&Vec::from_iter(counts.iter().map(|(kind, count)| format!("{count} {kind}"))), 5)
}

impl Walk {
    pub fn new(version: ReaderVersion) -> Self {
        Self { version, skipped: Vec::new(), masks: Vec::new() }
    }

    pub fn note_skipped(&self) {
        if let Some(first) = self.masks.first() {
            console::note(format!(
                "note: skipped {}, which by its name is another image's mask ({} in all)",
                first.display(),
                self.masks.len()
            ));
        }
        if let Some(first) = self.skipped.first() {
            let (first, count, kinds) =
                (first.display(), self.skipped.len(), by_ending(&self.skipped));
            console::note(format!(
                "note: skipped {first}, which is no image of a class ({count} in all): {kinds}"
            ));
        }
    }

    /// Each image under a folder of `root`, with that folder's name.
    pub fn by_class(&mut self, root: &Path, excluded: &[&Path]) -> Result<ByClass> {
        let shown = root.display();
        ensure!(root.is_dir(), "there is no folder {shown}. Give one with a folder for each class");
        let mut found = ByClass::default();
        for entry in
            all_entries(root)?.into_iter().filter(|entry| !excluded.contains(&entry.as_path()))
        {
            let before = self.skipped.len();
            let images = if entry.is_dir() && !is_hidden(&entry) {
                self.images_in(&entry)?
            } else {
                Vec::new()
            };
            let lost = Vec::from_iter(
                self.skipped[before..].iter().filter(|path| !is_hidden(path)).cloned(),
            );
            if images.is_empty()
                && !lost.is_empty()
                && self.version.has(ReaderFeature::MoreImageFormats)
            {
                bail!(
                    "{}: none of this class's files is a {FORMAT_NAMES} image ({}). Convert them, or \
                     if it is no class, move the folder away",
                    entry.display(),
                    by_ending(&lost)
                );
            }
            found.labels.extend(images.iter().map(|_| name_of(&entry)));
            self.skipped.extend(images.is_empty().then_some(entry));
            found.files.extend(images);
        }
        ensure!(
            !found.files.is_empty(),
            "{shown} has no folders with images. Put each class's images in a folder named after \
             it, or give a table of file names and labels as data.labels"
        );
        if self.version.has(ReaderFeature::MasksSkipped)
            && let Some(mask) = masks::take_from(&mut found.files.clone(), root).first()
        {
            bail!(
                "{} is by its name the mask of an image in another folder, and those folders are no \
                 classes. Put each class's images in a folder, or give a table as data.labels",
                mask.display()
            );
        }
        Ok(found)
    }

    /// The images in a folder and in those within it.
    pub fn images_in(&mut self, folder: &Path) -> Result<Vec<PathBuf>> {
        let mut images = Vec::new();
        self.descend(folder, &mut Vec::new(), &mut images)?;
        if self.version.has(ReaderFeature::MasksSkipped) {
            self.masks.extend(masks::take_from(&mut images, folder));
        }
        Ok(images)
    }

    fn descend(
        &mut self,
        folder: &Path,
        above: &mut Vec<PathBuf>,
        images: &mut Vec<PathBuf>,
    ) -> Result<()> {
        let real = folder.canonicalize().unwrap_or_else(|_| folder.into());
        ensure!(
            above.len() < MAX_DEPTH && !above.contains(&real),
            "{}: the folders link in a circle, or are nested over {MAX_DEPTH} deep. Remove the \
             link",
            folder.display()
        );
        above.push(real);
        for path in all_entries(folder)? {
            match () {
                () if is_hidden(&path) => self.skipped.push(path),
                () if path.is_dir() => self.descend(&path, above, images)?,
                () if self.is_image(&path) => images.push(path),
                () => self.skipped.push(path),
            }
        }
        above.pop();
        Ok(())
    }

    /// Whether it is named like an image, or starts like one.
    pub fn is_image(&self, path: &Path) -> bool {
        let (ending, reads_all) =
            (ending_of(path), self.version.has(ReaderFeature::MoreImageFormats));
        let starts_like_one = || {
            let mut start = Vec::new();
            _ = File::open(path).and_then(|file| file.take(16).read_to_end(&mut start));
            match format_of(&start) {
                Some(ImageFormat::Png | ImageFormat::Jpeg) => true,
                Some(ImageFormat::Gif | ImageFormat::WebP) => reads_all,
                // Text may start as a BMP does, and a camera's raw file as a TIFF.
                Some(_) => reads_all && ending.is_empty() && !start.is_ascii(),
                None => false,
            }
        };
        path.is_file()
            && (ENDINGS[..if reads_all { ENDINGS.len() } else { 4 }].contains(&&*ending)
                || starts_like_one())
    }
}
