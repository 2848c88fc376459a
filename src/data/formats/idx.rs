//! The IDX files of MNIST and Fashion-MNIST: two zero bytes, the type (8 for bytes), the number
//! of dimensions, each dimension as a big-endian u32, then the data.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use super::input;
use crate::data::Images;

const CLASSES: u8 = 10;
/// EMNIST, the largest set in this format, has 547 MB of training images.
const MAX_BYTES: u64 = 8 << 30;

/// `files` are the training images and labels, then the test images and labels.
pub(crate) fn load(files: &[PathBuf]) -> Result<(Images, Images)> {
    let (train, test) = (read_pair(&files[0], &files[1])?, read_pair(&files[2], &files[3])?);
    ensure!(
        train.shape == test.shape,
        "{} holds images of {:?} pixels, but the training images have {:?}. Take both files from \
         one data set",
        files[2].display(),
        &test.shape[1..],
        &train.shape[1..],
    );
    Ok((train, test))
}

fn read_pair(images_path: &Path, labels_path: &Path) -> Result<Images> {
    let ([count, height, width], pixels) = read(images_path, "images")?;
    let ([label_count], labels) = read(labels_path, "labels")?;
    let (of_images, of_labels) = (images_path.display(), labels_path.display());
    ensure!(
        count == label_count,
        "{of_images} holds {count} images, but {of_labels} holds {label_count} labels. Take both \
         files from one data set"
    );
    if let Some(index) = labels.iter().position(|&label| label >= CLASSES) {
        let (record, label, last) = (index + 1, labels[index], CLASSES - 1);
        bail!(
            "{of_labels}, record {record}: the label {label} is out of the range 0 to {last}. \
             Is it the right data set?"
        );
    }
    let labels = labels.into_iter().map(f64::from).collect();
    Ok(Images::new([1, height, width], tch::Kind::Uint8, pixels, labels))
}

fn read<const RANK: usize>(path: &Path, content: &str) -> Result<([usize; RANK], Vec<u8>)> {
    let shown = path.display();
    let mut file = input::open(path)?;
    let header = input::read_up_to(&mut file, 4 + 4 * RANK as u64, path)?;
    let (words, _) = header.as_chunks::<4>();
    ensure!(words.len() == 1 + RANK, "{shown} is truncated within its header. Get a fresh copy");
    ensure!(
        words[0] == [0, 0, 8, RANK as u8],
        "{shown} does not start like an IDX file of {content}. Get a fresh copy"
    );
    let sides: [usize; RANK] = std::array::from_fn(|i| u32::from_be_bytes(words[i + 1]) as usize);
    let claimed = sides.iter().fold(1u64, |bytes, &side| bytes.saturating_mul(side as u64));
    ensure!(claimed > 0, "{shown} holds no {content}. Get a fresh copy");
    ensure!(
        claimed <= MAX_BYTES,
        "{shown}: the header claims {content} of size {sides:?}, over the limit of {MAX_BYTES} \
         bytes. Get a fresh copy"
    );
    let bytes = input::read_up_to(&mut file, claimed + 1, path)?;
    let found = bytes.len() as u64;
    ensure!(
        found >= claimed,
        "{shown} is truncated: its header promises {claimed} bytes of {content}, and {found} \
         follow. Get a fresh copy"
    );
    ensure!(found == claimed, "{shown} is longer than its header says. Get a fresh copy");
    Ok((sides, bytes))
}
