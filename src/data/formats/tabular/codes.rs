//! Telling codes that look like numbers or dates from numbers with mistakes among them.

use std::collections::HashSet;
use std::net::Ipv4Addr;

use super::numbers::{self, is_number};
use super::sheet::Sheet;
use super::{dates, times};
use crate::data::ReaderFeature;

/// As `1.2.3` or `10.0.0.1:80`, which is no number, date or time. `31.02.2024` is a wrong date.
fn is_dotted_code(cell: &str) -> bool {
    let code = cell.split([':', '/', '-']).next().unwrap_or(cell);
    let lengths = Vec::from_iter(code.split('.').map(str::len));
    lengths.len() >= 3
        && code.split('.').all(|part| part.parse::<u64>().is_ok())
        && !matches!(lengths[..], [..=2, ..=2, 4] | [4, 2, 2])
        && !is_number(cell)
        && dates::parse(cell).or_else(|| times::dotted_clock(cell)).is_none()
}

impl Sheet {
    /// Whether it holds addresses, versions or section numbers, some of which pass for numbers or dates.
    pub fn has_dotted_codes(&self, column: usize) -> bool {
        let field = &self.fields[column];
        let find = || {
            let sample = field.cells.iter().filter(|cell| !numbers::is_missing(cell)).take(1000);
            let sample = Vec::from_iter(sample);
            let codes = sample.iter().filter(|cell| is_dotted_code(cell)).count();
            codes >= (sample.len() / 50).max(2)
                || sample.iter().all(|cell| cell.parse::<Ipv4Addr>().is_ok())
        };
        self.has(ReaderFeature::DottedCodes)
            && (field.survey().texts > 0 || field.survey().only_comma.is_some())
            && field.unit.is_none()
            && *field.has_dotted_codes.get_or_init(find)
    }

    /// Whether each filled cell is a number, and no code that passes for one.
    pub fn has_only_numbers(&self, column: usize) -> bool {
        self.fields[column].survey().texts == 0 && !self.has_dotted_codes(column)
    }

    /// Whether the text among a column's numbers shows them all to be codes, as `PC 17599` does. A few
    /// typing errors don't, and neither do units or bounds, as in `12 kg` or `<5`.
    pub fn has_codes(&self, column: usize) -> bool {
        let field = &self.fields[column];
        let allows_fractions = self.has(ReaderFeature::DottedCodes);
        self.has_dotted_codes(column)
            || (field.survey().texts > 0 && are_codes(field.cells.iter(), allows_fractions))
    }
}

fn are_codes(cells: impl Iterator<Item = impl AsRef<str>>, allows_fractions: bool) -> bool {
    let (mut texts, mut codes, mut distinct_codes) = (0, 0, HashSet::new());
    let (mut has_fractions, mut lettered) = (false, 0);
    for cell in cells {
        let cell = cell.as_ref();
        if numbers::is_missing(cell) || cell.bytes().all(|byte| byte.is_ascii_digit()) {
            continue;
        }
        if is_number(cell) {
            has_fractions = true;
            if !allows_fractions || !cell.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
            {
                return false;
            }
            continue;
        }
        let is_amount = cell
            .strip_suffix(['K', 'M', 'B'])
            .is_some_and(|rest| rest.parse().is_ok_and(|amount: f64| amount < 1e3));
        let is_code = match cell.chars().next() {
            Some('0'..='9') => {
                !is_amount
                    && cell
                        .chars()
                        .all(|c| c.is_ascii_digit() || c.is_uppercase() || "-/+_".contains(c))
            }
            Some('a'..='z') => cell[1..].parse::<u64>().is_ok(),
            first => {
                first.is_some_and(char::is_uppercase)
                    && (cell.len() == 1 || cell.contains(|c: char| c.is_ascii_digit()))
            }
        };
        texts += 1;
        if is_code {
            codes += 1;
            lettered += usize::from(cell.len() > 1 && cell.starts_with(char::is_alphabetic));
            distinct_codes.insert(cell.to_string());
        }
    }
    // One letter again and again is a remark, as `T` is for a trace of rain.
    let is_repeated_code = codes >= 3 && distinct_codes.iter().any(|code| code.len() > 1);
    // Fractions are measurements, unless they are among the likes of a diagnosis's `V10.1`.
    (!has_fractions || lettered >= 3)
        && 2 * codes > texts
        && (distinct_codes.len() >= 2 || is_repeated_code)
}

#[cfg(test)]
mod tests {
    #[test]
    fn codes_are_told_from_mistakes_among_numbers() {
        let are = |odd: &str| super::are_codes(format!("17|205|3|44|5|{odd}").split('|'), true);
        for codes in [
            "A/5 21171|PC 17599|LINE",
            "85123A|71053B",
            "3+|3+|3+",
            "c168|c203",
            "A|B|13 15|C",
            "10001-2345|02134-0001",
            "250.01|V10.1|E880|V57",
        ] {
            assert!(are(codes), "{codes}");
        }
        for mistakes in [
            "1O5",
            "T|T|T",
            "12 kg|13 kg",
            "12kg|7kg",
            "<5|<10",
            "5K|3M",
            "unknown|missing",
            "2.5|A1|A2",
            "2.5|1O5|2O5|3O5",
        ] {
            assert!(!are(mistakes), "{mistakes}");
        }
    }
}
