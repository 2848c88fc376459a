//! Numbers as spreadsheets write them, with a decimal point or a decimal comma.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What stands for no value among numbers. In training, text may have them as categories.
pub(crate) const MISSING: [&str; 10] =
    ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-"];
const CURRENCIES: [char; 4] = ['$', '€', '£', '¥'];
/// Marks between thousands that are never a decimal mark.
pub(super) const SPACERS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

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

/// Under either decimal mark.
pub(super) fn is_number(cell: &str) -> bool {
    [Decimal::Point, Decimal::Comma].iter().any(|&mark| parse(cell, mark).is_some())
}

pub(crate) fn parse(cell: &str, decimal: Decimal) -> Option<f64> {
    let number = match decimal {
        Decimal::Point => cell.parse().ok(),
        Decimal::Comma if cell.contains('.') => None,
        Decimal::Comma if cell.len() <= 32 && plain_parts(cell, b',').is_some() => {
            // On the stack, since millions of cells come this way.
            let mut copy = [0; 32];
            copy.iter_mut()
                .zip(cell.bytes())
                .for_each(|(to, byte)| *to = if byte == b',' { b'.' } else { byte });
            str::from_utf8(&copy[..cell.len()]).ok().and_then(|text| text.parse().ok())
        }
        Decimal::Comma => cell.parse().ok(),
    };
    number.or_else(|| parse_formatted(cell, decimal)).filter(|number: &f64| number.is_finite())
}

/// The digits before and after the `mark`, of a number that has no more than those and a minus.
fn plain_parts(cell: &str, mark: u8) -> Option<(&[u8], &[u8])> {
    let digits = cell.strip_prefix('-').unwrap_or(cell).as_bytes();
    let (whole, rest) =
        digits.split_at(digits.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let fraction = if rest.is_empty() {
        rest
    } else {
        rest.strip_prefix(&[mark]).filter(|rest| !rest.is_empty())?
    };
    ((1..300).contains(&whole.len()) && fraction.iter().all(u8::is_ascii_digit))
        .then_some((whole, fraction))
}

/// Which decimal marks make a number of a cell.
#[derive(Debug, PartialEq)]
enum Explained {
    Neither,
    OnlyBy(Decimal),
    Differently,
    Alike,
}

impl Explained {
    fn by_parsing(cell: &str) -> Self {
        match (parse(cell, Decimal::Point), parse(cell, Decimal::Comma)) {
            (None, None) => Self::Neither,
            (Some(_), None) => Self::OnlyBy(Decimal::Point),
            (None, Some(_)) => Self::OnlyBy(Decimal::Comma),
            (by_point, by_comma) if by_point != by_comma => Self::Differently,
            _ => Self::Alike,
        }
    }

    /// The same for a plain number, and several times as fast.
    fn at_sight(cell: &str) -> Option<Self> {
        let by = |mark, decimal| plain_parts(cell, mark).map(|parts| (parts, decimal));
        Some(match by(b'.', Decimal::Point).or_else(|| by(b',', Decimal::Comma))? {
            ((_, []), _) => Self::Alike,
            ((whole @ [b'1'..=b'9', ..], [_, _, _]), _) if whole.len() <= 3 => Self::Differently,
            (_, decimal) => Self::OnlyBy(decimal),
        })
    }
}

fn parse_formatted(cell: &str, decimal: Decimal) -> Option<f64> {
    // Most text, and every date, ends here.
    let count = |is_kind: fn(&u8) -> bool| cell.bytes().filter(is_kind).count();
    if count(u8::is_ascii_digit) == 0
        || count(
            |byte| matches!(byte, b':' | b'/' | b'a'..=b'd' | b'f'..=b'z' | b'A'..=b'D' | b'F'..=b'Z'),
        ) > 0
        || count(|byte| *byte == b'-') > 1 + count(|byte| matches!(byte, b'e' | b'E'))
    {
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
    /// A number that only a decimal point explains, and one that only a comma does.
    pub only_point: Option<usize>,
    pub only_comma: Option<usize>,
    /// One like 1,234, whose value depends on the choice.
    pub ambiguous: Option<usize>,
    /// One with another currency's sign than a number above it.
    pub other_currency: Option<usize>,
}

impl Survey {
    pub fn of(cells: impl Iterator<Item = impl AsRef<str>>) -> Self {
        let (mut survey, mut currency) = (Self::default(), None);
        for (row, cell) in cells.enumerate() {
            let cell = cell.as_ref();
            let slowly = || {
                let sign = cell.chars().find(|sign| CURRENCIES.contains(sign));
                if sign.is_some_and(|sign| *currency.get_or_insert(sign) != sign) {
                    survey.other_currency.get_or_insert(row);
                }
                (!is_missing(cell)).then(|| Explained::by_parsing(cell))
            };
            let Some(explained) = Explained::at_sight(cell).or_else(slowly) else { continue };
            *if explained == Explained::Neither {
                &mut survey.texts
            } else {
                &mut survey.numbers
            } += 1;
            let first = match explained {
                Explained::OnlyBy(Decimal::Point) => &mut survey.only_point,
                Explained::OnlyBy(Decimal::Comma) => &mut survey.only_comma,
                Explained::Differently => &mut survey.ambiguous,
                Explained::Neither | Explained::Alike => continue,
            };
            first.get_or_insert(row);
        }
        survey
    }

    /// Numbers that a file stores as such say nothing of how its text writes them.
    pub fn of_numbers(values: &[f64]) -> Self {
        Self { numbers: values.iter().filter(|value| !value.is_nan()).count(), ..Self::default() }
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
    fn a_plain_number_is_judged_at_sight_as_parsing_would() {
        for whole in ["0", "-0", "7", "-12", "012", "999", "1000"] {
            for rest in ["", ".5", ",5", ".000", ",250", ".2500", ",00"] {
                let cell = format!("{whole}{rest}");
                assert_eq!(
                    Explained::at_sight(&cell),
                    Some(Explained::by_parsing(&cell)),
                    "{cell}"
                );
            }
        }
    }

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
