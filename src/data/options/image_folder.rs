//! A folder of images for each class.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::data::formats::picture::{self, Strays, name_of};
use crate::data::prepare::preprocessing::Form;
use crate::data::prepare::selection::{Selection, with_split_options};
use crate::data::{Classes, Dataset, Labels};
use crate::random::{Purpose, Random};
use crate::yaml::number::small_count;
use crate::yaml::path::SpecPath;

const TEST_FOLDERS: [&str; 4] = ["test", "val", "valid", "validation"];

with_split_options! {
    pub(crate) struct FolderOptions {
        /// The folder with a folder for each class, or with `train` and `test` folders of those
        path: SpecPath,
        /// The side that images are stretched to, or [height, width]
        #[serde(default = "default_size", deserialize_with = "small_count")]
        size: Vec<usize>,
        /// 3 for colour, or 1 for grey
        #[serde(default = "default_channels")]
        channels: usize,
        /// Pad by 4, crop at random, and flip half of the training images
        #[serde(default)]
        augment: bool,
        /// A folder of test images, laid out alike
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

/// Each image under a class's folder, with that folder's name.
pub(crate) fn by_class(root: &Path, strays: &mut Strays) -> Result<Vec<(PathBuf, String)>> {
    let shown = root.display();
    ensure!(root.is_dir(), "there is no folder {shown}. Give one with a folder for each class");
    let mut files = Vec::new();
    for entry in strays.entries(root)? {
        let images = if entry.is_dir() { strays.images_in(&entry)? } else { Vec::new() };
        strays.0.extend(images.is_empty().then(|| entry.clone()));
        files.extend(images.into_iter().map(|image| (image, name_of(&entry))));
    }
    ensure!(
        !files.is_empty(),
        "{shown} has no folders with PNG or JPEG images. Put each class's images in a folder \
         named after it"
    );
    Ok(files)
}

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

    /// The training folder, and any test folder.
    fn folders(&self) -> (PathBuf, Option<PathBuf>) {
        let given = self.test_path.as_deref().map(PathBuf::from);
        let names = Strays::default().entries(&self.path).unwrap_or_default();
        let names =
            Vec::from_iter(names.iter().filter(|path| path.is_dir()).map(|path| name_of(path)));
        let find = |wanted: &&str| names.iter().find(|name| name.eq_ignore_ascii_case(wanted));
        // `train` may also be a class, beside `bus` and `car`.
        let is_split = |name: &String| {
            TEST_FOLDERS.iter().chain(&["train"]).any(|known| name.eq_ignore_ascii_case(known))
        };
        match find(&"train").filter(|_| names.iter().all(is_split)) {
            Some(train) => {
                let mut others =
                    TEST_FOLDERS.iter().filter_map(find).map(|name| self.path.join(name));
                let test = given.or_else(|| others.next());
                for unused in others {
                    crate::console::note(format!("note: {} is not used", unused.display()));
                }
                (self.path.join(train), test)
            }
            None => (self.path.to_path_buf(), given),
        }
    }

    pub(crate) fn load(&self) -> Result<Dataset> {
        let (shape, (train_folder, test_folder)) = (self.shape()?, self.folders());
        let (source, mut strays) = (train_folder.display().to_string(), Strays::default());
        let train = by_class(&train_folder, &mut strays)?;
        let test = test_folder.map(|folder| by_class(&folder, &mut strays)).transpose()?;
        strays.note();
        let names = Vec::from_iter(train.iter().map(|(_, class)| class));
        let classes = Classes::of([&names, &[]], source.clone(), self.version())?;
        let labels = Labels::Named(classes.names.clone());
        let read = |files: Vec<(PathBuf, String)>| {
            let (files, names): (Vec<PathBuf>, Vec<_>) = files.into_iter().unzip();
            let indices = classes.indices(&names, |at| files[at].display().to_string())?;
            // Shuffled, so that a limit keeps some of each class.
            let order = Random::new(self.seed, Purpose::Data).permutation(files.len());
            let files =
                Vec::from_iter(order.into_iter().map(|at| (files[at].clone(), indices[at])));
            picture::read_all(&files, shape)
        };
        let splits = self.split(read(train)?, test.map(read).transpose()?).context(source)?;
        Ok(Dataset::of_images(splits, (self.augment, None), Form::Images { white: 255 }, labels))
    }
}
