//! What a figure's axes can show: the costs of a run, the tags that we know, and any other.

use std::str::FromStr;

use anyhow::{Result, bail, ensure};

use super::axis::Scale;
use super::runs::Run;
use crate::io::message::quote;
use crate::run::folder::METRICS;
use crate::yaml::names;

/// What a run spends, and so what its curves are drawn against.
pub(super) struct Cost {
    pub id: &'static str,
    pub title: &'static str,
    pub field: &'static str,
}

/// The fairest comes first, and the page opens on it.
pub(super) const COSTS: [Cost; 4] = [
    Cost { id: "gradients", title: "gradient evaluations", field: "grad_evals" },
    Cost { id: "steps", title: "steps", field: "step" },
    Cost { id: "epochs", title: "epochs", field: "epoch" },
    Cost { id: "seconds", title: "seconds", field: "seconds" },
];

/// A gradient on 500 samples is not one on 5.
pub(super) const IN_SAMPLES: Cost =
    Cost { id: "gradients", title: "gradient evaluations × batch size", field: "grad_samples" };

/// The tags that are drawn unasked, each with its title and scale.
pub(super) const USUAL: [(&str, &str, Scale); 17] = [
    ("train/gap", "gap to the optimum", Scale::Log),
    ("train/loss", "training loss", Scale::Log),
    ("validation/bits_per_byte", "validation bits per byte", Scale::Linear),
    ("test/bits_per_byte", "test bits per byte", Scale::Linear),
    ("train/accuracy", "training accuracy (%)", Scale::Linear),
    ("validation/accuracy", "validation accuracy (%)", Scale::Linear),
    ("test/accuracy", "test accuracy (%)", Scale::Linear),
    ("train/rmse", "training RMSE", Scale::Log),
    ("validation/rmse", "validation RMSE", Scale::Log),
    ("test/rmse", "test RMSE", Scale::Log),
    ("test/loss", "test loss", Scale::Log),
    ("rule/step_size", "step size", Scale::Log),
    ("rule/smoothness", "estimated smoothness L", Scale::Log),
    ("rule/batch_size", "batch size", Scale::Log),
    ("rule/strong_convexity", "strong convexity μ", Scale::Log),
    ("sharpness/eigenvalue", "largest Hessian eigenvalue", Scale::Log),
    ("sharpness/times_step_size", "eigenvalue × step size", Scale::Log),
];

/// A field of the rows, as an axis shows it.
pub(super) struct Quantity<'a> {
    pub field: &'a str,
    pub title: &'a str,
    pub scale: Scale,
    /// Its part of a file's name.
    pub id: String,
}

impl<'a> Quantity<'a> {
    pub fn of_cost(cost: &Cost) -> Self {
        Self { field: cost.field, title: cost.title, scale: Scale::Linear, id: cost.id.into() }
    }

    /// On a scale that suits its values in these runs.
    pub fn of_field(field: &'a str, runs: &[&Run]) -> Self {
        if let Some(cost) = COSTS.iter().find(|cost| cost.field == field) {
            return Self::of_cost(cost);
        }
        let values = Vec::from_iter(runs.iter().flat_map(|run| run.values(field)));
        let (title, scale) = match USUAL.iter().find(|(tag, ..)| *tag == field) {
            // A gap under 0 is rounding, and is left out. A loss under 0 is real.
            Some(&(tag, title, _)) if tag != "train/gap" && values.iter().any(|&v| v < 0.0) => {
                (title, Scale::Linear)
            }
            Some(&(_, title, scale)) => (title, scale),
            None if field.contains('/') => (field, Scale::suiting(&values)),
            None => (field, Scale::Linear),
        };
        let is_safe = |c: char| c.is_alphanumeric() || ".-".contains(c);
        let id = field.trim_start_matches("rule/").replace(|c| !is_safe(c), "_");
        Self { field, title, scale, id }
    }

    /// Whether it only grows in a run, as a count does. Those fields have no slash.
    pub fn is_cost(&self) -> bool {
        !self.field.contains('/')
    }

    pub fn place(&self, value: f64) -> Option<f64> {
        self.scale.place(if self.title.ends_with("(%)") { 100.0 * value } else { value })
    }
}

/// A figure that the user asks for, as `Y` or `Y:X`.
#[derive(Clone)]
pub(crate) struct Plot {
    pub(super) y: String,
    /// If unset, each of the costs.
    pub(super) x: Option<String>,
}

impl FromStr for Plot {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let field = |name: &str| {
            let cost = COSTS.iter().find(|cost| cost.id == name);
            cost.map_or(name, |cost| cost.field).to_string()
        };
        match Vec::from_iter(text.split(':').map(str::trim))[..] {
            [y] if !y.is_empty() => Ok(Self { y: field(y), x: None }),
            [y, x] if !y.is_empty() && !x.is_empty() => Ok(Self { y: field(y), x: Some(field(x)) }),
            _ => bail!("give one tag or two, as in test/accuracy:train/loss"),
        }
    }
}

impl Plot {
    pub(super) fn check(&self, runs: &[Run]) -> Result<()> {
        let mut logged = Vec::from_iter(runs.iter().flat_map(Run::fields));
        logged.sort_unstable();
        logged.dedup();
        for field in self.x.iter().chain([&self.y]) {
            let hint = names::nearest(field, &logged).map(|tag| format!(" Did you mean `{tag}`?"));
            ensure!(
                logged.contains(&field.as_str()),
                "--plot: no run has logged {}.{} The tags are in {METRICS}, and `log` adds more",
                quote(field),
                hint.unwrap_or_default()
            );
        }
        let (y, x) = (&self.y, self.x.as_deref().unwrap_or("step"));
        ensure!(
            runs.iter().any(|run| run.points(x, y).next().is_some()),
            "--plot: no row has both {y} and {x}. Draw each by itself, or train with `log.every: 1`"
        );
        Ok(())
    }
}
