//! A network as a pure function of its parameters, which are views into one flat vector.

use std::rc::Rc;

use tch::{Device, Kind, Tensor};

use super::dropout::Dropout;
use crate::math::random::Random;

pub(crate) const NORM_EPSILON: f64 = 1e-5;

#[derive(Default)]
pub(crate) struct Graph {
    pub ops: Vec<Op>,
    /// In the order they lie in the flat vector, which lacks the frozen ones.
    pub parameters: Vec<Parameter>,
    pub norms: Vec<Norm>,
    /// The length of the flat vector.
    pub size: usize,
    /// The values that the input and all layers together hold for one sample.
    pub activations: usize,
    /// Those that drop anything.
    pub dropouts: Vec<Dropout>,
    /// Some BatchNorm sees one value a channel from each sample.
    pub needs_two_samples: bool,
    /// If it starts with an embedding, the tokens that that has.
    pub tokens: Option<usize>,
    /// That of its training loss.
    pub label_smoothing: f64,
    /// Its weights are about to be loaded, and its images are large.
    pub is_pretrained: bool,
}

/// A graph with its values.
pub(crate) struct Network {
    pub graph: Rc<Graph>,
    /// One for each parameter.
    pub weights: Vec<Tensor>,
    pub statistics: Vec<Statistics>,
}

pub(crate) struct Parameter {
    pub name: String,
    pub shape: Vec<i64>,
    pub init: Init,
    /// Its value, if it is not trained.
    pub frozen: Option<Tensor>,
}

#[derive(Clone, Copy)]
pub(crate) enum Init {
    /// Between minus and plus this bound.
    Uniform(f64),
    /// With this deviation.
    Normal(f64),
    Constant(f64),
}

pub(crate) struct Norm {
    pub name: String,
    pub channels: i64,
    pub is_frozen: bool,
}

/// One BatchNorm layer's running statistics.
pub(crate) struct Statistics {
    pub mean: Tensor,
    pub variance: Tensor,
    /// Then the layer is in evaluation mode, also while the network trains.
    pub is_frozen: bool,
}

impl Statistics {
    pub fn shallow_clone(&self) -> Self {
        Self { mean: self.mean.shallow_clone(), variance: self.variance.shallow_clone(), ..*self }
    }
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
    Linear {
        weight: usize,
        bias: Option<usize>,
    },
    Conv {
        weight: usize,
        bias: Option<usize>,
        window: Window,
    },
    BatchNorm {
        weight: usize,
        bias: usize,
        norm: usize,
    },
    LayerNorm {
        weight: usize,
        bias: usize,
        epsilon: f64,
    },
    /// Linear layers on one input, each with its weight and bias, whose outputs lie side by side.
    Linears(Vec<(usize, Option<usize>)>),
    /// Multiplies each feature by its weight.
    Scale {
        weight: usize,
    },
    /// From an image of patches to a sequence of the class token and them, each plus its position.
    /// The positions are of a square grid, which is resized to the image's.
    PatchTokens {
        class_token: usize,
        positions: usize,
    },
    /// Makes three channels of one.
    Colour {
        factor: [f64; 3],
        shift: [f64; 3],
    },
    Resize {
        size: [i64; 2],
        is_bicubic: bool,
    },
    Embedding {
        weight: usize,
    },
    /// Adds a row of the weight to each step of a sequence.
    Positions {
        weight: usize,
    },
    /// From each step's query, key and value, side by side, to the heads' outputs, side by side.
    Attention {
        heads: usize,
        is_causal: bool,
    },
    MaxPool(Window),
    AvgPool(Window),
    GlobalAvgPool,
    /// From an image to the sequence of its pixels, row by row.
    PixelsInARow,
    MeanOfSteps,
    /// A sequence's first step, and beside it perhaps the mean of the others.
    ClassToken {
        with_mean: bool,
    },
    /// Its place in [`Graph::dropouts`].
    Dropout(Option<usize>),
    Relu,
    LeakyRelu,
    Elu,
    Gelu,
    Silu,
    Sigmoid,
    Tanh,
    Flatten,
    Residual {
        body: Vec<Op>,
        shortcut: Vec<Op>,
    },
    Concatenated(Vec<Op>),
}

impl Op {
    /// Those of the layers inside it are not its own.
    pub fn own_parameters(&self) -> Vec<usize> {
        match *self {
            Self::Linear { weight, bias } | Self::Conv { weight, bias, .. } => {
                std::iter::once(weight).chain(bias).collect()
            }
            Self::BatchNorm { weight, bias, .. } | Self::LayerNorm { weight, bias, .. } => {
                vec![weight, bias]
            }
            Self::Embedding { weight } | Self::Positions { weight } | Self::Scale { weight } => {
                vec![weight]
            }
            Self::PatchTokens { class_token, positions } => vec![class_token, positions],
            Self::Linears(ref parts) => parts
                .iter()
                .flat_map(|&(weight, bias)| std::iter::once(weight).chain(bias))
                .collect(),
            _ => Vec::new(),
        }
    }

    /// Whether it, or a layer inside it, passes the `test`.
    pub fn contains(&self, test: &impl Fn(&Self) -> bool) -> bool {
        let inner: [&[Self]; 2] = match self {
            Self::Residual { body, shortcut } => [body, shortcut],
            Self::Concatenated(body) => [body, &[]],
            _ => [&[], &[]],
        };
        test(self) || inner.into_iter().flatten().any(|op| op.contains(test))
    }

    pub fn has_parameters(&self) -> bool {
        matches!(self, Self::Residual { .. } | Self::Concatenated(_))
            || !self.own_parameters().is_empty()
    }
}

impl Network {
    /// Of one layer, on flattened samples.
    pub fn linear(weight: Tensor, bias: Tensor) -> Self {
        let parameters = [("weight", &weight), ("bias", &bias)].map(|(name, value)| Parameter {
            name: name.into(),
            shape: value.size(),
            init: Init::Constant(0.0),
            frozen: None,
        });
        let ops = vec![Op::Flatten, Op::Linear { weight: 0, bias: Some(1) }];
        let graph = Graph { ops, parameters: parameters.into(), ..Graph::default() };
        Self { graph: graph.into(), weights: vec![weight, bias], statistics: Vec::new() }
    }
}

impl Parameter {
    /// Flat, and on the host, so that a seed gives the same start on every device.
    fn draw(&self, mut random: Random, kind: Kind) -> Tensor {
        let values = (0..self.shape.iter().product()).map(|_: i64| match self.init {
            Init::Uniform(bound) => bound * (2.0 * random.uniform() - 1.0),
            Init::Normal(deviation) => deviation * random.normal(),
            Init::Constant(value) => value,
        });
        Tensor::from_slice(&Vec::from_iter(values)).to_kind(kind)
    }
}

/// Whether freezing the chosen names holds the statistics of the BatchNorm that is called `norm`.
pub(crate) fn holds_statistics(norm: &str, is_chosen: impl Fn(&str) -> bool) -> bool {
    ["weight", "running_mean", "running_var"].iter().any(|own| is_chosen(&format!("{norm}.{own}")))
}

impl Graph {
    pub fn initial_point(&self, random: Random, (kind, device): (Kind, Device)) -> Tensor {
        let trained =
            (0..).zip(&self.parameters).filter(|(_, parameter)| parameter.frozen.is_none());
        let drawn = trained.map(|(index, parameter)| parameter.draw(random.fork(index), kind));
        Tensor::cat(&Vec::from_iter(drawn), 0).to_device(device)
    }

    /// Takes the parameters that are chosen by name out of the flat vector, at their initial values.
    pub fn freeze(
        &mut self,
        is_chosen: impl Fn(&str) -> bool,
        random: Random,
        (kind, device): (Kind, Device),
    ) {
        for (index, parameter) in (0..).zip(&mut self.parameters) {
            if is_chosen(&parameter.name) {
                let value = parameter.draw(random.fork(index), kind);
                self.size -= value.numel();
                parameter.frozen = Some(value.view(&parameter.shape[..]).to_device(device));
            }
        }
        self.norms
            .iter_mut()
            .for_each(|norm| norm.is_frozen = holds_statistics(&norm.name, &is_chosen));
    }

    /// Whether the layer, or one inside it, has a parameter that is not frozen.
    pub fn trains(&self, op: &Op) -> bool {
        op.contains(&|op| {
            op.own_parameters().into_iter().any(|at| self.parameters[at].frozen.is_none())
        })
    }

    /// How many of the first layers give the same at every step.
    pub fn constant_ops(&self) -> usize {
        let drops = |op: &Op| matches!(op, Op::Dropout(Some(_)));
        self.ops.iter().take_while(|op| !self.trains(op) && !op.contains(&drops)).count()
    }

    /// If the first layer, after any flattening, is linear: its place, its weight and its bias.
    pub fn first_linear(&self) -> Option<(usize, usize, Option<usize>)> {
        let first = self.ops.iter().position(|op| !matches!(op, Op::Flatten))?;
        let Op::Linear { weight, bias } = self.ops[first] else { return None };
        Some((first, weight, bias))
    }

    /// Whether its images are best laid channels-last, and not flattened at once.
    pub fn keeps_images(&self) -> bool {
        !matches!(self.ops[0], Op::Flatten | Op::Linear { .. })
    }

    pub fn has_frozen(&self) -> bool {
        self.parameters.iter().any(|parameter| parameter.frozen.is_some())
            || self.norms.iter().any(|norm| norm.is_frozen)
    }

    pub fn initial_statistics(&self, options: (Kind, Device)) -> Vec<Statistics> {
        let fresh = |norm: &Norm| Statistics {
            mean: Tensor::zeros([norm.channels], options),
            variance: Tensor::ones([norm.channels], options),
            is_frozen: norm.is_frozen,
        };
        self.norms.iter().map(fresh).collect()
    }

    /// Each parameter as a view into `x`, or as its frozen value.
    pub fn views(&self, x: &Tensor) -> Vec<Tensor> {
        self.views_after(0, x)
    }

    /// As [`Self::views`], for an `x` that lacks the first parameters. Those are left undefined.
    pub fn views_after(&self, lacking: usize, x: &Tensor) -> Vec<Tensor> {
        let mut views = Vec::from_iter((0..lacking).map(|_| Tensor::new()));
        let parameters = &self.parameters[lacking..];
        let size = |parameter: &Parameter| match parameter.frozen {
            Some(_) => 0,
            None => parameter.shape.iter().product(),
        };
        let parts = x.split_with_sizes(Vec::from_iter(parameters.iter().map(size)), 0);
        views.extend(parts.into_iter().zip(parameters).map(|(part, parameter)| {
            match (&parameter.frozen, &parameter.shape[..]) {
                (Some(value), _) => value.shallow_clone(),
                (None, [_]) => part,
                (None, shape) => part.view(shape),
            }
        }));
        views
    }

    /// Where to write each parameter's gradient. A frozen one's goes nowhere.
    pub fn grad_views(&self, gradient: &Tensor) -> Vec<Tensor> {
        let views = self.views(gradient).into_iter().zip(&self.parameters);
        views
            .map(
                |(view, parameter)| {
                    if parameter.frozen.is_some() { view.empty_like() } else { view }
                },
            )
            .collect()
    }
}
