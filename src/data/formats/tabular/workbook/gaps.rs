//! calamine fills in the empty rows of an OpenDocument sheet, which may be a million before one stray
//! cell. So it gets a copy without them, and the rows get their numbers back afterwards.

use std::io::{Cursor, Read, Write};

use anyhow::Result;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

const CONTENT: &str = "content.xml";
const REPEATS: &str = "table:number-rows-repeated=\"";
/// Shorter runs of empty rows stay.
const LONG_GAP: u32 = 100;

/// For each sheet: a row of the copy, and how many more it stands for.
#[derive(Default)]
pub(super) struct Gaps(Vec<Vec<(u32, u32)>>);

impl Gaps {
    /// With the copy, if any gap lies above a cell.
    pub fn close(archive: &mut ZipArchive<Cursor<&[u8]>>) -> Result<(Self, Option<Vec<u8>>)> {
        let (mut content, mut closed, mut gaps) = (String::new(), String::new(), Self::default());
        if archive
            .by_name(CONTENT)
            .map_or(true, |mut part| part.read_to_string(&mut content).is_err())
        {
            return Ok((gaps, None));
        }
        let (mut row, mut is_needed) = (0u32, false);
        for (index, piece) in content.split_inclusive("<table:table-row").enumerate() {
            // Not the `s` of `table-rows`, nor a `-group`.
            let is_row = index > 0 && piece.starts_with([' ', '>', '/']);
            let tag = piece.split('>').next().unwrap_or_default();
            let written = tag.split_once(REPEATS).and_then(|(_, rest)| rest.split('"').next());
            let repeats = written.and_then(|count| count.parse().ok()).unwrap_or(1);
            let (is_filled, own) = (piece.contains("office:value-type"), gaps.0.last_mut());
            match (own, written) {
                (Some(own), Some(written)) if is_row && !is_filled && repeats > LONG_GAP => {
                    own.push((row, repeats - 1));
                    closed +=
                        &piece.replacen(&format!("{REPEATS}{written}"), &format!("{REPEATS}1"), 1);
                    row = row.saturating_add(1);
                }
                (own, _) => {
                    is_needed |= is_filled && own.is_some_and(|own| !own.is_empty());
                    closed += piece;
                    row = row.saturating_add(if is_row { repeats } else { 0 });
                }
            }
            for _ in piece.matches("<table:table ") {
                gaps.0.push(Vec::new());
                row = 0;
            }
        }
        if !is_needed {
            return Ok((Self::default(), None));
        }
        let mut copy = ZipWriter::new(Cursor::new(Vec::new()));
        for index in 0..archive.len() {
            let part = archive.by_index_raw(index)?;
            if part.name()? != CONTENT {
                copy.raw_copy_file(part)?;
            }
        }
        copy.start_file(
            CONTENT,
            SimpleFileOptions::default().compression_method(CompressionMethod::Stored),
        )?;
        copy.write_all(closed.as_bytes())?;
        Ok((gaps, Some(copy.finish()?.into_inner())))
    }

    /// Where a `row` of the copy lies in the original.
    pub fn original(&self, sheet: usize, row: u32) -> u32 {
        let above = self.0.get(sheet).into_iter().flatten().take_while(|(at, _)| *at < row);
        above.fold(row, |row, (_, more)| row.saturating_add(*more))
    }
}
