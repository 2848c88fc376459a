//! Telling when two spellings of a class or a category are one.

use std::collections::HashMap;

use unicode_normalization::UnicodeNormalization;

use crate::data::ReaderFeature;
use crate::data::formats::tabular::cells::{Cells, FEW_VALUES, Levels};
use crate::data::formats::tabular::numbers::{self, Decimal};
use crate::data::formats::tabular::sheet::Sheet;
use crate::data::names::look_alikes;
use crate::io::console;
use crate::io::message::quote;

/// The name of the class that a number labels.
pub(crate) fn class_name(label: f64) -> String {
    // The sum turns −0 into 0.
    (label + 0.0).to_string()
}

/// The category or the class that each of a column's distinct cells is.
pub(crate) fn category_names(sheet: &Sheet, column: usize, levels: &Levels) -> Vec<String> {
    let cells = levels.distinct.iter().map(|cell| &**cell);
    let is_typed = matches!(sheet.fields[column].cells, Cells::Numbers(_));
    if is_typed || !sheet.has(ReaderFeature::CodesAsSpelt) {
        return cells.map(by_value).collect();
    }
    // pandas writes whole numbers as `1.0` once their column has a gap.
    let whole = |cell: &str| {
        let zeros = [".0", ",0", ".00", ",00"].iter().find_map(|zeros| cell.strip_suffix(zeros));
        let digits = zeros.unwrap_or(cell);
        (numbers::is_missing(cell) || digits.parse::<i128>().is_ok()).then(|| digits.into())
    };
    let wholes: Option<_> = cells.clone().map(whole).collect();
    wholes.unwrap_or_else(|| cells.map(String::from).collect())
}

/// Whether it is digits that their value would spell otherwise, as `010` and `1.10` are.
pub(crate) fn is_code(name: &str) -> bool {
    name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
        && name.parse().is_ok_and(|value| class_name(value) != name)
}

/// A name in which `1`, `01` and `1.0` are the same.
pub(crate) fn by_value(cell: &str) -> String {
    let is_plain = cell.len() < 16
        && !cell.ends_with('-')
        && cell.bytes().all(|b| b.is_ascii_digit() || b"+-.,".contains(&b));
    let read = |decimal| is_plain.then(|| numbers::parse(cell, decimal)).flatten();
    read(Decimal::Point).or_else(|| read(Decimal::Comma)).map_or_else(|| cell.into(), class_name)
}

/// Without padding, quotes or a full stop.
pub(crate) fn unwrapped(name: &str) -> &str {
    name.trim().trim_matches(['"', '\'']).trim_end_matches('.').trim()
}

pub(crate) fn joins_words(letters: &[char], at: usize) -> bool {
    let is_letter = |at: usize| letters.get(at).is_some_and(|c| c.is_alphabetic());
    " _-".contains(letters[at]) && is_letter(at.wrapping_sub(1)) && is_letter(at + 1)
}

/// Without what can't carry meaning: case, quotes, a full stop, and how words are joined. Signs
/// stay, as in `A-` or `<=50K`. `export/spellings.rs` must accept the same spellings.
pub(crate) fn bare(name: &str) -> String {
    let letters = Vec::from_iter(by_value(unwrapped(name)).nfkc().flat_map(char::to_lowercase));
    let plain = |at| match letters[at] {
        _ if joins_words(&letters, at) => ' ',
        '’' => '\'',
        letter => letter,
    };
    (0..letters.len()).map(plain).collect()
}

/// Finds the one known name that another spelling stands for beyond doubt.
pub(crate) struct Respellings(HashMap<String, Option<usize>>);

impl Respellings {
    pub fn of(names: &[String]) -> Self {
        let mut indices = HashMap::new();
        for (index, name) in names.iter().enumerate() {
            indices.entry(bare(name)).and_modify(|shared| *shared = None).or_insert(Some(index));
        }
        Self(indices)
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        *self.0.get(&bare(name))?
    }
}

pub(crate) fn warn_of_look_alikes(names: &[String], source: &str) {
    let mut seen = HashMap::new();
    let same_value =
        || names.iter().find_map(|name| Some([seen.insert(by_value(name), &**name)?, name]));
    let pair = look_alikes(names.iter().map(String::as_str)).or_else(same_value);
    if let Some([one, other]) = pair.map(|pair| pair.map(quote)) {
        console::alert(format!(
            "warning: {source}: {one} and {other} count as different. If they are one, spell them \
             alike"
        ));
    }
}

/// The net under every spelling of a quantity that we don't read. It takes what the `names` have
/// become, and what to do.
pub(crate) fn warn_of_misread_numbers(names: &[String], source: &str, (kind, fix): (&str, &str)) {
    let is_numberlike = |name: &&String| {
        let count = |is_kind: fn(char) -> bool| name.matches(is_kind).count();
        name.starts_with(char::is_numeric)
            || count(char::is_numeric) >= count(char::is_alphabetic).max(1)
    };
    let alike = Vec::from_iter(names.iter().filter(is_numberlike));
    if names.len() > FEW_VALUES && 2 * alike.len() > names.len() {
        let [first, last] = [alike[0], alike[alike.len() - 1]].map(|name| quote(name));
        console::alert(format!(
            "warning: {source} is mostly digits, as in {first} and {last}, but becomes {} {kind}. {fix}",
            names.len()
        ));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_respelling_is_found_only_beyond_doubt() {
        let names = ["<=50K", ">50K", "Iris-setosa", "A", "7", "Mr", "MR"].map(String::from);
        let known = Respellings::of(&names);
        for (name, index) in [(">50K.", 1), ("<=50k", 0), ("'iris_setosa'", 2), ("07", 4)] {
            assert_eq!(known.find(name), Some(index), "{name}");
        }
        for name in ["50K", ">=50K", "A-", "A+", "-7", "0.7", "mr", "Iris"] {
            assert_eq!(known.find(name), None, "{name}");
        }
    }
}
