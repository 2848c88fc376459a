//! Turns the spec's `model:` into a description: inline, from a path, or by name.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Serialize;
use serde_json::Value as Json;

use super::builder::{Builder, Signature};
use super::description::{Description, Family, Layer, Pretrained, Script, Stem, Transformer};
use super::graph_module::GraphModule;
use super::module::{CannotFreeze, Module};
use super::published::Published;
use super::{ModuleOptions, families, script, transformer};
use crate::data::{Data, Fetch, Missing, Preprocessing, hub, on_all_ranks};
use crate::distributed::Communicator;
use crate::io::failure::Outage;
use crate::nn::graph::Graph;
use crate::task::Weights;
use crate::yaml::node::{Node, Origin, Source, Value};
use crate::yaml::{self, de, names, path};

macro_rules! built_in {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../models/", $name, ".yaml")))),*]
    };
}

/// Names and YAML, compiled in so that the binary works from any folder.
pub(crate) const BUILT_IN: [(&str, &str); 7] =
    built_in!("linear", "mlp", "mlp_sigmoid", "small_cnn", "resnet18", "densenet121", "tiny_gpt");

/// The name that leaves the choice to us.
pub(crate) const AUTO: &str = "auto";
/// What `auto` picks for text. Its other networks keep its own name.
pub(crate) const AUTO_FOR_TEXT: &str = "tiny_gpt";

#[derive(PartialEq, Serialize)]
#[serde(untagged)]
enum Architecture {
    Described(Description),
    Transformer(Transformer),
    Pretrained(Pretrained),
    Script(Script),
}

impl Architecture {
    /// And its label.
    fn read(node: &Node) -> Result<(Self, Option<String>)> {
        let is_set = |key| node.get(key).filter(|node| node.value != Value::Null);
        let family = is_set("family").map(|node| de::read(node, "model.family")).transpose()?;
        let mut read = match (is_set("torchscript"), family) {
            _ if is_set("pretrained").is_some() => Self::Pretrained(read_pretrained(node)?),
            (Some(_), _) => Self::Script(de::read(node, "model")?),
            (_, Some(Family::Transformer)) => Self::Transformer(de::read(node, "model")?),
            _ => Self::Described(de::read(node, "model")?),
        };
        let (Self::Described(Description { name, .. })
        | Self::Transformer(Transformer { name, .. })
        | Self::Pretrained(Pretrained { name, .. })
        | Self::Script(Script { name, .. })) = &mut read;
        let label = name.take();
        Ok((read, label))
    }

    fn torchscript(&self) -> Option<&Path> {
        if let Self::Script(script) = self { script.torchscript.as_deref() } else { None }
    }
}

/// With the name of a folder made its absolute path.
fn read_pretrained(node: &Node) -> Result<Pretrained> {
    let (mut model, written): (Pretrained, _) =
        (de::read(node, "model")?, node.get("pretrained").unwrap_or(node));
    let message = "give a model's name on the hub, such as timm/resnet50.a1_in1k, or its folder. For \
                   a file of weights, use `init`";
    let is_flag = model.pretrained.is_empty() || de::parse_flag(&model.pretrained).is_some();
    ensure!(!is_flag, de::Error::at(written, "model.pretrained", message));
    let is_sized = model.size.as_ref().is_none_or(|size| matches!(size.len(), 1 | 2));
    ensure!(is_sized, de::Error::at(node, "model.size", "give one side, or [height, width]"));
    let as_path = path::resolve(&model.pretrained, written.origin.folder());
    if as_path.exists() || !hub::is_model_name(&model.pretrained) {
        model.pretrained = as_path.display().to_string();
    }
    Ok(model)
}

pub(crate) struct Model {
    architecture: Architecture,
    /// A pretrained one, once it has been [fetched](Self::fetch).
    pub published: Option<Published>,
    /// Where the description was written, for errors that appear only once the data is known.
    node: Node,
    label: Option<String>,
    built_in_name: Option<&'static str>,
}

impl Model {
    pub fn find(written: &Node) -> Result<Self> {
        let mut node = resolve(written)?;
        if let Some(base) = node.remove("extends") {
            let changes = std::mem::replace(&mut node, resolve(&base)?);
            node.origin = changes.origin.clone();
            changes.entries().iter().for_each(|(key, value)| node.insert(key, value.clone()));
        }
        let (architecture, label) = Architecture::read(&node)?;
        let file = written.text().map(Path::new).or(architecture.torchscript());
        let stem = file.and_then(|file| file.file_stem()?.to_str());
        let stem = match &architecture {
            Architecture::Pretrained(model) => {
                stem.or(Path::new(&model.pretrained).file_name().and_then(|name| name.to_str()))
            }
            _ => stem,
        };
        let label = label.or(stem.map(String::from));
        let mut built_in_name = None;
        for (name, text) in BUILT_IN {
            if Architecture::read(&parse_built_in(name, text)?)?.0 == architecture {
                built_in_name = Some(name);
            }
        }
        Ok(Self { architecture, published: None, node, label, built_in_name })
    }

    pub fn is_pretrained(&self) -> bool {
        matches!(self.architecture, Architecture::Pretrained(_))
    }

    /// Finds a pretrained model's files, in the run's `folder` if that has them, and records which
    /// they are. It gives the size of its images, which `is_resized` makes the network see to.
    pub fn fetch(
        &mut self,
        folder: Option<&Path>,
        fetch: Fetch,
        ranks: &Communicator,
        is_resized: bool,
    ) -> Result<Option<Vec<usize>>> {
        let Architecture::Pretrained(model) = &mut self.architecture else { return Ok(None) };
        let find =
            || Published::find((&model.pretrained, model.revision.as_deref()), folder, fetch);
        let published = on_all_ranks(ranks, "HF_HOME", find).map_err(|error| {
            if error.is::<Outage>() || error.is::<Missing>() {
                return error;
            }
            let written = self.node.get("pretrained").unwrap_or(&self.node);
            de::Error::at(written, "model.pretrained", format!("{}: {error:#}", model.pretrained))
                .into()
        })?;
        model.revision = published.files.commit.clone().or(model.revision.take());
        let size = model.size.clone().unwrap_or(published.preparation.size.into());
        model.size = model.size.take().or(is_resized.then(|| size.clone()));
        self.published = Some(published);
        Ok(Some(size))
    }

    /// Whether it is `auto`, and the user has no model of that name.
    pub fn is_auto(written: &Node) -> bool {
        let is_named_so = |node: &Node| node.text().is_some_and(|name| names::same(name, AUTO));
        match written.entries() {
            [(key, name)] => &**key == "name" && is_named_so(name),
            _ => is_named_so(written) && look_up(AUTO, written).is_err(),
        }
    }

    /// Whether it takes rows of numbers in whatever width they have.
    pub fn takes_bins(&self) -> bool {
        self.torchscript().is_none() && !self.looks_rows_up()
    }

    /// Whether it is linear layers with biases, and between each two a ReLU, SiLU or GELU.
    pub fn is_mlp(&self) -> bool {
        let Architecture::Described(Description { layers: Some(layers), .. }) = &self.architecture
        else {
            return false;
        };
        let acting =
            layers.iter().filter(|layer| !matches!(layer, Layer::Flatten | Layer::Dropout(_)));
        acting.clone().count() % 2 == 1
            && acting.enumerate().all(|(index, layer)| match layer {
                Layer::Linear(linear) => index % 2 == 0 && linear.bias,
                _ => index % 2 == 1 && matches!(layer, Layer::Relu | Layer::Silu | Layer::Gelu),
            })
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
        let mut keys = serde_json::to_value(&self.architecture)?;
        keys.as_object_mut().into_iter().for_each(|keys| keys.retain(|_, value| !value.is_null()));
        Ok(keys)
    }

    pub fn torchscript(&self) -> Option<&Path> {
        self.architecture.torchscript()
    }

    /// If the network takes tokens, the `data` is made tokens, and `preprocessing` says so.
    pub(super) fn module(
        &self,
        data: &mut Data,
        preprocessing: &mut Preprocessing,
        options: ModuleOptions,
    ) -> Result<Box<dyn Module>> {
        if let Architecture::Script(script) = &self.architecture {
            let path = self.torchscript().unwrap_or(Path::new("")).display();
            let fault = |error: anyhow::Error| match error.is::<CannotFreeze>() {
                true => error,
                false => {
                    de::Error::at(&self.node, "model.torchscript", format!("{path}: {error:#}"))
                        .into()
                }
            };
            let module = script::load(script, data, preprocessing, options).map_err(fault)?;
            let size = module.parameters().iter().map(|one| one.numel() as usize).sum();
            options.check_ensemble(size).map_err(fault)?;
            return Ok(Box::new(module));
        }
        let (output, input) = (preprocessing.output_shape(), &mut preprocessing.input);
        if input.shape.len() == 1 && self.looks_rows_up() {
            data.make_tokens(input).map_err(|error| {
                self.fault(anyhow!(
                    "it takes rows as tokens. {error}. For numbers, use a model such as mlp"
                ))
            })?;
        }
        let graph =
            self.build(Signature { input: input.encoded_shape(), tokens: input.tokens, output })?;
        options.check_ensemble(graph.size).map_err(|error| self.fault(error))?;
        graph.tokens.into_iter().try_for_each(|count| data.check_tokens_fit(count))?;
        Ok(Box::new(GraphModule::new(graph, options)?))
    }

    fn looks_rows_up(&self) -> bool {
        match &self.architecture {
            Architecture::Described(Description { layers, .. }) => {
                matches!(layers.as_deref(), Some([Layer::Embedding(_), ..]))
            }
            other => matches!(other, Architecture::Transformer(_)),
        }
    }

    fn fault(&self, error: anyhow::Error) -> anyhow::Error {
        de::Error::at(&self.node, "model", format!("{error:#}")).into()
    }

    pub fn build(&self, signature: Signature) -> Result<Graph> {
        let mut builder = Builder::new(signature);
        match &self.architecture {
            Architecture::Described(description) => self.describe(&mut builder, description)?,
            Architecture::Transformer(options) => {
                transformer::build(&mut builder, options).map_err(|error| self.fault(error))?
            }
            Architecture::Pretrained(Pretrained { size, .. }) => {
                let published =
                    self.published.as_ref().context("the pretrained model was not fetched")?;
                let size = size.as_ref().map(|sides| [sides[0], sides[sides.len() - 1]]);
                published.build(&mut builder, size).map_err(|error| self.fault(error))?
            }
            Architecture::Script(_) => bail!("a TorchScript network is loaded, and not built"),
        }
        let graph = builder.finish().map_err(|error| self.fault(error))?;
        Ok(Graph { is_pretrained: self.is_pretrained(), ..graph })
    }

    fn describe(&self, builder: &mut Builder, description: &Description) -> Result<()> {
        let Description { layers, family, blocks, width, growth, stem, .. } = description;
        let built = match (layers, family, blocks.as_deref(), *width, *growth, *stem) {
            (Some(layers), None, None, None, None, None) => {
                for (index, layer) in layers.iter().enumerate() {
                    builder
                        .add(&index.to_string(), layer.clone())
                        .map_err(|error| self.at(index, error))?;
                }
                Ok(())
            }
            (None, Some(Family::Resnet), Some(blocks @ [_, ..]), width, None, stem) => {
                families::resnet(builder, blocks, width.unwrap_or(64), stem.unwrap_or(Stem::Cifar))
            }
            (None, Some(Family::Densenet), Some(blocks @ [_, ..]), None, growth, None) => {
                families::densenet(builder, blocks, growth.unwrap_or(32))
            }
            _ => Err(anyhow::anyhow!(
                "give a model's name, as in `model: mlp`, or `layers` alone, or `family: resnet` \
                 with `blocks` and `width`, or `family: densenet` with `blocks` and `growth`, or \
                 `family: transformer`, or `pretrained`, or `torchscript`"
            )),
        };
        built.map_err(|error| self.fault(error))
    }

    fn at(&self, layer: usize, error: anyhow::Error) -> de::Error {
        let node = match self.node.get("layers").map(|layers| &layers.value) {
            Some(Value::List(layers)) => &layers[layer],
            _ => &self.node,
        };
        de::Error::at(node, &format!("model.layers.{layer}"), format!("{error:#}"))
    }
}

/// The keys of a model that may be written as a name, a path or a list of layers.
fn resolve(written: &Node) -> Result<Node> {
    let node = match written.text() {
        Some(name) if name.ends_with(".pt") => written.clone().under("torchscript"),
        Some(name) => look_up(name, written)?,
        None => written.clone(),
    };
    Ok(if matches!(node.value, Value::List(_)) { node.under("layers") } else { node })
}

fn parse_built_in(name: &str, text: &str) -> Result<Node> {
    yaml::parse(text, &Origin::new(Source::BuiltIn(format!("model {name}"))))
}

fn look_up(typed: &str, written: &Node) -> Result<Node> {
    let spec_folder = written.origin.folder();
    let as_path = path::resolve(typed, spec_folder);
    if typed.contains(['/', '\\']) || is_yaml(Path::new(typed)) {
        let is_hubs = hub::is_model_name(typed) && !is_yaml(&as_path);
        let also = if is_hubs {
            format!(". For a published model, write {{pretrained: {typed}}}")
        } else {
            String::new()
        };
        let missing = format!("there is no file {}. Check the path{also}", as_path.display());
        ensure!(as_path.exists(), de::Error::at(written, "model", missing));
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
    let message =
        "auto has no options. Give it alone, or change the model in its run's config.yaml";
    ensure!(!names::same(typed, AUTO), de::Error::at(written, "model", message));
    valid.extend(BUILT_IN.map(|(name, _)| name).into_iter().chain([AUTO]));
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
