//! The features that a time becomes.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

pub(crate) use crate::data::formats::tabular::dates::DAY;

pub(crate) const YEAR: f64 = 365.2425 * DAY;
/// 1970 began on a Thursday.
pub(crate) const FIRST_WEEKDAY: i64 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Part {
    /// Years since the column's origin.
    Time,
    /// A feature for each day from Monday on.
    Weekday,
    /// The sine and the cosine of the way through the year, or through the day.
    Season,
    TimeOfDay,
}

fn weekday(seconds: f64) -> usize {
    ((seconds / DAY).floor() as i64 + FIRST_WEEKDAY).rem_euclid(7) as usize
}

/// How far through its `period` a time is, from 0 to 1.
fn phase(seconds: f64, period: f64) -> f64 {
    (seconds - (seconds / period).floor() * period) / period
}

impl Part {
    /// Those that the training `times` can teach. A cycle that they don't go round would only repeat
    /// the time itself, and mislead beyond their end.
    pub fn all_for(times: &[f64], has_dates: bool) -> Vec<Self> {
        if !has_dates {
            return vec![Self::TimeOfDay];
        }
        let (first, last) = bounds(times);
        let varies =
            |part: &dyn Fn(f64) -> f64| times.iter().any(|&time| part(time) != part(first));
        let mut days = Vec::from_iter(times.iter().map(|time| (time / DAY).floor() as i64));
        days.sort_unstable();
        days.dedup();
        let is_monthly = days.windows(2).all(|pair| pair[1] - pair[0] >= 28);
        let is_yearly = days.windows(2).all(|pair| pair[1] - pair[0] >= 365);
        let parts = [
            (Self::Time, true),
            (
                Self::Weekday,
                last - first >= 13.0 * DAY && !is_monthly && varies(&|time| weekday(time) as f64),
            ),
            (Self::Season, last - first >= 0.9 * YEAR && !is_yearly),
            (Self::TimeOfDay, last - first >= 0.9 * DAY && varies(&|time| phase(time, DAY))),
        ];
        parts.into_iter().filter_map(|(part, is_taught)| is_taught.then_some(part)).collect()
    }

    pub fn features(self) -> usize {
        match self {
            Self::Time => 1,
            Self::Weekday => 7,
            Self::Season | Self::TimeOfDay => 2,
        }
    }

    pub fn name(self) -> &'static str {
        ["time", "weekday", "season", "time of day"][self as usize]
    }

    /// Gives `put` each feature that may not be 0. A missing time is the origin, with no calendar.
    pub fn encode(self, seconds: f64, origin: f64, mut put: impl FnMut(usize, f64)) {
        match self {
            Self::Time => put(0, if seconds.is_nan() { 0.0 } else { (seconds - origin) / YEAR }),
            _ if seconds.is_nan() => {}
            Self::Weekday => put(weekday(seconds), 1.0),
            Self::Season | Self::TimeOfDay => {
                let period = if self == Self::Season { YEAR } else { DAY };
                // The system's may round by the processor, and a resume compares the data's hash.
                let (sine, cosine) = libm::sincos(TAU * phase(seconds, period));
                put(0, sine);
                put(1, cosine);
            }
        }
    }
}

/// The least and the greatest.
pub(super) fn bounds(values: &[f64]) -> (f64, f64) {
    values.iter().fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), &value| {
        (low.min(value), high.max(value))
    })
}
