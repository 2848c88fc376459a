//! A network as a pure function of its parameters, which are views into one flat vector.

use tch::{Device, Kind, Tensor};

use super::dropout;
use crate::batch::Batch;
use crate::random::Random;

pub(crate) const NORM_EPSILON: f64 = 1e-5;

#[derive(Default)]
pub(crate) struct Graph {
    pub ops: Vec<Op>,
    /// In the order they lie in the flat vector.
    pub parameters: Vec<Parameter>,
    pub norms: Vec<Norm>,
    /// The length of the flat vector.
    pub size: usize,
    /// The values that the input and all layers together hold for one sample.
    pub activations: usize,
    pub dropouts: u64,
    /// Some BatchNorm sees one value a channel from each sample.
    pub needs_two_samples: bool,
    /// That of its training loss.
    pub label_smoothing: f64,
}

pub(crate) struct Parameter {
    pub name: String,
    pub shape: Vec<i64>,
    pub init: Init,
}

#[derive(Clone, Copy)]
pub(crate) enum Init {
    /// Between minus and plus this bound.
    Uniform(f64),
    Constant(f64),
}

pub(crate) struct Norm {
    pub name: String,
    pub channels: i64,
}

/// One BatchNorm layer's running statistics.
pub(crate) struct Statistics {
    pub mean: Tensor,
    pub variance: Tensor,
}

#[derive(Clone, Copy)]
pub(crate) struct Window {
    pub kernel: [i64; 2],
    pub stride: [i64; 2],
    pub padding: [i64; 2],
}

impl Window {
    pub fn is_pointwise(self) -> bool {
        (self.kernel, self.stride, self.padding) == ([1; 2], [1; 2], [0; 2])
    }
}

/// `weight` and `bias` index [`Graph::parameters`], and `norm` indexes [`Graph::norms`].
pub(crate) enum Op {
    Linear { weight: usize, bias: Option<usize> },
    Conv { weight: usize, bias: Option<usize>, window: Window },
    BatchNorm { weight: usize, bias: usize, norm: usize },
    MaxPool(Window),
    AvgPool(Window),
    Dropout { p: f64, index: u64 },
    Relu,
    Flatten,
    Plain(fn(&Tensor) -> Tensor),
    Residual { body: Vec<Op>, shortcut: Vec<Op> },
    Concatenated(Vec<Op>),
}

impl Op {
    /// Those of the layers inside it are not its own.
    pub fn own_parameters(&self) -> Vec<usize> {
        match *self {
            Self::Linear { weight, bias } | Self::Conv { weight, bias, .. } => {
                std::iter::once(weight).chain(bias).collect()
            }
            Self::BatchNorm { weight, bias, .. } => vec![weight, bias],
            _ => Vec::new(),
        }
    }

    pub fn has_parameters(&self) -> bool {
        matches!(self, Self::Residual { .. } | Self::Concatenated(_))
            || !self.own_parameters().is_empty()
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Mode<'a> {
    /// With a `momentum`, the running statistics move that far toward the batch's.
    Train {
        batch: &'a Batch,
        momentum: Option<f64>,
    },
    Evaluate,
}

/// One forward pass.
pub(crate) struct Pass<'a> {
    pub weights: &'a [Tensor],
    pub statistics: &'a [Statistics],
    pub mode: Mode<'a>,
}

impl Graph {
    /// Drawn on the host, so that a seed gives the same start on every device.
    pub fn initial_point(&self, random: Random, (kind, device): (Kind, Device)) -> Tensor {
        let draw = |(index, parameter): (u64, &Parameter)| {
            let mut random = random.fork(index);
            let values = (0..parameter.shape.iter().product()).map(|_: i64| match parameter.init {
                Init::Uniform(bound) => bound * (2.0 * random.uniform() - 1.0),
                Init::Constant(value) => value,
            });
            Tensor::from_slice(&Vec::from_iter(values)).to_kind(kind)
        };
        Tensor::cat(&Vec::from_iter((0..).zip(&self.parameters).map(draw)), 0).to_device(device)
    }

    pub fn initial_statistics(&self, options: (Kind, Device)) -> Vec<Statistics> {
        let fresh = |norm: &Norm| Statistics {
            mean: Tensor::zeros([norm.channels], options),
            variance: Tensor::ones([norm.channels], options),
        };
        self.norms.iter().map(fresh).collect()
    }

    /// Each parameter as a view into `x`.
    pub fn views(&self, x: &Tensor) -> Vec<Tensor> {
        self.views_after(0, x)
    }

    /// As [`Self::views`], for an `x` that lacks the first parameters. Those are left undefined.
    pub fn views_after(&self, lacking: usize, x: &Tensor) -> Vec<Tensor> {
        let mut views = Vec::from_iter((0..lacking).map(|_| Tensor::new()));
        let shapes = self.parameters[lacking..].iter().map(|parameter| parameter.shape.as_slice());
        let sizes: Vec<i64> = shapes.clone().map(|shape| shape.iter().product()).collect();
        let parts = x.split_with_sizes(sizes, 0).into_iter().zip(shapes);
        views.extend(parts.map(|(part, to)| if to.len() == 1 { part } else { part.view(to) }));
        views
    }
}

impl Pass<'_> {
    pub fn forward(&self, ops: &[Op], input: &Tensor) -> Tensor {
        ops.iter().fold(input.shallow_clone(), |x, op| self.apply(op, x))
    }

    pub fn apply(&self, op: &Op, x: Tensor) -> Tensor {
        let weights = self.weights;
        match *op {
            Op::Linear { weight, bias } => {
                x.flatten(1, -1).linear(&weights[weight], bias.map(|bias| &weights[bias]))
            }
            Op::Conv { weight, bias, window: Window { stride, padding, .. } } => {
                let bias = bias.map(|bias| &weights[bias]);
                x.conv2d(&weights[weight], bias, stride, padding, [1, 1], 1)
            }
            Op::BatchNorm { weight, bias, norm } => {
                self.batch_norm(&x, &weights[weight], &weights[bias], &self.statistics[norm])
            }
            Op::MaxPool(Window { kernel, stride, padding }) => {
                x.max_pool2d(kernel, stride, padding, [1, 1], false)
            }
            Op::AvgPool(Window { kernel, stride, padding }) => {
                x.avg_pool2d(kernel, stride, padding, false, true, None)
            }
            Op::Dropout { p, index } => match self.mode {
                Mode::Train { batch, .. } if p > 0.0 => dropout::apply(&x, p, batch, index),
                _ => x,
            },
            Op::Relu => x.relu(),
            Op::Flatten => x.flatten(1, -1),
            Op::Plain(function) => function(&x),
            Op::Residual { ref body, ref shortcut } => {
                self.forward(body, &x) + self.forward(shortcut, &x)
            }
            Op::Concatenated(ref body) => Tensor::cat(&[&x, &self.forward(body, &x)], 1),
        }
    }

    fn batch_norm(&self, x: &Tensor, weight: &Tensor, bias: &Tensor, kept: &Statistics) -> Tensor {
        let (is_training, momentum) = match self.mode {
            Mode::Train { momentum, .. } => (true, momentum),
            Mode::Evaluate => (false, Some(0.0)),
        };
        let (mean, variance) = momentum.map(|_| (&kept.mean, &kept.variance)).unzip();
        let (weight, bias, momentum) = (Some(weight), Some(bias), momentum.unwrap_or(0.0));
        x.batch_norm(weight, bias, mean, variance, is_training, momentum, NORM_EPSILON, true)
    }
}
