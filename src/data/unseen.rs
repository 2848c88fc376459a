//! New files for a trained model, prepared as its training data was.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use tch::Kind;

use super::formats::pictures::cache::{self, Storage};
use super::formats::pictures::decode::FORMAT_NAMES;
use super::formats::pictures::resize::Resizing;
use super::formats::pictures::set::{Decoded, Request};
use super::formats::pictures::walk::Walk;
use super::formats::tabular::dialect::Dialect;
use super::formats::{libsvm, npy, plain_text};
use super::named::locate;
use super::options::{arrays, image_folder, table};
use super::prepare::columns::{Encoder, convert_amounts};
use super::prepare::pixels::PixelOrder;
use super::prepare::preprocessing::{Form, Input};
use super::prepare::spelling::class_name;
use super::prepare::targets;
use super::prepare::wild_features;
use super::{Data, DataSpec, Images, ReaderVersion, Samples, Splits, Table, Text, Training};
use crate::io::console;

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
    /// One sample of zeros, for building a network with no data at hand.
    pub fn blank(input: &Input) -> Result<Data> {
        if let Form::Text = input.form {
            let splits = Splits::training_only(Text::repeating(b" ", input.shape[0], 1));
            return Ok(Data::Text { splits, augment: false });
        }
        let mut table = Table::empty(Path::new("")).with_width(input.shape.iter().product());
        table.push(0.0, std::iter::empty(), 0);
        console::unheard(|| rows(table, input))
    }

    /// The labels are read if the model's `classes` are given, of which a regression has none.
    pub fn read(
        path: &Path,
        training: &Training,
        input: &Input,
        classes: Option<&[String]>,
    ) -> Result<Self> {
        let (shown, with_labels) = (path.display(), classes.is_some());
        ensure!(path.exists(), "there is no file or folder {shown}. Check the path");
        let version = training.version;
        let of_rows = |table: Table, labels| {
            let ids = (0..table.count()).map(|row| table.line(row).to_string()).collect();
            let id_kind = table.unit;
            Ok(Self { data: rows(table, input)?, id_kind, ids, labels })
        };
        match (&input.form, npy::is_numpy(path)) {
            (Form::Csv { target, target_unit, columns, decimal, width }, false) => {
                let dialect = match &training.spec {
                    Some(DataSpec::Table(options) | DataSpec::Csv(options)) => options.dialect()?,
                    _ => Dialect::default(),
                };
                let dialect = Dialect { likely_decimal: dialect.decimal.or(*decimal), ..dialect };
                let mut sheet = table::read_unseen(path, (columns, target, *width), dialect)?;
                let mut labels = Vec::new();
                if let Some(classes) = classes {
                    let column = sheet.find(target)?;
                    target_unit.iter().try_for_each(|unit| sheet.convert(column, unit))?;
                    labels = targets::spelled(&sheet, column, classes)?;
                    ensure!(
                        labels.iter().any(Option::is_some),
                        "{shown} has no labels. Use train predict"
                    );
                    sheet.retain_rows(|row| labels[row].is_some());
                    labels.retain(Option::is_some);
                }
                convert_amounts(&mut sheet, columns)?;
                let table = Encoder::new(&sheet, columns)?.noted().table(0..sheet.rows(), |_| 0.0);
                of_rows(table, labels)
            }
            (Form::Libsvm { first_index }, false) => {
                let width = input.shape.iter().product();
                let table = libsvm::read_unseen(path, *first_index, width, with_labels, version)?;
                let labels = table.labels.iter().map(|&label| Some(class_name(label))).collect();
                of_rows(table, labels)
            }
            (Form::Images { white, .. }, false) => {
                let target = match &training.spec {
                    Some(DataSpec::ImageFolder(options)) => options.target.as_deref(),
                    _ => None,
                };
                Self::of_pictures(
                    path,
                    training.resizing(&input.shape)?,
                    (*white, version),
                    classes.map(|classes| (target, classes)),
                )
            }
            (Form::Arrays { inputs, targets, .. }, true) => {
                let targets = with_labels.then_some(targets.as_deref());
                Self::of_arrays(path, (input, training), inputs.as_deref(), targets)
            }
            (Form::Images { .. } | Form::Libsvm { .. }, true) => {
                Self::of_arrays(path, (input, training), None, with_labels.then_some(None))
            }
            (Form::Text, _) => {
                let splits = Splits::training_only(plain_text::read(path, input.shape[0])?);
                let data = Data::Text { splits, augment: false };
                Ok(Self { data, id_kind: "byte", ids: Vec::new(), labels: Vec::new() })
            }
            (Form::Csv { .. }, true) => {
                bail!("{shown}: the model was trained on a table. Give one with its columns")
            }
            (Form::Arrays { .. }, false) if !path.is_file() && !path.is_dir() => {
                bail!("{shown}: arrays can't be read from a pipe. Save them as a .npz or .npy file")
            }
            (Form::Arrays { .. }, false) => {
                bail!("{shown}: the model was trained on arrays. Give a .npz or .npy file")
            }
        }
    }

    fn of_arrays(
        path: &Path,
        (input, training): (&Input, &Training),
        inputs: Option<&str>,
        targets: Option<Option<&str>>,
    ) -> Result<Self> {
        let layout = (&input.shape[..], training.says_channels_last());
        let (inputs, labels) = arrays::read_unseen(path, layout, inputs, targets)?;
        let blanks = vec![0.0; inputs.size()[0] as usize];
        let data = match inputs.dim() {
            4 => images(arrays::images_of(&inputs, &blanks)),
            _ => rows(arrays::table_of(&inputs, &blanks, path), input)?,
        };
        let ids = (0..blanks.len()).map(|index| index.to_string()).collect();
        Ok(Self { data, id_kind: "index", ids, labels })
    }

    /// With labels if the `target` and the classes are given at all.
    fn of_pictures(
        path: &Path,
        resizing: Resizing,
        (white, version): (u8, ReaderVersion),
        target: Option<(Option<&str>, &[String])>,
    ) -> Result<Self> {
        let mut walk = Walk::new(version);
        let (files, mut labels) = match target {
            Some(target) => image_folder::find_labelled(path, target, &mut walk)?,
            None if path.is_dir() => (walk.images_in(path)?, Vec::new()),
            None => (vec![path.into()], Vec::new()),
        };
        ensure!(
            !files.is_empty(),
            "{} holds no {FORMAT_NAMES} images. Check the path",
            path.display()
        );
        walk.note_skipped();
        let mut ids = Vec::from_iter(files.iter().map(|file| file.display().to_string()));
        let request = Request { files: &files, resizing, version, goes_on: true };
        let Decoded { images: mut read, mut failures, .. } =
            cache::read(request, Storage::Temporary, locate::image_cache())?;
        if failures.len() == files.len() {
            return Err(failures.remove(0).1);
        }
        failures
            .iter()
            .for_each(|(_, error)| console::alert(format!("warning: left out {error:#}")));
        for &(at, _) in failures.iter().rev() {
            ids.remove(at);
            _ = (at < labels.len()).then(|| labels.remove(at));
        }
        if read.kind == Kind::Float {
            read.scale(f32::from(white) / 255.0);
        } else if white != u8::MAX {
            let dim = |&pixel: &u8| ((u32::from(pixel) * u32::from(white) + 127) / 255) as u8;
            read.pixels.iter_mut().for_each(|pixels| *pixels = pixels.iter().map(dim).collect());
        }
        Ok(Self { data: images(read), id_kind: "file", ids, labels })
    }
}

fn rows(table: Table, input: &Input) -> Result<Data> {
    Ok(match input.shape[..].try_into() {
        Ok(shape) => {
            images(PixelOrder { shape, has_channels_last: input.channels_last }.images(&table)?)
        }
        Err(_) => {
            wild_features::warn_of_new_rows(&table, input);
            Data::Table(Splits::training_only(input.scaling.apply(table)?))
        }
    })
}

fn images(images: Images) -> Data {
    Data::Images { splits: Splits::training_only(images), augment: false }
}
