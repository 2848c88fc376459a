//! Image files of any size and colour mode, as planes of one shape with values from 0 to 255.

use std::io::Cursor;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use image::imageops::{self, FilterType};
use image::{DynamicImage, ImageDecoder, ImageError, ImageFormat, ImageReader, Rgb32FImage};
use num_traits::AsPrimitive;
use tch::Kind;
use tiff::ColorType;
use tiff::decoder::DecodingResult;

use crate::data::formats::input;
use crate::data::samples::images::MAX_SET_BYTES;
use crate::data::{Images, ReaderFeature, ReaderVersion};
use crate::device::threads;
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

/// The files that could be read.
pub(crate) struct Decoded {
    /// If any has more than 8 bits a value, all are kept as floats.
    pub images: Images,
    /// The others' places among the files, and why not.
    pub failures: Vec<(usize, anyhow::Error)>,
    /// The places of those that have one or two colours.
    pub two_toned: Vec<usize>,
}

/// Reads each file with its label. Unless it `goes_on`, the first failure is the error.
pub(crate) fn read_all(
    files: &[(PathBuf, f64)],
    shape: [usize; 3],
    version: ReaderVersion,
    goes_on: bool,
) -> Result<Decoded> {
    let check_size = |kind: Kind| {
        let bytes =
            files.len().saturating_mul(shape.iter().product::<usize>() * kind.elt_size_in_bytes());
        ensure!(
            bytes <= MAX_SET_BYTES,
            "{} images of {shape:?} are over the limit of {MAX_SET_BYTES} bytes. Lower data.size",
            files.len()
        );
        Ok(())
    };
    check_size(Kind::Uint8)?;
    let mut all =
        Decoded { images: Images::empty(shape), failures: Vec::new(), two_toned: Vec::new() };
    let read_some = |some| {
        threads::map(some, |(path, label): &(PathBuf, f64)| read(path, *label, shape, version))
    };
    for (at, one) in files.chunks(1024).flat_map(read_some).enumerate() {
        match one {
            Ok((image, is_two_toned)) => {
                check_size(image.kind)?;
                all.images.append(image);
                all.two_toned.extend(is_two_toned.then_some(at));
            }
            Err(error) if goes_on => all.failures.push((at, error)),
            Err(error) => return Err(error),
        }
    }
    Ok(all)
}

/// A photo shows its third colour within a few pixels.
fn is_two_toned(image: &DynamicImage) -> bool {
    let mut pixels = image.as_bytes().chunks(image.color().bytes_per_pixel().into());
    let first = pixels.next();
    let second = pixels.find(|&pixel| Some(pixel) != first);
    pixels.all(|pixel| [first, second].contains(&Some(pixel)))
}

fn read(
    path: &Path,
    label: f64,
    shape: [usize; 3],
    version: ReaderVersion,
) -> Result<(Images, bool)> {
    let bytes = input::read_up_to(&mut text::open(path)?, MAX_FILE_BYTES, path)?;
    let planes = |image: DynamicImage| {
        let is_deep = image.color().bytes_per_pixel() > image.color().channel_count();
        match is_deep && version.has(ReaderFeature::DeepPixels) {
            true => anyhow::Ok((
                Kind::Float,
                float_planes(image, shape)?.into_iter().flat_map(f32::to_ne_bytes).collect(),
            )),
            false => Ok((Kind::Uint8, byte_planes(image, shape))),
        }
    };
    let both = |image| anyhow::Ok((is_two_toned(&image), planes(image)?));
    let (is_two_toned, (kind, pixels)) = decoding(|| decode(&bytes).and_then(both))
        .map_err(|cause| anyhow!("{}: {cause}. Replace or remove it", path.display()))?;
    Ok((Images { shape, kind, pixels, labels: vec![label] }, is_two_toned))
}

fn byte_planes(image: DynamicImage, [channels, height, width]: [usize; 3]) -> Vec<u8> {
    let mut rgba = image.into_rgba8();
    // What shows through a transparent pixel is white, as on a page.
    for pixel in rgba.pixels_mut() {
        let cover = u32::from(pixel[3]);
        pixel.0 = pixel
            .0
            .map(|value| ((u32::from(value) * cover + 255 * (255 - cover) + 127) / 255) as u8);
    }
    let small = imageops::resize(&rgba, width as u32, height as u32, FilterType::Triangle);
    let value = |[red, green, blue, _]: [u8; 4], channel: usize| match channels {
        // ITU-R BT.601, as in Pillow and torchvision.
        1 => {
            ((299 * u32::from(red) + 587 * u32::from(green) + 114 * u32::from(blue) + 500) / 1000)
                as u8
        }
        _ => [red, green, blue][channel],
    };
    let plane = |channel| small.pixels().map(move |pixel| value(pixel.0, channel));
    (0..channels).flat_map(plane).collect()
}

/// As [`byte_planes`], without its rounding.
fn float_planes(image: DynamicImage, [channels, height, width]: [usize; 3]) -> Result<Vec<f32>> {
    let mut rgba = image.into_rgba32f();
    ensure!(rgba.iter().all(|value| value.abs() < 1e30), "it has a NaN or an infinity");
    rgba.pixels_mut()
        .for_each(|pixel| pixel.0 = pixel.0.map(|value| value * pixel[3] + (1.0 - pixel[3])));
    // Resizing clips to the range from 0 to 1, which a file of floats need not keep to.
    let (low, high) =
        rgba.iter().fold((0f32, 1f32), |(low, high), &value| (low.min(value), high.max(value)));
    rgba.iter_mut().for_each(|value| *value = (*value - low) / (high - low));
    let small = imageops::resize(&rgba, width as u32, height as u32, FilterType::Triangle);
    let value = |[red, green, blue, _]: [f32; 4], channel: usize| match channels {
        1 => 0.299 * red + 0.587 * green + 0.114 * blue,
        _ => [red, green, blue][channel],
    };
    let plane = |channel| {
        small.pixels().map(move |pixel| 255.0 * (value(pixel.0, channel) * (high - low) + low))
    };
    Ok((0..channels).flat_map(plane).collect())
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
