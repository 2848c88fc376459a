//! Rows of pixels as images.

use anyhow::{Result, bail, ensure};
use tch::Kind;

use crate::data::samples::images::MAX_SET_BYTES;
use crate::data::{Images, Samples, Table};

/// How a row lists an image's pixels.
#[derive(Clone, Copy)]
pub(crate) struct PixelOrder {
    /// Channels, height and width.
    pub shape: [usize; 3],
    pub has_channels_last: bool,
}

impl PixelOrder {
    /// From the spec's `data.shape`.
    pub fn of(sides: &[usize]) -> Result<Self> {
        let (shape, has_channels_last) = match *sides {
            [height, width] => ([1, height, width], false),
            [height, width, channels] if height > 4 && channels <= 4 => {
                ([channels, height, width], true)
            }
            [channels, height, width] => ([channels, height, width], false),
            _ => bail!(
                "data.shape: give [height, width], [channels, height, width] or [height, width, \
                 channels]"
            ),
        };
        Ok(Self { shape, has_channels_last })
    }

    pub fn size(self) -> usize {
        self.shape.iter().product()
    }

    pub fn images(self, table: &Table) -> Result<Images> {
        let ([channels, height, width], size, shown) =
            (self.shape, self.size(), table.path().display());
        ensure!(
            table.width == size,
            "{shown}: its rows have {} features, and data.shape takes {size}. Change that, or the \
             columns that are used",
            table.width
        );
        let values = || (0..table.count()).flat_map(|row| table.row(row)).map(|(_, value)| value);
        let kind = if values().all(|value| f64::from(value as u8) == value) {
            Kind::Uint8
        } else {
            Kind::Float
        };
        let bytes = kind.elt_size_in_bytes();
        ensure!(
            values().all(|value| (value as f32).is_finite()),
            "{shown}: its values are too large for pixels. Scale them down"
        );
        ensure!(
            table.count().saturating_mul(size * bytes) <= MAX_SET_BYTES,
            "{shown}: as images it is over the limit of {MAX_SET_BYTES} bytes. Set data.train_limit"
        );
        let mut pixels = vec![0; table.count() * size * bytes];
        for (row, image) in pixels.chunks_mut(size * bytes).enumerate() {
            for (column, value) in table.row(row) {
                let at = if self.has_channels_last {
                    column % channels * height * width + column / channels
                } else {
                    column
                };
                match kind {
                    Kind::Uint8 => image[at] = value as u8,
                    _ => image[4 * at..][..4].copy_from_slice(&(value as f32).to_ne_bytes()),
                }
            }
        }
        Ok(Images::new(self.shape, kind, pixels, table.labels.clone()))
    }
}
