//! Finding the few wild cells among the features.

use super::outlier::{Outlier, UNSCORABLE_GAP, shown};
use super::preprocessing::{Form, Input};
use crate::data::{Samples, Scaling, Splits, Table};
use crate::io::console;
use crate::io::message::quote;

/// A wild cell is so many times the others' range beyond them: in training, and among held-out rows.
const TRAINING_GAP: f64 = 1000.0;
const HELD_OUT_GAP: f64 = 20.0;
/// In a new file, where only the training mean and deviation are known, it is so many deviations out.
const NEW_ROW_GAP: f64 = 1000.0;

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
pub(super) fn find(tables: &Splits<Table>, form: &Form) -> Option<Outlier> {
    let train = &tables.train;
    if train.count() < 20 || !(0..train.count()).all(|row| train.owns(row)) {
        return None;
    }
    let mut ends = vec![Ends::NONE; tables.iter().map(Table::used_width).max().unwrap_or(0)];
    (0..train.count()).flat_map(|row| train.row(row)).for_each(|(at, value)| ends[at].add(value));
    ends.iter_mut().filter(|ends| ends.rows < train.count()).for_each(|ends| ends.add(0.0));

    let (mut count, mut wildest, is_term) = (0, None, form.terms());
    for (table, is_held_out) in tables.iter().zip([false, true, true]) {
        let (depth, least_gap) = if is_held_out { (0, HELD_OUT_GAP) } else { (1, TRAINING_GAP) };
        for row in 0..table.count() {
            for (feature, value) in table.row(row).filter(|&(feature, _)| !is_term(feature)) {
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
