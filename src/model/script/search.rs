//! Finds the shape and the type in which a network takes the data.

use anyhow::{Result, anyhow, bail};
use tch::{Kind, Tensor};

use super::form::Layout;
use super::probe::Probe;
use crate::data::{Data, Preprocessing};
use crate::model::description::InputDtype;

const EXAMPLES: usize = 16;
const WRONG_DEVICE: &str = "It makes a tensor on a fixed device, as every trace does. Give that \
    tensor device=x.device and export with torch.jit.script, or use that device with --device";
const WRONG_DTYPE: &str = "It makes a tensor in a fixed dtype, as every trace does. Give that \
    tensor dtype=x.dtype and export with torch.jit.script, or set the spec's dtype to that one";
const STANDARDISED_INDICES: &str = "It looks up some of its inputs as indices, which must not be \
    standardised. Set data.standardize to false";

/// A form that the network didn't take, and why.
struct Attempt {
    form: String,
    fault: String,
}

impl Probe<'_> {
    /// Leaves the network with the layout that it takes, and gives some samples in its type.
    pub(super) fn find_form(
        &mut self,
        data: &Data,
        preprocessing: &Preprocessing,
    ) -> Result<Tensor> {
        let (input, mut attempts) = (&preprocessing.input, Vec::new());
        let given = self.stated.input_shape.as_ref().or(input.network_shape.as_ref());
        let shapes = given.map_or_else(|| Layout::usual_shapes(input), |shape| vec![shape.clone()]);
        let layouts = shapes.into_iter().map(|shape| Layout::new(&input.shape, shape));
        let layouts = layouts.collect::<Result<Vec<_>>>()?;

        let (floats, tokens) = self.examples(data, preprocessing)?;
        // Standardised tokens may pass for indices, so where some are looked up, tokens go first.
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
        let may_misread = is_scaled
            && self.options.stored.is_none()
            && inputs.is_floating_point()
            && self.source.looks_tokens_up();
        if may_misread
            && self.on_negatives(&inputs).is_err_and(|fault| is_of_index(&fault.to_string()))
        {
            bail!(STANDARDISED_INDICES);
        }
        Ok(inputs)
    }

    /// Some samples as floats and as tokens, where the data and the spec allow each.
    fn examples(
        &self,
        data: &Data,
        preprocessing: &Preprocessing,
    ) -> Result<(Option<Tensor>, Option<Tensor>)> {
        let (mut examples, mut as_tokens) = (data.examples(EXAMPLES), preprocessing.clone());
        let floats = self.collate(examples.clone(), preprocessing)?;
        let tokens = examples
            .make_tokens(&mut as_tokens.input)
            .and_then(|()| self.collate(examples, &as_tokens));
        let took_numbers = self.options.stored.is_some_and(|run| run.took_numbers);
        Ok(match (self.stated.input_dtype, preprocessing.input.tokens) {
            (Some(InputDtype::Float), Some(_)) => bail!("the data is tokens. Remove input_dtype"),
            (Some(InputDtype::Float), None) => (Some(floats), None),
            (None, None) => (Some(floats), tokens.ok().filter(|_| !took_numbers)),
            _ => (None, Some(tokens.map_err(|error| anyhow!("it takes tokens. {error}"))?)),
        })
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
            && self.on_negatives(&values.detach()).is_ok()
    }

    /// A pass on values that no embedding takes as indices.
    fn on_negatives(&self, values: &Tensor) -> Result<Tensor> {
        self.script.forward(&(-values.abs() - 1.0), 1)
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
