//! A network's layers as ONNX operators, in evaluation mode.

use tch::{Kind, Tensor};

use super::onnx::Attribute::{self, Float, Int, Ints};
use super::onnx::{Dtype, Value, Writer};
use super::pixels::resize;
use crate::data::Interpolation;
use crate::nn::graph::{NORM_EPSILON, Network, Op, Window};
use crate::nn::pass::{Mode, Pass, Products};

/// What a network is given.
pub(super) enum Inputs<'w> {
    Whole(Value<'w>),
    /// For a first layer that is linear, and so is a sum over the parts of its input.
    Parts(Vec<Part<'w>>),
}

/// Some of a linear layer's inputs, which are at these `places`.
pub(super) struct Part<'w> {
    pub places: Tensor,
    pub given: Value<'w>,
    /// If only a category is given, the inputs that follow from it.
    pub one_hot: Option<OneHot>,
}

/// Each input is `on` for the category that is its `owner`, and otherwise `off`.
pub(super) struct OneHot {
    pub categories: i64,
    pub owner: Tensor,
    pub on: Tensor,
    pub off: Tensor,
}

/// ONNX Runtime has float64 for few layers. Any others make the whole network float32.
pub(super) fn dtype(network: &Network) -> Dtype {
    use Op::*;
    let has_float64 =
        |op: &Op| matches!(op, Linear { .. } | Flatten | Dropout(_) | Relu | Silu | Sigmoid | Tanh);
    match network.weights[0].kind() {
        Kind::Double if network.graph.ops.iter().all(has_float64) => Dtype::Float64,
        _ => Dtype::Float32,
    }
}

/// The mean of the `members`' outputs. `shape` is that of one sample of the inputs.
pub(super) fn outputs<'w>(
    writer: &'w Writer,
    members: &[Network],
    inputs: &Inputs<'w>,
    shape: &[usize],
) -> Value<'w> {
    let shape = Vec::from_iter([1].iter().chain(shape).map(|&side| side as i64));
    let of_member = |(index, network): (usize, &Network)| {
        let prefix = if members.len() > 1 { format!("{index}.") } else { String::new() };
        Layers { writer, network, prefix, dtype: dtype(network) }.all(inputs, &shape)
    };
    let all = Vec::from_iter(members.iter().enumerate().map(of_member));
    let sum = Value::sum(&all);
    if all.len() > 1 { sum / all.len() as f64 } else { sum }
}

struct Layers<'w, 'a> {
    writer: &'w Writer,
    network: &'a Network,
    /// Of its weights' names.
    prefix: String,
    dtype: Dtype,
}

/// A value, and one sample of zeros that has its shape.
struct Traced<'w>(Value<'w>, Tensor);

impl<'w> Layers<'w, '_> {
    fn all(&self, inputs: &Inputs<'w>, shape: &[i64]) -> Value<'w> {
        let Network { graph, weights, .. } = self.network;
        let kind = if graph.tokens.is_some() { Kind::Int64 } else { weights[0].kind() };
        let zeros = Tensor::zeros(shape, (kind, tch::Device::Cpu));
        match inputs {
            Inputs::Whole(x) => self.chain(&graph.ops, &Traced(*x, zeros)).0,
            Inputs::Parts(parts) => {
                let Some((at, weight, bias)) = graph.first_linear() else {
                    unreachable!("only a linear layer is given parts")
                };
                let terms = parts.iter().map(|part| self.part(part, weight));
                let terms = Vec::from_iter(terms.chain(bias.map(|bias| self.weight(bias))));
                let zeros = self.pass().forward(&graph.ops[..=at], &zeros);
                self.chain(&graph.ops[at + 1..], &Traced(Value::sum(&terms), zeros)).0
            }
        }
    }

    /// What a part of the inputs adds to a linear layer's outputs. A category's is looked up.
    fn part(&self, Part { places, given, one_hot }: &Part<'w>, weight: usize) -> Value<'w> {
        let rows = self.network.weights[weight].index_select(1, places).tr().to_kind(Kind::Double);
        let Some(OneHot { categories, owner, on, off }) = one_hot else {
            return given.binary("MatMul", self.named(weight, &rows));
        };
        // The last row is that of no category.
        let table = off.matmul(&rows).repeat([categories + 1, 1]);
        let table = table.index_add(0, owner, &(rows * (on - off).unsqueeze(1)));
        self.named(weight, &table).index_select(0, *given)
    }

    fn pass(&self) -> Pass<'_> {
        let Network { weights, statistics, .. } = self.network;
        Pass { weights, statistics, mode: Mode::Evaluate, products: Products::Full, columns: None }
    }

    /// The `values` under the name of the parameter that they are made from.
    fn named(&self, parameter: usize, values: &Tensor) -> Value<'w> {
        let name = &self.network.graph.parameters[parameter].name;
        self.writer.weight(&format!("{}{name}", self.prefix), values, self.dtype)
    }

    fn weight(&self, parameter: usize) -> Value<'w> {
        self.named(parameter, &self.network.weights[parameter])
    }

    fn chain(&self, ops: &[Op], input: &Traced<'w>) -> Traced<'w> {
        ops.iter().fold(Traced(input.0, input.1.shallow_clone()), |input, op| {
            Traced(self.layer(op, &input), self.pass().apply(op, input.1).zeros_like())
        })
    }

    fn layer(&self, op: &Op, input: &Traced<'w>) -> Value<'w> {
        let &Traced(x, ref zeros) = input;
        let (weights, shape) = (&self.network.weights, zeros.size());
        match *op {
            Op::Linear { weight, bias } => self.linear(input, weight, bias),
            Op::Linears(ref parts) => {
                let parts = parts.iter().map(|&(weight, bias)| self.linear(input, weight, bias));
                Value::cat(&Vec::from_iter(parts), -1)
            }
            Op::Conv { window, .. } => {
                let own = op.own_parameters().into_iter().map(|at| self.weight(at));
                slide(x, "Conv", &Vec::from_iter(own), window, None)
            }
            Op::BatchNorm { weight, bias, norm } => {
                let kept = &self.network.statistics[norm];
                let [mean, variance] =
                    [&kept.mean, &kept.variance].map(|own| self.writer.constant(own, self.dtype));
                let others = [self.weight(weight), self.weight(bias), mean, variance];
                x.op("BatchNormalization", &others, &[("epsilon", Float(NORM_EPSILON))])
            }
            Op::LayerNorm { weight, bias, epsilon } => {
                let axis = Int(-(weights[weight].dim() as i64));
                let others = [weight, bias].map(|at| self.weight(at));
                x.op("LayerNormalization", &others, &[("axis", axis), ("epsilon", Float(epsilon))])
            }
            Op::Scale { weight } => x * self.weight(weight),
            // What it gives for zeros is the class token and the resized positions.
            Op::PatchTokens { positions, .. } => {
                let added = self.named(positions, &self.pass().apply(op, zeros.shallow_clone()));
                pixels_in_a_row(x, &shape).pad(1, [1, 0], 0.0) + added
            }
            Op::Colour { factor, shift } => {
                let [factor, shift] =
                    [factor, shift].map(|own| Tensor::from_slice(&own).view([3, 1, 1]));
                x * factor + shift
            }
            Op::Resize { size, is_bicubic } => {
                let filter =
                    if is_bicubic { Interpolation::Bicubic } else { Interpolation::Bilinear };
                resize(x, self.writer.ints(&size), filter)
            }
            // ONNX would count a negative token from the end. Past the end, it fails.
            Op::Embedding { weight } => {
                let tokens = x.masked_fill(x.is("Less", 0.0), weights[weight].size()[0] as f64);
                self.weight(weight).index_select(0, tokens)
            }
            Op::Positions { weight } => x + self.weight(weight).index_select(0, x.size(1).arange()),
            Op::Attention { heads, is_causal } => {
                attention(x, heads as i64, shape[2] / 3, is_causal)
            }
            Op::MaxPool(window) => slide(x, "MaxPool", &[], window, None),
            Op::AvgPool(window) => {
                slide(x, "AveragePool", &[], window, Some(("count_include_pad", Int(1))))
            }
            Op::GlobalAvgPool => x.unary("GlobalAveragePool"),
            Op::PixelsInARow => pixels_in_a_row(x, &shape),
            Op::MeanOfSteps => x.reduce("ReduceMean", &[1], false),
            Op::ClassToken { with_mean: false } => x.select(1, 0),
            Op::ClassToken { with_mean: true } => {
                let mean = x.slice(1, 1..shape[1]).reduce("ReduceMean", &[1], false);
                Value::cat(&[x.select(1, 0), mean], 1)
            }
            Op::Dropout(_) => x,
            Op::Relu => x.unary("Relu"),
            Op::LeakyRelu => x.unary("LeakyRelu"),
            Op::Elu => x.unary("Elu"),
            Op::Gelu => x.unary("Gelu"),
            Op::Silu => x * x.unary("Sigmoid"),
            Op::Sigmoid => x.unary("Sigmoid"),
            Op::Tanh => x.unary("Tanh"),
            Op::Flatten => x.flatten(),
            Op::Residual { ref body, ref shortcut } => {
                self.chain(body, input).0 + self.chain(shortcut, input).0
            }
            Op::Concatenated(ref body) => Value::cat(&[x, self.chain(body, input).0], 1),
        }
    }

    fn linear(&self, input: &Traced<'w>, weight: usize, bias: Option<usize>) -> Value<'w> {
        let x = if input.1.dim() == 4 { input.0.flatten() } else { input.0 };
        let product = x.binary("MatMul", self.named(weight, &self.network.weights[weight].tr()));
        bias.map_or(product, |bias| product + self.weight(bias))
    }
}

fn slide<'w>(
    x: Value<'w>,
    op: &str,
    weights: &[Value<'w>],
    Window { kernel, stride, padding }: Window,
    option: Option<(&str, Attribute)>,
) -> Value<'w> {
    let pads = [padding; 2].concat();
    let window =
        [("kernel_shape", Ints(&kernel)), ("strides", Ints(&stride)), ("pads", Ints(&pads))];
    x.op(op, weights, &Vec::from_iter(window.into_iter().chain(option)))
}

fn pixels_in_a_row<'w>(x: Value<'w>, shape: &[i64]) -> Value<'w> {
    x.reshape(&[0, 0, shape[2] * shape[3]]).permute(&[0, 2, 1])
}

/// For any number of steps, since a text may be shorter than its context.
fn attention(x: Value<'_>, heads: i64, width: i64, is_causal: bool) -> Value<'_> {
    let part = |at: i64, axes: [i64; 4]| {
        x.slice(2, at * width..(at + 1) * width)
            .reshape(&[0, 0, heads, width / heads])
            .permute(&axes)
    };
    let (query, key, value) = (part(0, [0, 2, 1, 3]), part(1, [0, 2, 3, 1]), part(2, [0, 2, 1, 3]));
    let mut scores = query.binary("MatMul", key) / ((width / heads) as f64).sqrt();
    if is_causal {
        let steps = x.size(1).arange();
        scores = scores.masked_fill(steps.unsqueeze(1).is("Less", steps), f64::NEG_INFINITY);
    }
    scores.unary("Softmax").binary("MatMul", value).permute(&[0, 2, 1, 3]).reshape(&[0, 0, width])
}
