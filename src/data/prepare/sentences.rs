//! Free text as sparse features: its words and their pairs, and the runs of characters within its
//! words, each kind weighted as scikit-learn's TF-IDF with `sublinear_tf`.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::device::threads;

const RUN_LENGTHS: RangeInclusive<usize> = 3..=5;
/// A term must be in so many training texts. Of each kind, the commonest are kept.
const MIN_TEXTS: u32 = 2;
const MAX_TERMS: usize = 32_768;
/// Terms are counted in about so much of the training text.
const MAX_COUNTED_BYTES: usize = 16 << 20;

/// Of the scripts that put no spaces between words: Thai, Lao, Tibetan, Myanmar, Khmer, kana and Han.
const UNSPACED: [RangeInclusive<char>; 7] = [
    '\u{e00}'..='\u{109f}',
    '\u{1780}'..='\u{17ff}',
    '\u{3040}'..='\u{30ff}',
    '\u{3400}'..='\u{4dbf}',
    '\u{4e00}'..='\u{9fff}',
    '\u{f900}'..='\u{faff}',
    '\u{20000}'..='\u{323af}',
];

/// Each term with its inverse document frequency, in the order of their features.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Vocabulary {
    /// And pairs of them, with a space between.
    words: Vec<(String, f32)>,
    /// A space marks a word's end.
    ngrams: Vec<(String, f32)>,
}

/// A text's features that are not 0, in rising order.
pub(super) type Features = Vec<(u32, f32)>;

fn is_unspaced(letter: char) -> bool {
    !letter.is_ascii() && UNSPACED.iter().any(|script| script.contains(&letter))
}

/// Runs of letters and digits, and singly any other sign, or a letter of an unspaced script.
fn tokens(text: &str) -> impl Iterator<Item = &str> {
    let joins = |letter: char| letter.is_alphanumeric() && !is_unspaced(letter);
    let mut rest = text;
    std::iter::from_fn(move || {
        rest = rest.trim_start();
        let mut letters = rest.char_indices();
        let (_, first) = letters.next()?;
        let end =
            letters.find(|&(_, next)| !(is_combining_mark(next) || (joins(first) && joins(next))));
        let token;
        (token, rest) = rest.split_at(end.map_or(rest.len(), |(at, _)| at));
        Some(token)
    })
}

/// About how many words a text has. Addresses, paths and codes have few, for lack of spaces.
pub(super) fn words_in(text: &str) -> f64 {
    let is_word =
        |part: &&str| part.chars().any(|letter| letter.is_alphabetic() && !is_unspaced(letter));
    let unspaced = text.chars().filter(|&letter| is_unspaced(letter)).count();
    text.split_whitespace().filter(is_word).count() as f64 + unspaced as f64 / 2.0
}

/// A text in lower case and in Unicode's NFKC form, with a space around each part of it.
struct Spaced {
    tokens: String,
    /// Parted only where the text had spaces.
    chunks: String,
}

impl Spaced {
    fn of(text: &str) -> Self {
        fn spaced<'a>(parts: impl Iterator<Item = &'a str>) -> String {
            parts.fold(" ".into(), |all: String, part| all + part + " ")
        }
        let text = if text.is_ascii() {
            text.to_ascii_lowercase()
        } else {
            String::from_iter(text.nfkc()).to_lowercase()
        };
        Self { tokens: spaced(tokens(&text)), chunks: spaced(text.split_whitespace()) }
    }

    /// Its words with their pairs, and its n-grams.
    fn terms(&self) -> [Vec<&str>; 2] {
        let spaces = |text: &str| Vec::from_iter(memchr::memchr_iter(b' ', text.as_bytes()));
        let gaps = spaces(&self.tokens);
        let spans = gaps.windows(2).chain(gaps.windows(3));
        let words = spans.map(|span| &self.tokens[span[0] + 1..span[span.len() - 1]]).collect();

        let (mut ngrams, mut starts) = (Vec::new(), Vec::new());
        for span in spaces(&self.chunks).windows(2) {
            let chunk = &self.chunks[span[0]..=span[1]];
            starts.clear();
            starts.extend(chunk.char_indices().map(|(at, _)| at).chain([chunk.len()]));
            for length in RUN_LENGTHS {
                ngrams.extend(starts.windows(length + 1).map(|run| &chunk[run[0]..run[length]]));
            }
        }
        [words, ngrams]
    }
}

impl Vocabulary {
    pub(super) fn fit(texts: &[&str]) -> Self {
        let stride = texts.iter().map(|text| text.len()).sum::<usize>().div_ceil(MAX_COUNTED_BYTES);
        let texts = threads::map(texts.iter().step_by(stride.max(1)), |text| Spaced::of(text));
        // For each term, the texts that have it, and the last of those.
        let mut counts = [(); 2].map(|()| HashMap::<&str, (u32, usize)>::new());
        for (index, text) in texts.iter().enumerate() {
            for (counts, terms) in counts.iter_mut().zip(text.terms()) {
                for term in terms {
                    let (count, last) = counts.entry(term).or_insert((1, index));
                    *count += u32::from(std::mem::replace(last, index) != index);
                }
            }
        }
        let [words, ngrams] = counts.map(|counts| {
            let mut common =
                Vec::from_iter(counts.into_iter().map(|(term, (count, _))| (term, count)));
            common.retain(|&(_, count)| count >= MIN_TEXTS);
            common.sort_unstable_by_key(|&(term, count)| (std::cmp::Reverse(count), term));
            let idf = |count| 1.0 + libm::log((1 + texts.len()) as f64 / f64::from(1 + count));
            common
                .into_iter()
                .take(MAX_TERMS)
                .map(|(term, count): (&str, u32)| (term.into(), idf(count) as f32))
                .collect()
        });
        Self { words, ngrams }
    }

    pub fn features(&self) -> usize {
        self.words.len() + self.ngrams.len()
    }

    pub(super) fn describe(&self) -> String {
        format!("{} words and pairs, {} character n-grams", self.words.len(), self.ngrams.len())
    }

    /// Each kind of term has a length of √½, unless the text has none of them.
    pub(super) fn encode(&self, texts: &[impl AsRef<str> + Sync]) -> Vec<Features> {
        let kinds = [(&self.words, 0), (&self.ngrams, self.words.len() as u32)];
        let places = kinds.map(|(terms, _)| {
            HashMap::<_, u32>::from_iter(terms.iter().map(|(term, _)| &term[..]).zip(0..))
        });
        threads::map(texts, |text| {
            let (text, mut features) = (Spaced::of(text.as_ref()), Vec::new());
            for ((terms, places), (known, first)) in text.terms().iter().zip(&places).zip(kinds) {
                let mut found =
                    Vec::from_iter(terms.iter().filter_map(|term| places.get(term).copied()));
                found.sort_unstable();
                let weigh = |same: &[u32]| {
                    (
                        same[0],
                        (1.0 + libm::log(same.len() as f64)) * f64::from(known[same[0] as usize].1),
                    )
                };
                let weights = Vec::from_iter(found.chunk_by(|a, b| a == b).map(weigh));
                let length =
                    (2.0 * weights.iter().map(|(_, weight)| weight * weight).sum::<f64>()).sqrt();
                features.extend(
                    weights.into_iter().map(|(at, weight)| (first + at, (weight / length) as f32)),
                );
            }
            features
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_found_in_any_script() {
        for (text, wanted) in [
            ("Don't  STOP\n2day!", " don ' t stop 2day ! "),
            ("Cafe\u{301} ＣＡＦÉ ΟΔΟΣ", " café café οδος "),
            ("很好吃ok😀", " 很 好 吃 ok 😀 "),
            ("नमस्ते दुनिया", " नमस्ते दुनिया "),
            ("ที่ดี", " ที่ ดี "),
            (" \t", " "),
        ] {
            assert_eq!(Spaced::of(text).tokens, wanted);
        }
        let counts =
            ["Braund, Mr. Owen", "https://example.org/a/b", "12 - 34", "送餐很快"].map(words_in);
        assert_eq!(counts, [3.0, 1.0, 0.0, 2.0]);
    }
}
