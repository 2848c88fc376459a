//! What a report says of the exported models, beside their ranking.

use super::groups::Group;
use super::ranking::Spread;
use crate::io::console::{percent, short};
use crate::quality::key_for;
use crate::run::stored;

/// Their keys in `summary.json`, after the split's name, and their headings.
const SCORES: [(&str, &str); 10] = [
    ("accuracy", "accuracy"),
    ("accuracy_standard_error", "standard error"),
    ("baseline_accuracy", "baseline"),
    ("balanced_accuracy", "balanced accuracy"),
    ("auc", "AUC"),
    ("rmse", "RMSE"),
    ("rmse_standard_error", "standard error"),
    ("baseline_rmse", "baseline"),
    ("r2", "R²"),
    ("mae", "MAE"),
];

type Cells = Vec<Vec<String>>;

fn mean(group: &Group, split: &str, score: &str) -> Option<f64> {
    let of_runs =
        group.runs.iter().filter_map(|run| run.summary.as_ref()?[key_for(split, score)].as_f64());
    Spread::of(of_runs).map(|spread| spread.mean)
}

/// The groups that have a baseline, each with the split to quote.
fn assessed(groups: &[Group]) -> impl Iterator<Item = (&Group, &'static str)> {
    groups.iter().filter_map(|group| {
        let has = |split: &&str| {
            mean(group, split, "baseline_accuracy")
                .or(mean(group, split, "baseline_rmse"))
                .is_some()
        };
        Some((group, ["test", "validation"].into_iter().find(has)?))
    })
}

/// The headings, and a row of means over the seeds for each group. `None` if there are no rows.
pub(super) fn cells(groups: &[Group]) -> Option<Cells> {
    let is_there = |(key, _): &&(&str, &str)| {
        assessed(groups).any(|(group, split)| mean(group, split, key).is_some())
    };
    let scores = Vec::from_iter(SCORES.iter().filter(is_there));
    let headings = ["runs", "split"].into_iter().chain(scores.iter().map(|(_, heading)| *heading));
    let row = |(group, split): (&Group, &str)| {
        let cells = scores.iter().map(|(key, _)| {
            let show = if key.contains("accuracy") { percent } else { short };
            mean(group, split, key).map_or("-".into(), show)
        });
        [group.label.clone(), split.into()].into_iter().chain(cells).collect()
    };
    let rows = [headings.map(String::from).collect()].into_iter().chain(assessed(groups).map(row));
    (!scores.is_empty()).then(|| rows.collect())
}

/// For each group's first finished run of a classifier, a title and its tables.
pub(super) fn by_class(groups: &[Group]) -> Vec<(String, Vec<Cells>)> {
    let of_group = |(group, split): (&Group, &str)| {
        group.runs.iter().find_map(|run| {
            let tables = stored::scores_by_class(&run.folder)?.remove(split)?.tables();
            Some((format!("{}, seed {}: by class", group.label, run.setting("seed")), tables))
        })
    };
    assessed(groups).filter_map(of_group).collect()
}
