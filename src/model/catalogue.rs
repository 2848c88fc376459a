//! Turns the spec's `model:` into a description: inline, from a path, or by name.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::Value as Json;

use super::builder::Builder;
use super::description::{Family, Stem};
use super::graph_module::GraphModule;
use super::module::Module;
use super::script_module::ScriptModule;
use super::{Description, ModuleOptions, families};
use crate::data::Preprocessing;
use crate::nn::graph::Graph;
use crate::yaml::node::{Node, Origin, Source, Value};
use crate::yaml::{self, de, names, path};

macro_rules! built_in {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../models/", $name, ".yaml")))),*]
    };
}

/// Names and YAML, compiled in so that the binary works from any folder.
pub(crate) const BUILT_IN: [(&str, &str); 6] =
    built_in!("linear", "mlp", "mlp_sigmoid", "small_cnn", "resnet18", "densenet121");

pub(crate) struct Model {
    description: Description,
    /// Where the description was written, for errors that appear only once the data is known.
    node: Node,
    label: Option<String>,
    built_in_name: Option<&'static str>,
}

impl Model {
    pub fn find(written: &Node) -> Result<Self> {
        let node = match written.text() {
            Some(name) if name.ends_with(".pt") => written.clone().under("torchscript"),
            Some(name) => look_up(name, written)?,
            None => written.clone(),
        };
        let node = if matches!(node.value, Value::List(_)) { node.under("layers") } else { node };
        let mut description: Description = de::read(&node, "model")?;
        if description.torchscript.is_some() {
            let others = Description { name: None, torchscript: None, ..description.clone() };
            let is_alone = others == Description::default();
            let message = "`torchscript` is the whole model. Remove the keys beside it";
            anyhow::ensure!(is_alone, de::Error::at(&node, "model", message));
        }
        let file = written.text().map(Path::new).or(description.torchscript.as_deref());
        let stem = file.and_then(|file| file.file_stem()?.to_str());
        let label = description.name.take().or(stem.map(String::from));
        let mut built_in_name = None;
        for (name, text) in BUILT_IN {
            if de::read::<Description>(&parse_built_in(name, text)?, "model")? == description {
                built_in_name = Some(name);
            }
        }
        Ok(Self { description, node, label, built_in_name })
    }

    /// A built-in model's name, or else the whole description, so that a run folder's spec
    /// doesn't depend on a file that may change.
    pub fn section(&self) -> Result<Json> {
        Ok(match (self.built_in_name, &self.label) {
            (Some(name), _) => name.into(),
            (None, Some(label)) => crate::yaml::named(label, self.description()?),
            (None, None) => self.description()?,
        })
    }

    /// With only the keys that are set.
    pub fn description(&self) -> Result<Json> {
        let mut keys = serde_json::to_value(&self.description)?;
        keys.as_object_mut().into_iter().for_each(|keys| keys.retain(|_, value| !value.is_null()));
        Ok(keys)
    }

    pub fn torchscript(&self) -> Option<&Path> {
        self.description.torchscript.as_deref()
    }

    pub(super) fn module(
        &self,
        data: &Preprocessing,
        options: ModuleOptions,
    ) -> Result<Box<dyn Module>> {
        let (shape, outputs) = (&data.input.shape, data.target.outputs());
        let Some((path, bytes)) = self.torchscript().zip(options.script) else {
            return Ok(Box::new(GraphModule::new(self.build(shape, outputs)?, options)));
        };
        let fault = |error| {
            de::Error::at(&self.node, "model.torchscript", format!("{}: {error:#}", path.display()))
        };
        Ok(Box::new(ScriptModule::load(bytes, shape, outputs, options).map_err(fault)?))
    }

    pub fn build(&self, input: &[usize], classes: usize) -> Result<Graph> {
        let mut builder = Builder::new(input, classes);
        let fault = |error: anyhow::Error| de::Error::at(&self.node, "model", format!("{error:#}"));
        let Description { layers, family, blocks, width, growth, stem, .. } = &self.description;
        let built = match (layers, family, blocks.as_deref(), *width, *growth, *stem) {
            (Some(layers), None, None, None, None, None) => {
                for (index, layer) in layers.iter().enumerate() {
                    builder
                        .add(&index.to_string(), *layer)
                        .map_err(|error| self.at(index, error))?;
                }
                Ok(())
            }
            (None, Some(Family::Resnet), Some(blocks @ [_, ..]), width, None, stem) => {
                families::resnet(
                    &mut builder,
                    blocks,
                    width.unwrap_or(64),
                    stem.unwrap_or(Stem::Cifar),
                )
            }
            (None, Some(Family::Densenet), Some(blocks @ [_, ..]), None, growth, None) => {
                families::densenet(&mut builder, blocks, growth.unwrap_or(32))
            }
            _ => Err(anyhow::anyhow!(
                "give a model's name, as in `model: mlp`, or `layers` alone, or `family: resnet` \
                 with `blocks` and `width`, or `family: densenet` with `blocks` and `growth`, or \
                 `torchscript`"
            )),
        };
        Ok(built.and_then(|()| builder.finish()).map_err(fault)?)
    }

    fn at(&self, layer: usize, error: anyhow::Error) -> de::Error {
        let node = match self.node.get("layers").map(|layers| &layers.value) {
            Some(Value::List(layers)) => &layers[layer],
            _ => &self.node,
        };
        de::Error::at(node, &format!("model.layers.{layer}"), error)
    }
}

fn parse_built_in(name: &str, text: &str) -> Result<Node> {
    yaml::parse(text, &Origin::new(Source::BuiltIn(format!("model {name}"))))
}

fn look_up(typed: &str, written: &Node) -> Result<Node> {
    let spec_folder = written.origin.folder();
    let as_path = path::resolve(typed, spec_folder);
    if typed.contains(['/', '\\']) || is_yaml(Path::new(typed)) {
        let missing = format!("there is no file {}. Check the path", as_path.display());
        anyhow::ensure!(as_path.exists(), de::Error::at(written, "model", missing));
        return yaml::read(&as_path);
    }
    let folders = [spec_folder.join("models"), spec_folder.join("../models"), "models".into()];
    let files: Vec<_> = folders.iter().flat_map(|folder| files_in(folder)).collect();
    let mut valid: Vec<&str> = files.iter().map(|(name, _)| name.as_str()).collect();
    if let Ok(index) = names::find("model", typed, &valid) {
        return yaml::read(&files[index].1);
    }
    if let Some((name, text)) = BUILT_IN.iter().find(|(name, _)| names::same(name, typed)) {
        return parse_built_in(name, text);
    }
    valid.extend(BUILT_IN.map(|(name, _)| name));
    valid.sort_unstable();
    valid.dedup();
    Err(de::Error::at(written, "model", names::unknown("model", typed, &valid)).into())
}

fn is_yaml(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "yaml" || extension == "yml")
}

/// The YAML files in `folder`, by name.
pub(crate) fn files_in(folder: &Path) -> Vec<(String, PathBuf)> {
    let paths = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let named = |path: PathBuf| Some((path.file_stem()?.to_str()?.to_string(), path));
    let mut files: Vec<_> = paths.filter(|path| is_yaml(path)).filter_map(named).collect();
    files.sort();
    files
}
