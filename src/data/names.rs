//! The names of columns, classes and files, as people spell them.

use std::borrow::Cow;
use std::collections::HashMap;

use unicode_normalization::{UnicodeNormalization, is_nfc};

/// The words of a name in lower case, as `passenger` and `id` in `PassengerId` or `passenger_id2`.
pub(crate) fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut follows_lower_case) = (String::new(), false);
    for letter in name.chars() {
        if std::mem::replace(&mut follows_lower_case, letter.is_lowercase())
            && letter.is_uppercase()
        {
            spaced.push(' ');
        }
        spaced.push(if letter.is_alphabetic() { letter } else { ' ' });
    }
    spaced.split_whitespace().map(str::to_lowercase).collect()
}

/// One spelling for accents, which macOS stores apart from their letters.
pub(crate) fn composed(text: &str) -> Cow<'_, str> {
    if text.is_ascii() || is_nfc(text) { text.into() } else { String::from_iter(text.nfc()).into() }
}

/// The first two of these distinct names that differ only in case, spacing, punctuation or width.
pub(crate) fn look_alikes<'a>(names: impl IntoIterator<Item = &'a str>) -> Option<[&'a str; 2]> {
    let mut seen = HashMap::new();
    // With one letter or with digits, as in grades and amounts, such differences carry meaning.
    let mut words = names.into_iter().filter(|name| !name.contains(|c: char| c.is_ascii_digit()));
    words.find_map(|name| {
        let letters = Vec::from_iter(
            name.nfkc().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase),
        );
        (letters.len() > 1).then(|| seen.insert(letters, name))?.map(|earlier| [earlier, name])
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_that_were_probably_meant_as_one_are_found() {
        for pair in [["Köln", "KÖLN"], ["Oslo", "Oslo."], ["John's", "John’s"], ["ab", "ａｂ"]]
        {
            assert_eq!(super::look_alikes(pair), Some(pair));
        }
        assert_eq!(super::look_alikes(["a", "A", "A+", "<=50K", ">50K", "Oslo", "Köln"]), None);
    }
}
