//! Finding the few wild targets that would spoil a regression.

use super::located::Located;
use super::outlier::{Outlier, UNSCORABLE_GAP, shown};

/// A wild target is so many times as far from the median as the farthest ordinary one.
const TARGET_GAP: f64 = 5.0;

/// If up to a hundredth of the `files`' targets, or three, lie far out and outweigh all others in a
/// squared error. A long tail has no such gap.
pub(super) fn find(files: &[Located]) -> Option<Outlier> {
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
