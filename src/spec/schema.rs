//! The spec's JSON Schema, for editors. It comes from the structs that the reader fills, widened
//! by the reader's short forms. Nothing is required, since a file may extend another.

use serde_json::{Value as Json, json};

use super::Spec;
use crate::data::DataSpec;
use crate::model::catalogue::{AUTO, BUILT_IN};
use crate::model::{Description, Pretrained, Script, Transformer};
use crate::problem::ProblemSpec;
use crate::rule::Registry;
use crate::yaml::{RULE_ALIASES, schema_of};

/// What a top-level key is for.
pub(crate) fn meaning(key: &str) -> String {
    schema_of::<Spec>().as_value()["properties"][key]["description"]
        .as_str()
        .unwrap_or_default()
        .replace('\n', " ")
}

/// Each variant of an enum that has options: its name, its description and their schema.
pub(crate) fn variants(of: &Json) -> Vec<(String, Json, Json)> {
    let variant = |variant: &Json| {
        let (name, options) = variant["properties"].as_object()?.iter().next()?;
        Some((name.clone(), variant["description"].clone(), options.clone()))
    };
    of["oneOf"].as_array().into_iter().flatten().filter_map(variant).collect()
}

pub(crate) fn of_spec(registry: &Registry) -> Json {
    let mut root = widened(schema_of::<Spec>().to_value());
    let rules = registry.rules().iter().map(|rule| {
        let mut options = (rule.schema)().to_value();
        if let Some(step_size) = options["properties"].get("step_size").cloned() {
            for (alias, _) in RULE_ALIASES {
                options["properties"][alias] = step_size.clone();
            }
        }
        (rule.name.into(), rule.summary.into(), options)
    });
    let path = json!({"type": "string"});
    let sweep = json!({"seeds": {"type": "integer", "minimum": 1}, "grid": {"type": "object"}});
    let numbered_gpu = json!({"type": "string", "pattern": "^cuda:[0-9]+$"});
    let sections = [
        ("data", by_name(variants(schema_of::<DataSpec>().as_value()))),
        ("problem", by_name(variants(schema_of::<ProblemSpec>().as_value()))),
        ("rule", by_name(rules.collect())),
        ("model", model()),
        ("batch_size", vec![json!({"type": "integer", "minimum": 1}), json!({"const": "full"})]),
        ("f_star", vec![json!({"type": "number"}), json!({"const": "auto"})]),
        ("device", vec![json!({"enum": ["auto", "cpu", "cuda", "mps"]}), numbered_gpu]),
        ("extends", vec![path.clone(), json!({"type": "array", "items": path})]),
        ("sweep", vec![widened(json!({"type": "object", "properties": sweep}))]),
    ];
    for (key, mut forms) in sections {
        forms.push(json!({"type": "null"}));
        root["properties"][key] = json!({"description": meaning(key), "anyOf": forms});
    }
    root["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    root["title"] = "autostep run spec".into();
    root["description"] = "What `train --config` reads".into();
    // Homes for anchors.
    root["patternProperties"] = json!({"^(x-|_)": true});
    root
}

/// The forms `NAME` and `{name: NAME, ...options}`.
fn by_name(choices: Vec<(String, Json, Json)>) -> Vec<Json> {
    let names =
        choices.iter().map(|(name, summary, _)| json!({"const": name, "description": summary}));
    let name = json!({"anyOf": Vec::from_iter(names)});
    let options = choices.into_iter().map(|(name, _, options)| {
        let mut options = widened(json!({"properties": options.get("properties").unwrap_or(&json!({}))}));
        options["properties"]["name"] = true.into();
        json!({"if": {"properties": {"name": {"const": name}}, "required": ["name"]}, "then": options})
    });
    vec![
        name.clone(),
        json!({"type": "object", "properties": {"name": name}, "allOf": Vec::from_iter(options)}),
    ]
}

fn model() -> Vec<Json> {
    let mut description = schema_of::<Description>().to_value();
    let layer = description["properties"]["layers"]["items"].take();
    let plain =
        layer["oneOf"].as_array().into_iter().flatten().filter(|form| form["properties"].is_null());
    let mut forms = Vec::from_iter(plain.cloned());
    for (name, _, options) in variants(&layer) {
        // A lone number sets the first option.
        let options = json!({"anyOf": [{"type": ["number", "null"]}, widened(options)]});
        forms.push(json!({"const": name}));
        forms.push(json!({
            "type": "object",
            "properties": {&name: options},
            "required": [name],
            "additionalProperties": false,
        }));
    }
    let layers = json!({"type": "array", "items": {"anyOf": forms}});
    let mut description = widened(description);
    description["properties"]["layers"] = layers.clone();
    let [transformer, pretrained, script] =
        [schema_of::<Transformer>(), schema_of::<Pretrained>(), schema_of::<Script>()]
            .map(|of| widened(of.to_value()));
    let built_in =
        json!({"enum": Vec::from_iter([AUTO].into_iter().chain(BUILT_IN.map(|(name, _)| name)))});
    let mut described = [description, transformer, pretrained, script];
    described.iter_mut().for_each(|form| form["properties"]["extends"] = json!({"type": "string"}));
    [built_in, json!({"type": "string"}), layers].into_iter().chain(described).collect()
}

/// Lets each key be absent or null, a lone value stand for a list or a `name`, and no other key in.
fn widened(mut schema: Json) -> Json {
    let Some(keys) = schema.as_object_mut() else { return schema };
    keys.retain(|key, _| !["required", "format", "title"].contains(&key.as_str()));
    let Some(properties) = keys.get_mut("properties").and_then(Json::as_object_mut) else {
        return schema;
    };
    for property in properties.values_mut().filter(|property| property.is_object()) {
        let mut whole = widened(property.take());
        // A column is given by its name or by its position.
        for text in ["/type", "/type/0", "/items/type"] {
            match whole.pointer_mut(text).filter(|kind| **kind == "string") {
                Some(_) if text == "/type/0" => {
                    whole["type"] = json!(["string", "integer", "null"])
                }
                Some(kind) => *kind = json!(["string", "integer"]),
                None => {}
            }
        }
        let lone = [&whole["items"], &whole["properties"]["name"], &whole["properties"]["path"]];
        let mut forms = Vec::from_iter(lone.into_iter().filter(|form| form.is_object()).cloned());
        let notes = ["description", "default"].map(|key| (key, whole[key].clone()));
        forms.extend([whole, json!({"type": "null"})]);
        *property = Json::from_iter(notes.into_iter().filter(|(_, note)| !note.is_null()));
        property["anyOf"] = forms.into();
    }
    keys.insert("additionalProperties".into(), false.into());
    schema
}
