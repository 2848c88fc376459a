//! Many image files, decoded into one block of bytes, which may lie in memory or in a file.
//!
//! The block has each image's pixels, then a record for each, and last a hash of the records.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use bytes::Bytes;
use tch::Kind;
use xxhash_rust::xxh3::xxh3_64;

use super::decode;
use super::resize::Resizing;
use crate::data::samples::images::MAX_SET_BYTES;
use crate::data::samples::summary::{self, Summary};
use crate::data::{Images, ReaderVersion};
use crate::device::threads;
use crate::io::long_work::LongWork;

/// A summary, and whether the image has two colours at most.
const RECORD: usize = Summary::BYTES + 1;
/// About the pixels that are decoded at a time.
const CHUNK_BYTES: usize = 16 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub files: &'a [PathBuf],
    pub resizing: Resizing,
    pub version: ReaderVersion,
    /// Otherwise the first file that can't be read is the error.
    pub goes_on: bool,
}

/// The places of the files that can't be read, and why not.
pub(super) type Failures = Vec<(usize, anyhow::Error)>;

/// The files that could be read.
pub(crate) struct Decoded {
    /// With labels of 0. If any has more than 8 bits a value, all are kept as floats.
    pub images: Images,
    pub failures: Failures,
    /// The places of those that have one or two colours.
    pub two_toned: Vec<usize>,
}

impl Request<'_> {
    fn image_bytes(self, kind: Kind) -> usize {
        self.resizing.shape.iter().product::<usize>() * kind.elt_size_in_bytes()
    }

    pub(super) fn block_bytes(self, kind: Kind) -> usize {
        self.files.len().saturating_mul(self.image_bytes(kind) + RECORD).saturating_add(8)
    }

    pub(super) fn in_memory(self) -> Result<Decoded> {
        let (block, failures) = self.write(|kind| {
            ensure!(
                self.block_bytes(kind) <= MAX_SET_BYTES,
                "{} images of {:?} are over the limit of {MAX_SET_BYTES} bytes in memory. Lower \
                 data.size, or let data.cache keep them on disk",
                self.files.len(),
                self.resizing.shape
            );
            Ok(Vec::with_capacity(self.block_bytes(kind)))
        })?;
        self.parse(block.into(), failures)
    }

    /// Writes the block to what `open` gives. It starts again if the images turn out to be floats.
    pub(super) fn write<W: Write>(self, open: impl Fn(Kind) -> Result<W>) -> Result<(W, Failures)> {
        let mut kind = Kind::Uint8;
        'again: loop {
            let (mut out, mut records, mut failures) = (open(kind)?, Vec::new(), Vec::new());
            let mut work = LongWork::new("decoding the images", self.files.len());
            let at_a_time =
                (CHUNK_BYTES / self.image_bytes(kind)).min(256).max(4 * threads::count());
            for (first, files) in (0..).step_by(at_a_time).zip(self.files.chunks(at_a_time)) {
                work.begin(files.len())?;
                for (at, read) in (first..).zip(threads::map(files, |path| self.read(path, kind))) {
                    match read {
                        Ok((pixels, _)) if pixels.len() > self.image_bytes(kind) => {
                            kind = Kind::Float;
                            continue 'again;
                        }
                        Ok((pixels, record)) => {
                            out.write_all(&pixels)?;
                            records.extend(record);
                        }
                        Err(error) if self.goes_on => failures.push((at, error)),
                        Err(error) => return Err(error),
                    }
                }
            }
            records.extend(xxh3_64(&records).to_le_bytes());
            out.write_all(&records)?;
            return Ok((out, failures));
        }
    }

    /// An image's pixels, of this `kind` if that holds them, and its record.
    fn read(self, path: &Path, kind: Kind) -> Result<(Vec<u8>, Vec<u8>)> {
        let mut read = decode::read(path, self.resizing, self.version)?;
        if (read.kind, kind) == (Kind::Uint8, Kind::Float) {
            let values = summary::values(&read.pixels, read.kind);
            read.pixels = values.flat_map(|value| (value as f32).to_ne_bytes()).collect();
        }
        let summary = Summary::of(&read.pixels, kind, self.resizing.shape[0]);
        Ok((read.pixels, summary.encode().chain([read.is_two_toned.into()]).collect()))
    }

    /// It fails if the `block` is not whole.
    pub(super) fn parse(self, mut block: Bytes, failures: Failures) -> Result<Decoded> {
        let count = self.files.len() - failures.len();
        let fits = |kind| block.len() == count * (self.image_bytes(kind) + RECORD) + 8;
        let kind = if fits(Kind::Uint8) { Kind::Uint8 } else { Kind::Float };
        ensure!(fits(kind), "the decoded images have the wrong length");
        let pixels = block.split_to(count * self.image_bytes(kind));
        let (records, hash) = block.split_at(count * RECORD);
        ensure!(hash == xxh3_64(records).to_le_bytes(), "the decoded images are damaged");

        let mut images = Images::new(self.resizing.shape, kind, pixels, vec![0.0; count]);
        images.summaries = records.chunks(RECORD).map(Summary::decode).collect();
        let two_toned =
            (0..count).filter(|at| records[at * RECORD + Summary::BYTES] == 1).collect();
        Ok(Decoded { images, failures, two_toned })
    }
}
