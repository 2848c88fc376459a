//! Telling row numbers and ids from numbers that measure something. A model would learn the
//! file's order from them.

use super::calendar::bounds;
use crate::data::names::words;
use crate::data::{Samples, Table};
use crate::io::console;

/// Words that make a name an id's, and those that do as its last word if the values hardly repeat.
const ID_WORDS: [&str; 5] = ["id", "uid", "uuid", "guid", "identifier"];
const LAST_WORDS: [&str; 12] = [
    "index", "idx", "row", "rownames", "rownum", "no", "nr", "num", "number", "serial", "key",
    "code",
];
/// A column of these is a feature however evenly it rises, as a date is.
const TIME_WORDS: [&str; 7] = ["time", "date", "day", "week", "month", "year", "age"];
/// An id with so few values is a group's, and tells a model something.
const FEW_GROUPS: usize = 20;

/// Why a column of numbers, with NaN for an empty cell, is no feature. If it `is_needed`, only its
/// name counts against it.
pub(super) fn why_an_id(name: &str, values: &[f64], is_needed: bool) -> Option<&'static str> {
    if values.iter().any(|value| value.fract().abs() > 0.0) {
        return None;
    }
    let words = words(name);
    let is_named_id = words.iter().any(|word| ID_WORDS.contains(&&**word));
    let is_hinted =
        words.last().is_some_and(|last| LAST_WORDS.contains(&&**last) || last.ends_with("id"));
    let values = Vec::from_iter(values.iter().copied().filter(|value| !value.is_nan()));
    let ((low, high), count) = (bounds(&values), values.len() as f64);
    // Years, or the days from 1990 to 2040 as a spreadsheet counts them.
    let are_times = [(1800.0, 2100.0), (32_874.0, 51_136.0)]
        .iter()
        .any(|&(first, last)| first <= low && high <= last)
        || words.iter().any(|word| TIME_WORDS.contains(&&**word));
    if !is_named_id && (high - low + 1.0 < 0.9 * count || (!is_hinted && (is_needed || are_times)))
    {
        return None;
    }
    let mut sorted = values.clone();
    sorted.sort_unstable_by(f64::total_cmp);
    sorted.dedup();
    let repeats = count - sorted.len() as f64;
    let mut gaps = Vec::from_iter(sorted.windows(2).map(|pair| pair[1] - pair[0]));
    gaps.sort_unstable_by(f64::total_cmp);
    let (least_gap, usual_gap) = (*gaps.first()?, gaps[gaps.len() / 2]);

    let is_rising = values.is_sorted_by(|a, b| a < b);
    // Measurements that are drawn from so few values would repeat about this often, or more.
    let places = (high - low) / least_gap + 1.0;
    let expected_repeats = count + places * (-count / places).exp_m1();
    if is_rising && count >= 8.0 && high - low + 1.0 == count {
        Some("it numbers the rows")
    } else if (is_named_id && (sorted.len() > FEW_GROUPS || (repeats == 0.0 && count >= 8.0)))
        || (is_hinted
            && sorted.len() > FEW_GROUPS
            && repeats <= 0.1 * count
            && !is_quantity(&words))
    {
        Some("its name and its values are an id's")
    } else if (expected_repeats >= 10.0 && repeats <= expected_repeats / 10.0)
        // Sizes by which a table is sorted are spread far less evenly.
        || (is_rising && count >= 30.0 && 4.0 * usual_gap >= (high - low) / count)
    {
        Some("each row has a whole number of its own, like an id")
    } else {
        None
    }
}

/// Words that merely end like `userid`.
fn is_quantity(words: &[String]) -> bool {
    words.last().is_some_and(|last| {
        ["paid", "bid", "aid", "acid", "lipid", "fluid", "solid", "liquid"]
            .iter()
            .any(|word| last.ends_with(word))
    })
}

/// For formats whose columns have no names to leave them out by. The first has the `first_index`.
pub(crate) fn warn_of_row_numbers(table: &Table, first_index: usize) {
    let value = |row: usize, column: usize| {
        table.row(row).find(|&(at, _)| at == column).map_or(0.0, |(_, value)| value)
    };
    let counts_up = |&(column, _): &(usize, f64)| {
        (1..table.count()).all(|row| value(row, column) - value(row - 1, column) == 1.0)
    };
    if table.count() >= 20
        && table.width > 1
        && let Some((column, _)) = table.row(1).take(100).find(counts_up)
    {
        console::alert(format!(
            "warning: {}: feature {} numbers the rows, so a model can learn the file's order. \
             Remove it",
            table.path().display(),
            column + first_index
        ));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::random::{Purpose, Random};

    #[test]
    fn ids_are_told_from_measurements() {
        let mut random = Random::new(0, Purpose::Data);
        let of = |value: &mut dyn FnMut(usize) -> usize| {
            Vec::from_iter((0..200).map(|row| value(row) as f64))
        };
        let shuffled = random.permutation(250);
        let spread = of(&mut |_| random.below(1_000_000));
        for (name, values, is_id) in [
            ("n", of(&mut |row| row), true),
            ("instant", of(&mut |row| shuffled[row]), true),
            ("customer", of(&mut |row| 10_000 + 50 * row + shuffled[row] % 40), true),
            ("tick", of(&mut |row| 9000 - 10 * row), true),
            ("PassengerId", spread.clone(), true),
            ("userid", spread.clone(), true),
            ("Sample code number", spread.clone(), true),
            ("patient_id", of(&mut |row| row / 4), true),
            ("store_id", of(&mut |row| row % 5), false),
            ("price", spread.clone(), false),
            ("3", spread.clone(), false),
            ("1", of(&mut |row| 45_231 + 2 * row), false),
            ("0", of(&mut |row| row), true),
            ("amount paid", spread.clone(), false),
            ("number of people", spread, false),
            ("uv index", of(&mut |row| shuffled[row] % 11), false),
            ("score", of(&mut |_| random.below(200)), false),
            ("hour", of(&mut |row| row % 24), false),
            ("year", of(&mut |row| 1820 + row), false),
            ("population", of(&mut |row| 1.08f64.powi(row as i32 + 50) as usize), false),
        ] {
            assert_eq!(why_an_id(name, &values, false).is_some(), is_id, "{name}");
        }
        assert_eq!(why_an_id("x", &of(&mut |row| row), true), None);
    }
}
