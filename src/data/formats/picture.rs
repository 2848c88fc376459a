//! PNG and JPEG files of any size and colour mode, as planes of bytes of one shape.

use std::io::{Cursor, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use image::imageops::{self, FilterType};
use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader};

use crate::cpu::threads;
use crate::data::Images;
use crate::{console, text};

const ENDINGS: [&str; 4] = ["png", "jpg", "jpeg", "jfif"];
const MAX_FILE_BYTES: u64 = 1 << 30;
const MAX_PIXELS: u64 = 1 << 28;
const MAX_SET_BYTES: usize = 16 << 30;
/// Only a circle of links goes deeper.
const MAX_DEPTH: usize = 16;

/// What a walk through folders has passed over.
#[derive(Default)]
pub(crate) struct Strays(pub Vec<PathBuf>);

impl Strays {
    pub fn note(&self) {
        if let Some(first) = self.0.first() {
            let (first, count) = (first.display(), self.0.len());
            console::note(format!(
                "note: skipped {first}, which is no PNG or JPEG image of a class ({count} in all)"
            ));
        }
    }

    /// A folder's entries in the order of their names, without the hidden ones.
    pub fn entries(&mut self, folder: &Path) -> Result<Vec<PathBuf>> {
        let listed =
            folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut paths: Vec<PathBuf> =
            listed.with_context(|| format!("cannot read the folder {}", folder.display()))?;
        paths.sort();
        let is_hidden =
            |path: &PathBuf| name_of(path).starts_with('.') || name_of(path) == "__MACOSX";
        let (hidden, others): (Vec<_>, _) = paths.into_iter().partition(is_hidden);
        self.0.extend(hidden);
        Ok(others)
    }

    /// The images in a folder and in those within it.
    pub fn images_in(&mut self, folder: &Path) -> Result<Vec<PathBuf>> {
        let mut images = Vec::new();
        self.walk(folder, &mut Vec::new(), &mut images)?;
        Ok(images)
    }

    fn walk(
        &mut self,
        folder: &Path,
        above: &mut Vec<PathBuf>,
        images: &mut Vec<PathBuf>,
    ) -> Result<()> {
        let real = folder.canonicalize().unwrap_or_else(|_| folder.into());
        ensure!(
            above.len() < MAX_DEPTH && !above.contains(&real),
            "{}: the folders link in a circle, or are nested over {MAX_DEPTH} deep. Remove the \
             link",
            folder.display()
        );
        above.push(real);
        for path in self.entries(folder)? {
            if path.is_dir() {
                self.walk(&path, above, images)?;
            } else {
                if is_image(&path) { &mut *images } else { &mut self.0 }.push(path);
            }
        }
        above.pop();
        Ok(())
    }
}

pub(crate) fn name_of(path: &Path) -> String {
    text::composed(&path.file_name().unwrap_or_default().to_string_lossy()).into()
}

/// Whether it is named like an image, or starts like one.
fn is_image(path: &Path) -> bool {
    let has_ending = path
        .extension()
        .is_some_and(|end| ENDINGS.iter().any(|known| end.eq_ignore_ascii_case(known)));
    let starts_like_one = || {
        let mut start = [0; 8];
        let read = std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut start));
        read.is_ok() && format_of(&start).is_some()
    };
    path.is_file() && (has_ending || starts_like_one())
}

fn format_of(bytes: &[u8]) -> Option<ImageFormat> {
    image::guess_format(bytes)
        .ok()
        .filter(|format| [ImageFormat::Png, ImageFormat::Jpeg].contains(format))
}

/// Reads each file with its label.
pub(crate) fn read_all(files: &[(PathBuf, f64)], shape: [usize; 3]) -> Result<Images> {
    ensure!(
        files.len().saturating_mul(shape.iter().product()) <= MAX_SET_BYTES,
        "{} images of {shape:?} are over the limit of {MAX_SET_BYTES} bytes. Lower data.size",
        files.len()
    );
    let mut images = Images::empty(shape);
    for some in files.chunks(1024) {
        let planes = threads::map(some, |(path, _)| read(path, shape));
        for (planes, (_, label)) in planes.into_iter().zip(some) {
            images.push(&planes?, *label);
        }
    }
    Ok(images)
}

fn read(path: &Path, [channels, height, width]: [usize; 3]) -> Result<Vec<u8>> {
    let bytes = super::input::read_up_to(&mut text::open(path)?, MAX_FILE_BYTES, path)?;
    let image = decode(&bytes)
        .map_err(|cause| anyhow!("{}: {cause}. Replace or remove it", path.display()))?;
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
    Ok((0..channels).flat_map(plane).collect())
}

fn decode(bytes: &[u8]) -> Result<DynamicImage> {
    let format = format_of(bytes).context("it is not a PNG or JPEG image")?;
    // The JPEG decoder would fill in what is missing with grey.
    let last_scan = memchr::memmem::rfind(bytes, b"\xff\xda").unwrap_or(0);
    // An end past the 64 KiB that a thumbnail can take is the image's own, before a phone's video.
    let is_whole =
        memchr::memmem::rfind(bytes, b"\xff\xd9").is_some_and(|end| end > last_scan.min(1 << 16));
    let damaged = |error| anyhow!("the image is damaged or too large ({error})");
    ensure!(format != ImageFormat::Jpeg || is_whole, "the image is truncated");
    let reader = ImageReader::with_format(Cursor::new(bytes), format);
    let mut decoder = reader.into_decoder().map_err(damaged)?;
    let (width, height) = decoder.dimensions();
    ensure!(
        (1..=MAX_PIXELS).contains(&(u64::from(width) * u64::from(height))),
        "{width}×{height} pixels are none, or over the limit of {MAX_PIXELS}"
    );
    let orientation = decoder.orientation().ok();
    let mut image = DynamicImage::from_decoder(decoder).map_err(damaged)?;
    orientation.into_iter().for_each(|orientation| image.apply_orientation(orientation));
    Ok(image)
}
