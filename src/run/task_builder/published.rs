//! What a pretrained model decides about the data.

use anyhow::Result;
use serde_json::json;

use super::TaskBuilder;
use crate::data::{DataSpec, Dataset, Fetch};
use crate::distributed::Communicator;
use crate::model::published::{Preparation, Published};
use crate::spec::Spec;
use crate::yaml::node::Source;
use crate::yaml::{Section, de};

impl TaskBuilder<'_> {
    /// Finds a pretrained model, and completes the `spec` with what follows from it.
    pub(super) fn fetch_model(
        &mut self,
        spec: &mut Spec,
        fetch: Fetch,
        ranks: &Communicator,
    ) -> Result<()> {
        const CROP_SCALE: [f64; 2] = [0.35, 1.0];
        let Some(model) = &mut self.model else { return Ok(()) };
        let is_folder = matches!(spec.data, Some(DataSpec::ImageFolder(_)));
        let (Some(size), Some(published)) =
            (model.fetch(self.folder, fetch, ranks, !is_folder)?, &model.published)
        else {
            return Ok(());
        };
        published.note_gaps();
        if is_folder {
            let crop_scale = (spec.may_augment() && !spec.augments_lightly())
                .then(|| ("data.crop_scale", json!(CROP_SCALE)));
            let own = [("data.size", json!(size))].into_iter().chain(crop_scale);
            let mut document = self.document.with([])?;
            for (key, value) in own.chain(published.preparation.settings()) {
                if Preparation::is_open(self.document, key) {
                    document = document.with_value(
                        key,
                        &value,
                        Source::BuiltIn("model.pretrained".into()),
                    )?;
                }
            }
            spec.data = Spec::read(&document)?.data;
        }
        spec.model = Some(Section(model.section()?));
        Ok(())
    }

    /// Gives images a pretrained model's mean and deviation, unless the spec scales them itself.
    pub(super) fn normalize_as_published(&self, dataset: &mut Dataset) -> Result<()> {
        let is_scaled = ["data.mean", "data.scale"].iter().any(|key| self.document.sets(key))
            || self.document.get("data.standardize").and_then(|node| de::parse_flag(node.text()?))
                == Some(false);
        match self.model.as_ref().and_then(|model| model.published.as_ref()).filter(|_| !is_scaled)
        {
            Some(Published { preparation, .. }) => dataset
                .normalize_for_model(&preparation.mean, &preparation.std)
                .map_err(|error| self.document.error_at("data", error)),
            None => Ok(()),
        }
    }
}
