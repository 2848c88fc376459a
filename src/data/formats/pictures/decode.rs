//! Reads one image file.

use std::io::Cursor;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use image::{DynamicImage, ImageDecoder, ImageError, ImageFormat, ImageReader, Rgb32FImage};
use num_traits::AsPrimitive;
use tch::Kind;
use tiff::ColorType;
use tiff::decoder::DecodingResult;

use super::resize::Resizing;
use crate::data::formats::input;
use crate::data::{ReaderFeature, ReaderVersion};
use crate::io::failure::decoding;
use crate::io::text;

pub(crate) const FORMAT_NAMES: &str = "PNG, JPEG, BMP, GIF, TIFF, WebP or PNM";
const MAX_FILE_BYTES: u64 = 1 << 30;
const MAX_PIXELS: u64 = 1 << 28;
/// Resizing takes memory for the whole width, however flat the image is.
const MAX_SIDE: u32 = 100_000;

pub(super) fn format_of(bytes: &[u8]) -> Option<ImageFormat> {
    // BigTIFF, which the crate reads and does not recognise.
    let is_big_tiff = bytes.starts_with(b"II+\0") || bytes.starts_with(b"MM\0+");
    image::guess_format(bytes)
        .ok()
        .or(is_big_tiff.then_some(ImageFormat::Tiff))
        .filter(ImageFormat::reading_enabled)
}

pub(super) struct Picture {
    /// `Float` if it has more than 8 bits a value.
    pub kind: Kind,
    pub pixels: Vec<u8>,
    pub is_two_toned: bool,
}

/// From its header alone.
pub(crate) fn shorter_side(path: &Path) -> Option<u32> {
    let reader = ImageReader::open(path).ok()?.with_guessed_format().ok()?;
    decoding(|| reader.into_dimensions()).ok().map(|(width, height)| width.min(height))
}

/// A photo shows its third colour within a few pixels.
fn is_two_toned(image: &DynamicImage) -> bool {
    let mut pixels = image.as_bytes().chunks(image.color().bytes_per_pixel().into());
    let first = pixels.next();
    let second = pixels.find(|&pixel| Some(pixel) != first);
    pixels.all(|pixel| [first, second].contains(&Some(pixel)))
}

pub(super) fn read(path: &Path, resizing: Resizing, version: ReaderVersion) -> Result<Picture> {
    let bytes = input::read_up_to(&mut text::open(path)?, MAX_FILE_BYTES, path)?;
    let resize = |image: DynamicImage| {
        let is_two_toned = is_two_toned(&image);
        let is_deep = image.color().bytes_per_pixel() > image.color().channel_count();
        let (kind, pixels) = if is_deep && version.has(ReaderFeature::DeepPixels) {
            let values = resizing.float_planes(image)?;
            (Kind::Float, values.into_iter().flat_map(f32::to_ne_bytes).collect())
        } else {
            (Kind::Uint8, resizing.byte_planes(image))
        };
        anyhow::Ok(Picture { kind, pixels, is_two_toned })
    };
    decoding(|| decode(&bytes).and_then(resize))
        .map_err(|cause| anyhow!("{}: {cause}. Replace or remove it", path.display()))
}

fn decode(bytes: &[u8]) -> Result<DynamicImage> {
    let format = format_of(bytes).with_context(|| format!("it is not a {FORMAT_NAMES} image"))?;
    // The JPEG decoder would fill in what is missing with grey.
    let last_scan = memchr::memmem::rfind(bytes, b"\xff\xda").unwrap_or(0);
    // An end past the 64 KiB that a thumbnail can take is the image's own, before a phone's video.
    let is_whole =
        memchr::memmem::rfind(bytes, b"\xff\xd9").is_some_and(|end| end > last_scan.min(1 << 16));
    let damaged = |error| match error {
        ImageError::Unsupported(_) => {
            anyhow!("the image is of a kind that can't be read, and would be as a PNG ({error})")
        }
        _ => anyhow!("the image is damaged or too large ({error})"),
    };
    ensure!(format != ImageFormat::Jpeg || is_whole, "the image is truncated");
    let reader = ImageReader::with_format(Cursor::new(bytes), format);
    let mut decoder = match reader.into_decoder() {
        Ok(decoder) => decoder,
        Err(error) => return measurements(bytes).ok_or_else(|| damaged(error)),
    };
    let (width, height) = decoder.dimensions();
    check_sides(width, height)?;
    let orientation = decoder.orientation().ok();
    let mut image = DynamicImage::from_decoder(decoder).map_err(damaged)?;
    orientation.into_iter().for_each(|orientation| image.apply_orientation(orientation));
    Ok(image)
}

fn check_sides(width: u32, height: u32) -> Result<()> {
    ensure!(
        (1..=MAX_PIXELS).contains(&(u64::from(width) * u64::from(height)))
            && width.max(height) <= MAX_SIDE,
        "{width}×{height} pixels are none, or over the limit of {MAX_PIXELS} in all and \
         {MAX_SIDE} a side"
    );
    Ok(())
}

/// A TIFF of one channel of floats, or of signed or 32-bit counts, as instruments write it. `image`
/// has no such type. Counts get the scale of 16 bits.
fn measurements(bytes: &[u8]) -> Option<DynamicImage> {
    fn of<T: AsPrimitive<f32>>(values: Vec<T>, white: f32) -> Vec<f32> {
        values.into_iter().flat_map(|value| [value.as_() / white; 3]).collect()
    }
    let mut decoder = tiff::decoder::Decoder::new(Cursor::new(bytes)).ok()?;
    let (width, height) = decoder.dimensions().ok()?;
    check_sides(width, height)
        .ok()
        .filter(|()| matches!(decoder.colortype(), Ok(ColorType::Gray(_))))?;
    let values = match decoder.read_image().ok()? {
        DecodingResult::I16(counts) => of(counts, 65_535.0),
        DecodingResult::I32(counts) => of(counts, 65_535.0),
        DecodingResult::U32(counts) => of(counts, 65_535.0),
        DecodingResult::F32(values) => of(values, 1.0),
        DecodingResult::F64(values) => of(values, 1.0),
        _ => return None,
    };
    Rgb32FImage::from_raw(width, height, values).map(Into::into)
}
