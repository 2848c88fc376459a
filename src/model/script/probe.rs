//! Tries a network on real samples before it trains: in what form it takes them, and what it does.

use anyhow::{Result, anyhow, bail, ensure};
use tch::{Kind, Tensor};

use super::archive;
use super::form::Layout;
use super::module::ScriptModule;
use super::source::Source;
use crate::console;
use crate::data::{Data, Preprocessing, Target};
use crate::model::batcher::Batcher;
use crate::model::description::InputDtype;
use crate::model::module::Module;
use crate::model::{ModuleOptions, Script};
use crate::nn::{Libtorch, flat};

const EXAMPLES: usize = 16;
/// A light dropout may spare all of a few small samples, but not so many times.
const SEEDS: u64 = 16;

const WRONG_DEVICE: &str = "It makes a tensor on a fixed device, as every trace does. Give that \
    tensor device=x.device and export with torch.jit.script, or use that device with --device";
const WRONG_DTYPE: &str = "It makes a tensor in a fixed dtype, as every trace does. Give that \
    tensor dtype=x.dtype and export with torch.jit.script, or set the spec's dtype to that one";
const STANDARDISED_INDICES: &str = "It looks up some of its inputs as indices, which must not be \
    standardised. Set data.standardize to false";

pub(super) struct Probe<'a> {
    pub script: &'a mut ScriptModule,
    pub source: &'a Source,
    pub stated: &'a Script,
    pub options: ModuleOptions<'a>,
}

/// A form that the network didn't take, and why.
struct Attempt {
    form: String,
    fault: String,
}

impl Probe<'_> {
    pub fn run(mut self, data: &mut Data, preprocessing: &mut Preprocessing) -> Result<()> {
        let start = self.script.start();
        tch::manual_seed(0);
        // Off the start, where a layer of zeros could hide dropout.
        let nearby = &start + start.randn_like() * 0.01;
        self.script.enter(&nearby, true)?;
        let inputs = self.find_form(data, preprocessing)?;
        let (input, shape) = (&mut preprocessing.input, &self.script.layout.shape);
        input.network_shape = (*shape != input.shape).then(|| shape.clone());
        self.script.enter(&nearby, true)?;
        _ = self.script.forward(&inputs, 1)?;
        self.script.set_frozen_apart(self.source)?;

        self.check_gradient(&start, &inputs)?;
        if !inputs.is_floating_point() {
            data.make_tokens(input).map_err(|error| anyhow!("it takes tokens. {error}"))?;
            self.check_largest_tokens(data, preprocessing)?;
        }
        for x in [&start, &nearby] {
            self.script.enter(x, true)?;
            self.script.info.has_dropout |= self.is_random(&inputs)?;
        }
        self.script.info.needs_two_samples =
            self.script.forward(&inputs.narrow(0, 0, 1), 1).is_err();
        self.check_outputs(&start, &inputs, &preprocessing.target)
    }

    fn collate(&self, samples: Data, preprocessing: &Preprocessing) -> Result<Tensor> {
        let batcher = Batcher::of_splits(samples, preprocessing, self.options.placement())?.train;
        Ok(batcher.collate(&batcher.whole(), false, &Libtorch).0)
    }

    /// Leaves the network with the layout that it takes, and gives some samples in its type.
    fn find_form(&mut self, data: &Data, preprocessing: &Preprocessing) -> Result<Tensor> {
        let (input, mut attempts) = (&preprocessing.input, Vec::new());
        let given = self.stated.input_shape.as_ref().or(input.network_shape.as_ref());
        let shapes = given.map_or_else(|| Layout::usual_shapes(input), |shape| vec![shape.clone()]);
        let layouts = shapes.into_iter().map(|shape| Layout::new(&input.shape, shape));
        let layouts = layouts.collect::<Result<Vec<_>>>()?;

        let (mut examples, mut as_tokens) = (data.examples(EXAMPLES), preprocessing.clone());
        let floats = self.collate(examples.clone(), preprocessing)?;
        let tokens = examples
            .make_tokens(&mut as_tokens.input)
            .and_then(|()| self.collate(examples, &as_tokens));
        let (floats, tokens) = match (self.stated.input_dtype, input.tokens) {
            (Some(InputDtype::Float), Some(_)) => bail!("the data is tokens. Remove input_dtype"),
            (Some(InputDtype::Float), None) => (Some(floats), None),
            (None, None) => (Some(floats), tokens.ok()),
            _ => (None, Some(tokens.map_err(|error| anyhow!("it takes tokens. {error}"))?)),
        };
        // Standardised tokens may pass for indices, so a network that looks some up gets tokens first.
        let mut order = [floats.as_ref(), tokens.as_ref()];
        if self.source.looks_tokens_up() {
            order.reverse();
        }
        let mut fitting = None;
        for inputs in order.into_iter().flatten() {
            let Some(layout) = self.first_fit(&layouts, inputs, &mut attempts) else { continue };
            let may_want_floats =
                !inputs.is_floating_point() && floats.is_some() && fitting.is_none();
            fitting = Some((layout, inputs.shallow_clone()));
            if !(may_want_floats && self.takes_any_number(&inputs.to_kind(self.options.kind))) {
                break;
            }
        }
        let is_scaled = floats.is_some() && input.scaling.mean.iter().any(|&mean| mean != 0.0);
        let Some((layout, inputs)) = fitting else { bail!(explain(&attempts, is_scaled)) };
        self.script.layout = layout;
        let may_misread = is_scaled && inputs.is_floating_point() && self.source.looks_tokens_up();
        let negative = || self.script.forward(&(-inputs.abs() - 1.0), 1);
        if may_misread && negative().is_err_and(|fault| is_of_index(&fault.to_string())) {
            bail!(STANDARDISED_INDICES);
        }
        Ok(inputs)
    }

    fn first_fit(
        &mut self,
        layouts: &[Layout],
        inputs: &Tensor,
        attempts: &mut Vec<Attempt>,
    ) -> Option<Layout> {
        let fits = |layout: &&Layout| {
            self.script.layout = (*layout).clone();
            let Err(fault) = self.script.forward(inputs, 1) else { return true };
            let dtype = match inputs.kind() {
                Kind::Int64 => "int64",
                Kind::Double => "float64",
                _ => "float32",
            };
            let form = format!("{:?} of {dtype}", [&[EXAMPLES], &layout.shape[..]].concat());
            attempts.push(Attempt {
                form,
                fault: fault.to_string().replace("the network fails: ", ""),
            });
            false
        };
        layouts.iter().find(fits).cloned()
    }

    /// Whether it computes with these `values`, and doesn't make indices of any.
    fn takes_any_number(&self, values: &Tensor) -> bool {
        let values = values.copy().set_requires_grad(true);
        let grad = |outputs: Tensor| {
            Tensor::f_run_backward(&[outputs.sum(None)], &[&values], false, false).ok()
        };
        self.script.forward(&values, 1).ok().and_then(grad).is_some_and(|grads| grads[0].defined())
            && self.script.forward(&(-values.detach().abs() - 1.0), 1).is_ok()
    }

    fn check_gradient(&mut self, x: &Tensor, inputs: &Tensor) -> Result<()> {
        let parameters = self.script.enter(x, true)?;
        let outputs = self.script.forward(inputs, 1)?;
        ensure!(
            outputs.requires_grad(),
            "its output doesn't depend on its parameters. Export it without no_grad or detach"
        );
        let grads = Tensor::f_run_backward(&[outputs.sum(None)], &parameters, false, false);
        let fault = |error| {
            anyhow!("its backward pass fails: {}. Mend it in PyTorch", archive::cause(&error))
        };
        _ = flat::flatten_grads(grads.map_err(fault)?, &parameters);
        Ok(())
    }

    fn check_largest_tokens(&self, data: &Data, preprocessing: &Preprocessing) -> Result<()> {
        let Some(extremes) = data.extreme_tokens() else { return Ok(()) };
        let extremes = self.collate(extremes, preprocessing)?;
        // Twice, since BatchNorm can't take a lone sample.
        let Err(fault) = self.script.forward(&Tensor::cat(&[&extremes; 2], 0), 1) else {
            return Ok(());
        };
        let [least, largest] = [extremes.min(), extremes.max()].map(|token| token.int64_value(&[]));
        bail!(
            "on the data's tokens from {least} to {largest}, {fault}. Make its embedding take them all"
        )
    }

    fn is_random(&self, inputs: &Tensor) -> Result<bool> {
        let _without_graph = tch::no_grad_guard();
        let draw = || {
            [tch::Device::Cpu, inputs.device()]
                .map(|device| Tensor::rand([4], (Kind::Float, device)))
        };
        tch::manual_seed(1);
        let untouched = draw();
        let pass =
            |seed| self.script.set_buffers().and_then(|()| self.script.forward(inputs, seed));
        let first = pass(1)?;
        // A pass that left the generators as they were drew nothing.
        for seed in if draw() == untouched { 0..0 } else { 2..SEEDS } {
            if !pass(seed)?.allclose(&first, 1e-5, 1e-6, true) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn check_outputs(&mut self, x: &Tensor, inputs: &Tensor, target: &Target) -> Result<()> {
        let _without_graph = tch::no_grad_guard();
        let all = |truths: Tensor| truths.all().int64_value(&[]) == 1;
        let mut ends_in_softmax = false;
        for is_training in [true, false] {
            self.script.enter(x, is_training)?;
            let outputs = self.script.forward(inputs, 1)?;
            ensure!(
                !all(outputs.isnan()) || self.options.is_stored,
                "it gives NaN for every sample. If it needs the data's own values, set \
                 data.standardize to false"
            );
            let sums_to_one = (outputs.sum_dim_intlist(-1, false, None) - 1.0).abs().lt(1e-4);
            ends_in_softmax |= target.outputs() > 1 && all(outputs.ge(0.0)) && all(sums_to_one);
        }
        if ends_in_softmax {
            console::alert(
                "warning: the network ends in a softmax, and the loss applies another, so it learns \
                 badly and its probabilities are wrong. Export it without, to give logits",
            );
        }
        if self.is_random(inputs)? {
            console::alert(
                "warning: the network is random in evaluation mode too, so its scores are noisy. \
                 If that is not meant, make it check self.training, and export with torch.jit.script",
            );
        }
        if matches!(target, Target::NextByte) && self.looks_ahead(inputs)? {
            console::alert(
                "warning: the network's outputs depend on later bytes, which are the answers, so \
                 its scores mean nothing. Give it a causal mask",
            );
        }
        Ok(())
    }

    fn looks_ahead(&self, bytes: &Tensor) -> Result<bool> {
        let (changed, last) = (bytes.copy(), bytes.size()[1] - 1);
        changed.select(1, last).copy_(&bytes.select(1, last).bitwise_xor(1));
        let earlier = |bytes| anyhow::Ok(self.script.forward(bytes, 1)?.narrow(1, 0, last));
        Ok(!earlier(bytes)?.allclose(&earlier(&changed)?, 1e-4, 1e-5, true))
    }
}

fn is_of_index(fault: &str) -> bool {
    ["index out of range", "Index ", "Class values", "idx >= 0", "device-side assert"]
        .iter()
        .any(|sign| fault.contains(sign))
}

/// Each form that was tried, and the likeliest fix.
fn explain(attempts: &[Attempt], is_scaled: bool) -> String {
    let any = |shows: &dyn Fn(&str) -> bool| attempts.iter().any(|attempt| shows(&attempt.fault));
    let is_of_device = |fault: &str| {
        ["same device", "CUDA", "cuda", "NVIDIA", "MPS"].iter().any(|sign| fault.contains(sign))
    };
    let is_of_dtype = |fault: &str| {
        let named =
            ["float", "double", "half", "bfloat16"].map(|name| fault.to_lowercase().contains(name));
        fault.contains("another dtype")
            || named.into_iter().filter(|&is_named| is_named).count() > 1
    };
    let is_of_lookup =
        |attempt: &Attempt| is_of_index(&attempt.fault) && attempt.form.ends_with("int64");
    let fix = match () {
        () if attempts.iter().any(is_of_lookup) => {
            "Make its embedding take all of the data's tokens"
        }
        () if any(&is_of_index) && is_scaled => STANDARDISED_INDICES,
        () if any(&is_of_device) => WRONG_DEVICE,
        () if any(&is_of_dtype) => WRONG_DTYPE,
        () => "Export a network that fits the data, or set model.input_shape and model.input_dtype",
    };
    let tried = Vec::from_iter(
        attempts.iter().map(|Attempt { form, fault }| format!("as {form}: {fault}")),
    );
    format!("the network fails on the data {}. {fix}", tried.join("; "))
}
