//! Numbers as people write them, and the ranges that keys hold them to.
//!
//! The range checks are for `#[serde(deserialize_with = "...")]`.

use serde::de::{Deserialize, Deserializer, Error};

use crate::io::message::quote;

/// Whole numbers up to this one survive a trip through `f64`.
const LARGEST_EXACT: f64 = 9_007_199_254_740_992.0;

pub(crate) fn parse_real(text: &str) -> Result<f64, String> {
    let plain = text.trim().replace('_', "").replace('\u{2212}', "-").to_lowercase();
    match plain.replace(".inf", "inf").parse::<f64>() {
        Ok(number) if !number.is_nan() => Ok(number),
        _ if text.contains(',') => Err(format!(
            "expected a number, found {}. Write it without commas, as in 0.5 or 10_000",
            quote(text)
        )),
        _ => Err(format!("expected a number, found {}", quote(text))),
    }
}

pub(crate) fn parse_count(text: &str) -> Result<u64, String> {
    if let Ok(count) = text.trim().replace('_', "").parse() {
        return Ok(count);
    }
    match parse_real(text)? {
        number if number > LARGEST_EXACT => Err(format!("{} is too large", quote(text))),
        number if number >= 0.0 && number.fract() == 0.0 => Ok(number as u64),
        _ => Err(format!("expected a whole number that is not negative, found {}", quote(text))),
    }
}

/// A field whose numbers can be checked: one, several or none.
pub(crate) trait Numbers {
    fn numbers(&self) -> Vec<f64>;
}

macro_rules! single_numbers {
    ($($number:ty),*) => {$(
        impl Numbers for $number {
            fn numbers(&self) -> Vec<f64> {
                vec![*self as f64]
            }
        }
    )*};
}
single_numbers!(f64, u64, usize);

impl<T: Numbers> Numbers for Option<T> {
    fn numbers(&self) -> Vec<f64> {
        self.iter().flat_map(T::numbers).collect()
    }
}

impl<T: Numbers> Numbers for Vec<T> {
    fn numbers(&self) -> Vec<f64> {
        self.iter().flat_map(T::numbers).collect()
    }
}

macro_rules! ranges {
    ($($name:ident, $wording:literal, $holds:expr;)*) => {$(
        #[doc = concat!("Must be ", $wording, ".")]
        pub(crate) fn $name<'de, D, T>(input: D) -> Result<T, D::Error>
        where
            D: Deserializer<'de>,
            T: Deserialize<'de> + Numbers,
        {
            let holds: fn(f64) -> bool = $holds;
            let value = T::deserialize(input)?;
            match value.numbers().into_iter().find(|n| !n.is_finite() || !holds(*n)) {
                None => Ok(value),
                Some(n) if n.is_infinite() => Err(Error::custom("must be finite")),
                Some(n) => Err(Error::custom(format!("must be {}, not {n}", $wording))),
            }
        }
    )*};
}

ranges! {
    finite, "finite", |_| true;
    above_one, "greater than 1", |n| n > 1.0;
    share, "greater than 0 and at most 1", |n| n > 0.0 && n <= 1.0;
    open_share, "greater than 0 and less than 1", |n| n > 0.0 && n < 1.0;
    positive, "greater than 0", |n| n > 0.0;
    non_negative, "0 or more", |n| n >= 0.0;
    at_least_one, "1 or more", |n| n >= 1.0;
    at_least_two, "2 or more", |n| n >= 2.0;
    fraction, "at least 0 and less than 1", |n| (0.0..1.0).contains(&n);
    size, "from 1 to 1000000", |n| (1.0..=1e6).contains(&n);
    small_count, "from 1 to 1024", |n| (1.0..=1024.0).contains(&n);
    small_offset, "from 0 to 1024", |n| (0.0..=1024.0).contains(&n);
}
