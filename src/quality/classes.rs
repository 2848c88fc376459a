//! Scores by class, the confusion matrix, and the area under the ROC curve.

use serde::{Deserialize, Serialize};

use crate::io::console::percent;
use crate::task::Answers;

/// The most classes whose confusion matrix is counted, and the most for which it is shown.
const MAX_COUNTED: usize = 256;
const MAX_SHOWN: usize = 20;

#[derive(Deserialize, Serialize)]
pub(crate) struct ByClass {
    classes: Vec<ClassScores>,
    /// A row for each true class, and a column for each predicted one.
    confusion: Option<Vec<Vec<u64>>>,
}

/// A share of no samples is `None`.
#[derive(Deserialize, Serialize)]
struct ClassScores {
    class: String,
    samples: u64,
    precision: Option<f64>,
    recall: Option<f64>,
    f1: Option<f64>,
}

impl ByClass {
    pub(super) fn of(answers: &Answers, names: &[String]) -> Self {
        let count = names.len();
        let [mut samples, mut predicted, mut correct] = [(); 3].map(|()| vec![0; count]);
        let mut confusion = (count <= MAX_COUNTED).then(|| vec![vec![0; count]; count]);
        for (&truth, &prediction) in answers.truths.iter().zip(&answers.predictions) {
            let (truth, prediction) = (truth as usize, prediction as usize);
            samples[truth] += 1;
            predicted[prediction] += 1;
            correct[truth] += u64::from(truth == prediction);
            confusion.iter_mut().for_each(|rows| rows[truth][prediction] += 1);
        }
        let share = |part: u64, whole: u64| (whole > 0).then(|| part as f64 / whole as f64);
        let of_class = |at: usize| ClassScores {
            class: names[at].clone(),
            samples: samples[at],
            precision: share(correct[at], predicted[at]),
            recall: share(correct[at], samples[at]),
            f1: share(2 * correct[at], samples[at] + predicted[at]),
        };
        Self { classes: (0..count).map(of_class).collect(), confusion }
    }

    /// The mean recall of the classes that have samples.
    pub(super) fn balanced_accuracy(&self) -> f64 {
        let recalls = self.classes.iter().filter_map(|one| one.recall);
        recalls.clone().sum::<f64>() / recalls.count() as f64
    }

    /// The scores, and the confusion matrix if it is small. Each starts with its headings.
    pub fn tables(&self) -> Vec<Vec<Vec<String>>> {
        let headings = ["class", "samples", "precision", "recall", "F1"].map(String::from);
        let scores = self.classes.iter().map(|one| {
            let shares = [one.precision, one.recall, one.f1].map(|s| s.map_or("-".into(), percent));
            [one.class.clone(), one.samples.to_string()].into_iter().chain(shares).collect()
        });
        let mut tables = vec![[headings.to_vec()].into_iter().chain(scores).collect()];
        if let Some(confusion) = self.confusion.as_ref().filter(|rows| rows.len() <= MAX_SHOWN) {
            let names = || self.classes.iter().map(|one| one.class.clone());
            let headings = ["true \\ predicted".into()].into_iter().chain(names()).collect();
            let rows = names().zip(confusion).map(|(name, counts)| {
                [name].into_iter().chain(counts.iter().map(u64::to_string)).collect()
            });
            tables.push([headings].into_iter().chain(rows).collect());
        }
        tables
    }
}

/// For two classes that both occur, the chance that a sample of the second has a larger margin than
/// one of the first. A tie counts half.
pub(super) fn auc(answers: &Answers) -> Option<f64> {
    let mut samples = Vec::from_iter(answers.margins.iter().zip(&answers.truths));
    samples.sort_unstable_by(|a, b| a.0.total_cmp(b.0));
    let (mut negatives, mut positives, mut wins) = (0.0, 0.0, 0.0);
    for tied in samples.chunk_by(|a, b| a.0 == b.0) {
        let positive: f64 = tied.iter().map(|(_, truth)| **truth).sum();
        let negative = tied.len() as f64 - positive;
        wins += positive * (negatives + negative / 2.0);
        (negatives, positives) = (negatives + negative, positives + positive);
    }
    (negatives * positives > 0.0).then(|| wins / (negatives * positives))
}
