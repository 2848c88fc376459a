//! Opens a data file, undoing any compression that its first bytes declare.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};

use crate::io::failure::cannot_read;
use crate::io::text;

/// Real data sets compress by less than 50 to 1. Far more is an accident or a trap.
const MAX_EXPANSION: u64 = 200;
/// Any file may unpack to this much.
const ALWAYS_ALLOWED_BYTES: u64 = 64 << 20;
/// Four times the largest dictionary of xz's presets.
const MAX_XZ_MEMORY: u64 = 256 << 20;

/// What a file of so many bytes may unpack to.
pub(crate) fn most_unpacked(packed_bytes: u64) -> u64 {
    ALWAYS_ALLOWED_BYTES.max(MAX_EXPANSION * packed_bytes)
}

pub(crate) fn open(path: &Path) -> Result<Box<dyn BufRead>> {
    let mut file = unpack(path)?;
    let is_zip = file.fill_buf().with_context(cannot_read(path))?.starts_with(b"PK\x03\x04");
    ensure!(!is_zip, "{} is a zip archive. Unpack it, and give the file inside", path.display());
    Ok(file)
}

/// As [`open`], for a file that may rightly be a zip archive.
pub(crate) fn unpack(path: &Path) -> Result<Box<dyn BufRead>> {
    let packed_bytes = Rc::new(Cell::new(0));
    let file = Counted { file: text::open(path)?, count: packed_bytes.clone() };
    let mut file = BufReader::with_capacity(1 << 16, file);
    let unpacked: Box<dyn Read> = match file.fill_buf().with_context(cannot_read(path))? {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => Box::new(bzip2::bufread::MultiBzDecoder::new(file)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            let flags = liblzma::stream::CONCATENATED;
            let stream = liblzma::stream::Stream::new_stream_decoder(MAX_XZ_MEMORY, flags)?;
            Box::new(liblzma::bufread::XzDecoder::new_stream(file, stream))
        }
        _ => return Ok(Box::new(file)),
    };
    Ok(Box::new(BufReader::with_capacity(1 << 16, Unpacked { unpacked, packed_bytes, so_far: 0 })))
}

/// Calls `each` with every line of a text file, and its number.
pub(crate) fn for_each_line(
    path: &Path,
    mut each: impl FnMut(&str, usize) -> Result<()>,
) -> Result<()> {
    let text = text::decode(open(path)?).with_context(cannot_read(path))?;
    text::for_each_raw_line(text, path, |line, number| each(&String::from_utf8_lossy(line), number))
}

/// Reads up to `count` bytes, allocating only for those that are really there.
pub(crate) fn read_up_to(input: &mut impl Read, count: u64, path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = input.take(count).read_to_end(&mut bytes);
    read.with_context(cannot_read(path))?;
    Ok(bytes)
}

struct Counted {
    file: File,
    count: Rc<Cell<u64>>,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read(buffer).inspect(|&bytes| self.count.update(|count| count + bytes as u64))
    }
}

struct Unpacked {
    unpacked: Box<dyn Read>,
    packed_bytes: Rc<Cell<u64>>,
    so_far: u64,
}

impl Read for Unpacked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.unpacked.read(buffer).map_err(|error| {
            io::Error::other(format!(
                "the compressed file is truncated or damaged ({error}). Get a fresh copy"
            ))
        })?;
        self.so_far += count as u64;
        // Against the bytes read so far and not the whole file, so that a bomb is caught early.
        if self.so_far > most_unpacked(self.packed_bytes.get()) {
            return Err(io::Error::other(format!(
                "it unpacks to over the limit of {MAX_EXPANSION} times its size. If that is \
                 right, unpack it yourself"
            )));
        }
        Ok(count)
    }
}
