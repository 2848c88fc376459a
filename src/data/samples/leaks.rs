//! Telling the user of the copies among a data set's images.

use super::copies;
use super::images::Images;
use super::splits::{Samples, Splits};
use crate::io::console;

/// Warns of held-out images that training has too. If there are copies and none such, it gives a line
/// for the overview.
pub(crate) fn report(splits: &Splits<Images>, source: &str) -> Option<String> {
    let originals = copies::originals(&Vec::from_iter(splits.iter().map(Images::compared)));
    let (training, held_out) = originals.split_at(splits.train.count());
    let mut is_trained_on = vec![false; originals.len()];
    training.iter().for_each(|&original| is_trained_on[original] = true);
    let leaked = held_out.iter().filter(|&&original| is_trained_on[original]).count();
    if leaked > 0 {
        console::alert(format!(
            "warning: {source}: {leaked} of the {} held-out images are also among the training \
             images, or nearly so, which flatters the score. Remove the copies",
            held_out.len()
        ));
    }
    let copies = originals.iter().enumerate().filter(|&(at, &original)| at != original).count();
    (copies > 0 && leaked == 0)
        .then(|| format!("{copies} images are copies of others, and on the same side of the split"))
}
