//! One cell as an amount of something: `₹1,360`, `88.5 kW`, `€1.2M`, `2h 50m` or `1 days 02:50:00`.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::numbers::{self, Decimal};
use crate::io::message::quote;

/// The `measure` of durations that are written in several parts. They are read as seconds. The last
/// two also say what `12:30` is.
pub(super) const DURATION: &str = "duration";
pub(super) const HOURS_MINUTES: &str = "h:mm";
pub(super) const MINUTES_SECONDS: &str = "m:ss";

/// In seconds, on average.
pub(super) const MONTH: f64 = 2_629_746.0;

const CURRENCY_WORDS: &str = "USD EUR GBP JPY CNY RMB INR CHF CAD AUD NZD HKD SGD SEK NOK DKK PLN \
    CZK HUF RON RUB UAH TRY BRL MXN ARS CLP COP ZAR NGN KES EGP AED SAR ILS PKR BDT IDR MYR THB VND \
    PHP KRW Rs Rs. Rp Rp. RM kr kr. Fr. zł Kč Ft lei руб руб. грн 円 元 원";

/// Names in lower case, and their size.
type Family = &'static [(&'static str, f64)];

const TIME: Family = &[
    ("ns", 1e-9),
    ("µs us", 1e-6),
    ("ms", 1e-3),
    ("s sec second", 1.0),
    ("m mn min minute", 60.0),
    ("h hr hour std", 3600.0),
    ("d day", 86_400.0),
    ("w wk week", 604_800.0),
    ("mo month", MONTH),
    ("y yr year", 12.0 * MONTH),
];
const MAGNITUDES: Family = &[
    ("", 1.0),
    ("k thousand", 1e3),
    ("lac lakh", 1e5),
    ("m mn million", 1e6),
    ("cr crore", 1e7),
    ("b bn billion", 1e9),
];
/// Within each, one unit converts to another.
const FAMILIES: [Family; 9] = [
    TIME,
    MAGNITUDES,
    &[("mg", 1e-3), ("g gm gram", 1.0), ("kg", 1e3), ("oz", 28.349_523_125), ("lb", 453.592_37)],
    &[
        ("mm", 1e-3),
        ("cm", 1e-2),
        ("m metre meter", 1.0),
        ("km", 1e3),
        ("in inch inches \" '' ″", 0.0254),
        ("ft foot feet ' ′", 0.3048),
        ("mi mile", 1609.344),
    ],
    &[("m2 m² sqm sqmeter", 1.0), ("ft2 ft² sqft", 0.092_903_04), ("acre", 4_046.856_422_4)],
    &[("ml cc cm3 cm³", 1.0), ("cl", 10.0), ("dl", 100.0), ("l ltr litre liter", 1e3)],
    &[("b byte", 1.0), ("kb", 1e3), ("mb", 1e6), ("gb", 1e9), ("tb", 1e12)],
    &[("w", 1.0), ("kw", 1e3), ("hp bhp", 745.699_872), ("ps", 735.498_75)],
    &[("hz", 1.0), ("khz", 1e3), ("mhz", 1e6), ("ghz", 1e9)],
];

/// What a column's numbers count. Either part may be empty.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct Unit {
    pub currency: String,
    pub measure: String,
}

impl Unit {
    pub(super) fn is_duration(&self) -> bool {
        [DURATION, HOURS_MINUTES, MINUTES_SECONDS].contains(&&*self.measure)
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match (&*self.currency, &*self.measure) {
            (_, DURATION) => write!(out, "durations, in seconds"),
            (_, form) if self.is_duration() => write!(out, "durations as {form}, in seconds"),
            ("", "") => write!(out, "amounts such as 1.2K, in full"),
            (currency, measure) => write!(out, "in {}", quote(&format!("{currency}{measure}"))),
        }
    }
}

fn simplified(unit: &str) -> String {
    unit.to_lowercase().replace([' ', '.'], "")
}

fn size_in(family: Family, unit: &str) -> Option<f64> {
    let size = |unit: &str| {
        let found = family.iter().find(|(names, _)| names.split(' ').any(|name| name == unit));
        found.map(|(_, size)| *size)
    };
    let unit = simplified(unit);
    size(&unit).or_else(|| size(unit.strip_suffix('s').filter(|one| one.len() > 1)?))
}

/// How many of `to` make one of `from`.
fn ratio(from: &str, to: &str) -> Option<f64> {
    if from == to {
        return Some(1.0);
    }
    let converted =
        FAMILIES.iter().find_map(|&family| Some(size_in(family, from)? / size_in(family, to)?));
    // `mW` and `MW` differ, but `2 Beds` and `1 bed` don't.
    let is_prefixed = |unit: &str| unit.len() <= 3 && unit.starts_with(['m', 'M']);
    let word = |unit| simplified(unit).trim_end_matches('s').to_string();
    let is_same = word(from) == word(to) && !(is_prefixed(from) && from[..1] != to[..1]);
    converted.or(is_same.then_some(1.0))
}

pub(super) fn is_magnitude(unit: &str) -> bool {
    !unit.is_empty() && size_in(MAGNITUDES, unit).is_some()
}

/// Unicode's currency signs, after any letters for the country, as in `R$`.
fn is_currency(text: &str) -> bool {
    let is_sign = |c| {
        matches!(c, '$' | '¢'..='¥' | '֏' | '؋' | '৳' | '฿' | '៛' | '\u{20a0}'..='\u{20cf}')
            || matches!(c, '﷼' | '＄' | '￠' | '￡' | '￥' | '￦')
    };
    let is_country = |text: &str| text.len() <= 3 && text.bytes().all(|b| b.is_ascii_uppercase());
    text.strip_suffix(is_sign).is_some_and(|country| is_country(country.trim()))
        || CURRENCY_WORDS.split(' ').any(|word| word == text)
}

/// The number that `text` starts with, whichever its decimal mark, and what follows.
fn split_number(text: &str) -> (&str, &str) {
    let digits = |text: &str| text.bytes().take_while(u8::is_ascii_digit).count();
    let ends_here = |&(at, letter): &(usize, char)| match digits(&text[at + letter.len_utf8()..]) {
        _ if letter.is_ascii_digit() => false,
        1.. if ".,".contains(letter) => false,
        3 => !numbers::SPACERS.contains(&letter),
        _ => true,
    };
    text.split_at(text.char_indices().find(ends_here).map_or(text.len(), |(at, _)| at))
}

/// A cell taken apart.
pub(super) struct Amount<'a> {
    is_negative: bool,
    pub currency: &'a str,
    /// Numbers as written, and their units. They add up.
    pub terms: Vec<(&'a str, &'a str)>,
    /// It is a duration by its form alone.
    pub is_duration: bool,
    /// As `12:30` is, which may be hours or minutes. Its terms say hours.
    pub is_short_clock: bool,
}

impl<'a> Amount<'a> {
    pub fn of(cell: &'a str) -> Option<Self> {
        const MINUS: [char; 2] = ['-', '\u{2212}'];
        let bracketed = cell.strip_prefix('(').and_then(|cell| cell.strip_suffix(')'));
        let text = bracketed.unwrap_or(cell);
        let first_digit = text.find(|c: char| c.is_ascii_digit()).filter(|_| text.len() < 64)?;
        let prefix = text[..first_digit].trim_matches(|c: char| c.is_whitespace() || c == '+');
        let mut amount = Self {
            is_negative: bracketed.is_some() || prefix.contains(MINUS),
            currency: "",
            terms: Vec::new(),
            is_duration: false,
            is_short_clock: false,
        };
        let mut start = first_digit;
        match prefix.trim_matches(MINUS).trim() {
            "" => {}
            "." | "," => start -= usize::from(text[..start].ends_with(['.', ','])),
            "P" | "PT" => return amount.with_iso(text.trim_start_matches(MINUS).get(1..)?),
            // `USD-12` is as likely a code.
            word if is_currency(word) && !(word.len() == 3 && prefix.ends_with('-')) => {
                amount.currency = word;
            }
            _ => return None,
        }
        amount.with_terms(&text[start..])
    }

    /// As in ISO 8601's `P1DT2H50M`, after the `P`.
    fn with_iso(mut self, text: &'a str) -> Option<Self> {
        let (days, time) = text.split_once('T').unwrap_or((text, ""));
        for (part, units) in [(days, "WD"), (time, "HMS")] {
            for term in part.split_inclusive(|c| units.contains(c)) {
                let (number, unit) = split_number(term);
                self.terms
                    .push((number, Some(unit).filter(|u| u.len() == 1 && units.contains(u))?));
            }
        }
        Some(Self { is_duration: true, ..self })
    }

    fn with_terms(mut self, mut text: &'a str) -> Option<Self> {
        while !text.is_empty() {
            let (number, rest) = split_number(text);
            if rest.starts_with(':') {
                return self.with_clock(text);
            }
            let (unit, after) =
                rest.split_at(rest.find(|c: char| c.is_ascii_digit()).unwrap_or(rest.len()));
            // The digits of `m2` and `l/100km` are the unit's.
            let is_power = ["2", "3"].contains(&after) && unit.ends_with(['m', 't']);
            let (unit, after) =
                if is_power || unit.ends_with('/') { (rest, "") } else { (unit, after) };
            let unit = match (unit.trim(), self.terms.last()) {
                ("", Some((_, "h"))) => "min",
                ("", Some((_, "'"))) => "in",
                ("", Some(_)) => return None,
                (unit, _) if after.is_empty() => unit,
                (unit, _) => unit.trim_end_matches([',', '+', ' ', ':']).trim_end_matches(" and"),
            };
            let is_unit = unit.chars().next().map_or(after.is_empty(), |first| {
                !first.is_ascii_punctuation() || "\"'+/$".contains(first)
            });
            self.terms
                .push((number, Some(unit).filter(|_| is_unit && numbers::is_number(number))?));
            text = after;
        }
        if let ([(_, unit)], "") = (&mut self.terms[..], self.currency) {
            let (measure, last) = unit.rsplit_once(' ').unwrap_or(("", unit));
            if is_currency(last) {
                (self.currency, *unit) = (last, measure);
            }
        }
        let are_times = self.terms.iter().all(|(_, unit)| size_in(TIME, unit).is_some());
        Some(Self { is_duration: are_times && self.terms.len() > 1, ..self })
    }

    fn with_clock(mut self, text: &'a str) -> Option<Self> {
        let parts = Vec::from_iter(text.split(':'));
        let is_sexagesimal = |part: &&str| {
            matches!(
                part.as_bytes(),
                [b'0'..=b'5', b'0'..=b'9'] | [b'0'..=b'5', _, b'.' | b',', ..]
            )
        };
        let are_numbers = parts.iter().all(|part| split_number(part).1.is_empty());
        if !(are_numbers && parts.len() <= 3 && parts[1..].iter().all(is_sexagesimal)) {
            return None;
        }
        // Python and pandas write an hour before zero as `-1 day, 23:00:00`.
        if let (true, &[(days, _)]) = (self.is_negative, &self.terms[..]) {
            (self.is_negative, self.terms[0]) = (false, (days, "-day"));
        }
        let has_fraction = text.contains(['.', ',']);
        let units =
            if parts.len() == 2 && has_fraction { &["min", "s"][..] } else { &["h", "min", "s"] };
        self.is_short_clock = parts.len() == 2 && !has_fraction && self.terms.is_empty();
        self.terms.extend(parts.into_iter().zip(units.iter().copied()));
        Some(Self { is_duration: true, ..self })
    }

    pub fn last_unit(&self) -> &'a str {
        self.terms.last().map_or("", |(_, unit)| unit)
    }

    pub fn is_bare(&self) -> bool {
        self.currency.is_empty() && matches!(self.terms[..], [(_, "")])
    }

    /// How much each term's 1 is in the `unit`, if all convert to it.
    pub fn factors(&self, unit: &Unit) -> Option<Vec<f64>> {
        let factor = |&(number, own): &(&str, &str)| match (own, &*unit.measure) {
            ("-day", _) if unit.is_duration() => Some(-86_400.0),
            (_, HOURS_MINUTES) if self.is_short_clock => size_in(TIME, own),
            (_, MINUTES_SECONDS) if self.is_short_clock => Some(size_in(TIME, own)? / 60.0),
            _ if self.is_short_clock => None,
            // Nothing says what a plain number of a duration counts.
            ("", _) => (!unit.is_duration() || number == "0").then_some(1.0),
            _ if unit.is_duration() => size_in(TIME, own),
            _ if self.is_duration => Some(size_in(TIME, own)? / size_in(TIME, &unit.measure)?),
            (_, measure) => ratio(own, measure),
        };
        let is_same_currency = self.currency.is_empty()
            || self.currency.trim_end_matches('.') == unit.currency.trim_end_matches('.');
        self.terms.iter().map(factor).collect::<Option<_>>().filter(|_| is_same_currency)
    }

    pub fn value(&self, unit: &Unit, decimal: Decimal) -> Option<f64> {
        let number = |text: &str| match self.is_duration {
            true => text.replace(',', ".").parse().ok(),
            false => numbers::parse(text, decimal),
        };
        let terms = self.terms.iter().zip(self.factors(unit)?);
        let sum: f64 =
            terms.map(|((text, _), size)| Some(number(text)? * size)).sum::<Option<_>>()?;
        Some(if self.is_negative { -sum } else { sum })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(cell: &str, currency: &str, measure: &str) -> Option<f64> {
        let unit = Unit { currency: currency.into(), measure: measure.into() };
        Amount::of(cell)?.value(&unit, Decimal::Point)
    }

    #[test]
    fn each_spelling_gives_its_amount() {
        let durations = "26h 50m|26h50|1d 2h 50min|26:50:00|1 days 02:50:00|1 day, 2:50:00|1610 min|\
            P1DT2H50M|PT96600S|26 hours and 50 minutes|26 hrs 50 mins|1610:00.0";
        for (cells, currency, measure, right) in [
            (durations, "", DURATION, 96_600.0),
            ("-1h|-1 days +23:00:00|-PT1H|-1:00:00", "", DURATION, -3600.0),
            ("12:30|750 min", "", HOURS_MINUTES, 45_000.0),
            ("12:30|0:12:30", "", MINUTES_SECONDS, 750.0),
            ("1h 30m|90|1.5 h", "", "min", 90.0),
            ("₹1,360|₹ 1 360|1360 ₹|1360|₹1.36K|0.0136 Lakh", "₹", "", 1360.0),
            ("-R$5|R$-5|(R$5)|\u{2212}5 R$", "R$", "", -5.0),
            ("Rs. 7|Rs7", "Rs.", "", 7.0),
            ("500 ml|500ML|0.5 l|.5 Litres|50cl|500", "", "ml", 500.0),
            ("5'11\"|5 ft 11 in|5'11|180.34 cm", "", "in", 71.0),
            ("80 m2|80m²", "", "m²", 80.0),
            ("1 bed|1 Beds", "", "beds", 1.0),
            ("6.5 l/100km", "", "l/100km", 6.5),
        ] {
            for cell in cells.split('|') {
                let value = read(cell, currency, measure).expect(cell);
                assert!((value / right - 1.0).abs() < 1e-12, "{cell}: {value}");
            }
        }
    }

    #[test]
    fn what_is_another_thing_has_no_value() {
        for (cells, currency, measure) in [
            ("PC 17599|A12|10-20|5 km|<5 kg|kg|1.2.3 kg|€5|5 kg 7|2024-01-02", "", "kg"),
            ("$5|USD-12|5 kg", "₹", ""),
            ("90|12:30|16:9|10:75:00|5 km|12:30 4 Jun|P12", "", DURATION),
            ("5 MW", "", "mW"),
        ] {
            cells
                .split('|')
                .for_each(|cell| assert_eq!(read(cell, currency, measure), None, "{cell}"));
        }
    }
}
