//! Deciding what labels mean: classes, or values to regress on.

use anyhow::{Result, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{console, text};

/// With more distinct labels than this, they are unlikely to be classes.
const MAX_CLASSES: usize = 100_000;
/// So few whole numbers are taken for classes. More must be numbered in a row, and be common.
const FEW_CLASSES: usize = 20;
const SAMPLES_A_CLASS: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Goal {
    Classification,
    Regression,
}

#[derive(Clone)]
pub(crate) enum Labels {
    /// They index these classes.
    Named(Vec<String>),
    /// They are the numbers in `source`, and the spec may have said what for.
    Numbers { goal: Option<Goal>, source: String },
}

impl Labels {
    /// Numbers the distinct `texts` in sorted order, and gives each text's number.
    pub fn named<T: AsRef<str>>(texts: &[T], source: &str) -> Result<(Self, Vec<f64>)> {
        let mut names = Vec::from_iter(texts.iter().map(T::as_ref));
        names.sort_unstable();
        names.dedup();
        check_class_count(names.len(), source)?;
        warn_of_look_alikes(names.iter().copied(), source);
        let index = |text: &T| names.partition_point(|name| *name < text.as_ref()) as f64;
        let indices = texts.iter().map(index).collect();
        Ok((Self::Named(names.into_iter().map(String::from).collect()), indices))
    }
}

pub(super) fn check_class_count(count: usize, source: &str) -> Result<()> {
    ensure!(count > 1, "{source}: there is one class only, so nothing to learn. Check the labels");
    ensure!(
        count <= MAX_CLASSES,
        "{source}: {count} classes are over the limit of {MAX_CLASSES}. Check the labels"
    );
    Ok(())
}

pub(crate) fn warn_of_look_alikes<'a>(names: impl IntoIterator<Item = &'a str>, source: &str) {
    if let Some([one, other]) = text::look_alikes(names).map(|pair| pair.map(text::quote)) {
        console::alert(format!(
            "warning: {source}: {one} and {other} count as different. If they are one, spell them \
             alike"
        ));
    }
}

/// The name of the class that a number labels.
pub(crate) fn class_name(label: f64) -> String {
    // The sum turns −0 into 0.
    (label + 0.0).to_string()
}

pub(super) fn guess(distinct: &[f64], samples: usize, source: &str) -> Goal {
    let count = distinct.len();
    if distinct.iter().any(|label| label.fract() != 0.0) {
        return Goal::Regression;
    }
    let (first, last) = (distinct[0], distinct[count - 1]);
    let is_numbering = (first == 0.0 || first == 1.0) && last - first + 1.0 == count as f64;
    let (goal, reading, other) = match count {
        ..=2 => return Goal::Classification,
        ..=FEW_CLASSES if is_numbering && samples > count => return Goal::Classification,
        ..=FEW_CLASSES if samples >= 2 * count => (Goal::Classification, "classes", "regression"),
        _ if is_numbering && samples >= SAMPLES_A_CLASS * count => {
            (Goal::Classification, "classes", "regression")
        }
        _ => (Goal::Regression, "values to regress on", "classification"),
    };
    console::note(format!(
        "note: {source}: its {count} distinct whole numbers are taken for {reading}. If that is \
         wrong, set data.task to {other}"
    ));
    goal
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_numbers_are_classes_if_they_are_few_or_a_common_numbering() {
        let range = |from: i32, to: i32| Vec::from_iter((from..=to).map(f64::from));
        for (distinct, samples, goal) in [
            (vec![-1.0, 1.0], 2, Goal::Classification),
            (vec![0.0, 0.5], 100, Goal::Regression),
            (range(3, 9), 1000, Goal::Classification),
            (range(3, 9), 8, Goal::Regression),
            (range(0, 99), 50_000, Goal::Classification),
            (range(1, 100), 200, Goal::Regression),
            (range(18, 80), 50_000, Goal::Regression),
        ] {
            assert_eq!(guess(&distinct, samples, ""), goal, "{distinct:?} in {samples}");
        }
    }
}
