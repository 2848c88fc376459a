//! Text files as editors save them: UTF-8 or UTF-16, with or without a byte-order mark, and with
//! any line ending.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::io::failure::cannot_read;

/// A dense row of a million features takes about 20 MB.
const MAX_LINE_BYTES: usize = 64 << 20;

/// Opens an input file, with an error that says what to do if it can't be.
pub(crate) fn open(path: &Path) -> Result<File> {
    let shown = path.display();
    ensure!(!path.is_dir(), "{shown} is a folder. Give the path of a file in it");
    File::open(path).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => anyhow!("there is no file {shown}. Check the path"),
        _ => anyhow!("cannot read {shown}: {error}"),
    })
}

pub(crate) fn read_whole(path: &Path) -> Result<Vec<u8>> {
    let (file, mut bytes) = (open(path)?, Vec::new());
    // By its length, since a device would never end.
    let read = file.metadata().and_then(|about| file.take(about.len()).read_to_end(&mut bytes));
    read.with_context(cannot_read(path))?;
    Ok(bytes)
}

/// Turns a stream of text into UTF-8 without a byte-order mark. Invalid bytes pass unchanged.
pub(crate) fn decode(mut input: impl BufRead) -> io::Result<impl BufRead> {
    // The formats we read start with ASCII, so the zero bytes give unmarked UTF-16 away.
    let encoding = match input.fill_buf()? {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(io::Error::other("it is UTF-32. Save it as UTF-8"));
        }
        [1..=127, 0, 1..=127, 0, ..] => Some(UTF_16LE),
        [0, 1..=127, 0, 1..=127, ..] => Some(UTF_16BE),
        _ => None,
    };
    let mut builder = DecodeReaderBytesBuilder::new();
    builder.encoding(encoding).utf8_passthru(true).strip_bom(true);
    Ok(BufReader::with_capacity(1 << 16, builder.build(input)))
}

/// Reads a whole file of at most `limit` bytes.
pub(crate) fn read_small(path: &Path, limit: u64) -> Result<String> {
    let shown = path.display();
    let mut stored = Vec::new();
    let mut bytes = Vec::new();
    let read = open(path)?.take(limit + 1).read_to_end(&mut stored);
    read.and_then(|_| decode(stored.as_slice())?.read_to_end(&mut bytes))
        .with_context(cannot_read(path))?;
    ensure!(
        stored.len() as u64 <= limit,
        "{shown} is over the limit of {limit} bytes. Is it the right file?"
    );
    let text = String::from_utf8_lossy(&bytes);
    // An unknown code page does no harm in a comment. Anywhere else it would be a guess.
    let is_garbled = |line: &str| line.split('#').next().is_some_and(|s| s.contains('\u{fffd}'));
    if let Some(line) = text.lines().position(is_garbled) {
        bail!("{shown}, line {}: this is not UTF-8 text. Save the file as UTF-8", line + 1);
    }
    Ok(text.into_owned())
}

/// Calls `each` with every line and its number. Errors come back with the file and the line.
pub(crate) fn for_each_raw_line(
    mut input: impl BufRead,
    path: &Path,
    mut each: impl FnMut(&[u8], usize) -> Result<()>,
) -> Result<()> {
    let place = |number: usize| format!("{}, line {number}", path.display());
    let mut line = Vec::new();
    let mut number = 1;
    let mut after_carriage_return = false;
    loop {
        let buffer = input.fill_buf().with_context(|| place(number))?;
        if std::mem::take(&mut after_carriage_return) && buffer.first() == Some(&b'\n') {
            input.consume(1);
            continue;
        }
        let at_end = buffer.is_empty();
        let ending = memchr::memchr2(b'\n', b'\r', buffer);
        let length = ending.unwrap_or(buffer.len());
        ensure!(
            line.len() + length <= MAX_LINE_BYTES,
            "{}: the line is over the limit of {MAX_LINE_BYTES} bytes. Is it the right file?",
            place(number)
        );
        ensure!(
            memchr::memchr(0, &buffer[..length]).is_none(),
            "{}: this is binary data, not text. Is it the right file?",
            place(number)
        );
        line.extend_from_slice(&buffer[..length]);
        after_carriage_return = buffer.get(length) == Some(&b'\r');
        input.consume(length + usize::from(ending.is_some()));
        if ending.is_some() || (at_end && !line.is_empty()) {
            each(&line, number).with_context(|| place(number))?;
            line.clear();
            number += 1;
        }
        if at_end {
            return Ok(());
        }
    }
}
