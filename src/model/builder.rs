//! Lays a network out layer by layer, following the shape of one sample through it.

use anyhow::{Result, bail, ensure};

use super::description::{Conv, Layer, Linear, Pool};
use crate::nn::graph::{Graph, Init, Norm, Op, Parameter, Window};

const MAX_PARAMETERS: usize = 4_000_000_000;
/// For one sample at one layer.
const MAX_ACTIVATIONS: usize = 1 << 31;

pub(super) struct Builder {
    graph: Graph,
    /// One sample's shape after the layers so far: `[features]` or `[channels, height, width]`.
    shape: Vec<usize>,
    /// Or 1, for regression.
    classes: usize,
}

impl Builder {
    pub fn new(input: &[usize], classes: usize) -> Self {
        Self {
            graph: Graph { activations: product(input), ..Graph::default() },
            shape: input.into(),
            classes,
        }
    }

    pub fn channels(&self) -> usize {
        self.shape[0]
    }

    /// Adds a layer whose parameters are called `name.weight` and so on, as in PyTorch.
    pub fn add(&mut self, name: &str, layer: Layer) -> Result<()> {
        let op = match layer {
            Layer::Linear(linear) => self.linear(name, linear)?,
            Layer::Conv(conv) => self.conv(name, conv)?,
            Layer::MaxPool(pool) => Op::MaxPool(self.pool(pool)?),
            Layer::AvgPool(pool) => Op::AvgPool(self.pool(pool)?),
            Layer::GlobalAvgPool => {
                self.shape = vec![self.image()?[0], 1, 1];
                Op::Plain(|x| x.adaptive_avg_pool2d([1, 1]))
            }
            Layer::Flatten => {
                self.shape = vec![self.size()];
                Op::Flatten
            }
            Layer::BatchNorm => self.batch_norm(name)?,
            Layer::Dropout(dropout) => {
                self.graph.dropouts += u64::from(dropout.p > 0.0);
                Op::Dropout { p: dropout.p, index: self.graph.dropouts }
            }
            Layer::Relu => Op::Relu,
            Layer::LeakyRelu => Op::Plain(|x| x.leaky_relu()),
            Layer::Elu => Op::Plain(|x| x.elu()),
            Layer::Gelu => Op::Plain(|x| x.gelu("none")),
            Layer::Silu => Op::Plain(|x| x.silu()),
            Layer::Sigmoid => Op::Plain(|x| x.sigmoid()),
            Layer::Tanh => Op::Plain(|x| x.tanh()),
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

    /// Appends the channels of `body(x)` to those of x.
    pub fn concatenated(&mut self, body: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let channels = self.channels();
        let body = self.branch(body)?;
        self.shape[0] += channels;
        self.push(Op::Concatenated(body))
    }

    pub fn finish(self) -> Result<Graph> {
        let Self { graph, shape, classes } = self;
        let wanted =
            if classes == 1 { "one to regress".into() } else { format!("{classes} classes") };
        ensure!(
            shape == [classes] && graph.size > 0,
            "the last layer gives {shape:?} values, but the data has {wanted}. End with `linear`, \
             with no size"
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
        self.graph.parameters.push(Parameter { name, shape, init });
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
        let features = linear.features.unwrap_or(self.classes);
        let (weight, bias) = self.affine(name, &[features, self.size()], linear.bias)?;
        self.shape = vec![features];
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

    fn batch_norm(&mut self, name: &str) -> Result<Op> {
        let channels = self.channels();
        let weight = self.parameter(format!("{name}.weight"), &[channels], Init::Constant(1.0))?;
        let bias = self.parameter(format!("{name}.bias"), &[channels], Init::Constant(0.0))?;
        self.graph.needs_two_samples |= self.size() == channels;
        self.graph.norms.push(Norm { name: name.into(), channels: channels as i64 });
        Ok(Op::BatchNorm { weight, bias, norm: self.graph.norms.len() - 1 })
    }
}

fn product(shape: &[usize]) -> usize {
    shape.iter().fold(1, |size, &side| size.saturating_mul(side))
}
