//! Ranks settings by their results over seeds, for a terminal, a page or a spreadsheet.

use anyhow::Result;
use serde_json::Value as Json;

use crate::io::console::short_like;

/// A field of `summary.json`.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Measure(pub &'static str);

const GAP: Measure = Measure("gap");
const TRAIN_LOSS: Measure = Measure("train_loss");
const GRADIENTS: Measure = Measure("grad_evals");
/// They are among the gradients.
const PRODUCTS: Measure = Measure("hvp_evals");
/// The first that every setting has decides the order.
const RESULTS: [Measure; 10] = [
    Measure("validation_bits_per_byte"),
    Measure("validation_accuracy"),
    Measure("validation_rmse"),
    Measure("validation_loss"),
    Measure("test_bits_per_byte"),
    Measure("test_accuracy"),
    Measure("test_rmse"),
    Measure("test_loss"),
    GAP,
    TRAIN_LOSS,
];
/// Seconds are left out, so that the same sweep always gives the same table.
const COSTS: [Measure; 4] = [Measure("steps"), GRADIENTS, PRODUCTS, Measure("loss_evals")];

impl Measure {
    pub fn title(self) -> String {
        let title = self.0.replace('_', " ");
        if self.is_accuracy() { title + " (%)" } else { title }
    }

    pub fn is_accuracy(self) -> bool {
        self.0.ends_with("accuracy")
    }

    /// `value` in the notation that suits `mean`.
    fn show(self, value: f64, mean: f64) -> String {
        match self {
            _ if self.is_accuracy() => format!("{:.2}", 100.0 * value),
            _ if COSTS.contains(&self) => format!("{value:.0}"),
            _ => short_like(value, mean),
        }
    }
}

/// One setting, and the summary of each of its seeds that has come to an end.
pub(crate) struct Contender {
    pub settings: Vec<String>,
    pub summaries: Vec<Option<Json>>,
}

#[derive(Clone, Copy)]
pub(super) struct Spread {
    pub mean: f64,
    /// The sample standard deviation, which takes two seeds.
    pub deviation: Option<f64>,
}

impl Spread {
    pub fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let values = Vec::from_iter(values);
        let count = values.len() as f64;
        // About the first value, so that equal values have a deviation of exactly 0.
        let first = *values.first()?;
        let mean = first + values.iter().map(|value| value - first).sum::<f64>() / count;
        let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
        Some(Self { mean, deviation: (count > 1.0).then(|| (squares / (count - 1.0)).sqrt()) })
    }
}

impl Contender {
    fn good(&self) -> impl Iterator<Item = &Json> {
        self.summaries.iter().flatten().filter(|summary| summary["status"] != "diverged")
    }

    /// How many seeds are done, diverged and unfinished.
    fn counts(&self) -> [usize; 3] {
        let (good, ended) = (self.good().count(), self.summaries.iter().flatten().count());
        [good, ended - good, self.summaries.len() - ended]
    }

    pub(super) fn spread(&self, measure: Measure) -> Option<Spread> {
        Spread::of(self.good().filter_map(|summary| summary[measure.0].as_f64()))
    }

    fn has_reached_tolerance(&self) -> bool {
        let tolerances = ["stop.gap", "stop.grad_norm", "stop.train_loss"];
        let has_reached = |s: &Json| tolerances.iter().any(|&key| s["reason"] == key);
        self.good().count() > 0 && self.good().all(has_reached)
    }
}

pub(crate) struct Ranking {
    keys: Vec<String>,
    /// In the order they were given.
    pub(super) contenders: Vec<Contender>,
    /// Their indices, best first.
    order: Vec<usize>,
    by: Measure,
    /// Settings that reached the stopping tolerance all have that result, so they go by its cost.
    is_race: bool,
}

impl Ranking {
    pub fn new(keys: Vec<String>, contenders: Vec<Contender>) -> Self {
        let placed = || contenders.iter().filter(|contender| contender.good().count() > 0);
        let is_shared = |measure: &Measure| {
            placed().count() > 0 && placed().all(|c| c.spread(*measure).is_some())
        };
        let by = RESULTS.into_iter().find(is_shared).unwrap_or(TRAIN_LOSS);
        let is_race =
            [GAP, TRAIN_LOSS].contains(&by) && placed().any(Contender::has_reached_tolerance);
        let standing = |&index: &usize| {
            let contender = &contenders[index];
            let has_arrived = is_race && contender.has_reached_tolerance();
            let mean = contender.spread(if has_arrived { GRADIENTS } else { by }).map(|s| s.mean);
            let sign = if by.is_accuracy() { -1.0 } else { 1.0 };
            // A mean over the seeds that survived would flatter a setting that sometimes diverges.
            let tier = (mean.is_none(), contender.counts()[1] > 0, !has_arrived);
            (tier, sign * mean.unwrap_or(0.0))
        };
        let mut order = Vec::from_iter(0..contenders.len());
        order.sort_by(|a, b| {
            let (a, b) = (standing(a), standing(b));
            a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))
        });
        Self { keys, contenders, order, by, is_race }
    }

    /// The measure that tells the settings apart.
    pub(super) fn decisive(&self) -> Measure {
        let all_arrived =
            self.is_race && self.contenders.iter().all(Contender::has_reached_tolerance);
        if all_arrived { GRADIENTS } else { self.by }
    }

    pub fn has_only_diverged(&self) -> bool {
        self.contenders.iter().all(|contender| matches!(contender.counts(), [0, _, 0]))
    }

    /// What the order means.
    pub fn explanation(&self) -> String {
        let by = self.by.0.replace('_', " ");
        let basis = match self.is_race {
            true => format!(
                "Ranked by the gradients taken to reach the tolerance, and short of it by {by}."
            ),
            false if by.starts_with("test") => format!(
                "Ranked by {by}, because there is no validation split, so the winner's test score \
                 is optimistic. Set data.validation to choose fairly."
            ),
            false => format!("Ranked by {by}."),
        };
        let has_seeds = self.contenders.iter().any(|contender| contender.summaries.len() > 1);
        basis
            + if has_seeds { " Values are the mean ± standard deviation over seeds." } else { "" }
    }

    fn measures(&self) -> impl Iterator<Item = Measure> {
        let is_there = |measure: &Measure| {
            let mut spreads = self.contenders.iter().filter_map(|c| c.spread(*measure));
            spreads.any(|spread| *measure != PRODUCTS || spread.mean > 0.0)
        };
        RESULTS.into_iter().chain(COSTS).filter(is_there)
    }

    /// Each contender with its first cells: its rank, if it has a result, and its settings.
    fn ranked(&self) -> impl Iterator<Item = (&Contender, Vec<String>)> {
        (1..).zip(&self.order).map(|(rank, &index): (usize, _)| {
            let contender = &self.contenders[index];
            let rank = if contender.good().count() > 0 { rank.to_string() } else { String::new() };
            (contender, [&[rank], &contender.settings[..]].concat())
        })
    }

    fn first_headings(&self) -> Vec<String> {
        [&["rank".to_string()], &self.keys[..]].concat()
    }

    /// The headings and then the rows, as people read them.
    pub(super) fn cells(&self) -> Vec<Vec<String>> {
        let is_telling = |measure: &Measure| match measure.0 {
            "validation_loss" | "test_loss" => {
                self.by.0.ends_with("_loss") && self.by != TRAIN_LOSS
            }
            "loss_evals" => {
                self.contenders.iter().any(|c| c.spread(*measure).is_some_and(|s| s.mean > 0.0))
            }
            _ => true,
        };
        let measures = Vec::from_iter(self.measures().filter(is_telling));
        let mut headings = self.first_headings();
        headings.extend(measures.iter().map(|measure| measure.title()).chain(["seeds".into()]));
        let row = |(contender, mut cells): (&Contender, Vec<String>)| {
            cells.extend(measures.iter().map(|&measure| match contender.spread(measure) {
                Some(Spread { mean, deviation: Some(deviation) })
                    if deviation > 0.0 || measure == self.by =>
                {
                    format!("{} ± {}", measure.show(mean, mean), measure.show(deviation, mean))
                }
                Some(Spread { mean, .. }) => measure.show(mean, mean),
                None => "-".into(),
            }));
            let counts = contender.counts().into_iter().zip(["done", "diverged", "unfinished"]);
            let counts =
                counts.filter(|(count, _)| *count > 0).map(|(count, how)| format!("{count} {how}"));
            cells.push(Vec::from_iter(counts).join(", "));
            cells
        };
        [headings].into_iter().chain(self.ranked().map(row)).collect()
    }

    pub fn to_text(&self) -> String {
        format!("{}{}\n", crate::io::message::columns(&self.cells()), self.explanation())
    }

    /// In full precision, with accuracies from 0 to 1.
    pub fn to_csv(&self) -> Result<Vec<u8>> {
        let mut headings = self.first_headings();
        headings.extend(
            self.measures().flat_map(|Measure(key)| [format!("{key}_mean"), format!("{key}_std")]),
        );
        headings.extend(["done", "diverged", "unfinished"].map(String::from));
        let mut rows = vec![headings];
        for (contender, mut cells) in self.ranked() {
            for spread in self.measures().map(|measure| contender.spread(measure)) {
                let numbers =
                    [spread.map(|spread| spread.mean), spread.and_then(|spread| spread.deviation)];
                cells.extend(
                    numbers.map(|number| number.map_or(String::new(), |n| format!("{n:?}"))),
                );
            }
            cells.extend(contender.counts().map(|count| count.to_string()));
            rows.push(cells);
        }
        crate::io::spreadsheet::to_csv(rows)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn rank(contenders: Vec<(&str, Vec<Json>)>) -> Ranking {
        let contender = |(name, summaries): (&str, Vec<Json>)| Contender {
            settings: vec![name.into()],
            summaries: summaries.into_iter().map(|s| (!s.is_null()).then_some(s)).collect(),
        };
        Ranking::new(vec!["key".into()], contenders.into_iter().map(contender).collect())
    }

    fn names(ranking: &Ranking) -> Vec<String> {
        ranking.cells().into_iter().skip(1).map(|row| row[1].clone()).collect()
    }

    #[test]
    fn validation_decides_where_there_is_some_and_a_divergence_costs_the_lead() {
        let run = |validation: f64, test: f64| json!({"validation_accuracy": validation, "test_accuracy": test});
        let ranking = rank(vec![
            ("pending", vec![Json::Null]),
            ("fragile", vec![run(0.99, 0.99), json!({"status": "diverged"})]),
            ("lucky", vec![run(0.7, 0.9)]),
            ("sound", vec![run(0.7, 0.5), run(0.8, 0.5), run(0.9, 0.5)]),
        ]);
        assert_eq!(names(&ranking), ["sound", "lucky", "fragile", "pending"]);
        assert_eq!(ranking.cells()[1], ["1", "sound", "80.00 ± 10.00", "50.00", "3 done"]);
        assert_eq!(ranking.cells()[3][4], "1 done, 1 diverged");
        assert!(ranking.explanation().starts_with("Ranked by validation accuracy."));
    }

    #[test]
    fn runs_that_reach_the_tolerance_go_by_their_gradients() {
        let run = |reason, gap: f64, cost: u64| {
            vec![json!({"reason": reason, "gap": gap, "grad_evals": cost})]
        };
        let ranking = rank(vec![
            ("far", run("stop.steps", 1e-2, 5)),
            ("slow", run("stop.gap", 1e-9, 900)),
            ("near", run("stop.steps", 1e-5, 5)),
            ("fast", run("stop.gap", 9e-9, 200)),
        ]);
        assert_eq!(names(&ranking), ["fast", "slow", "near", "far"]);
    }

    #[test]
    fn csv_cells_are_never_formulas() {
        let run = || vec![json!({"train_loss": -1.5})];
        let csv =
            rank(vec![("=cmd|' /C calc'!A0", run()), ("-0.5", run()), ("a,\"b\"", run())]).to_csv();
        let expected = "rank,key,train_loss_mean,train_loss_std,done,diverged,unfinished\n\
            1,'=cmd|' /C calc'!A0,-1.5,,1,0,0\n2,-0.5,-1.5,,1,0,0\n3,\"a,\"\"b\"\"\",-1.5,,1,0,0\n";
        assert_eq!(String::from_utf8(csv.unwrap()).unwrap(), expected);
    }
}
