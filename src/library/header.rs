//! The entry of a state dict that says whose it is. It is JSON in a tensor of bytes, so that any
//! file of tensors can hold it.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;
use tch::Tensor;

use crate::math::layout::Role;

const NAME: &str = "header";
const FORMAT: u64 = 1;

/// Each trained variable's name, shape and role.
pub(super) type Layout = [(String, Vec<i64>, Role)];

#[derive(Deserialize, Serialize)]
pub(super) struct Header {
    format: u64,
    pub rule: Json,
    variables: BTreeMap<String, Vec<i64>>,
    pub seed: Option<u64>,
}

fn shapes(layout: &Layout) -> BTreeMap<String, Vec<i64>> {
    layout.iter().map(|(name, shape, _)| (name.clone(), shape.clone())).collect()
}

impl Header {
    pub fn new(rule: &Json, layout: &Layout, seed: Option<u64>) -> Self {
        Self { format: FORMAT, rule: rule.clone(), variables: shapes(layout), seed }
    }

    pub fn to_entry(&self) -> (String, Tensor) {
        (NAME.into(), Tensor::from_slice(serde_json::json!(self).to_string().as_bytes()))
    }

    pub fn take_from(tensors: &mut BTreeMap<String, Tensor>) -> Result<Self> {
        const FOREIGN: &str = "these tensors are not what Optimizer::state_dict gave";
        let bytes = Vec::<u8>::try_from(tensors.remove(NAME).context(FOREIGN)?).context(FOREIGN)?;
        let json: Json = serde_json::from_slice(&bytes).context(FOREIGN)?;
        ensure!(
            json["format"].as_u64().is_none_or(|format| format <= FORMAT),
            "the state dict is from a later release. Upgrade autostep"
        );
        serde_json::from_value(json).context(FOREIGN)
    }

    pub fn check_fits(&self, rule: &Json, layout: &Layout) -> Result<()> {
        let (saved, own) = (&self.rule["name"], &rule["name"]);
        ensure!(saved == own, "the state dict is of the rule {saved}, and this optimizer of {own}");
        let own = shapes(layout);
        let describe = |shape: Option<_>| shape.map_or("missing".into(), |it| format!("{it:?}"));
        for name in own.keys().chain(self.variables.keys()) {
            let (saved, own) = (self.variables.get(name), own.get(name));
            ensure!(
                saved == own,
                "`{name}` is {} in the state dict, and {} among the trained variables. Build the \
                 network as it was",
                describe(saved),
                describe(own)
            );
        }
        Ok(())
    }
}
