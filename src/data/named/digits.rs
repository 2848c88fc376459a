//! The built-in digits. `assets/README.md` has their source and licence.

use std::io::{BufRead, BufReader};

use anyhow::{Context, Result};
use flate2::read::GzDecoder;

use crate::data::{Images, Samples};

/// A line an image: 64 pixels from 0 to 16, then the label.
const CSV: &[u8] = include_bytes!("../../../assets/digits.csv.gz");
pub(crate) const WHITE: u8 = 16;
const TEST_IMAGES: usize = 360;

pub(crate) fn load() -> Result<(Images, Images)> {
    let mut images = Images::empty([1, 8, 8]);
    for line in BufReader::new(GzDecoder::new(CSV)).lines() {
        let values = line?.split(',').map(str::parse).collect::<Result<Vec<u8>, _>>()?;
        let (label, pixels) = values.split_last().context("a built-in digit has no label")?;
        images.push(pixels, f64::from(*label));
    }
    Ok(images.hold_out(TEST_IMAGES, 0))
}
