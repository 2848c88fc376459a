//! Turns a spec with `model: auto` into an ordinary one, by setting the keys that it leaves unset.

mod free_text;
mod photos;
mod recipe;

use anyhow::{Context, Result};
use serde_json::{Value as Json, json};

use self::photos::Photos;
use self::recipe::Recipe;
use crate::data::{DataSpec, Dataset, Fetch, Loader};
use crate::distributed::{Communicator, Shard};
use crate::io::console;
use crate::io::message::quote;
use crate::model::Model;
use crate::model::published::Preparation;
use crate::spec::{BatchSize, Keep, Spec, Stop};
use crate::yaml::Document;
use crate::yaml::node::Source;

/// The most scores in a run, where scoring as often as the recipe allows would take long.
const MAX_SCORES: f64 = 100.0;
const MIN_EPOCHS_A_SCORE: f64 = 0.5;
/// The characters of its description that are shown.
const MOST_OF_A_MODEL: usize = 150;

pub(crate) struct Choices {
    pub document: Document,
    /// As one would write them.
    made: Vec<String>,
    remark: Option<String>,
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
        let mut choices = Self { document: written.with([])?, made: Vec::new(), remark: None };
        choices.choose_reading(data)?;
        let photos = choices.choose_photos(&spec, loader.fetch, ranks)?;

        let mut load = |document: &Document| {
            let data = Spec::read(document)?.data.context("the spec has no data")?;
            let mut dataset = loader.load_on_ranks(&data, Shard::WHOLE, ranks)?;
            dataset.settle_goal(None).map(|()| dataset)
        };
        let mut dataset = load(&choices.document)?;
        if choices.leave_out_useless_text(data, &dataset)? {
            dataset = console::unheard(|| load(&choices.document))?;
        }
        let message = "ratings need a `problem`, such as matrix_factorization, and no model";
        let [samples, held] = dataset.training_and_validation_samples();
        let augment = written.sets("data.augment").then(|| spec.may_augment());
        let recipe = photos
            .as_ref()
            .map(|photos| photos.recipe(samples, augment))
            .or_else(|| Recipe::of(&dataset, names_a_resnet(&spec)));
        let recipe = recipe.ok_or_else(|| written.error_at("data", message))?;
        choices.choose_training(&spec, recipe, samples, held > 0)?;
        if photos.is_some_and(|photos| photos.awaits_weights) {
            // The check ends at the model, before it would say these.
            dataset.describe().into_iter().chain([choices.describe()]).for_each(console::note);
        }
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

    /// Gives whether there was any.
    fn leave_out_useless_text(&mut self, data: &DataSpec, dataset: &Dataset) -> Result<bool> {
        let (DataSpec::Table(table) | DataSpec::Csv(table), false) = (data, self.has("data.text"))
        else {
            return Ok(false);
        };
        let useless = free_text::useless_columns(dataset);
        if useless.is_empty() {
            return Ok(false);
        }
        let names = Vec::from_iter(useless.iter().map(|name| quote(name))).join(", ");
        self.remark = Some(format!(
            "the text in {names} tells little of the target that the other columns don't (data.text keeps it)"
        ));
        self.set("data.ignore", json!([&table.ignore[..], &useless].concat())).map(|()| true)
    }

    /// If the data is photos, and there are published weights to start from.
    fn choose_photos(
        &mut self,
        spec: &Spec,
        fetch: Fetch,
        ranks: &Communicator,
    ) -> Result<Option<Photos>> {
        // Such a file holds the weights of a network that was trained from scratch.
        let (Some(DataSpec::ImageFolder(folder)), None) = (&spec.data, &spec.init) else {
            return Ok(None);
        };
        let size = folder.size.iter().copied().min().filter(|_| self.document.sets("data.size"));
        let Some(mut photos) = Photos::of(folder.survey()?, size) else { return Ok(None) };
        let Some(settings) = photos.reading(fetch, ranks)? else { return Ok(None) };
        let settings = Vec::from_iter(
            settings.into_iter().filter(|(key, _)| Preparation::is_open(&self.document, key)),
        );
        settings.into_iter().try_for_each(|(key, value)| self.set(key, value))?;
        self.remark = Some(photos::CREDIT.into());
        Ok(Some(photos))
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
                "linear_start" if self.has("model.pretrained") => spec.ensemble.unwrap_or(1) == 1,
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
        self.document.get(key).is_some()
    }

    fn fill(&mut self, key: &str, value: Json) -> Result<()> {
        if self.has(key) { Ok(()) } else { self.set(key, value) }
    }

    fn set(&mut self, key: &str, value: Json) -> Result<()> {
        self.document =
            self.document.with_value(key, &value, Source::BuiltIn("model auto".into()))?;
        let text = value.to_string();
        let text = match text.get(..MOST_OF_A_MODEL).and_then(|start| start.rsplit_once(',')) {
            Some((start, _)) if key == "model" => format!("{start},…"),
            _ => text,
        };
        // YAML takes a bare `!` for a tag.
        let text = if text.contains('!') { text } else { text.replace('"', "") };
        let spaced = text.replace(':', ": ").replace(',', ", ");
        self.made.push(format!("{key}: {}", spaced.replace("name: auto, ", "")));
        Ok(())
    }

    pub fn describe(&self) -> String {
        let (model, others): (Vec<_>, Vec<_>) =
            self.made.iter().map(String::as_str).partition(|line| line.starts_with("model"));
        let lines =
            model.into_iter().map(String::from).chain(others.chunks(5).map(|keys| keys.join(", ")));
        lines
            .chain(self.remark.clone())
            .fold("model auto picked these, and config.yaml records them:".into(), |text, line| {
                format!("{text}\n  {line}")
            })
    }
}

pub(crate) fn is_asked_for(Document { root }: &Document) -> bool {
    root.get("problem").is_none() && root.get("model").is_none_or(Model::is_auto)
}

/// Whether the spec's file of weights, or else its patterns, may be written for `family: resnet`.
fn names_a_resnet(spec: &Spec) -> bool {
    const FIRST_NAME: &[u8] = b"conv1.weight";
    let Some(init) = &spec.init else {
        return !spec.freeze.is_empty() || !spec.param_groups.is_empty();
    };
    // Both formats hold the names as plain text. A file that can't be read is refused later.
    let bytes = std::fs::read(&*init.path).unwrap_or_default();
    bytes.windows(FIRST_NAME.len()).any(|name| name == FIRST_NAME)
}

fn two_digits(number: f64) -> Json {
    match format!("{number:.1e}").parse().unwrap_or(number) {
        whole if whole.fract() == 0.0 => json!(whole as u64),
        other => json!(other),
    }
}
