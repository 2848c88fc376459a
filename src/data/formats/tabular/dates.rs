//! Dates and times of day as people and programs spell them. chrono parses a format that is known
//! beforehand, and here the cell is all there is to go by.

use std::fmt;

use chrono::{NaiveDate, Weekday};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) const DAY: f64 = 86_400.0;
/// A year of two digits lies in the century from this one on, as in Excel.
pub(super) const FIRST_SHORT_YEAR: u32 = 1950;

/// English, German, French, Spanish, Italian, Portuguese and Dutch. Three letters of one will do.
const MONTHS: [&str; 12] = [
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
];
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday montag dienstag \
    mittwoch donnerstag freitag samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche";
const FILLERS: [&str; 11] = ["t", "st", "nd", "rd", "th", "er", "of", "at", "de", "um", "uhr"];
/// Hours east of Greenwich, for names that mean one zone.
const ZONES: [(&str, i32); 14] = [
    ("z", 0),
    ("utc", 0),
    ("gmt", 0),
    ("cet", 1),
    ("cest", 2),
    ("jst", 9),
    ("est", -5),
    ("edt", -4),
    ("cdt", -5),
    ("mst", -7),
    ("mdt", -6),
    ("pst", -8),
    ("pdt", -7),
    ("cst", -6),
];

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

impl DateOrder {
    pub const ALL: [Self; 3] = [Self::Dmy, Self::Mdy, Self::Ymd];
}

impl fmt::Display for DateOrder {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(["day/month/year", "month/day/year", "year/month/day"][*self as usize])
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Form {
    /// It means one day.
    Date,
    /// Three numbers whose order it doesn't show.
    Numbers,
    /// A month, a quarter or a week, which codes and ranges may look like.
    Period,
    /// A time of day alone.
    Clock,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Stamp {
    pub form: Form,
    /// Days since 1970 in each [`DateOrder`] that makes a date of it.
    pub days: [Option<i32>; 3],
    pub has_short_year: bool,
    /// Since that day's midnight, in UTC if the cell gives a zone.
    pub seconds: f64,
}

impl Stamp {
    fn new(form: Form, date: NaiveDate) -> Self {
        Self { form, days: [Some(date.to_epoch_days()); 3], has_short_year: false, seconds: 0.0 }
    }

    fn clock(seconds: f64) -> Self {
        Self { form: Form::Clock, days: [Some(0); 3], has_short_year: false, seconds }
    }

    /// Seconds since 1970.
    pub fn instant(&self, order: DateOrder) -> Option<f64> {
        self.days[order as usize].map(|days| f64::from(days) * DAY + self.seconds)
    }
}

/// A run of digits or of letters, and the mark before it, or a space, or a NUL for nothing.
#[derive(Clone, Copy)]
struct Token<'a> {
    mark: char,
    text: &'a str,
    number: Option<u32>,
}

impl Token<'_> {
    fn digits(&self, counts: std::ops::RangeInclusive<usize>) -> Option<u32> {
        self.number.filter(|_| counts.contains(&self.text.len()))
    }

    fn is(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word)
    }

    /// Whether it is three letters or more of one of `words`.
    fn begins(&self, words: &str) -> bool {
        self.number.is_none() && self.text.len() >= 3 && {
            let lowered = self.text.to_lowercase();
            words.split(' ').any(|word| word.starts_with(&lowered))
        }
    }

    fn is_filler(&self) -> bool {
        self.number.is_none()
            && (FILLERS.iter().any(|word| self.is(word))
                || (self.begins(WEEKDAYS) && self.month().is_none()))
    }

    fn month(&self) -> Option<u32> {
        let mut months = (1..).zip(MONTHS).filter(|(_, names)| self.begins(names));
        months.next().filter(|_| months.next().is_none()).map(|(month, _)| month)
    }
}

fn tokens(cell: &str) -> Option<Vec<Token<'_>>> {
    let (mut rest, mut mark) =
        (Some(cell.trim_start_matches('\'')).filter(|cell| cell.len() < 64)?, '\0');
    let mut tokens = Vec::with_capacity(8);
    while let Some(first) = rest.chars().next() {
        let is_letter = |c: char| c.is_alphabetic() && c < '\u{250}';
        let length = match first {
            '0'..='9' => rest.find(|c: char| !c.is_ascii_digit()),
            _ if is_letter(first) => rest.find(|c| !is_letter(c)),
            _ => {
                mark = match first {
                    '-' | '/' | '.' | ',' | ':' | '+' => first,
                    '\u{2010}'..='\u{2013}'
                    | '\u{2212}'
                    | '年'
                    | '月'
                    | '日'
                    | '년'
                    | '월'
                    | '일' => '-',
                    _ if first.is_whitespace() || first == '\'' => {
                        if mark == '\0' {
                            ' '
                        } else {
                            mark
                        }
                    }
                    _ => return None,
                };
                rest = &rest[first.len_utf8()..];
                continue;
            }
        };
        let text;
        (text, rest) = rest.split_at(length.unwrap_or(rest.len()));
        tokens.push(Token { mark: std::mem::take(&mut mark), text, number: text.parse().ok() });
    }
    Some(tokens)
}

pub(super) fn parse(cell: &str) -> Option<Stamp> {
    let mut tokens = tokens(cell)?;
    let seconds = match clock_start(&tokens) {
        Some(start) => {
            let (seconds, length) = clock(&tokens[start..])?;
            tokens.drain(start..start + length);
            Some(seconds)
        }
        None => None,
    };
    if let ([], Some(seconds)) = (&tokens[..], seconds) {
        return Some(Stamp::clock(seconds));
    }
    tokens.retain(|token| !token.is_filler());
    Some(Stamp { seconds: seconds.unwrap_or(0.0), ..date(&tokens)? })
}

/// The clock in a timetable's cell, which may also name a day: `01:10 4 Jun`, or `01:10+1`.
pub(super) fn time_of_day(cell: &str) -> Option<Stamp> {
    let is_days_later = |text: &str| {
        let count = text.trim_end_matches(')').trim_end_matches(['d', 'a', 'y', 's', ' ']);
        matches!(count.as_bytes(), [b'1'..=b'9'])
    };
    let cell = match cell.rsplit_once('+') {
        // After a zone's name it is an offset.
        Some((clock, days)) if is_days_later(days) && !clock.ends_with(['C', 'T']) => {
            clock.trim_end_matches([' ', '('])
        }
        _ => cell,
    };
    let mut tokens = tokens(cell)?;
    let start = clock_start(&tokens)?;
    let (seconds, length) = clock(&tokens[start..])?;
    tokens.drain(start..start + length);
    tokens.retain(|token| !token.is_filler());
    let is_day = match tokens[..] {
        [] => true,
        [a, b] => [a, b].iter().all(|part| part.month().or(part.digits(1..=2)).is_some()),
        _ => date(&tokens).is_some(),
    };
    is_day.then(|| Stamp::clock(seconds))
}

/// Whether it has a month's name and a number, as a date has.
pub(super) fn resembles(cell: &str) -> bool {
    let tokens = tokens(cell).unwrap_or_default();
    tokens.iter().any(|token| token.number.is_some())
        && tokens.iter().any(|token| token.month().is_some())
}

fn clock_start(tokens: &[Token]) -> Option<usize> {
    (0..tokens.len()).find(|&at| {
        let (token, next) = (tokens[at], tokens.get(at + 1));
        let is_compact = at > 0 && tokens[at - 1].is("t") && token.digits(4..=6).is_some();
        let is_hour = next.is_some_and(|next| {
            let is_after_date = at >= 3 && token.mark == ' ';
            next.mark == ':'
                || (next.mark == '.' && is_after_date)
                || next.is("am")
                || next.is("pm")
        });
        is_compact || (is_hour && token.digits(1..=2).is_some())
    })
}

/// The seconds that the first tokens give, and how many tokens that takes.
fn clock(tokens: &[Token]) -> Option<(f64, usize)> {
    let mut rest = tokens[1..].iter().peekable();
    let first = tokens[0].number?;
    let mut part =
        || rest.next_if(|next| ":.".contains(next.mark) && next.digits(2..=2).is_some())?.number;
    let (mut hour, minute, second) = match tokens[0].text.len() {
        6 => (first / 10_000, first / 100 % 100, Some(first % 100)),
        4 => (first / 100, first % 100, None),
        _ => (first, part().unwrap_or(0), part()),
    };
    let is_fraction = |next: &&Token| {
        second.is_some() && ".,".contains(next.mark) && next.text.as_bytes()[0].is_ascii_digit()
    };
    let fraction = rest
        .next_if(is_fraction)
        .map_or(Ok(0.0), |next| format!("0.{}", next.text).parse())
        .ok()?;
    if let Some(half) = rest.next_if(|next| ["am", "pm", "a", "p"].iter().any(|word| next.is(word)))
    {
        rest.next_if(|next| next.is("m"));
        hour = (1..=12)
            .contains(&hour)
            .then(|| hour % 12 + if half.text.starts_with(['p', 'P']) { 12 } else { 0 })?;
    }
    let zone =
        |token: &Token| ZONES.iter().find(|(name, _)| token.is(name)).map(|(_, hours)| hours * 60);
    let mut minutes_east = rest.next_if(|next| zone(next).is_some()).and_then(zone).unwrap_or(0);
    if let Some(offset) =
        rest.next_if(|next| "+-".contains(next.mark) && next.digits(1..=4).is_some())
    {
        let minutes =
            rest.next_if(|next| next.mark == ':').map_or(Some(0), |next| next.digits(2..=2))?;
        let hhmm = offset.number? * if offset.text.len() > 2 { 1 } else { 100 } + minutes;
        let minutes = (hhmm <= 1400 && hhmm % 100 % 15 == 0 && hhmm % 100 < 60)
            .then_some(hhmm / 100 * 60 + hhmm % 100)?;
        minutes_east = minutes as i32 * if offset.mark == '-' { -1 } else { 1 };
    }
    let second = second.unwrap_or(0);
    let seconds = (hour * 3600 + minute * 60 + second) as i32;
    let is_sound = minute < 60 && second <= 60 && seconds <= DAY as i32;
    is_sound.then(|| (f64::from(seconds - 60 * minutes_east) + fraction, tokens.len() - rest.len()))
}

fn year(token: &Token) -> Option<i32> {
    let short = token
        .digits(2..=2)
        .map(|year| FIRST_SHORT_YEAR + (year + 100 - FIRST_SHORT_YEAR % 100) % 100);
    token.digits(4..=4).filter(|&year| year >= 1000).or(short).map(|year| year as i32)
}

fn date(tokens: &[Token]) -> Option<Stamp> {
    let small = |token: &Token| token.digits(1..=2);
    let long_year = |token: &Token| {
        token.digits(4..=4).filter(|year| (1800..2200).contains(year)).map(|year| year as i32)
    };
    let on = |y: &Token, month: Option<u32>, d: &Token| {
        NaiveDate::from_ymd_opt(year(y)?, month?, small(d)?)
    };
    let period = |y: &Token, month: u32| {
        Some(Stamp::new(Form::Period, NaiveDate::from_ymd_opt(long_year(y)?, month, 1)?))
    };
    let named = |y: &Token, month: &Token, d: &Token| {
        Some(Stamp {
            has_short_year: y.text.len() == 2,
            ..Stamp::new(Form::Date, on(y, month.month(), d)?)
        })
    };
    match tokens {
        [compact] => {
            let (digits, years) = (compact.digits(8..=8)?, 1900..=2100);
            let date =
                NaiveDate::from_ymd_opt((digits / 10_000) as i32, digits / 100 % 100, digits % 100);
            Some(Stamp::new(Form::Date, date.filter(|_| years.contains(&(digits / 10_000)))?))
        }
        [a, b] => {
            let month =
                |token: &Token| token.month().or(small(token).filter(|_| "-/".contains(b.mark)));
            month(b).and_then(|month| period(a, month)).or_else(|| period(b, month(a)?))
        }
        [y, q, quarter] | [q, quarter, y] if q.is("q") => {
            period(y, (3 * small(quarter)?).checked_sub(2)?)
        }
        [y, m, month] if m.is("m") => period(y, small(month)?),
        [y, w, week] if w.is("w") => Some(Stamp::new(
            Form::Period,
            NaiveDate::from_isoywd_opt(long_year(y)?, small(week)?, Weekday::Mon)?,
        )),
        [month, d, y] if month.number.is_none() => named(y, month, d),
        [a, month, c] if month.number.is_none() => {
            if a.text.len() == 4 {
                named(a, month, c)
            } else {
                named(c, month, a)
            }
        }
        [a, b, c] if b.mark == c.mark && "-/. ".contains(b.mark) => {
            let has_short_year = a.text.len() < 4 && c.text.len() < 4;
            if a.text.len() == 4 {
                return Some(Stamp::new(Form::Date, on(a, small(b), c)?));
            }
            let is_padded = b.text.len() == 2 && c.text.len() == 2;
            let days =
                [on(c, small(b), a), on(c, small(a), b), on(a, small(b), c).filter(|_| is_padded)];
            let days = days.map(|date| Some(date?.to_epoch_days()));
            let is_date = days != [None; 3] && !(has_short_year && b.mark == ' ');
            is_date.then_some(Stamp { form: Form::Numbers, days, has_short_year, seconds: 0.0 })
        }
        _ => None,
    }
}

/// A number that is known to stand for a time: in Excel's days, in Unix time down to nanoseconds,
/// or as `yyyymmddhhmmss`. Each is taken in a range that no other reaches.
pub(super) fn from_number(cell: &str) -> Option<Stamp> {
    const EXCEL_DAYS_TO_1970: f64 = 25_569.0;
    if cell.bytes().all(|byte| byte.is_ascii_digit()) && cell.get(..8).and_then(parse).is_some() {
        match cell.len() {
            12 | 14 => return parse(&format!("{}T{}", &cell[..8], &cell[8..])),
            // 2024010213 is a day and an hour, or Unix time in 2034.
            10 => return None,
            _ => {}
        }
    }
    let number: f64 = cell.replace(',', ".").parse().ok()?;
    let unix = [1.0, 1e3, 1e6, 1e9]
        .map(|unit| number / unit)
        .into_iter()
        .find(|seconds| (3e8..3e9).contains(seconds));
    let excel = ((number - EXCEL_DAYS_TO_1970) * DAY).round();
    let seconds = unix.or((0.0..4e9).contains(&excel).then_some(excel))?;
    Some(Stamp { form: Form::Date, days: [Some(0); 3], has_short_year: false, seconds })
}

/// Seconds since 1970 in ISO 8601, without the time if that is midnight.
pub(crate) fn iso(seconds: f64) -> String {
    let Some(time) = chrono::DateTime::from_timestamp_micros((seconds * 1e6).round() as i64) else {
        return seconds.to_string();
    };
    if seconds % DAY == 0.0 { time.date_naive().to_string() } else { time.naive_utc().to_string() }
}

/// Seconds since midnight as a time of day.
pub(crate) fn iso_clock(seconds: f64) -> String {
    iso(seconds).split_once(' ').map_or("00:00:00", |(_, clock)| clock).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(cell: &str) -> Option<String> {
        let stamp = parse(cell).or_else(|| from_number(cell))?;
        DateOrder::ALL.iter().find_map(|&order| stamp.instant(order)).map(iso)
    }

    #[test]
    fn each_spelling_gives_its_instant() {
        let days = "2024-03-25|2024/3/25|2024.03.25|2024. 03. 25.|20240325|25.03.2024|25/3/24|3/25/2024|\
            25 Mar 2024|25-Mar-24|25MAR2024|March 25, 2024|Monday, March 25th, 2024|25. März 2024|\
            25 de marzo de 2024|2024-Mar-25|2024年3月25日|'2024-03-25|2024-W13|45376|3/25/24 12:00 AM";
        let times = "2024-03-25 15:30|2024-03-25T15:30:00Z|2024-03-25T17:00:00.000+01:30|20240325T153000|\
            3/25/2024 3:30:00 PM|25.03.2024, 15:30 Uhr|Mon Mar 25 10:30:00 -0500 2024|1711380600000|\
            Mon, 25 Mar 2024 15:30:00 GMT|25/Mar/2024:15:30:00 +0000|25/03/2024 15.30.00|45376,6458333|\
            2024-03-25 07:30:00 PST|2024-03-25 15:30:00.000000000|March 25, 2024 at 3:30 p.m.|202403251530";
        for (cells, instant) in [
            (days, "2024-03-25"),
            (times, "2024-03-25 15:30:00"),
            ("2024-04|04/2024|Apr 2024|2024Q2|Q2 2024|2024M04", "2024-04-01"),
            ("15:00|3pm|3:00:00 PM", "1970-01-01 15:00:00"),
            ("13/1/50", "1950-01-13"),
        ] {
            cells
                .split('|')
                .for_each(|cell| assert_eq!(read(cell).as_deref(), Some(instant), "{cell}"));
        }
    }

    #[test]
    fn what_only_looks_like_a_time_is_none() {
        let cells = "2024-02-30|32/13/2024|1.2.3|10.0.0.1|2011-13|555-1234|Jan-24|5 March|25:10|16:9|13:00 PM|\
            9:00-17:00|2024-03-25 10:00 XYZ|2024|May|12 05 24|A/5 21171|1-2|2024010213|";
        cells.split('|').for_each(|cell| assert_eq!(read(cell), None, "{cell}"));
    }
}
