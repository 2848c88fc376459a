//! A run's first point: drawn, published, fitted, or from `init`.

use anyhow::Result;
use tch::Tensor;

use super::TaskBuilder;
use crate::model::published::files::{Files, KEPT_CONFIGS, KEPT_WEIGHTS};
use crate::run::attachment::{self, Attachment};
use crate::run::weights::{self, Misfits};
use crate::spec::Spec;
use crate::task::Task;

impl TaskBuilder<'_> {
    /// The first point, and the weights in it that came from a file, if all others were drawn here.
    /// A `trial` leaves out what takes long and can't fail.
    pub fn start(
        &mut self,
        spec: &Spec,
        task: &mut dyn Task,
        is_trial: bool,
    ) -> Result<(Tensor, Option<Vec<String>>)> {
        let (x, mut loaded) = (weights::blank(task, spec.kind()), Vec::new());
        let published = self.model.as_ref().and_then(|model| model.published.as_ref());
        if let Some(published) = published {
            let fault = |error| self.document.error_at("model.pretrained", error);
            let Files { weights: path, configs, .. } = &published.files;
            let file = Attachment::read(KEPT_WEIGHTS, path, None).map_err(fault)?;
            loaded = weights::load_published(task, &x, (path, &file.bytes), published.names())
                .map_err(fault)?;
            // In this order, since a folder that has the configs is taken to have both.
            self.attachments.extend([
                file,
                Attachment { name: KEPT_CONFIGS, bytes: serde_json::to_vec(configs)? },
            ]);
        }
        if spec.linear_start == Some(true) {
            self.check_linear_start(spec, task)?;
            if !is_trial || published.is_none() {
                task.linear_start(&x)
                    .map_err(|error| self.document.error_at("linear_start", error))?;
            }
        }
        loaded.extend(self.load_init(spec, task, &x)?);
        let has_own_weights =
            self.model.as_ref().is_some_and(|model| model.torchscript().is_some());
        Ok((x, (!has_own_weights).then_some(loaded)))
    }

    fn check_linear_start(&self, spec: &Spec, task: &mut dyn Task) -> Result<()> {
        let refuse_if =
            |is_faulty, message| self.document.refuse_if(is_faulty, "linear_start", message);
        let Some(model) = &self.model else { return Ok(()) };
        let Some(published) = &model.published else {
            refuse_if(
                spec.init.is_some() || !spec.freeze.is_empty(),
                "can't go with `init` or `freeze`. Remove one",
            )?;
            let message = "is for linear layers with relu, silu or gelu between them, as mlp has, or for a pretrained model. Remove it";
            return refuse_if(!model.is_mlp(), message);
        };
        let trained = task.weights().map_or(Vec::new(), |weights| weights.parameters());
        let in_head = trained.iter().filter(|one| published.names().is_in_head(one.name())).count();
        let message = "fits a new head, so it can't go with `init`, an `ensemble` or a frozen head. Remove one";
        refuse_if(spec.init.is_some() || in_head < 2, message)
    }

    /// The names that the spec's `init` gave.
    fn load_init(&mut self, spec: &Spec, task: &mut dyn Task, x: &Tensor) -> Result<Vec<String>> {
        const STRICT: Misfits = Misfits::Refuse(
            "To load the rest, name these in init.skip, or set init.strict to false",
        );
        let Some(init) = &spec.init else { return Ok(Vec::new()) };
        let fault = |error| self.document.error_at("init", error);
        let mut file =
            Attachment::read(attachment::INIT, &init.path, self.folder).map_err(fault)?;
        file.bytes = weights::as_safetensors(&init.path, file.bytes).map_err(fault)?;
        let misfits = if init.strict { STRICT } else { Misfits::Note };
        let loaded = weights::load(task, x, (&init.path, &file.bytes), (&init.skip, misfits));
        self.attachments.push(file);
        loaded.map_err(fault)
    }
}
