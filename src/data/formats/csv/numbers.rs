//! Numbers as spreadsheets write them, with a decimal point or a decimal comma.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What stands for no value among numbers. Among text these are values like any other.
const MISSING: [&str; 10] = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-"];
const CURRENCIES: [char; 4] = ['$', '€', '£', '¥'];
/// Marks between thousands that are never a decimal mark.
const SPACERS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Decimal {
    #[serde(alias = ".")]
    Point,
    #[serde(alias = ",")]
    Comma,
}

pub(crate) fn is_missing(cell: &str) -> bool {
    MISSING.iter().any(|mark| mark.eq_ignore_ascii_case(cell))
}

pub(crate) fn parse(cell: &str, decimal: Decimal) -> Option<f64> {
    let is_plain = decimal == Decimal::Point || !cell.contains('.');
    let plain = cell.parse().ok().filter(|_| is_plain);
    plain.or_else(|| parse_formatted(cell, decimal)).filter(|number: &f64| number.is_finite())
}

fn parse_formatted(cell: &str, decimal: Decimal) -> Option<f64> {
    if !cell.contains(|c: char| c.is_ascii_digit()) {
        return None;
    }
    let text = cell.trim_start_matches('\'').replace('\u{2212}', "-").replacen(CURRENCIES, "", 1);
    let text = text.trim();
    let (text, unit) = text.strip_suffix('%').map_or((text, 1.0), |text| (text.trim(), 100.0));
    let bracketed = text.strip_prefix('(').and_then(|text| text.strip_suffix(')'));
    let (text, sign) = match bracketed.or(text.strip_prefix('-')).or(text.strip_suffix('-')) {
        Some(text) => (text.trim(), -1.0),
        None => (text.trim_start_matches('+'), 1.0),
    };
    let (mark, spacer) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    let (whole, fraction) = text.split_once(mark).unwrap_or((text, ""));
    let groups = Vec::from_iter(whole.split(|c| c == spacer || SPACERS.contains(&c)));
    let is_grouped_well = match groups[..] {
        // Indian grouping has pairs before the last three digits.
        [first, ref middle @ .., last] => {
            (1..=3).contains(&first.len())
                && !first.starts_with('0')
                && middle.iter().all(|group| (2..=3).contains(&group.len()))
                && last.len() == 3
        }
        _ => true,
    };
    let digits = groups.concat();
    let is_sound = is_grouped_well && digits.bytes().all(|byte| byte.is_ascii_digit());
    let number: f64 = is_sound.then(|| format!("{digits}.{fraction}"))?.parse().ok()?;
    Some(sign * number / unit)
}

/// What a column's cells are, each kind with the first row that shows it.
#[derive(Clone, Default)]
pub(crate) struct Survey {
    pub numbers: usize,
    pub texts: usize,
    pub first_text: Option<usize>,
    /// A number that only a decimal point explains, and one that only a comma does.
    pub only_point: Option<usize>,
    pub only_comma: Option<usize>,
    /// One like 1,234, whose value depends on the choice.
    pub ambiguous: Option<usize>,
}

impl Survey {
    pub fn of<'a>(cells: impl Iterator<Item = &'a str>) -> Self {
        let mut survey = Self::default();
        for (row, cell) in cells.enumerate().filter(|(_, cell)| !is_missing(cell)) {
            let readings = (parse(cell, Decimal::Point), parse(cell, Decimal::Comma));
            *if readings == (None, None) { &mut survey.texts } else { &mut survey.numbers } += 1;
            let first = match readings {
                (None, None) => &mut survey.first_text,
                (Some(_), None) => &mut survey.only_point,
                (None, Some(_)) => &mut survey.only_comma,
                (by_point, by_comma) if by_point != by_comma => &mut survey.ambiguous,
                _ => continue,
            };
            first.get_or_insert(row);
        }
        survey
    }

    /// A few stray words among numbers are mistakes, and not a reason to make categories.
    pub fn is_numeric(&self) -> bool {
        self.numbers > self.texts
    }

    pub fn decimal(&self) -> Option<Decimal> {
        match (self.only_point, self.only_comma) {
            (Some(point), Some(comma)) if comma < point => Some(Decimal::Comma),
            (Some(_), _) => Some(Decimal::Point),
            (None, comma) => comma.map(|_| Decimal::Comma),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_is_read_under_each_decimal_mark_that_explains_it() {
        for (cell, by_point, by_comma) in [
            ("12", Some(12.0), Some(12.0)),
            ("0.125", Some(0.125), None),
            ("-1,5", None, Some(-1.5)),
            ("1,234", Some(1234.0), Some(1.234)),
            ("1.234", Some(1.234), Some(1234.0)),
            ("1.234.567,5", None, Some(1_234_567.5)),
            ("12,34,567.5", Some(1_234_567.5), None),
            ("1\u{a0}234,5 €", None, Some(1234.5)),
            ("($1,200.50)", Some(-1200.5), None),
            ("\u{2212}2,5E-01", None, Some(-0.25)),
            ("12.5%", Some(0.125), None),
            ("'7", Some(7.0), Some(7.0)),
            ("01.02.2024", None, None),
            ("2024-01-02", None, None),
            ("12 kg", None, None),
            ("1e999", None, None),
            ("inf", None, None),
        ] {
            let read = (parse(cell, Decimal::Point), parse(cell, Decimal::Comma));
            assert_eq!(read, (by_point, by_comma), "{cell}");
        }
    }
}
