//! New files for a trained model, prepared as its training data was.

use std::path::Path;

use anyhow::{Result, bail, ensure};

use super::formats::picture::{self, Strays};
use super::formats::{libsvm, npy};
use super::options::{csv, image_folder, npz};
use super::prepare::preprocessing::{Form, Input};
use super::prepare::spelling::class_name;
use super::{Data, Images, Samples, Splits, Table};

pub(crate) struct Unseen {
    /// All in its training split, with labels that mean nothing.
    pub data: Data,
    /// What tells the samples apart (`file`, `line` or `index`), and each one's.
    pub id_kind: &'static str,
    pub ids: Vec<String>,
    /// If they were asked for. A number is spelled as a class's name is.
    pub labels: Vec<Option<String>>,
}

impl Unseen {
    pub fn read(path: &Path, input: &Input, with_labels: bool) -> Result<Self> {
        let shown = path.display();
        ensure!(path.exists(), "there is no file or folder {shown}. Check the path");
        let of_lines = |(table, labels): (Table, _)| {
            let ids = (0..table.count()).map(|row| table.line(row).to_string()).collect();
            Ok(Self { data: rows(table, input)?, id_kind: "line", ids, labels })
        };
        match (&input.form, npy::is_numpy(path)) {
            (Form::Csv { target, columns, decimal }, false) => {
                of_lines(csv::read_unseen(path, columns, with_labels.then_some(target), *decimal)?)
            }
            (Form::Libsvm { first_index }, false) => {
                let table = libsvm::read_unseen(path, *first_index, input.shape[0], with_labels)?;
                let labels = table.labels.iter().map(|&label| Some(class_name(label))).collect();
                of_lines((table, labels))
            }
            (Form::Images { white }, false) => Self::of_pictures(path, input, *white, with_labels),
            (Form::Arrays { inputs, targets }, true) => {
                let targets = with_labels.then_some(targets.as_deref());
                Self::of_arrays(path, input, inputs.as_deref(), targets)
            }
            (Form::Images { .. } | Form::Libsvm { .. }, true) => {
                Self::of_arrays(path, input, None, with_labels.then_some(None))
            }
            (Form::Csv { .. }, true) => {
                bail!("{shown}: the model was trained on a CSV file. Give one with its columns")
            }
            (Form::Arrays { .. }, false) => {
                bail!("{shown}: the model was trained on arrays. Give a .npz or .npy file")
            }
        }
    }

    fn of_arrays(
        path: &Path,
        input: &Input,
        inputs: Option<&str>,
        targets: Option<Option<&str>>,
    ) -> Result<Self> {
        let (inputs, labels) = npz::read_unseen(path, &input.shape, inputs, targets)?;
        let blanks = vec![0.0; inputs.size()[0] as usize];
        let data = match inputs.dim() {
            4 => images(npz::images_of(&inputs, &blanks)),
            _ => rows(npz::table_of(&inputs, &blanks, path), input)?,
        };
        let ids = (0..blanks.len()).map(|index| index.to_string()).collect();
        Ok(Self { data, id_kind: "index", ids, labels })
    }

    fn of_pictures(path: &Path, input: &Input, white: u8, with_labels: bool) -> Result<Self> {
        let [channels @ (1 | 3), height, width] = input.shape[..] else {
            bail!("the model takes samples of shape {:?}, which no image has", input.shape)
        };
        let mut strays = Strays::default();
        let (files, labels): (Vec<_>, Vec<_>) = if with_labels {
            let by_class = image_folder::by_class(path, &mut strays)?;
            by_class.into_iter().map(|(file, class)| (file, Some(class))).unzip()
        } else if path.is_dir() {
            (strays.images_in(path)?, Vec::new())
        } else {
            (vec![path.into()], Vec::new())
        };
        let shown = path.display();
        ensure!(!files.is_empty(), "{shown} holds no PNG or JPEG images. Check the path");
        strays.note();
        let ids = files.iter().map(|file| file.display().to_string()).collect();
        let files = Vec::from_iter(files.into_iter().map(|file| (file, 0.0)));
        let mut read = picture::read_all(&files, [channels, height, width])?;
        for pixel in &mut read.pixels {
            *pixel = ((u32::from(*pixel) * u32::from(white) + 127) / 255) as u8;
        }
        Ok(Self { data: images(read), id_kind: "file", ids, labels })
    }
}

fn rows(table: Table, input: &Input) -> Result<Data> {
    Ok(Data::Table(Splits::training_only(input.scaling.apply(table)?)))
}

fn images(images: Images) -> Data {
    Data::Images { splits: Splits::training_only(images), augment: false }
}
