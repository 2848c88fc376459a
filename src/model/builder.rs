//! Lays a network out layer by layer, following the shape of one sample through it.

use anyhow::{Context, Result, bail, ensure};

use super::description::{Conv, Embedding, Layer, Linear, Pool};
use crate::nn::dropout::Dropout;
use crate::nn::graph::{Graph, Init, NORM_EPSILON, Norm, Op, Parameter, Window};

pub(super) const MAX_PARAMETERS: usize = 4_000_000_000;
/// For one sample at one layer.
const MAX_ACTIVATIONS: usize = 1 << 31;

/// What a network takes and must give, for one sample.
#[derive(Clone)]
pub(crate) struct Signature {
    pub input: Vec<usize>,
    /// If the input is tokens, how many kinds there are.
    pub tokens: Option<usize>,
    /// `[classes]`, `[1]` for regression, or `[steps, classes]`.
    pub output: Vec<usize>,
}

pub(super) struct Builder {
    graph: Graph,
    /// One sample's shape after the layers so far: `[features]`, `[steps, features]` or
    /// `[channels, height, width]`.
    shape: Vec<usize>,
    pub signature: Signature,
}

impl Builder {
    pub fn new(signature: Signature) -> Self {
        let graph = Graph { activations: product(&signature.input), ..Graph::default() };
        Self { graph, shape: signature.input.clone(), signature }
    }

    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    pub fn channels(&self) -> usize {
        self.shape[0]
    }

    /// Adds a layer whose parameters are called `name.weight` and so on, as in PyTorch.
    pub fn add(&mut self, name: &str, layer: Layer) -> Result<()> {
        ensure!(
            self.signature.tokens.is_none()
                || !self.graph.ops.is_empty()
                || matches!(layer, Layer::Embedding(_)),
            "the data is tokens, and this layer takes numbers. Start with `embedding`, or use a \
             model such as tiny_gpt"
        );
        let op = match layer {
            Layer::Linear(linear) => self.linear(name, linear)?,
            Layer::Conv(conv) => self.conv(name, conv)?,
            Layer::MaxPool(pool) => Op::MaxPool(self.pool(pool)?),
            Layer::AvgPool(pool) => Op::AvgPool(self.pool(pool)?),
            Layer::GlobalAvgPool => {
                self.shape = vec![self.image()?[0], 1, 1];
                Op::GlobalAvgPool
            }
            Layer::Flatten => {
                self.shape = vec![self.size()];
                Op::Flatten
            }
            Layer::BatchNorm => self.batch_norm(name)?,
            Layer::LayerNorm => return self.layer_norm_with(name, NORM_EPSILON),
            Layer::Embedding(embedding) => return self.embedding(name, embedding, 1.0),
            Layer::Dropout(dropout) => Op::Dropout((dropout.p > 0.0).then(|| {
                self.graph.dropouts.push(Dropout { p: dropout.p, units: self.size() });
                self.graph.dropouts.len() - 1
            })),
            Layer::Residual(layers) => return self.skipped(name, layers),
            Layer::Relu => Op::Relu,
            Layer::LeakyRelu => Op::LeakyRelu,
            Layer::Elu => Op::Elu,
            Layer::Gelu => Op::Gelu,
            Layer::Silu => Op::Silu,
            Layer::Sigmoid => Op::Sigmoid,
            Layer::Tanh => Op::Tanh,
        };
        self.push(op)
    }

    /// Adds `body(x) + shortcut(x)`.
    pub fn residual(
        &mut self,
        body: impl FnOnce(&mut Self) -> Result<()>,
        shortcut: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let input = self.shape.clone();
        let body = self.branch(body)?;
        self.shape = input;
        let shortcut = self.branch(shortcut)?;
        self.push(Op::Residual { body, shortcut })
    }

    /// Adds x to what the `layers` make of it. They are named as in an `nn.Sequential`.
    fn skipped(&mut self, name: &str, layers: Vec<Layer>) -> Result<()> {
        ensure!(!layers.is_empty(), "`residual` has no layers. List some, or remove it");
        let input = self.shape.clone();
        let body = |builder: &mut Self| {
            for (index, layer) in layers.into_iter().enumerate() {
                builder
                    .add(&format!("{name}.{index}"), layer)
                    .with_context(|| format!("in its layer {index}"))?;
            }
            ensure!(
                builder.shape == input,
                "`residual` adds its input, of {input:?} values, to what its layers give, which is {:?}. \
                 Make the two alike, by their channels, padding or features",
                builder.shape
            );
            Ok(())
        };
        self.residual(body, |_| Ok(()))
    }

    /// Appends the channels of `body(x)` to those of x.
    pub fn concatenated(&mut self, body: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let channels = self.channels();
        let body = self.branch(body)?;
        self.shape[0] += channels;
        self.push(Op::Concatenated(body))
    }

    /// Looks each token up in a table whose entries start with this `deviation`.
    pub fn embedding(&mut self, name: &str, embedding: Embedding, deviation: f64) -> Result<()> {
        let (Some(seen), &[steps], []) =
            (self.signature.tokens, &self.shape[..], &self.graph.ops[..])
        else {
            bail!("`embedding` takes rows of whole numbers, or text. Make it the first layer")
        };
        let is_text = self.signature.output.len() == 2;
        let Embedding { features, tokens } = embedding;
        let tokens = tokens.unwrap_or(seen);
        ensure!(!is_text || tokens >= seen, "text has {seen} tokens. Remove `tokens`");
        let weight =
            self.parameter(format!("{name}.weight"), &[tokens, features], Init::Normal(deviation))?;
        (self.graph.tokens, self.shape) = (Some(tokens), vec![steps, features]);
        self.push(Op::Embedding { weight })
    }

    /// Adds a learned vector to each step of a sequence.
    pub fn positions(&mut self, name: &str, deviation: f64) -> Result<()> {
        let weight =
            self.parameter(format!("{name}.weight"), &self.shape.clone(), Init::Normal(deviation))?;
        self.push(Op::Positions { weight })
    }

    /// `nn.MultiheadAttention` of a sequence to itself, with its names and initialisers.
    pub fn self_attention(&mut self, name: &str, heads: usize, is_causal: bool) -> Result<()> {
        let width = self.shape[1];
        let project = |builder: &mut Self, prefix: &str, features: usize, bound: f64| {
            let mut parameter = |own: &str, shape: &[usize], init| {
                builder.parameter(format!("{name}.{prefix}{own}"), shape, init)
            };
            let weight = parameter("weight", &[features, width], Init::Uniform(bound))?;
            let bias = Some(parameter("bias", &[features], Init::Constant(0.0))?);
            builder.reshaping(Op::Linear { weight, bias }, &[builder.shape[0], features])
        };
        project(self, "in_proj_", 3 * width, (1.5 / width as f64).sqrt())?;
        self.reshaping(Op::Attention { heads, is_causal }, &[self.shape[0], width])?;
        project(self, "out_proj.", width, (1.0 / width as f64).sqrt())
    }

    /// Square linear layers with these `names` on each step of a sequence, side by side.
    pub fn linears(&mut self, names: &[String], bias: bool) -> Result<()> {
        let (steps, width) = (self.shape[0], self.shape[1]);
        let parts = names.iter().map(|name| self.affine(name, &[width, width], bias));
        let op = Op::Linears(parts.collect::<Result<_>>()?);
        self.reshaping(op, &[steps, names.len() * width])
    }

    pub fn layer_scale(&mut self, name: String) -> Result<()> {
        let weight = self.parameter(name, &[self.shape[1]], Init::Constant(1.0))?;
        self.push(Op::Scale { weight })
    }

    /// With the `names` of the class token and of the positions, whose grid has this `side`.
    pub fn patch_tokens(&mut self, names: [String; 2], side: usize) -> Result<()> {
        let ([width, down, across], [token, positions]) = (self.image()?, names);
        let class_token = self.parameter(token, &[1, 1, width], Init::Constant(0.0))?;
        let positions =
            self.parameter(positions, &[1, 1 + side * side, width], Init::Constant(0.0))?;
        self.reshaping(Op::PatchTokens { class_token, positions }, &[1 + down * across, width])
    }

    /// Adds an `op` that gives samples of this `shape`.
    pub fn reshaping(&mut self, op: Op, shape: &[usize]) -> Result<()> {
        self.shape = shape.into();
        self.push(op)
    }

    pub fn finish(self) -> Result<Graph> {
        let Self { graph, shape, signature } = self;
        let (wanted, fix) = match signature.output[..] {
            [steps, classes] => {
                (format!("{classes} classes at each of {steps} steps"), ", and no `flatten`")
            }
            [1] => ("one to regress".into(), ""),
            ref classes => (format!("{} classes", classes[0]), ""),
        };
        let fix = if shape.len() == 2 && fix.is_empty() { ", after a `flatten`" } else { fix };
        ensure!(
            shape == signature.output && graph.size > 0,
            "the last layer gives {shape:?} values, but the data has {wanted}. End with `linear`, \
             with no size{fix}"
        );
        Ok(graph)
    }

    fn branch(&mut self, fill: impl FnOnce(&mut Self) -> Result<()>) -> Result<Vec<Op>> {
        let start = self.graph.ops.len();
        fill(self)?;
        Ok(self.graph.ops.split_off(start))
    }

    fn push(&mut self, op: Op) -> Result<()> {
        ensure!(
            self.size() <= MAX_ACTIVATIONS,
            "a layer gives {:?} values a sample, over the limit of {MAX_ACTIVATIONS}",
            self.shape
        );
        self.graph.activations += self.size();
        self.graph.ops.push(op);
        Ok(())
    }

    fn size(&self) -> usize {
        product(&self.shape)
    }

    fn image(&self) -> Result<[usize; 3]> {
        match self.shape[..] {
            [channels, height, width] => Ok([channels, height, width]),
            [features] if self.graph.ops.is_empty() && self.graph.activations == features => {
                let sides = [1, 3].into_iter().find_map(|channels| {
                    let side = (features / channels).isqrt();
                    (channels * side * side == features)
                        .then(|| format!("[{channels}, {side}, {side}]"))
                });
                bail!(
                    "this layer needs an image, and the data has rows of {features} features. If they \
                     are pixels, set data.shape, as in {}. Otherwise use a model such as mlp",
                    sides.unwrap_or("[height, width]".into())
                )
            }
            [_, _] => bail!("this layer needs an image, and gets a sequence. Remove it"),
            _ => bail!("this layer needs an image. Move it before `flatten` and `linear`"),
        }
    }

    fn parameter(&mut self, name: String, shape: &[usize], init: Init) -> Result<usize> {
        self.graph.size = self.graph.size.saturating_add(product(shape));
        ensure!(
            self.graph.size <= MAX_PARAMETERS,
            "the network is over the limit of {MAX_PARAMETERS} parameters. Make it smaller"
        );
        let shape = shape.iter().map(|&side| side as i64).collect();
        self.graph.parameters.push(Parameter { name, shape, init, frozen: None });
        Ok(self.graph.parameters.len() - 1)
    }

    /// PyTorch draws the weight and the bias of both linear and conv from U(±1/√fan_in).
    fn affine(
        &mut self,
        name: &str,
        shape: &[usize],
        bias: bool,
    ) -> Result<(usize, Option<usize>)> {
        let init = Init::Uniform(1.0 / (product(&shape[1..]) as f64).sqrt());
        let weight = self.parameter(format!("{name}.weight"), shape, init)?;
        let bias = bias.then(|| self.parameter(format!("{name}.bias"), &shape[..1], init));
        Ok((weight, bias.transpose()?))
    }

    fn linear(&mut self, name: &str, linear: Linear) -> Result<Op> {
        let features = linear.features.or(self.signature.output.last().copied()).unwrap_or(1);
        let steps = if self.shape.len() == 2 { &self.shape[..1] } else { &[] }.to_vec();
        let inputs = self.size() / product(&steps);
        let (weight, bias) = self.affine(name, &[features, inputs], linear.bias)?;
        self.shape = [steps, vec![features]].concat();
        Ok(Op::Linear { weight, bias })
    }

    fn conv(&mut self, name: &str, conv: Conv) -> Result<Op> {
        let Conv { channels, kernel, stride, padding, bias } = conv;
        let shape = [channels, self.channels(), kernel, kernel];
        let window = self.slide(kernel, stride, padding)?;
        let (weight, bias) = self.affine(name, &shape, bias)?;
        self.shape[0] = channels;
        Ok(Op::Conv { weight, bias, window })
    }

    fn pool(&mut self, Pool { kernel, stride, padding }: Pool) -> Result<Window> {
        ensure!(padding <= kernel / 2, "a pool's padding can be half its kernel at most. Lower it");
        self.slide(kernel, stride.unwrap_or(kernel), padding)
    }

    fn slide(&mut self, kernel: usize, stride: usize, padding: usize) -> Result<Window> {
        let [channels, height, width] = self.image()?;
        ensure!(
            height.min(width) + 2 * padding >= kernel,
            "a {kernel}×{kernel} kernel doesn't fit the {height}×{width} image that reaches it. \
             Use a smaller kernel, padding, fewer layers or larger images"
        );
        let side = |length: usize| (length + 2 * padding - kernel) / stride + 1;
        self.shape = vec![channels, side(height), side(width)];
        let both = |size: usize| [size as i64; 2];
        Ok(Window { kernel: both(kernel), stride: both(stride), padding: both(padding) })
    }

    fn scale_and_shift(&mut self, name: &str, shape: &[usize]) -> Result<(usize, usize)> {
        let weight = self.parameter(format!("{name}.weight"), shape, Init::Constant(1.0))?;
        Ok((weight, self.parameter(format!("{name}.bias"), shape, Init::Constant(0.0))?))
    }

    /// Over each step of a sequence, and otherwise over the whole sample.
    pub fn layer_norm_with(&mut self, name: &str, epsilon: f64) -> Result<()> {
        let shape = self.shape[usize::from(self.shape.len() == 2)..].to_vec();
        let (weight, bias) = self.scale_and_shift(name, &shape)?;
        self.push(Op::LayerNorm { weight, bias, epsilon })
    }

    fn batch_norm(&mut self, name: &str) -> Result<Op> {
        ensure!(self.shape.len() != 2, "`batch_norm` can't take a sequence. Use `layer_norm`");
        let channels = self.channels();
        let (weight, bias) = self.scale_and_shift(name, &[channels])?;
        self.graph.needs_two_samples |= self.size() == channels;
        self.graph.norms.push(Norm {
            name: name.into(),
            channels: channels as i64,
            is_frozen: false,
        });
        Ok(Op::BatchNorm { weight, bias, norm: self.graph.norms.len() - 1 })
    }
}

fn product(shape: &[usize]) -> usize {
    shape.iter().fold(1, |size, &side| size.saturating_mul(side))
}
