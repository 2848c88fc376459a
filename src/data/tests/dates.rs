//! Columns of dates and times.

use std::f64::consts::TAU;

use anyhow::Result;
use chrono::{NaiveDateTime, TimeDelta};

use super::csv::{load, table};
use super::tables::dense;
use crate::math::random::{Purpose, Random};
use crate::testing::assert_refused;

fn features<T: AsRef<str>>(cells: &[T], options: &str) -> Result<Vec<Vec<f64>>> {
    let rows = cells
        .iter()
        .zip(["a", "b"].iter().cycle())
        .map(|(cell, kind)| format!("\"{}\",{kind}\n", cell.as_ref()));
    load(format!("when,kind\n{}", String::from_iter(rows)), options)
        .map(|dataset| dense(table(&dataset)))
}

#[test]
fn a_time_becomes_its_trend_weekday_season_and_time_of_day() {
    // A Saturday, nothing, and a Monday 366.25 days later. 2000 began 10,957 days after 1970.
    let rows =
        features(&["2000-01-01 06:00", "", "2000-01-04 18:00", "2001-01-01 12:00"], "").unwrap();
    let (mean, season) = ((0.25 + 3.75 + 366.5) / 3.0, TAU * 10_957.25 / 365.2425);
    let first = [
        (0.25 - mean) / 365.2425,
        0.0,
        0.0,
        0.0,
        0.0,
        0.0,
        1.0,
        0.0,
        season.sin(),
        season.cos(),
        1.0,
        0.0,
    ];
    assert!(
        rows[0].len() == 12
            && rows[0].iter().zip(first).all(|(got, want)| (got - want).abs() < 1e-9),
        "{rows:?}"
    );
    assert_eq!((&rows[1][..], rows[3][1]), (&[0.0; 12][..], 1.0));
    // Too short to teach any cycle.
    assert_eq!(features(&["2024-01-01", "2024-01-03"], "").unwrap()[0].len(), 1);
    assert_eq!(
        features(&["06.00.00", "18.00.00"], "").unwrap(),
        features(&["6:00 AM", "6:00 PM"], "").unwrap()
    );
}

#[test]
fn seeded_columns_in_every_spelling_are_read_rightly_or_their_order_is_asked() {
    let spellings = [
        ("%Y/%-m/%-d", ""),
        ("%Y%m%d", ""),
        ("%-d %B %Y", ""),
        ("%a, %b %-d, %Y", ""),
        ("%d-%b-%y", ""),
        ("%d/%m/%Y", "dmy"),
        ("%d.%m.%y", "dmy"),
        ("%-d-%-m-%Y", "dmy"),
        ("%d/%m/%y", "dmy"),
        ("%-m/%-d/%y", "mdy"),
        ("%m/%d/%y", "mdy"),
        ("%m-%d-%Y", "mdy"),
        ("%y/%m/%d", "ymd"),
        ("%y-%m-%d", "ymd"),
        ("%y.%m.%d", "ymd"),
    ];
    let (mut read, mut asked) = (0, 0);
    for seed in 0..100 {
        let mut random = Random::new(seed, Purpose::Data);
        let start = "1995-01-01T00:00:00".parse::<NaiveDateTime>().unwrap()
            + TimeDelta::days(random.below(11_000) as i64);
        let (days, clock) =
            ([9, 40, 400, 4000][random.below(4)], ["", " %H:%M", " %-I:%M:%S %p"][random.below(3)]);
        let mut time = |_| {
            let minutes = if clock.is_empty() { 0 } else { random.below(1440) };
            start + TimeDelta::days(random.below(days) as i64) + TimeDelta::minutes(minutes as i64)
        };
        let times = Vec::from_iter((0..12).map(&mut time));
        let spelled =
            |format: &str| Vec::from_iter(times.iter().map(|time| time.format(format).to_string()));
        let right = features(&spelled("%Y-%m-%dT%H:%M:%S"), "").unwrap();
        for (format, order) in spellings {
            let cells = spelled(&format!("{format}{clock}"));
            let rows = features(&cells, "").inspect(|_| read += 1).unwrap_or_else(|error| {
                asked += 1;
                assert_refused(
                    Err::<(), _>(error),
                    &["rows.csv, line", "data.date_order", &format!("{order} for")],
                );
                features(&cells, &format!("date_order: {order}")).unwrap()
            });
            assert_eq!(rows, right, "{cells:?}");
        }
    }
    assert!(asked > 0 && read > 2 * asked, "{read} read, {asked} asked");
}

#[test]
fn another_column_may_show_the_order() {
    let rows = |file: &str| dense(table(&load(format!("from,to,kind\n{file}"), "").unwrap()));
    assert_eq!(
        rows("1/2/2024,13/2/2024,a\n1/3/2024,2/3/2024,b"),
        rows("2024-02-01,2024-02-13,a\n2024-03-01,2024-03-02,b")
    );
}

#[test]
fn a_faulty_column_of_dates_is_refused_by_its_cell() {
    for (cells, options, parts) in [
        ("01/02/2024|03/04/2024", "", &["line 2", "dmy for 2024-02-01", "mdy for 2024-01-02"][..]),
        ("13/01/2024|01/14/2024", "", &["line 3", "another order than `13/01/2024`"]),
        ("01/02/2024|01/14/2024", "date_order: dmy", &["line 3", "no date as day/month/year"]),
        (
            "2024-01-01|2024-01-02|2024-02-30",
            "",
            &["line 4", "`2024-02-30` is no date", "data.ignore"],
        ),
        ("2024-01-01|2024-01-02|soon", "", &["line 4", "`soon`"]),
        ("2024-01-01|2024-01-02|10:30", "", &["line 4", "`10:30`"]),
        ("13/1/48|14/1/51", "", &["line 2", "either century"]),
        ("2024-10-01|2024-11-01|2024-12-01|13/01/2024", "", &["line 5", "swapped"]),
    ] {
        assert_refused(features(&Vec::from_iter(cells.split('|')), options), parts);
    }
}

#[test]
fn what_is_no_date_or_is_listed_stays_what_it_was() {
    assert_eq!(features(&["2011-12", "2012-13"], "").unwrap(), [[1.0, 0.0], [0.0, 1.0]]);
    assert_eq!(
        features(&["1/2/2024", "1/3/2024"], "categorical: when").unwrap(),
        [[1.0, 0.0], [0.0, 1.0]]
    );
    assert_eq!(
        features(&["20240102", "20240103"], "numeric: when").unwrap(),
        [[20_240_102.0], [20_240_103.0]]
    );
    assert_eq!(features(&["20240102", "20240199"], "").unwrap(), [[20_240_102.0], [20_240_199.0]]);
}
