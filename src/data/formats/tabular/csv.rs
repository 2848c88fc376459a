//! CSV in its many dialects, read as a stream: from a file's bytes to its records.

use std::borrow::Cow;
use std::io::{self, BufRead, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::cells::Cells;
use super::dialect::Dialect;
use super::encoding::{decode, tidy};
use super::header::{Row, Top};
use super::sheet::Sheet;
use crate::data::ReaderFeature;
use crate::io::failure::cannot_read;
use crate::io::text;

const USUAL_SEPARATORS: &[u8] = b",;\t|";
const RARE_SEPARATORS: &[u8] = b":~^!@#$%&*+=/\\ ";
/// How much of a file is searched for its separator and its header.
pub(super) const TOP_BYTES: u64 = 16 << 20;

/// `top` is the file's beginning, and `rest` what follows it.
pub(super) fn read(path: &Path, top: &[u8], rest: impl Read, dialect: &Dialect) -> Result<Sheet> {
    let source = path.display().to_string();
    let top_by = |separator| {
        let mut records = Records::new(top, separator, dialect);
        Top::new(
            std::iter::from_fn(|| {
                let line = records.advance().ok()??;
                Some(Row { line, cells: records.cells().map(|(cell, _)| cell.into()).collect() })
            }),
            dialect,
        )
    };
    let (separator, header_line) = find_separator(top_by, dialect);
    let rows = top_by(separator);
    let header = rows.rows.iter().find(|row| Some(row.line) == header_line);
    let start =
        rows.start(header, dialect, &source, "line").map_err(|error| match markup(top) {
            Some(kind) => anyhow::anyhow!(
                "{source} is {kind}, and no table. Save it as CSV, Parquet or Excel"
            ),
            None => error,
        })?;
    let first_line = start.line + usize::from(start.is_header);

    let dialect = Dialect { separator: Some(separator), ..dialect.clone() };
    let mut sheet =
        Sheet::new(path, ("CSV", "line"), Vec::new(), &dialect).starting_at(start, Cells::text);
    let mut records = Records::new(top.chain(rest), separator, &dialect);
    while let Some(line) = records.advance().with_context(cannot_read(path))? {
        if line >= first_line {
            add_row(&mut sheet, &records, line)
                .with_context(|| format!("{source}, line {line}"))?;
        }
    }
    sheet.drop_totals();
    Ok(sheet)
}

fn add_row(sheet: &mut Sheet, record: &Records<impl Read>, line: usize) -> Result<()> {
    ensure!(!record.has_open_quote(), "a quote opens here and is not closed. Close it");
    let mut cells = Vec::with_capacity(record.record.len());
    let mut guessed = Vec::new();
    for (column, (cell, is_guess)) in record.cells().enumerate() {
        cells.push(cell);
        guessed.extend(is_guess.then_some(column));
    }
    if !sheet.takes_row(&cells)? {
        return Ok(());
    }
    sheet.fields.iter_mut().zip(&cells).for_each(|(field, cell)| field.cells.push_text(cell));
    for column in guessed {
        sheet
            .fields
            .get_mut(column)
            .into_iter()
            .for_each(|field| field.guessed_rows.push(sheet.lines.len()));
    }
    sheet.lines.push(line);
    Ok(())
}

/// For text in which no table was found.
fn markup(top: &[u8]) -> Option<&'static str> {
    match top.trim_ascii_start() {
        [b'<', b'!' | b'?' | b'a'..=b'z' | b'A'..=b'Z', ..] => Some("HTML or XML"),
        [b'{', ..] | [b'[', b'{' | b'[' | b'\n', ..] => Some("JSON"),
        _ => None,
    }
}

/// The separator, and the header's line if the dialect's anchor shows it.
fn find_separator(top_by: impl Fn(u8) -> Top, dialect: &Dialect) -> (u8, Option<usize>) {
    let given = Vec::from_iter(dialect.separator);
    let (usual, rare) =
        if given.is_empty() { (USUAL_SEPARATORS, RARE_SEPARATORS) } else { (&given[..], &[][..]) };
    let widest = |separators: &[u8], suits: &dyn Fn(&Row) -> bool| {
        let header = |&separator: &u8| {
            top_by(separator)
                .anchored(dialect, suits)
                .map(|row| (row.filled(), separator, row.line))
        };
        separators.iter().rev().filter_map(header).max_by_key(|&(filled, ..)| filled)
    };
    // Or `a,b,my target` would be split at its space.
    let is_split_fully =
        |row: &Row| row.cells.iter().all(|cell| !cell.bytes().any(|b| usual.contains(&b)));
    if let Some((_, separator, line)) =
        widest(usual, &|_| true).or_else(|| widest(rare, &is_split_fully))
    {
        return (separator, Some(line));
    }
    // With no name to go by, the one that gives rows of one length wins, and then the one that
    // leaves most numbers whole. Among equals it is the later, which is rarer within a cell.
    let merit = |separator: &u8| {
        let top = top_by(*separator);
        let mut lengths = Vec::from_iter(top.rows.iter().map(|row| row.cells.len()));
        lengths.sort_unstable();
        let usual = lengths.get(lengths.len() / 2).copied().unwrap_or(0);
        let is_even =
            4 * lengths.iter().filter(|&&length| length == usual).count() >= 3 * lengths.len();
        let is_spacing_only = *separator == b' '
            && top.wide_rows().any(|row| {
                row.cells.iter().any(|cell| cell.ends_with([',', ';', '|']) || cell.contains(';'))
            });
        (usual > 1 && is_even && !is_spacing_only, usual > 1, top.count_numbers())
    };
    (
        dialect.separator.or_else(|| b" ,|;\t".iter().copied().max_by_key(merit)).unwrap_or(b','),
        None,
    )
}

/// A stream out of UTF-16, with each line ending in `\n`.
pub(super) fn plain_lines(input: impl BufRead) -> io::Result<impl BufRead> {
    Ok(io::BufReader::with_capacity(
        1 << 16,
        PlainLines { input: text::decode(input)?, is_after_return: false },
    ))
}

struct PlainLines<R> {
    input: R,
    is_after_return: bool,
}

impl<R: BufRead> Read for PlainLines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if std::mem::take(&mut self.is_after_return) && self.input.fill_buf()?.starts_with(b"\n") {
            self.input.consume(1);
        }
        let count = self.input.read(buffer)?;
        if memchr::memchr(0, &buffer[..count]).is_some() {
            return Err(io::Error::other("it is binary data, not text. Is it the right file?"));
        }
        let first_return = memchr::memchr(b'\r', &buffer[..count]).unwrap_or(count);
        let mut kept = first_return;
        for at in first_return..count {
            let byte = buffer[at];
            if !(std::mem::replace(&mut self.is_after_return, byte == b'\r') && byte == b'\n') {
                buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                kept += 1;
            }
        }
        // DOS ends a file with this byte.
        let is_end_mark = buffer[..kept].ends_with(&[0x1a]) && self.input.fill_buf()?.is_empty();
        Ok(kept - usize::from(is_end_mark))
    }
}

/// Passes a stream on, and keeps what the parser has yet to finish with.
struct Window<R> {
    input: R,
    kept: Vec<u8>,
    /// The place of `kept` in the stream, and the place before which nothing is needed.
    start: usize,
    needed: usize,
    reads_tabs_as_spaces: bool,
}

impl<R> Window<R> {
    fn needed_up_to(&self, end: usize) -> &[u8] {
        &self.kept[self.needed - self.start..end - self.start]
    }
}

impl<R: Read> Read for Window<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        if self.reads_tabs_as_spaces {
            buffer.iter_mut().filter(|byte| **byte == b'\t').for_each(|byte| *byte = b' ');
        }
        self.kept.drain(..self.needed - self.start);
        self.start = self.needed;
        self.kept.extend_from_slice(&buffer[..count]);
        Ok(count)
    }
}

/// The records that have anything in them.
struct Records<R> {
    reader: ::csv::Reader<Window<R>>,
    separator: u8,
    record: ::csv::ByteRecord,
    /// The line that the current record starts on.
    line: usize,
}

impl<R: Read> Records<R> {
    fn new(input: R, separator: u8, dialect: &Dialect) -> Self {
        let reads_tabs_as_spaces =
            separator == b' ' && dialect.version.has(ReaderFeature::TabsAsSpaces);
        let window = Window { input, kept: Vec::new(), start: 0, needed: 0, reads_tabs_as_spaces };
        let mut builder = ::csv::ReaderBuilder::new();
        let reader =
            builder.has_headers(false).flexible(true).delimiter(separator).from_reader(window);
        Self { reader, separator, record: ::csv::ByteRecord::new(), line: 1 }
    }

    /// The current record as the file has it.
    fn written(&self) -> &[u8] {
        self.reader.get_ref().needed_up_to(self.reader.position().byte() as usize)
    }

    fn pass(&mut self, bytes: usize) {
        self.line += memchr::memchr_iter(b'\n', &self.written()[..bytes]).count();
        self.reader.get_mut().needed += bytes;
    }

    /// Moves to the next record, and gives its line.
    fn advance(&mut self) -> Result<Option<usize>> {
        loop {
            self.pass(self.written().len());
            if !self.reader.read_byte_record(&mut self.record)? {
                return Ok(None);
            }
            // The reader's own line count is that of the blank lines before a record.
            self.pass(self.written().iter().take_while(|&&byte| byte == b'\n').count());
            if self.cells().any(|(cell, _)| !cell.is_empty()) {
                return Ok(Some(self.line));
            }
        }
    }

    /// As [`decode`] gives them.
    fn cells(&self) -> impl Iterator<Item = (Cow<'_, str>, bool)> {
        // Most records are ASCII throughout, and one look at the whole is quicker than many.
        let whole = self.record.as_slice();
        let ascii = whole.is_ascii().then(|| str::from_utf8(whole).ok()).flatten();
        let ranges = (0..self.record.len()).filter_map(|index| self.record.range(index));
        // Spaces line columns up, so a run of them is one separator.
        ranges.filter(|range| self.separator != b' ' || !range.is_empty()).map(move |range| {
            match ascii {
                Some(text) => (tidy(&text[range]).into(), false),
                None => decode(&whole[range]),
            }
        })
    }

    /// Whether a quote that opens in this record has swallowed the lines after it.
    fn has_open_quote(&self) -> bool {
        memchr::memchr(b'\n', self.record.as_slice()).is_some()
            && memchr::memchr_iter(b'"', self.written()).count() % 2 == 1
    }
}
