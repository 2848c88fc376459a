//! A whole column as numbers of one unit, which settles what its single cells leave open.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};

use super::cells::{Cells, FEW_VALUES, Levels};
use super::dates::Form;
use super::numbers::{Decimal, Survey};
use super::sheet::Sheet;
use super::units::{Amount, DURATION, HOURS_MINUTES, MINUTES_SECONDS, Unit, is_magnitude};
use super::{dates, times};
use crate::data::names::words;
use crate::io::console;

/// Words in a name that make `02:50:00` a duration, and no time of day.
const DURATION_WORDS: [&str; 12] = [
    "duration", "elapsed", "took", "takes", "taken", "length", "runtime", "pace", "lap", "delay",
    "wait", "dauer",
];
/// The share of a column's cells that must be of one unit.
const AGREEING: f64 = 0.8;

/// Distinct cells, each with its number of rows.
type Amounts<'a> = Vec<(Amount<'a>, usize)>;

fn rows_where(amounts: &Amounts, holds: impl Fn(&Amount) -> bool) -> usize {
    amounts.iter().filter(|(amount, _)| holds(amount)).map(|(_, rows)| rows).sum()
}

/// That of most rows, or else the empty one.
fn commonest<'a>(amounts: &Amounts<'a>, part: impl Fn(&Amount<'a>) -> &'a str) -> &'a str {
    let mut counts = BTreeMap::new();
    amounts.iter().for_each(|(amount, rows)| *counts.entry(part(amount)).or_insert(0) += rows);
    counts.remove("");
    counts.into_iter().max_by_key(|&(_, rows)| rows).map_or("", |(text, _)| text)
}

/// What a column's own cells say of `12:30`.
fn short_clocks_in(amounts: &Amounts) -> Option<&'static str> {
    let has_seconds = |amount: &Amount| amount.is_duration && amount.last_unit() == "s";
    (rows_where(amounts, has_seconds) > 0).then_some(MINUTES_SECONDS)
}

fn likeliest_unit(amounts: &Amounts) -> Unit {
    let currency = commonest(amounts, |amount| amount.currency);
    let measure = commonest(amounts, Amount::last_unit);
    let suffixes = BTreeSet::from_iter(amounts.iter().map(|(amount, _)| amount.last_unit()));
    let has_magnitudes = is_magnitude(measure)
        && (!currency.is_empty()
            || (measure.len() <= 2
                && suffixes.iter().filter(|suffix| is_magnitude(suffix)).count() > 1)
            || (suffixes.contains("") && ["k", "K", "M"].contains(&measure)));
    let is_time = |amount: &Amount| amount.is_duration || amount.factors(&of(DURATION)).is_some();
    let are_times = 2 * rows_where(amounts, is_time) > rows_where(amounts, |_| true);
    let measure = match () {
        () if are_times && amounts.iter().any(|(amount, _)| amount.is_short_clock) => {
            short_clocks_in(amounts).unwrap_or(HOURS_MINUTES)
        }
        () if are_times && amounts.iter().any(|(amount, _)| amount.is_duration) => DURATION,
        // A stray word after one price is no unit of the others.
        () if has_magnitudes || (!currency.is_empty() && suffixes.contains("")) => "",
        () => measure,
    };
    Unit { currency: currency.into(), ..of(measure) }
}

fn of(measure: &str) -> Unit {
    Unit { measure: measure.into(), ..Unit::default() }
}

fn amounts_in<'a>(levels: &'a Levels) -> Amounts<'a> {
    let counted = levels.distinct.iter().zip(levels.counts());
    counted.filter_map(|(cell, rows)| Some((Amount::of(cell)?, rows))).collect()
}

impl Sheet {
    /// The unit of a column that is not plain numbers, if it holds amounts of one.
    pub fn find_unit(&self, column: usize) -> Option<Unit> {
        let field = &self.fields[column];
        let (survey, filled) =
            (field.survey(), || field.cells.iter().filter(|cell| !times::is_missing(cell)));
        // Most text ends here, before all its cells are looked at.
        if survey.texts == 0 || !filled().take(100).any(|cell| Amount::of(&cell).is_some()) {
            return None;
        }
        let is_date =
            |cell: &str| dates::parse(cell).is_some_and(|stamp| stamp.form != Form::Clock);
        // Those of one month would be numbers of `/11/2012`.
        if 2 * filled().take(100).filter(|cell| is_date(cell)).count() > filled().take(100).count()
        {
            return None;
        }
        let is_named_so = words(&field.name).iter().any(|word| DURATION_WORDS.contains(&&**word));
        if !is_named_so && filled().all(|cell| dates::time_of_day(&cell).is_some()) {
            return None;
        }
        let levels = field.cells.levels();
        let (amounts, rows) = (amounts_in(&levels), filled().count());
        let unit = likeliest_unit(&amounts);
        let fitting = rows_where(&amounts, |amount| amount.factors(&unit).is_some());
        // Among plain numbers a stray cell stays an error, and among few values it is one more.
        let tolerates_strays = !survey.is_numeric() && levels.distinct.len() > FEW_VALUES;
        let is_usual = unit.measure.is_empty()
            || 2 * rows_where(&amounts, |amount| amount.is_bare()) < fitting;
        let needed = if tolerates_strays { AGREEING * rows as f64 } else { rows as f64 };
        (is_usual && fitting as f64 >= needed).then_some(unit)
    }

    /// Makes the column's cells numbers of the `unit`. A few that are not become empty, with a warning.
    pub fn convert(&mut self, column: usize, unit: &Unit) -> Result<()> {
        if matches!(self.cells(column)?, Cells::Numbers(_)) && !unit.is_duration() {
            return Ok(());
        }
        let levels = self.fields[column].cells.levels();
        let amounts = Vec::from_iter(levels.distinct.iter().map(|cell| Amount::of(cell)));
        let number_in = |&code: &u32| match &amounts[code as usize] {
            Some(amount) if !amount.is_duration && amount.factors(unit).is_some() => {
                amount.terms[0].0
            }
            _ => "",
        };
        let survey = Survey::of(levels.codes.iter().map(number_in));
        // Beside `₹850`, `₹1,200` is no 1.2.
        let by_size = |error| {
            let row = survey.ambiguous.and_then(|row| amounts[levels.codes[row] as usize].as_ref());
            let is_alike = |other: &Amount| {
                row.is_some_and(|row| row.last_unit() == other.last_unit())
                    && other.terms[0].0.parse().is_ok_and(|whole: u64| whole >= 100)
            };
            let has_commas = row.is_some_and(|row| row.terms[0].0.contains(','));
            let mark = if has_commas { Decimal::Point } else { Decimal::Comma };
            amounts.iter().flatten().any(is_alike).then_some(mark).ok_or(error)
        };
        let decimal = self.decimal_by(&survey, column).or_else(by_size)?;
        let shown = short_clocks_in(&amounts_in(&levels)).filter(|_| unit.measure == DURATION);
        let reading = shown.map_or(unit.clone(), of);
        let value = |(cell, amount): (&str, &Option<Amount>)| match amount {
            _ if times::is_missing(cell) => Some(f64::NAN),
            amount => amount.as_ref()?.value(&reading, decimal),
        };
        let values =
            Vec::from_iter(levels.distinct.iter().map(|cell| &**cell).zip(&amounts).map(value));
        let values = Vec::from_iter(levels.codes.iter().map(|&code| values[code as usize]));
        if let Some(first) = values.iter().position(Option::is_none) {
            let strays = values.iter().filter(|value| value.is_none()).count();
            let fault = self.fault(first, column, &format!("doesn't fit this column ({unit})"));
            let example = if unit.is_duration() { ", as in 2h 50m" } else { "" };
            ensure!(
                strays < values.iter().flatten().filter(|value| !value.is_nan()).count(),
                "{fault}. Write its cells in that way{example}"
            );
            console::alert(format!("warning: {fault}, and is taken as empty ({strays} in all)"));
        }
        let values = values.into_iter().map(|value| value.unwrap_or(f64::NAN)).collect();
        self.fields[column].set_amounts(values, unit.clone(), survey);
        Ok(())
    }
}

/// For a reader whose format has durations of its own.
pub(super) fn spell_duration(seconds: f64) -> String {
    format!("{}PT{}S", if seconds < 0.0 { "-" } else { "" }, seconds.abs())
}
