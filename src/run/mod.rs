//! A run from start to finish. Nothing here knows a rule or a problem by name.

mod checkpoint;
mod ending;
mod engine;
mod experiment;
mod folder;
mod ledger;
mod signals;
mod summary;
mod tensor_file;
#[cfg(test)]
mod tests;

use std::path::Path;

use anyhow::{Result, anyhow};

use self::checkpoint::Checkpoint;
pub(crate) use self::ending::Ending;
use self::engine::Engine;
pub(crate) use self::experiment::{Experiment, Plan};
use self::folder::Folder;
use self::signals::Watch;
pub(crate) use self::summary::Summary;
use crate::console;
use crate::data::{Fetch, Missing};
use crate::failure::{blame_input, catch_panics};
use crate::objective::Solution;
use crate::rule::Registry;
use crate::spec::{Document, Override, Spec};

/// What the command line asks for, whichever spec it applies to.
pub(crate) struct Request<'a> {
    pub registry: &'a Registry,
    pub overrides: &'a [Override],
}

impl Request<'_> {
    /// Trains the spec in `config`, in the folder `out` or else a fresh one.
    pub fn start(&self, config: &Path, out: Option<&Path>) -> Result<Summary> {
        if let Some(out) = out {
            folder::check_vacant(out).map_err(blame_input)?;
        }
        let experiment = self.prepare(config, None).map_err(blame_input)?;
        let signals = Watch::start()?;
        let folder = match out {
            Some(out) => Folder::create(out),
            None => Folder::create_fresh(&experiment.spec.name, self.overrides),
        };
        drive(Engine::new(experiment), &folder.map_err(blame_input)?, None, &signals)
    }

    /// Continues the run in `path` from its checkpoint.
    pub fn resume(&self, path: &Path) -> Result<Summary> {
        let restore = || {
            let folder = Folder::open(path)?;
            let checkpoint = Checkpoint::read(&folder)?;
            let solution = checkpoint.as_ref().and_then(|checkpoint| checkpoint.solution);
            let config = folder.file(folder::CONFIG);
            let mut engine = Engine::new(self.prepare(&config, solution)?);
            let step = checkpoint.map(|checkpoint| engine.restore(checkpoint)).transpose()?;
            engine.check_limits_are_ahead(&Spec::read(&Document::load(&config, &[])?)?.stop)?;
            Ok((folder, engine, step))
        };
        let (folder, engine, step) = restore().map_err(blame_input)?;
        drive(engine, &folder, step, &Watch::start()?)
    }

    /// Checks the spec in `config`, downloading, solving and writing nothing, and returns it as YAML with
    /// its defaults filled in.
    pub fn check(&self, config: &Path) -> Result<String> {
        let check = || {
            let document = Document::load(config, self.overrides)?;
            let plan = Plan::new(&document, self.registry)?;
            let unloaded = plan.spec.to_yaml();
            match plan.load(Fetch::Never, Some(Solution::default())) {
                Ok(experiment) => {
                    console::note(&experiment.headline);
                    experiment.spec.to_yaml()
                }
                Err(error) => {
                    let Missing { name, instructions } = error.downcast()?;
                    console::note(format!(
                        "note: {name} is not on this machine, so the spec was checked without it. \
                         A run would download it. {instructions}"
                    ));
                    unloaded
                }
            }
        };
        check().map_err(blame_input)
    }

    fn prepare(&self, config: &Path, solution: Option<Solution>) -> Result<Experiment> {
        let document = Document::load(config, self.overrides)?;
        Plan::new(&document, self.registry)?.load(Fetch::from_environment(), solution)
    }
}

/// Runs `engine`, and on a failure says that the work so far is not lost.
fn drive(
    engine: Engine,
    folder: &Folder,
    resumed_at: Option<u64>,
    watch: &Watch,
) -> Result<Summary> {
    catch_panics(|| engine.run(folder, resumed_at, watch)).map_err(|error| {
        match folder.file(folder::CHECKPOINT).exists() {
            true => anyhow!(
                "{error:#}. --resume {} continues from the last checkpoint",
                folder.path().display()
            ),
            false => error,
        }
    })
}
