//! Turns a spec with `model: auto` into an ordinary one, by setting the keys that it leaves unset.

mod recipe;

use anyhow::{Context, Result};
use serde_json::{Value as Json, json};

use self::recipe::Recipe;
use crate::data::{DataSpec, Loader};
use crate::distributed::{Communicator, Shard};
use crate::io::console;
use crate::model::Model;
use crate::spec::{BatchSize, Keep, Spec, Stop};
use crate::yaml::node::{Origin, Source};
use crate::yaml::{self, Change, Document};

/// The most scores in a run, where scoring as often as the recipe allows would take long.
const MAX_SCORES: f64 = 100.0;
const MIN_EPOCHS_A_SCORE: f64 = 0.5;

pub(crate) struct Choices {
    pub document: Document,
    /// As one would write them.
    made: Vec<String>,
}

impl Choices {
    /// If the spec has `model: auto`. The `loader` keeps the data for the run.
    pub fn make(
        written: &Document,
        loader: &mut Loader,
        ranks: &Communicator,
    ) -> Result<Option<Self>> {
        let spec = Spec::read(written)?;
        let Some(data) = spec.data.as_ref().filter(|_| is_asked_for(written)) else {
            return Ok(None);
        };
        let mut choices = Self { document: written.with([])?, made: Vec::new() };
        choices.choose_reading(data)?;

        let data = Spec::read(&choices.document)?.data.context("the spec has no data")?;
        let mut dataset = loader.load_on_ranks(&data, Shard::WHOLE, ranks)?;
        dataset.settle_goal(None)?;
        let message = "ratings need a `problem`, such as matrix_factorization, and no model";
        let recipe = Recipe::of(&dataset).ok_or_else(|| written.error_at("data", message))?;
        let [samples, held] = dataset.training_and_validation_samples();
        choices.choose_training(&spec, recipe, samples, held > 0)?;
        loader.hand_back(dataset);
        Ok(Some(choices))
    }

    /// What must be known before the data is.
    fn choose_reading(&mut self, data: &DataSpec) -> Result<()> {
        let takes_validation = console::unheard(|| data.takes_validation());
        if takes_validation {
            self.fill("data.validation", recipe::VALIDATION.into())?;
        }
        match data {
            DataSpec::Table(_) | DataSpec::Csv(_) if !self.has("data.shape") => {
                self.fill("data.flag_empty", true.into())
            }
            DataSpec::Text(_) | DataSpec::ParadiseLost(_) => self.fill("data.augment", true.into()),
            _ => Ok(()),
        }
    }

    fn choose_training(
        &mut self,
        spec: &Spec,
        recipe: Recipe,
        samples: usize,
        validates: bool,
    ) -> Result<()> {
        self.set("model", recipe.model)?;
        let keeps_best = validates && spec.keep != Some(Keep::Last);
        for (key, value) in recipe.settings {
            let suits = match key {
                // LIBSVM's rows of pixels have no such key.
                "data.augment" => {
                    keeps_best && spec.data.as_ref().is_some_and(|data| data.augment().is_some())
                }
                "linear_start" => spec.init.is_none() && spec.freeze.is_empty(),
                _ => true,
            };
            if suits {
                self.fill(key, value)?;
            }
        }
        self.fill("batch_size", recipe.batch_size.into())?;
        let batch_size = match spec.batch_size {
            None => recipe.batch_size,
            Some(BatchSize::Samples(size)) => size,
            Some(BatchSize::Full) => samples,
        };
        let fewest = (recipe.steps_a_score * batch_size.min(samples)) as f64 / samples as f64;
        let between_scores = fewest.max(recipe.epochs / MAX_SCORES).max(MIN_EPOCHS_A_SCORE);
        self.fill("log.test_every", two_digits(between_scores))?;
        if validates {
            self.fill("keep", "best".into())?;
        }
        if (Stop { patience: None, ..spec.stop }) == Stop::default() {
            self.fill("stop.epochs", two_digits(recipe.epochs))?;
            if validates {
                self.fill("stop.patience", recipe.patience.into())?;
            }
        }
        Ok(())
    }

    fn has(&self, key: &str) -> bool {
        key.split('.').try_fold(&self.document.root, |node, part| node.get(part)).is_some()
    }

    fn fill(&mut self, key: &str, value: Json) -> Result<()> {
        if self.has(key) { Ok(()) } else { self.set(key, value) }
    }

    fn set(&mut self, key: &str, value: Json) -> Result<()> {
        let (text, origin) = (value.to_string(), Origin::new(Source::BuiltIn("model auto".into())));
        let change = Change { key: key.into(), value: yaml::parse(&text, &origin)? };
        self.document = self.document.with([&change])?;
        let spaced = text.replace('"', "").replace(':', ": ").replace(',', ", ");
        self.made.push(format!("{key}: {}", spaced.replace("name: auto, ", "")));
        Ok(())
    }

    pub fn describe(&self) -> String {
        let (model, others): (Vec<_>, Vec<_>) =
            self.made.iter().map(String::as_str).partition(|line| line.starts_with("model"));
        let lines =
            model.into_iter().map(String::from).chain(others.chunks(5).map(|keys| keys.join(", ")));
        lines.fold("model auto picked these, and config.yaml records them:".into(), |text, line| {
            format!("{text}\n  {line}")
        })
    }
}

pub(crate) fn is_asked_for(Document { root }: &Document) -> bool {
    root.get("problem").is_none() && root.get("model").is_none_or(Model::is_auto)
}

fn two_digits(number: f64) -> Json {
    match format!("{number:.1e}").parse().unwrap_or(number) {
        whole if whole.fract() == 0.0 => json!(whole as u64),
        other => json!(other),
    }
}
