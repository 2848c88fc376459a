//! Finding the few wild values, such as 99999 for "unknown", that would spoil a run.

use super::labels::Located;
use super::preprocessing::{Form, Input};
use crate::data::{Samples, Scaling, Splits, Table};
use crate::io::console;
use crate::io::message::quote;

/// A wild target is so many times as far from the median as the farthest ordinary one.
const TARGET_GAP: f64 = 5.0;
/// A wild cell is so many times the others' range beyond them: in training, and among held-out rows.
const TRAINING_GAP: f64 = 1000.0;
const HELD_OUT_GAP: f64 = 20.0;
/// In a new file, where only the training mean and deviation are known, it is so many deviations out.
const NEW_ROW_GAP: f64 = 1000.0;
/// From here on, a loss in float32 overflows or means nothing.
const UNSCORABLE_GAP: f64 = 1e12;

/// A complaint about one value.
#[derive(Clone)]
pub(crate) struct Outlier {
    pub place: String,
    pub message: String,
    /// It is held out, and so large that scoring it would look like divergence.
    pub is_unscorable: bool,
}

impl Outlier {
    pub fn warn(&self) {
        console::alert(format!("warning: {}", self.message));
    }
}

fn shown(value: f64) -> String {
    if value.abs() < 1e9 { format!("{}", value as f32) } else { format!("{value:e}") }
}

/// If up to a hundredth of the `files`' targets, or three, lie far out and outweigh all others in a
/// squared error. A long tail has no such gap.
pub(super) fn among_targets(files: &[Located]) -> Option<Outlier> {
    let all = || files.iter().flat_map(|file| file.labels).copied().filter(|label| !label.is_nan());
    let mut distances = Vec::from_iter(all());
    let count = Some(distances.len()).filter(|&count| count >= 20)?;
    let median = *distances.select_nth_unstable_by(count / 2, f64::total_cmp).1;
    distances.iter_mut().for_each(|value| *value = (*value - median).abs());
    distances.sort_unstable_by(|a, b| b.total_cmp(a));
    let has_gap =
        |&wild: &usize| distances[wild] > 0.0 && distances[wild - 1] > TARGET_GAP * distances[wild];
    let wild = (1..=(count / 100).max(3)).rev().find(has_gap)?;
    let weight = |some: &[f64]| some.iter().map(|distance| distance * distance).sum::<f64>();
    if weight(&distances[..wild]) < weight(&distances[wild..]) {
        return None;
    }
    let (file, row) = files.iter().find_map(|file| {
        Some((file, file.labels.iter().position(|label| (label - median).abs() == distances[0])?))
    })?;
    let ordinary = Vec::from_iter(all().filter(|label| (label - median).abs() <= distances[wild]));
    let (low, high) = super::calendar::bounds(&ordinary);
    let place = (file.place)(row);
    let message = format!(
        "{place}: the target {} is far from the others, which are {} to {}, and outweighs them all in the \
         squared error ({wild} in all). If it is a mistake, empty the cell or remove the sample",
        shown(file.labels[row]),
        shown(low),
        shown(high)
    );
    Some(Outlier { place, message, is_unscorable: distances[0] > UNSCORABLE_GAP * distances[wild] })
}

/// A feature's two least and two greatest distinct values, from the outside in.
#[derive(Clone, Copy)]
struct Ends {
    low: [f64; 2],
    high: [f64; 2],
    rows: usize,
}

impl Ends {
    const NONE: Self = Self { low: [f64::INFINITY; 2], high: [f64::NEG_INFINITY; 2], rows: 0 };

    fn add(&mut self, value: f64) {
        for (ends, sign) in [(&mut self.low, -1.0), (&mut self.high, 1.0)] {
            if sign * value > sign * ends[0] {
                *ends = [value, ends[0]];
            } else if sign * value > sign * ends[1] && value != ends[0] {
                ends[1] = value;
            }
        }
        self.rows += 1;
    }
}

/// The wildest cell of rows that are not yet scaled.
pub(super) fn among_features(tables: &Splits<Table>, form: &Form) -> Option<Outlier> {
    let train = &tables.train;
    if train.count() < 20 || !(0..train.count()).all(|row| train.owns(row)) {
        return None;
    }
    let mut ends = vec![Ends::NONE; tables.iter().map(Table::used_width).max().unwrap_or(0)];
    (0..train.count()).flat_map(|row| train.row(row)).for_each(|(at, value)| ends[at].add(value));
    ends.iter_mut().filter(|ends| ends.rows < train.count()).for_each(|ends| ends.add(0.0));

    let (mut count, mut wildest) = (0, None);
    for (table, is_held_out) in tables.iter().zip([false, true, true]) {
        let (depth, least_gap) = if is_held_out { (0, HELD_OUT_GAP) } else { (1, TRAINING_GAP) };
        for row in 0..table.count() {
            for (feature, value) in table.row(row) {
                let (low, high) = (ends[feature].low[depth], ends[feature].high[depth]);
                let beyond = (value - high).max(low - value);
                if high > low && beyond > least_gap * (high - low) {
                    let rank = (beyond / (high - low), is_held_out);
                    count += 1;
                    if wildest.is_none_or(|(worst, _)| rank > worst) {
                        wildest = Some((rank, (table, row, feature, value)));
                    }
                }
            }
        }
    }
    let ((gap, is_held_out), (table, row, feature, value)) = wildest?;
    let Ends { low, high, .. } = ends[feature];
    let side = |is_outer: bool| usize::from(!is_held_out && is_outer);
    let message = format!(
        "{}, {}: {} is far from the {}training values, which are {} to {} ({count} such in all). If it \
         is a mistake, empty the cell or remove the sample",
        table.place(row),
        feature_name(form, feature),
        shown(value),
        if is_held_out { "" } else { "other " },
        shown(low[side(value == low[0])]),
        shown(high[side(value == high[0])])
    );
    Some(Outlier {
        place: table.place(row),
        message,
        is_unscorable: is_held_out && gap > UNSCORABLE_GAP,
    })
}

/// For rows that are yet to get a trained model's scaling.
pub(crate) fn warn_of_new_rows(table: &Table, Input { scaling, form, .. }: &Input) {
    let Scaling { mean, factor } = scaling;
    let is_wild = |&(_, (feature, value)): &(usize, (usize, f64))| {
        let at = feature % mean.len();
        mean[at] != 0.0 && ((value - mean[at]) * factor[at]).abs() > NEW_ROW_GAP
    };
    let cells = (0..table.count()).flat_map(|row| table.row(row).map(move |cell| (row, cell)));
    let mut wild = cells.filter(is_wild);
    if let Some((row, (feature, value))) = wild.next() {
        console::alert(format!(
            "warning: {}, {}: {} is far from the training values ({} such in all). Don't trust that \
             row's answer",
            table.place(row),
            feature_name(form, feature),
            shown(value),
            1 + wild.count()
        ));
    }
}

fn feature_name(form: &Form, feature: usize) -> String {
    match form {
        Form::Csv { columns, .. } => {
            let mut owners =
                columns.iter().flat_map(|one| std::iter::repeat_n(one, one.features()));
            format!("column {}", quote(owners.nth(feature).map_or("", |column| column.name())))
        }
        Form::Libsvm { first_index } => format!("feature {}", feature + first_index),
        _ => format!("feature {feature}"),
    }
}
