//! A run's spec as TensorBoard shows it: a row in the HParams tab, and a page in the Text tab.

use anyhow::Result;
use prost::Message;
use serde_json::Value as Json;

use super::proto::*;
use crate::spec::Spec;
use crate::yaml;

/// Keys that change no result, and would only crowd the table.
const UNLISTED: [&str; 2] = ["log.", "checkpoint."];

pub(super) fn summary(spec: &Spec) -> Result<Summary> {
    Ok(Summary { values: vec![hyperparameters(spec)?, text(spec)?] })
}

/// TensorBoard pairs these with the last value of each of the run's tags.
fn hyperparameters(spec: &Spec) -> Result<Value> {
    let mut data = HParamsPluginData::default();
    for (key, setting) in yaml::flatten(&spec.to_json()?) {
        if !setting.is_null() && !UNLISTED.iter().any(|prefix| key.starts_with(prefix)) {
            let is_text = !matches!(setting, Json::Bool(_) | Json::Number(_));
            let text = is_text.then(|| yaml::plain(&setting));
            let value = HParam { number: setting.as_f64(), text, flag: setting.as_bool() };
            data.session_start_info.hparams.insert(key, value);
        }
    }
    let tensor = TensorProto { dtype: DT_FLOAT, float_val: vec![0.0], string_val: Vec::new() };
    Ok(for_plugin("hparams", "_hparams_/session_start_info", data.encode_to_vec(), tensor))
}

fn text(spec: &Spec) -> Result<Value> {
    // The tab renders Markdown, in which indented lines are code.
    let code = spec.to_yaml()?.lines().map(|line| format!("    {line}\n")).collect();
    let tensor = TensorProto { dtype: DT_STRING, float_val: Vec::new(), string_val: vec![code] };
    Ok(for_plugin("text", "spec", Vec::new(), tensor))
}

fn for_plugin(plugin: &str, tag: &str, content: Vec<u8>, tensor: TensorProto) -> Value {
    let metadata = Some(PluginData { plugin_name: plugin.into(), content }.encode_to_vec());
    Value { tag: tag.into(), tensor: Some(tensor), metadata, ..Value::default() }
}
