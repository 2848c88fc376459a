//! One column's cells, in little more memory than they take in a file.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt::{Display, Write};

/// Text with no more values than this makes harmless categories, whatever it is.
pub(crate) const FEW_VALUES: usize = 20;

pub(crate) enum Cells {
    /// Each is followed by a NUL.
    Text(String),
    /// NaN is an empty cell.
    Numbers(Vec<f64>),
}

/// A column as its distinct cells, and each row's place among them.
pub(crate) struct Levels<'a> {
    pub distinct: Vec<Cow<'a, str>>,
    pub codes: Vec<u32>,
}

impl Levels<'_> {
    /// The rows that each distinct cell has.
    pub fn counts(&self) -> Vec<usize> {
        let mut counts = vec![0; self.distinct.len()];
        self.codes.iter().for_each(|&code| counts[code as usize] += 1);
        counts
    }
}

impl Cells {
    pub fn text() -> Self {
        Self::Text(String::new())
    }

    /// Adds a cell that has no NUL in it.
    pub fn push_text(&mut self, cell: &str) {
        match self {
            Self::Text(text) => {
                text.push_str(cell);
                text.push('\0');
            }
            Self::Numbers(numbers) if cell.is_empty() => numbers.push(f64::NAN),
            Self::Numbers(_) => self.push_shown(cell),
        }
    }

    /// Adds a cell as text, which the numbers before it then become too.
    pub fn push_shown(&mut self, cell: impl Display) {
        if let Self::Numbers(numbers) = self {
            *self = Self::Text(numbers.iter().map(|&number| spell(number) + "\0").collect());
        }
        if let Self::Text(text) = self {
            _ = write!(text, "{cell}\0");
        }
    }

    pub fn push_number(&mut self, number: f64) {
        match self {
            Self::Numbers(numbers) => numbers.push(number),
            Self::Text(_) => self.push_text(&spell(number)),
        }
    }

    pub fn append(&mut self, other: &Self) {
        match other {
            Self::Text(_) => other.iter().for_each(|cell| self.push_text(&cell)),
            Self::Numbers(numbers) => numbers.iter().for_each(|&number| self.push_number(number)),
        }
    }

    pub fn retain(&mut self, is_kept: &[bool]) {
        let mut is_kept = is_kept.iter();
        let mut next_is_kept = || is_kept.next() == Some(&true);
        match self {
            Self::Text(text) => {
                *text = text.split_inclusive('\0').filter(|_| next_is_kept()).collect();
            }
            Self::Numbers(numbers) => numbers.retain(|_| next_is_kept()),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Numbers(numbers) => size_of_val(&numbers[..]),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Cow<'_, str>> {
        let (text, numbers) = match self {
            Self::Text(text) => (text.as_str(), &[][..]),
            Self::Numbers(numbers) => ("", &numbers[..]),
        };
        let mut start = 0;
        let ends = memchr::memchr_iter(0, text.as_bytes());
        let texts = ends.map(move |end| text[std::mem::replace(&mut start, end + 1)..end].into());
        texts.chain(numbers.iter().map(|&number| spell(number).into()))
    }

    /// It walks the column, so it is for messages.
    pub fn get(&self, row: usize) -> Cow<'_, str> {
        self.iter().nth(row).unwrap_or_default()
    }

    pub fn levels(&self) -> Levels<'_> {
        let (mut known, mut distinct) = (HashMap::new(), Vec::new());
        let code = |cell| {
            *known.entry(cell).or_insert_with_key(|cell: &Cow<str>| {
                distinct.push(Cow::clone(cell));
                distinct.len() as u32 - 1
            })
        };
        let codes = self.iter().map(code).collect();
        Levels { distinct, codes }
    }
}

/// A number as text that only a decimal point explains. `1.234` would leave that open.
fn spell(number: f64) -> String {
    let text = if number.is_nan() { String::new() } else { number.to_string() };
    if text.split_once('.').is_some_and(|(_, decimals)| decimals.len() == 3) {
        text + "0"
    } else {
        text
    }
}
