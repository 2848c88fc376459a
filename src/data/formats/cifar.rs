//! CIFAR's files. An image is 32×32 red, then green, then blue bytes. A binary file holds records
//! of one label byte (CIFAR-100: a coarse and a fine one) and an image. A Python file holds a pickled
//! dict with an array of images and a list of labels.

use std::io::BufRead;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};

use super::{input, pickle};
use crate::data::Images;
use crate::io::failure::cannot_read;

const SHAPE: [usize; 3] = [3, 32, 32];
const PIXELS: usize = 3 * 32 * 32;

struct Labelling {
    classes: i64,
    /// In a binary record, of which the last is the label.
    label_bytes: usize,
    /// In a pickled dict.
    key: &'static str,
}

/// `files` are the training files, then the test file.
pub(crate) fn load_10(files: &[PathBuf]) -> Result<(Images, Images)> {
    Labelling { classes: 10, label_bytes: 1, key: "labels" }.load(files)
}

pub(crate) fn load_100(files: &[PathBuf]) -> Result<(Images, Images)> {
    Labelling { classes: 100, label_bytes: 2, key: "fine_labels" }.load(files)
}

impl Labelling {
    fn load(&self, files: &[PathBuf]) -> Result<(Images, Images)> {
        let (mut train, mut test) = (Images::empty(SHAPE), Images::empty(SHAPE));
        for (index, path) in files.iter().enumerate() {
            let images = if index + 1 < files.len() { &mut train } else { &mut test };
            let (shown, mut file) = (path.display(), input::open(path)?);
            let start = file.fill_buf().with_context(cannot_read(path))?;
            ensure!(!start.is_empty(), "{shown} is empty. Get a fresh copy");
            // No label is as high as the byte that opens a pickle.
            let is_named_binary =
                path.file_name().is_some_and(|name| name.to_string_lossy().contains(".bin"));
            if is_named_binary && !matches!(start, [0x80, 2..=5, ..]) {
                self.append_records(file, path, images)?;
            } else {
                let bytes = input::read_up_to(&mut file, u64::MAX, path)?;
                self.append_pickled(&bytes, images)
                    .map_err(|error| anyhow!("{shown}, {error:#}. Get a fresh copy of CIFAR"))?;
            }
        }
        Ok((train, test))
    }

    fn checked(&self, label: i64, record: usize) -> Result<f64> {
        let last = self.classes - 1;
        ensure!(
            (0..=last).contains(&label),
            "record {record}: the label {label} is out of the range 0 to {last}"
        );
        Ok(label as f64)
    }

    fn append_records(
        &self,
        mut file: impl BufRead,
        path: &Path,
        images: &mut Images,
    ) -> Result<()> {
        let (shown, size) = (path.display(), self.label_bytes + PIXELS);
        for number in 1.. {
            let record = input::read_up_to(&mut file, size as u64, path)?;
            if record.is_empty() {
                break;
            }
            ensure!(
                record.len() == size,
                "{shown} is truncated: record {number} has {} of its {size} bytes. Get a fresh copy",
                record.len()
            );
            let label = self.checked(record[self.label_bytes - 1].into(), number);
            let label =
                label.map_err(|error| anyhow!("{shown}, {error}. Is it the right data set?"))?;
            images.push(&record[self.label_bytes..], label);
        }
        Ok(())
    }

    fn append_pickled(&self, bytes: &[u8], images: &mut Images) -> Result<()> {
        let (pickle, key) = (pickle::parse(bytes)?, self.key);
        let entry = |key| pickle.root().get(key).with_context(|| format!("`{key}` is missing"));
        let data = entry("data")?.array().context("`data` is not a whole NumPy array")?;
        let labels = entry(key)?.integers().map_err(|fault| anyhow!("`{key}` {fault}"))?;
        let count = labels.len();
        ensure!(count > 0, "`{key}` is empty");
        ensure!(
            data.dtype == "u1" && data.shape == [count, PIXELS],
            "`data` is {:?} of {}, and with {count} labels it should be [{count}, {PIXELS}] of u1",
            data.shape,
            data.dtype
        );
        for (row, &label) in labels.iter().enumerate() {
            let label = self.checked(label, row + 1)?;
            match data.is_fortran {
                true => images
                    .push(&Vec::from_iter(data.bytes[row..].iter().step_by(count).copied()), label),
                false => images.push(&data.bytes[row * PIXELS..][..PIXELS], label),
            }
        }
        Ok(())
    }
}
