//! An image of any size and colour mode, as planes of one shape with values from 0 to 255.

use anyhow::{Result, ensure};
use image::imageops::{self, FilterType};
use image::{DynamicImage, ImageBuffer, Pixel};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Before an image is cropped, its longer side is cut to so many times the shorter. Resized whole, a
/// thin strip would fill the memory.
const MAX_ASPECT: u32 = 8;
/// The shares of red, green and blue in grey: ITU-R BT.601, as in Pillow and torchvision.
pub(crate) const GREY_THOUSANDTHS: [u16; 3] = [299, 587, 114];

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Interpolation {
    #[default]
    Bilinear,
    Bicubic,
}

/// How images get their shape.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Resizing {
    /// Channels, height and width.
    pub shape: [usize; 3],
    /// The share of the shorter side that a centre crop keeps. With none, the image is stretched.
    pub crop_pct: Option<f64>,
    pub interpolation: Interpolation,
}

type Buffer<P> = ImageBuffer<P, Vec<<P as Pixel>::Subpixel>>;

fn centre<P: Pixel + 'static>(image: &Buffer<P>, width: u32, height: u32) -> Buffer<P> {
    let (left, top) = ((image.width() - width) / 2, (image.height() - height) / 2);
    imageops::crop_imm(image, left, top, width, height).to_image()
}

impl Resizing {
    pub fn stretching_to(shape: [usize; 3]) -> Self {
        Self { shape, crop_pct: None, interpolation: Interpolation::Bilinear }
    }

    /// For a centre crop: the least height and width that an image is resized to, and the most
    /// times that its longer side may hold the shorter before that.
    pub fn before_crop(self) -> Option<([u32; 2], u32)> {
        let (share, [_, height, width]) = (self.crop_pct?, self.shape.map(|side| side as u32));
        // Rounded down, as timm and transformers do. 224/0.875 must still be 256.
        let least = [height, width].map(|side| (f64::from(side) / share + 1e-6) as u32);
        Some((least, MAX_ASPECT * width.max(height).div_ceil(width.min(height))))
    }

    fn apply<P: Pixel + 'static>(self, mut image: Buffer<P>) -> Buffer<P> {
        let [_, height, width] = self.shape.map(|side| side as u32);
        let filter = match self.interpolation {
            Interpolation::Bilinear => FilterType::Triangle,
            Interpolation::Bicubic => FilterType::CatmullRom,
        };
        let Some((least, max_aspect)) = self.before_crop() else {
            return imageops::resize(&image, width, height, filter);
        };
        let longest = max_aspect.saturating_mul(image.width().min(image.height()));
        if image.width().max(image.height()) > longest {
            image = centre(&image, image.width().min(longest), image.height().min(longest));
        }
        let [down, across] = least.map(u64::from);
        let [own_width, own_height] = [image.width(), image.height()].map(u64::from);
        let across_down =
            [across.max(down * own_width / own_height), down.max(across * own_height / own_width)];
        let [across, down] = across_down.map(|side| side as u32);
        centre(&imageops::resize(&image, across, down, filter), width, height)
    }

    pub(super) fn byte_planes(self, image: DynamicImage) -> Vec<u8> {
        let (has_alpha, channels) = (image.has_alpha(), self.shape[0]);
        let mut rgba = image.into_rgba8();
        // What shows through a transparent pixel is white, as on a page.
        for pixel in rgba.pixels_mut().take_while(|_| has_alpha) {
            let cover = u32::from(pixel[3]);
            pixel.0 = pixel
                .0
                .map(|value| ((u32::from(value) * cover + 255 * (255 - cover) + 127) / 255) as u8);
        }
        let small = self.apply(rgba);
        let value = |pixel: [u8; 4], channel: usize| match channels {
            1 => {
                let parts = (0..3).map(|at| u32::from(GREY_THOUSANDTHS[at]) * u32::from(pixel[at]));
                ((parts.sum::<u32>() + 500) / 1000) as u8
            }
            _ => pixel[channel],
        };
        let plane = |channel| small.pixels().map(move |pixel| value(pixel.0, channel));
        (0..channels).flat_map(plane).collect()
    }

    /// As [`Self::byte_planes`], without its rounding.
    pub(super) fn float_planes(self, image: DynamicImage) -> Result<Vec<f32>> {
        let (mut rgba, channels) = (image.into_rgba32f(), self.shape[0]);
        ensure!(rgba.iter().all(|value| value.abs() < 1e30), "it has a NaN or an infinity");
        rgba.pixels_mut()
            .for_each(|pixel| pixel.0 = pixel.0.map(|value| value * pixel[3] + (1.0 - pixel[3])));
        // Resizing clips to the range from 0 to 1, which a file of floats need not keep to.
        let (low, high) =
            rgba.iter().fold((0f32, 1f32), |(low, high), &value| (low.min(value), high.max(value)));
        rgba.iter_mut().for_each(|value| *value = (*value - low) / (high - low));
        let small = self.apply(rgba);
        let value = |pixel: [f32; 4], channel: usize| match channels {
            1 => (0..3).map(|at| f32::from(GREY_THOUSANDTHS[at]) / 1000.0 * pixel[at]).sum(),
            _ => pixel[channel],
        };
        let plane = |channel| {
            small.pixels().map(move |pixel| 255.0 * (value(pixel.0, channel) * (high - low) + low))
        };
        Ok((0..channels).flat_map(plane).collect())
    }
}
