//! The spellings of a category that `train predict` accepts, as regular expressions. ONNX has no
//! operator that would trim a string, or put it in lower case whatever the locale.

use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;

use unicode_normalization::UnicodeNormalization;

use crate::data::spelling::{self, Respellings};
use crate::data::{MISSING, ReaderFeature, ReaderVersion};

/// What a cell may be padded with.
const PAD: &str = r"[\t-\r\x{85}\p{Z}\x{200b}\x{feff}]*";

/// The full-width and half-width letters, by their usual form.
static OTHER_WIDTHS: LazyLock<HashMap<String, char>> = LazyLock::new(|| {
    ('\u{ff01}'..='\u{ff9f}').map(|letter| (String::from_iter(letter.nfkc()), letter)).collect()
});

/// What goes before and after some patterns, and each with its category.
type Spellings = ([String; 2], Vec<(String, i64)>);

/// The nearest first: padded, in another case, as [`Respellings`] finds them, and marks of no value.
pub(super) fn of(categories: &[String], version: ReaderVersion) -> [Spellings; 4] {
    let respellings =
        version.has(ReaderFeature::RespelledCategories).then(|| Respellings::of(categories));
    let (mut respelled, mut by_lower_case) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
    for (name, index) in categories.iter().zip(0..) {
        if respellings.as_ref().is_some_and(|known| known.find(name).is_some()) {
            respelled.push((respelling(name), index));
        } else {
            let by_value = number(name).filter(|_| !version.has(ReaderFeature::CodesAsSpelt));
            let pattern = by_value.unwrap_or_else(|| literal(name) + zeros_after(name));
            by_lower_case.entry(name.to_lowercase()).or_default().push((pattern, index));
        }
    }
    let padded = by_lower_case.values().filter(|alike| alike.len() > 1).flatten().cloned();
    let preferred = |(lowered, alike): (&String, &Vec<(String, i64)>)| {
        alike.iter().max_by_key(|(_, index)| categories[*index as usize] == *lowered).cloned()
    };
    let quoted = |flags| [format!(r#"{flags}{PAD}(?:=?"{PAD})?"#), format!(r#"(?:{PAD}")?{PAD}"#)];
    let bare = [format!(r#"(?i){PAD}(?:="|["']*){PAD}"#), format!(r#"{PAD}\.*["']*{PAD}"#)];
    let empty = categories.iter().position(String::is_empty);
    let empty = empty.filter(|_| version.has(ReaderFeature::MarksAsEmpty));
    let marks = empty.map(|index| (MISSING.map(literal).join("|"), index as i64));
    [
        (quoted(""), padded.collect()),
        (quoted("(?i)"), by_lower_case.iter().filter_map(preferred).collect()),
        (bare, respelled),
        (quoted("(?i)"), Vec::from_iter(marks)),
    ]
}

fn escaped(letter: char) -> String {
    match letter {
        _ if letter.is_ascii_punctuation() => format!("\\{letter}"),
        _ if letter.is_control() => format!("\\x{{{:x}}}", u32::from(letter)),
        _ => letter.into(),
    }
}

/// A letter as it is, or with its accents apart.
fn composed_or_not(letter: char, pattern: fn(char) -> String) -> String {
    match letter.nfd().eq([letter]) {
        true => pattern(letter),
        false => format!("(?:{letter}|{})", String::from_iter(letter.nfd().map(pattern))),
    }
}

fn literal(text: &str) -> String {
    text.chars().map(|letter| composed_or_not(letter, escaped)).collect()
}

/// pandas writes whole numbers as `1.0` once their column has a gap.
fn zeros_after(name: &str) -> &'static str {
    if name.parse::<i128>().is_ok() { "(?:[.,]00?)?" } else { "" }
}

/// For a `name` that is a number, the ways to write its value.
fn number(name: &str) -> Option<String> {
    // Only such a name is the same with a zero before it.
    let (sign, digits) = name.split_at(usize::from(name.starts_with('-')));
    if digits.is_empty() || spelling::by_value(&format!("{sign}0{digits}")) != name {
        return None;
    }
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let sign = if name == "0" {
        "[+-]?"
    } else if sign.is_empty() {
        r"\+?"
    } else {
        sign
    };
    let groups = Vec::from_iter(whole.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy));
    let by_point =
        if whole == "0" && !fraction.is_empty() { String::new() } else { groups.join(",?") };
    let point = format!(r"(?:\.{fraction}0*){}", if fraction.is_empty() { "?" } else { "" });
    // With a decimal point, `1,500` is a number too, and that reading wins.
    let by_comma = match (whole, groups.len(), fraction.len()) {
        ("0", ..) | (_, 2.., _) | (.., 4..) => format!("0*{},{fraction}0*", groups.join(r"\.?")),
        (.., places) => {
            let fewer = (places..3).map(|places| format!("|{whole},{fraction:0<places$}"));
            format!("0+{whole},{fraction}0*|{whole},{fraction:0<4}0*{}", String::from_iter(fewer))
        }
    };
    Some(format!("{sign}(?:0*{by_point}{point}|{by_comma})"))
}

/// The texts that have the bare form of `name`.
fn respelling(name: &str) -> String {
    let in_any_width = |letter: char| match OTHER_WIDTHS.get(&letter.to_string()) {
        Some(other) => format!("[{}{other}]", escaped(letter)),
        None => escaped(letter),
    };
    let loosely = |text: &str| {
        let letters = Vec::from_iter(text.chars());
        String::from_iter((0..letters.len()).map(|at| match letters[at] {
            _ if spelling::joins_words(&letters, at) => r"[\p{Zs}_-]".into(),
            ' ' => r"\p{Zs}".into(),
            '\'' => "['’]".into(),
            letter => composed_or_not(letter, in_any_width),
        }))
    };
    let bare = spelling::bare(name);
    match number(&bare) {
        Some(number) => number,
        None if name.is_ascii() => loosely(&bare) + zeros_after(&bare),
        // It may have a sign such as `²`, which the bare form lacks.
        None => format!("{}|{}", loosely(&bare), loosely(spelling::unwrapped(name))),
    }
}
