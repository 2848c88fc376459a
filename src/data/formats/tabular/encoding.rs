//! From a cell's bytes to its text, and finding the cells where that has gone wrong.

use std::borrow::Cow;

use encoding_rs::WINDOWS_1252;

use super::cells::Levels;
use super::sheet::Sheet;
use crate::data::names::composed;
use crate::io::message::quote;

/// Among more values than this, one more does no harm, and many have a near twin by chance.
const MAX_COMPARED: usize = 1000;

/// A cell's text, and whether its encoding is a guess.
pub(super) fn decode(bytes: &[u8]) -> (Cow<'_, str>, bool) {
    match str::from_utf8(bytes) {
        Ok(cell) => (composed(tidy(cell)), false),
        Err(_) => {
            (tidy(&WINDOWS_1252.decode_without_bom_handling(bytes).0).to_string().into(), true)
        }
    }
}

/// Without padding, quotes that padding hid from the parser, or Excel's `="…"`.
#[inline]
pub(super) fn tidy(cell: &str) -> &str {
    if let [b'-' | b'0'..=b'9', .., b'0'..=b'9'] = cell.as_bytes() {
        return cell;
    }
    let cell =
        cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    let opened = cell.strip_prefix('"').or(cell.strip_prefix("=\""));
    let quoted = opened.and_then(|rest| rest.strip_suffix('"'));
    quoted.filter(|inside| !inside.contains('"')).map_or(cell, str::trim)
}

impl Sheet {
    /// Says where a value of the column is only a garbled spelling of another.
    pub fn garbled_value(
        &self,
        column: usize,
        levels @ Levels { distinct, codes }: &Levels,
    ) -> Option<String> {
        let is_plain = |cell: &Cow<str>| cell.is_ascii() && !cell.contains(char::is_control);
        if distinct.len() > MAX_COMPARED || distinct.iter().all(is_plain) {
            return None;
        }
        let (counts, mut guesses) = (levels.counts(), vec![0; distinct.len()]);
        let guessed = self.fields[column].guessed_rows.iter().filter_map(|&row| codes.get(row));
        guessed.for_each(|&code| guesses[code as usize] += 1);
        let is_guess = |at: usize| guesses[at] == counts[at];
        let has_utf8 = (0..distinct.len()).any(|at| !is_guess(at) && !distinct[at].is_ascii());
        let is_twin = |at: usize, other: usize| {
            let (cell, twin) = (&*distinct[at], &*distinct[other]);
            let odd = |cell: &str| cell.chars().filter(|c| !c.is_ascii() || c.is_control()).count();
            let is_marked =
                cell.contains(|c: char| c == '\u{fffd}' || (c.is_control() && !c.is_whitespace()));
            // In a file that is all Windows-1252, `µg` beside `g` is a value of its own.
            let is_stray =
                is_guess(at) && (has_utf8 || counts[at] == 1 || 5 * counts[at] <= counts[other]);
            let is_encoded_twice =
                !cell.is_ascii() && WINDOWS_1252.encode(cell).0 == twin.as_bytes();
            let is_near =
                || odd(cell) < cell.chars().count() && strsim::levenshtein(cell, twin) <= odd(cell);
            at != other && (is_encoded_twice || ((is_marked || is_stray) && is_near()))
        };
        let mut pairs =
            (0..distinct.len()).flat_map(|at| (0..distinct.len()).map(move |other| (at, other)));
        let (at, other) =
            pairs.find(|&(at, other)| !is_plain(&distinct[at]) && is_twin(at, other))?;
        let complaint = format!(
            "differs from {} only by bytes of another encoding. Fix the cell, or if it is right, \
             save the file as UTF-8",
            quote(&distinct[other])
        );
        Some(self.fault(codes.iter().position(|&code| code as usize == at)?, column, &complaint))
    }
}
