//! CIFAR's binary files: records of one label byte (CIFAR-100: a coarse and a fine one), then
//! 32×32 red, green and blue bytes.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::{Images, input};

const SHAPE: [usize; 3] = [3, 32, 32];
const PIXELS: usize = 3 * 32 * 32;

pub(super) const PICKLE_ADVICE: &str = "that is the Python version of CIFAR (pickles), and the \
    binary version is needed. Get it from https://www.cs.toronto.edu/~kriz/cifar.html, or remove \
    data.root to have it downloaded";

/// `files` are the training files, then the test file.
pub(super) fn load_10(files: &[PathBuf]) -> Result<(Images, Images)> {
    load(files, 1, 10)
}

pub(super) fn load_100(files: &[PathBuf]) -> Result<(Images, Images)> {
    load(files, 2, 100)
}

fn load(files: &[PathBuf], label_bytes: usize, classes: usize) -> Result<(Images, Images)> {
    let (mut train, mut test) = (Images::empty(SHAPE), Images::empty(SHAPE));
    for (index, path) in files.iter().enumerate() {
        append(
            path,
            label_bytes,
            classes,
            if index + 1 < files.len() { &mut train } else { &mut test },
        )?;
    }
    Ok((train, test))
}

fn append(path: &Path, label_bytes: usize, classes: usize, images: &mut Images) -> Result<()> {
    let (shown, size) = (path.display(), label_bytes + PIXELS);
    let mut file = input::open(path)?;
    for number in 1u64.. {
        let record = input::read_up_to(&mut file, size as u64, path)?;
        if record.is_empty() {
            ensure!(number > 1, "{shown} is empty. Get a fresh copy");
            break;
        }
        let is_pickle = number == 1 && matches!(record[..], [0x80, 2..=5, ..]);
        ensure!(!is_pickle, "{shown}: {PICKLE_ADVICE}");
        ensure!(
            record.len() == size,
            "{shown} is truncated: record {number} has {} of its {size} bytes. Get a fresh copy",
            record.len()
        );
        let label = record[label_bytes - 1];
        ensure!(
            usize::from(label) < classes,
            "{shown}, record {number}: the label {label} is out of the range 0 to {}. Is it the \
             right data set?",
            classes - 1
        );
        images.push(&record[label_bytes..], label.into());
    }
    Ok(())
}
