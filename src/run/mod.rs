//! A run from start to finish. Nothing here knows a rule or a problem by name.

pub(crate) mod attachment;
mod checkpoint;
mod ending;
mod engine;
mod experiment;
pub(crate) mod folder;
mod history;
pub(crate) mod identity;
mod instruments;
mod monitor;
mod postponed;
pub(crate) mod preprocessing_file;
mod progress;
mod results;
pub(crate) mod snapshot;
pub(crate) mod stored;
mod summary;
pub(crate) mod task_builder;
pub(crate) mod tensor_file;
#[cfg(test)]
mod tests;
pub(crate) mod upgrade;
pub(crate) mod weights;

use std::path::Path;

use anyhow::{Result, anyhow};

use self::checkpoint::Checkpoint;
pub(crate) use self::ending::Ending;
use self::engine::Engine;
pub(crate) use self::experiment::{Experiment, Plan, Validated};
use self::folder::Folder;
pub(crate) use self::summary::Summary;
use crate::auto_model::{self, Choices};
use crate::data::{Fetch, Loader, Missing};
use crate::distributed::{Communicator, Tag};
use crate::io::console;
use crate::io::failure::{blame_input, catch_panics};
use crate::io::signals::Signals;
use crate::model::catalogue::AUTO;
use crate::oracle::Solution;
use crate::rule::Registry;
use crate::spec::Spec;
use crate::yaml::{Document, Override, Section};

/// What the command line asks for, whichever spec it applies to.
pub(crate) struct Request<'a> {
    pub registry: &'a Registry,
    pub overrides: Vec<Override>,
    pub ranks: Communicator,
}

impl<'a> Request<'a> {
    /// For a process on its own.
    pub fn new(registry: &'a Registry, overrides: Vec<Override>) -> Self {
        Self { registry, overrides, ranks: Communicator::default() }
    }

    /// Trains the spec in `config`, in the folder `out` or else a fresh one.
    pub fn start(&self, config: &Path, out: Option<&Path>) -> Result<Summary> {
        if let Some(out) = out.filter(|_| self.ranks.is_lead()) {
            folder::check_vacant(out).map_err(blame_input)?;
        }
        let document = Document::load(config, &self.overrides).map_err(blame_input)?;
        let experiment = self.prepare(&document, None, None).map_err(blame_input)?;
        let _signals = Signals::start()?;
        let folder = match out {
            _ if !self.ranks.is_lead() => Ok(Folder::unclaimed(Path::new(""))),
            Some(out) if experiment.spec.checkpoint.snapshot_every.is_some() => {
                snapshot::check_none_in(out).and_then(|()| Folder::create(out))
            }
            Some(out) => Folder::create(out),
            None => Folder::create_fresh(&experiment.spec.name, &self.overrides),
        };
        drive(Engine::new(experiment), &folder.map_err(blame_input)?, None)
    }

    /// Continues the run in `path` from its checkpoint.
    pub fn resume(&self, path: &Path) -> Result<Summary> {
        let restore = || {
            folder::check_is_run(path)?;
            let folder =
                if self.ranks.is_lead() { Folder::claim(path)? } else { Folder::unclaimed(path) };
            let checkpoint = Checkpoint::read(&folder)?;
            let solution = checkpoint.as_ref().and_then(|checkpoint| checkpoint.solution);
            let document = upgrade::load(path, &self.overrides)?;
            let mut engine = Engine::new(self.prepare(&document, Some(path), solution)?);
            let step = checkpoint.map(|checkpoint| engine.restore(checkpoint)).transpose()?;
            engine.check_limits_are_ahead(&Spec::read(&upgrade::load(path, &[])?)?.stop)?;
            self.ranks.agree(Tag::Setup, step.unwrap_or(u64::MAX))?;
            Ok((folder, engine, step))
        };
        let (folder, engine, step) = restore().map_err(blame_input)?;
        let _signals = Signals::start()?;
        drive(engine, &folder, step)
    }

    /// Checks the spec in `config`, downloading and solving nothing, and returns it as
    /// YAML with its defaults filled in.
    pub fn check(&self, config: &Path) -> Result<String> {
        let check = || {
            let document = Document::load(config, &self.overrides)?;
            let Validated { mut spec, overview, .. } =
                self.validate(&document, &mut Loader::new(Fetch::Never), true)?;
            overview.iter().for_each(console::note);
            spec.threads.get_or_insert_with(crate::device::threads::default_count);
            spec.to_yaml()
        };
        check().map_err(blame_input)
    }

    /// Checks a spec against its data and fills in its defaults. In a dry run, a set that would be
    /// downloaded is only noted.
    pub fn validate(
        &self,
        document: &Document,
        loader: &mut Loader,
        is_dry_run: bool,
    ) -> Result<Validated> {
        match self.with_plan(document, None, loader, |plan, loader| plan.validate(loader)) {
            Err(error) if is_dry_run => {
                let Missing { name, instructions, .. } = error.downcast()?;
                console::note(format!(
                    "note: {name} is not on this machine, so the spec was checked without it. A \
                     run would download it. {instructions}"
                ));
                let spec = match auto_model::is_asked_for(document) {
                    true => Spec {
                        model: Some(Section(AUTO.into())),
                        rule: Section(self.registry.choose(document)?.section),
                        ..Spec::read(document)?
                    },
                    false => self.plan(document, None)?.spec,
                };
                Ok(Validated { spec, data_hash: None, overview: None, attachments: Vec::new() })
            }
            validated => validated,
        }
    }

    pub fn plan(&self, document: &'a Document, folder: Option<&'a Path>) -> Result<Plan<'a>> {
        Plan::new(document, self.registry, folder, self.ranks.clone())
    }

    /// Does `work` with the spec's plan, once `model: auto` has had a look at the data.
    fn with_plan<T>(
        &self,
        written: &Document,
        folder: Option<&Path>,
        loader: &mut Loader,
        work: impl FnOnce(Plan, &mut Loader) -> Result<T>,
    ) -> Result<T> {
        let choices = Choices::make(written, loader, &self.ranks)?;
        let document = choices.as_ref().map_or(written, |choices| &choices.document);
        let plan = self.plan(document, folder)?;
        work(plan.with_remarks(choices.as_ref().map(Choices::describe)), loader)
    }

    fn prepare(
        &self,
        document: &Document,
        folder: Option<&Path>,
        solution: Option<Solution>,
    ) -> Result<Experiment> {
        let fetch = if self.ranks.is_lead() { Fetch::from_environment() } else { Fetch::Never };
        let load = |plan: Plan, loader: &mut Loader| plan.load(loader, solution);
        self.with_plan(document, folder, &mut Loader::new(fetch), load)
    }
}

/// Runs `engine`, and on a failure says that the work so far is not lost.
fn drive(engine: Engine, folder: &Folder, resumed_at: Option<u64>) -> Result<Summary> {
    catch_panics(|| engine.run(folder, resumed_at)).map_err(|error| {
        match folder.is_claimed() && folder.file(folder::CHECKPOINT).exists() {
            true => anyhow!(
                "{error:#}. --resume {} continues from the last checkpoint",
                folder.path().display()
            ),
            false => error,
        }
    })
}
