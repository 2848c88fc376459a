//! An axis with ticks that read well. A logarithmic one works on the values' logarithms, which
//! keeps 300 decades as harmless as three.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scale {
    Linear,
    Log,
}

impl Scale {
    /// Logarithmic if the `numbers` span a decade.
    pub fn suiting(numbers: &[f64]) -> Self {
        let [least, most] =
            [f64::min, f64::max].map(|pick| numbers.iter().copied().fold(f64::NAN, pick));
        if least > 0.0 && most >= 10.0 * least { Self::Log } else { Self::Linear }
    }

    /// Where `value` lies on such an axis, if it can lie there.
    pub fn place(self, value: f64) -> Option<f64> {
        match self {
            // Held where sums and differences of places stay finite.
            Self::Linear => Some(value.clamp(-1e300, 1e300)),
            Self::Log => (value > 0.0).then(|| value.log10()),
        }
    }
}

#[derive(Clone)]
pub(super) struct Axis {
    pub title: String,
    pub low: f64,
    pub high: f64,
    pub ticks: Vec<(f64, String)>,
}

impl Axis {
    /// An axis over these places, with `margin` of its length spare at each end.
    pub fn over(title: &str, scale: Scale, places: impl Iterator<Item = f64>, margin: f64) -> Self {
        let extent = places.map(|at| (at, at)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let (low, high) = extent.unwrap_or((0.0, 1.0));
        let is_flat = high - low <= 1e-9 * high.abs().max(low.abs()).max(1e-280);
        let spare = if is_flat { (0.05 * high.abs()).max(0.5) } else { margin * (high - low) };
        let (low, high) = (low - spare, high + spare);
        let ticks = match scale {
            Scale::Linear => linear_ticks(low, high),
            Scale::Log => log_ticks(low, high),
        };
        Self { title: title.into(), low, high, ticks }
    }

    pub fn label(&self, at: f64) -> String {
        self.ticks.iter().find(|tick| tick.0 == at).map(|tick| tick.1.clone()).unwrap_or_default()
    }
}

/// Three to seven multiples of 1, 2 or 5 times a power of ten.
fn round_numbers(low: f64, high: f64) -> impl Iterator<Item = f64> {
    let least = (high - low) / 6.5;
    let unit = 10f64.powf(least.log10().floor());
    let step =
        [1.0, 2.0, 5.0].map(|m| m * unit).into_iter().find(|&s| s >= least).unwrap_or(10.0 * unit);
    ((low / step).ceil() as i64..=(high / step).floor() as i64)
        .map(move |count| count as f64 * step)
}

/// Large counts share one unit along the axis.
fn linear_ticks(low: f64, high: f64) -> Vec<(f64, String)> {
    let (unit, suffix) = match high.abs().max(low.abs()) {
        1e5..1e6 => (1e3, "k"),
        1e6..1e9 => (1e6, "M"),
        _ => (1.0, ""),
    };
    let label = |at: f64| if at == 0.0 { "0".into() } else { number(at / unit) + suffix };
    round_numbers(low, high).map(|at| (at, label(at))).collect()
}

fn log_ticks(low: f64, high: f64) -> Vec<(f64, String)> {
    let decades = low.floor() as i32..=high.ceil() as i32;
    let values: Vec<f64> = match high - low {
        4.0.. => return round_numbers(low, high).map(|at| (at, power_of_ten(at as i32))).collect(),
        2.2.. => decades.map(|decade| 10f64.powi(decade)).collect(),
        1.0.. => {
            decades.flat_map(|decade| [1.0, 2.0, 5.0].map(|m| m * 10f64.powi(decade))).collect()
        }
        _ => round_numbers(10f64.powf(low), 10f64.powf(high.min(308.0))).collect(),
    };
    let ticks = values.into_iter().map(|value| (value.log10(), number(value)));
    ticks.filter(|tick| (low..=high).contains(&tick.0)).collect()
}

fn power_of_ten(exponent: i32) -> String {
    let raise = |digit: char| {
        "⁰¹²³⁴⁵⁶⁷⁸⁹".chars().zip('0'..).find(|pair| pair.1 == digit).map_or('⁻', |pair| pair.0)
    };
    format!("10{}", String::from_iter(exponent.to_string().chars().map(raise)))
}

fn number(value: f64) -> String {
    // Through text, to shed the rounding of the tick's own arithmetic.
    let rounded: f64 = format!("{value:.9e}").parse().unwrap_or(value);
    match rounded.abs() {
        0.0 | 1e-3..1e6 => rounded.to_string(),
        _ => format!("{rounded:e}"),
    }
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, at: &f64, (start, end): (i32, i32)) -> i32 {
        let share = ((at - self.low) / (self.high - self.low)).clamp(0.0, 1.0);
        start + (f64::from(end - start) * share).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.iter().map(|tick| tick.0).collect()
    }

    fn range(&self) -> Range<f64> {
        self.low..self.high
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(scale: Scale, low: f64, high: f64) -> String {
        let places = [low, high].into_iter().filter_map(|value| scale.place(value));
        let ticks = Axis::over("", scale, places, 0.01).ticks;
        Vec::from_iter(ticks.into_iter().map(|tick| tick.1)).join(" ")
    }

    #[test]
    fn ticks_are_round_at_every_scale() {
        assert_eq!(labels(Scale::Linear, 0.0, 0.6), "0 0.1 0.2 0.3 0.4 0.5 0.6");
        assert_eq!(labels(Scale::Linear, 0.0, 1.2e6), "0 0.2M 0.4M 0.6M 0.8M 1M 1.2M");
        assert_eq!(labels(Scale::Log, 0.3, 2.3), "0.5 1 1.5 2");
        assert_eq!(labels(Scale::Log, 0.01, 0.3), "0.01 0.02 0.05 0.1 0.2");
        assert_eq!(labels(Scale::Log, 1e-12, 1.0), "10⁻¹² 10⁻¹⁰ 10⁻⁸ 10⁻⁶ 10⁻⁴ 10⁻² 10⁰");
        assert_eq!(labels(Scale::Log, 5e-324, f64::MAX).split(' ').count(), 7);
        assert_eq!(labels(Scale::Linear, -f64::MAX, f64::MAX).split(' ').count(), 5);
        assert!(labels(Scale::Log, 128.0, 128.0).contains("200"));
    }
}
