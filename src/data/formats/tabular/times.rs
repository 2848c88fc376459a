//! A whole column as times, which settles what its single cells leave open.

use std::borrow::Cow;

use anyhow::{Context, Result, bail};
use chrono::{Datelike, NaiveDate};

use super::dates::{self, DAY, DateOrder, FIRST_SHORT_YEAR, Form, Stamp};
use super::numbers;
use super::sheet::{Declared, ODD_CELL_FIX, Sheet, Times};
use crate::data::ReaderFeature;
use crate::data::names::words;
use crate::io::console;
use crate::io::message::quote;

/// Words in a name that make a column of numbers one of times.
const TIME_WORDS: [&str; 8] =
    ["date", "datetime", "timestamp", "day", "created", "updated", "datum", "fecha"];

/// A column's filled cells with their rows.
type Stamps = Vec<(usize, Stamp)>;

pub(super) fn is_missing(cell: &str) -> bool {
    numbers::is_missing(cell) || cell == "NaT"
}

/// As in `18.00.00`.
pub(super) fn dotted_clock(cell: &str) -> Option<Stamp> {
    let is_dotted = cell.split('.').count() == 3;
    dates::parse(&cell.replacen('.', ":", if is_dotted { 2 } else { 0 }))
        .filter(|stamp| stamp.form == Form::Clock)
}

fn written_or_number(cell: &str) -> Option<Stamp> {
    dates::parse(cell).or_else(|| dates::from_number(cell))
}

/// The orders in which every cell is a date.
fn possible_orders(stamps: &Stamps) -> Vec<DateOrder> {
    let fits = |&order: &DateOrder| stamps.iter().all(|(_, stamp)| stamp.instant(order).is_some());
    let mut orders = Vec::from_iter(DateOrder::ALL.into_iter().filter(fits));
    let days =
        |order: DateOrder| stamps.iter().filter_map(move |(_, stamp)| stamp.days[order as usize]);
    let span = |order| days(order).max().zip(days(order).min()).map(|(last, first)| last - first);
    // Any `25/03/24` could be of 2025. But days that run to a month's end, read as years, would
    // scatter the dates over decades.
    if let [other, .., DateOrder::Ymd] = orders[..] {
        let as_year = days(DateOrder::Ymd)
            .filter_map(NaiveDate::from_epoch_days)
            .map(|date| date.year())
            .max();
        if span(other) < span(DateOrder::Ymd) && as_year >= Some(2028) {
            orders.pop();
        }
    }
    orders
}

impl Sheet {
    /// The column's filled cells as `parse` reads them, or the first row that it can't read.
    fn stamps(
        &self,
        column: usize,
        parse: impl Fn(&str) -> Option<Stamp>,
    ) -> Result<Stamps, usize> {
        let cells =
            self.fields[column].cells.iter().enumerate().filter(|(_, cell)| !is_missing(cell));
        cells.map(|(row, cell)| parse(&cell).map(|stamp| (row, stamp)).ok_or(row)).collect()
    }

    fn time_of_day(&self, cell: &str) -> Option<Stamp> {
        let lenient = self.has(ReaderFeature::Quantities).then(|| dates::time_of_day(cell));
        lenient.flatten().or_else(|| dotted_clock(cell))
    }

    /// The column as times, if that is what it holds.
    pub fn find_times(&self, column: usize) -> Result<Option<&Times>> {
        let field = &self.fields[column];
        let is_declared = matches!(field.declared, Declared::Dates(_));
        let is_named_so = words(&field.name).iter().any(|word| TIME_WORDS.contains(&&**word));
        let parse = if is_named_so && !is_declared { written_or_number } else { dates::parse };
        // A few stray words among dates are mistakes, and not a reason to make categories.
        let is_mostly_dates = || {
            let sample =
                Vec::from_iter(field.cells.iter().take(1000).filter(|cell| !is_missing(cell)));
            let is_date = |stamp: &Stamp| matches!(stamp.form, Form::Date | Form::Numbers);
            2 * sample.iter().filter_map(|cell| dates::parse(cell)).filter(is_date).count()
                > sample.len()
        };
        let may_be_clocks =
            field.survey().texts > 0 && !(self.has(ReaderFeature::Quantities) && is_mostly_dates());
        let clocks = may_be_clocks
            .then(|| self.stamps(column, |cell| self.time_of_day(cell)).ok())
            .flatten();
        let stamps = match clocks {
            Some(clocks) if self.has(ReaderFeature::Quantities) => Ok(clocks),
            clocks => self.stamps(column, parse).or_else(|row| clocks.ok_or(row)),
        };
        let odd_row = match stamps {
            Ok(stamps) if stamps.is_empty() => return Ok(None),
            Ok(stamps) => {
                let is_clock = |(_, stamp): &(usize, Stamp)| stamp.form == Form::Clock;
                match stamps.iter().find(|stamp| is_clock(stamp) != is_clock(&stamps[0])) {
                    Some(&(row, _)) => row,
                    None => {
                        let times = self.times_of(column, &stamps, None)?;
                        return Ok(Some(field.times.get_or_init(|| times)));
                    }
                }
            }
            Err(row) => row,
        };
        if is_declared || (field.survey().texts > 0 && is_mostly_dates()) {
            bail!(self.fault(
                odd_row,
                column,
                &format!("is no date, in a column of dates. {ODD_CELL_FIX}")
            ));
        }
        Ok(None)
    }

    /// Whether it looks like dates, though [`Self::find_times`] found none.
    pub fn resembles_dates(&self, column: usize) -> bool {
        let mut cells = self.fields[column].cells.iter().filter(|cell| !is_missing(cell)).take(20);
        cells.all(|cell| dates::resembles(&cell))
    }

    /// A column that held times in the training file, where they had the `trained` order.
    pub fn times(
        &self,
        column: usize,
        has_dates: bool,
        trained: Option<DateOrder>,
    ) -> Result<Cow<'_, [f64]>> {
        if let Some(found) = self.fields[column].times.get() {
            return Ok((&found.seconds).into());
        }
        self.cells(column)?;
        let parse = |cell: &str| match has_dates {
            true => written_or_number(cell).filter(|stamp| stamp.form != Form::Clock),
            false => self.time_of_day(cell),
        };
        let stamps = self.stamps(column, parse).map_err(|row| {
            let kind = if has_dates {
                "date. Write it as in 2024-01-31"
            } else {
                "time of day. Write it as in 15:30"
            };
            anyhow::anyhow!(self.fault(row, column, &format!("is no {kind}, or empty the cell")))
        })?;
        Ok(self.times_of(column, &stamps, trained)?.seconds.into())
    }

    fn times_of(
        &self,
        column: usize,
        stamps: &Stamps,
        trained: Option<DateOrder>,
    ) -> Result<Times> {
        let needs_order = stamps.iter().any(|(_, stamp)| matches!(stamp.form, Form::Numbers));
        let order = if needs_order { self.order_of(column, stamps, trained)? } else { None };
        let mut seconds = vec![f64::NAN; self.rows()];
        for (row, stamp) in stamps {
            let orders = order.into_iter().chain(DateOrder::ALL);
            seconds[*row] =
                orders.filter_map(|order| stamp.instant(order)).next().unwrap_or(f64::NAN);
        }
        self.check_centuries(column, stamps, &seconds)?;
        let has_dates = stamps.iter().any(|(_, stamp)| stamp.form != Form::Clock);
        Ok(Times { seconds, has_dates, order })
    }

    /// `None` if the order makes no difference.
    fn order_of(
        &self,
        column: usize,
        stamps: &Stamps,
        trained: Option<DateOrder>,
    ) -> Result<Option<DateOrder>> {
        let misfit = |order| {
            stamps.iter().find(|(_, stamp)| stamp.instant(order).is_none()).map(|(row, _)| *row)
        };
        let declared =
            if let Declared::Dates(order) = self.fields[column].declared { order } else { None };
        let given = self.dialect.date_order;
        if let Some(order) = declared.or(given.filter(|_| !self.dialect.is_other_file)) {
            let complaint = format!("is no date as {order}. Fix the cell, or data.date_order");
            return misfit(order)
                .map_or(Ok(Some(order)), |row| bail!(self.fault(row, column, &complaint)));
        }
        self.check_not_half_swapped(column, stamps)?;
        let orders = possible_orders(stamps);
        let Some(&first) = orders.first() else {
            let mut rows = [DateOrder::Dmy, DateOrder::Mdy].map(|order| misfit(order).unwrap_or(0));
            rows.sort_unstable();
            let other = quote(&self.fields[column].cells.get(rows[0]));
            let complaint = format!(
                "has its day and month in another order than {other} above it. Write all alike, \
                 as in 2024-01-31"
            );
            bail!(self.fault(rows[1], column, &complaint));
        };
        let is_open = |stamp: &Stamp| {
            orders.iter().any(|&order| stamp.instant(order) != stamp.instant(first))
        };
        let Some((row, stamp)) = stamps.iter().find(|(_, stamp)| is_open(stamp)) else {
            return Ok((orders.len() == 1).then_some(first));
        };
        let hint = self
            .order_shown()
            .into_iter()
            .chain(given)
            .chain(trained)
            .find(|hint| orders.contains(hint));
        let order = hint.with_context(|| {
            let reading = |&order: &DateOrder| {
                let key = format!("{order:?}").to_lowercase();
                format!("{key} for {}", dates::iso(stamp.instant(order).unwrap_or_default()))
            };
            let readings = Vec::from_iter(orders.iter().map(reading)).join(", or ");
            let complaint = format!(
                "can be read in several orders, as can the whole column. Set data.date_order to \
                 {readings}"
            );
            self.fault(*row, column, &complaint)
        })?;
        if self.dialect.is_other_file {
            console::note(format!(
                "note: {}",
                self.fault(*row, column, &format!("is read as {order}"))
            ));
        }
        Ok(Some(order))
    }

    /// The order of the file's dates, if the columns that show one agree.
    fn order_shown(&self) -> Option<DateOrder> {
        let shown = |column| match possible_orders(&self.stamps(column, dates::parse).ok()?)[..] {
            [order] => Some(order),
            _ => None,
        };
        let mut orders = (0..self.fields.len()).filter_map(shown);
        orders.next().filter(|&first| orders.all(|order| order == first))
    }

    /// A spreadsheet that expects the other order swaps the dates that it can, and leaves the
    /// rest as text.
    fn check_not_half_swapped(&self, column: usize, stamps: &Stamps) -> Result<()> {
        let (converted, left): (Vec<_>, Vec<_>) =
            stamps.iter().partition(|(_, stamp)| stamp.form == Form::Date);
        let could_swap = |(_, stamp): &&(usize, Stamp)| {
            let mut dates =
                stamp.days.iter().take(2).flatten().copied().filter_map(NaiveDate::from_epoch_days);
            dates.any(|date| date.day() <= 12)
        };
        if converted.len() >= 3 && converted.iter().all(could_swap) && !left.iter().any(could_swap)
        {
            let complaint = "is text among dates that a spreadsheet has converted, and it has \
                             probably swapped their days and months. Use the original file";
            bail!(self.fault(left[0].0, column, complaint));
        }
        Ok(())
    }

    /// Years on both sides of where two digits change their century were probably of one.
    fn check_centuries(&self, column: usize, stamps: &Stamps, seconds: &[f64]) -> Result<()> {
        let near = |edge: u32| {
            let edge = f64::from(edge) - 1970.0;
            let is_near = |row: usize| (seconds[row] / DAY / 365.25 - edge).abs() < 10.0;
            stamps.iter().find(|(row, stamp)| stamp.has_short_year && is_near(*row))
        };
        match near(FIRST_SHORT_YEAR).and(near(FIRST_SHORT_YEAR + 100)) {
            Some(&(row, _)) => bail!(self.fault(
                row,
                column,
                "could be of either century. Write the years with four digits"
            )),
            None => Ok(()),
        }
    }
}
