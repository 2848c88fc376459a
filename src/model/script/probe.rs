//! Tries a network on real samples before it trains, and warns of what would spoil the run.

use anyhow::{Result, anyhow, bail, ensure};
use tch::{Kind, Tensor};

use super::archive;
use super::module::ScriptModule;
use super::source::Source;
use crate::data::{Data, Preprocessing, Target};
use crate::io::console;
use crate::model::batcher::{Batcher, NO_DROPOUT};
use crate::model::image_batches::View;
use crate::model::module::Module;
use crate::model::{ModuleOptions, Script};
use crate::nn::Libtorch;

/// A light dropout may spare all of a few small samples, but not so many times.
const SEEDS: u64 = 16;
/// A guess at how many more activations a token gives rise to than a number does.
const FEATURES_A_TOKEN: usize = 32;

pub(super) struct Probe<'a> {
    pub script: &'a mut ScriptModule,
    pub source: &'a Source,
    pub stated: &'a Script,
    pub options: ModuleOptions<'a>,
}

impl Probe<'_> {
    pub fn run(mut self, data: &mut Data, preprocessing: &mut Preprocessing) -> Result<()> {
        let start = self.script.start();
        tch::manual_seed(0);
        // Off the start, where a layer of zeros could hide dropout.
        let nearby = &start + start.randn_like() * 0.01;
        let size = preprocessing.input.shape.iter().product::<usize>() as i64;
        let uses_noise = self.options.stored.is_some_and(|run| run.probes_dropout_on_noise);
        let noise = uses_noise.then(|| Tensor::randn([16, size], self.options.placement()));
        self.script.enter(&nearby, true)?;
        let inputs = self.find_form(data, preprocessing)?;
        let (input, shape) = (&mut preprocessing.input, &self.script.layout.shape);
        input.network_shape = (*shape != input.shape).then(|| shape.clone());
        self.script.enter(&nearby, true)?;
        _ = self.script.forward(&inputs, 1)?;
        self.script.set_frozen_apart(self.source)?;

        self.check_gradient(&start, &inputs)?;
        self.check_autocast(&start, &inputs)?;
        if !inputs.is_floating_point() {
            data.make_tokens(input).map_err(|error| anyhow!("it takes tokens. {error}"))?;
            self.check_largest_tokens(data, preprocessing)?;
            self.script.info.activations *= FEATURES_A_TOKEN;
        }
        self.script.info.has_dropout =
            self.has_dropout_at(&nearby, &inputs)? || self.has_dropout_at(&start, &inputs)?;
        // `auto` chose such a run's method by what noise showed.
        if let Some(noise) = noise.filter(|_| self.script.info.has_dropout) {
            self.script.enter(&nearby, true)?;
            let pass = |seed| self.fresh_pass(&noise.view_as(&inputs), seed);
            self.script.info.has_dropout = differ(&pass(1)?, &pass(2)?);
        }
        self.script.info.needs_two_samples =
            self.script.forward(&inputs.narrow(0, 0, 1), 1).is_err();
        // A stored run had these warnings when it began.
        if self.options.stored.is_some() {
            return Ok(());
        }
        self.check_last_layer(&start, &inputs, &preprocessing.target)?;
        self.check_evaluation(&nearby, &inputs, &preprocessing.target)
    }

    pub fn collate(&self, samples: Data, preprocessing: &Preprocessing) -> Result<Tensor> {
        let batcher =
            Batcher::of_splits(samples, preprocessing, self.options.placement(), false)?.train;
        Ok(batcher.collate(batcher.whole(), View::Plain, &Libtorch, NO_DROPOUT).inputs)
    }

    fn check_gradient(&mut self, x: &Tensor, inputs: &Tensor) -> Result<()> {
        let parameters = self.script.enter(x, true)?;
        let outputs = self.script.forward(inputs, 1)?;
        ensure!(
            outputs.requires_grad(),
            "its output doesn't depend on its parameters. Export it without no_grad or detach"
        );
        match Tensor::f_run_backward(&[outputs.sum(None)], &parameters, false, false) {
            Ok(_) => Ok(()),
            Err(error) => {
                bail!("its backward pass fails: {}. Mend it in PyTorch", archive::cause(&error))
            }
        }
    }

    fn check_autocast(&mut self, x: &Tensor, inputs: &Tensor) -> Result<()> {
        let Some(autocast) = self.script.autocast else { return Ok(()) };
        let parameters = self.script.enter(x, true)?;
        let backward = |outputs: Tensor| {
            Tensor::f_run_backward(&[outputs.sum(None)], &parameters, false, false)
                .map_err(|error| anyhow!("its backward pass fails: {}", archive::cause(&error)))
        };
        match autocast.around(|| self.script.forward(inputs, 1)).and_then(backward) {
            Ok(_) => Ok(()),
            Err(fault) => bail!("in bfloat16, {fault}. Remove `precision`"),
        }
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

    fn has_dropout_at(&mut self, x: &Tensor, inputs: &Tensor) -> Result<bool> {
        self.script.enter(x, true)?;
        self.is_random(inputs)
    }

    /// From the buffers as they were before any pass.
    fn fresh_pass(&self, inputs: &Tensor, seed: u64) -> Result<Tensor> {
        self.script.set_buffers()?;
        self.script.forward(inputs, seed)
    }

    fn is_random(&self, inputs: &Tensor) -> Result<bool> {
        let _without_graph = tch::no_grad_guard();
        let draw = || {
            [tch::Device::Cpu, inputs.device()]
                .map(|device| Tensor::rand([4], (Kind::Float, device)))
        };
        tch::manual_seed(1);
        let untouched = draw();
        let first = self.fresh_pass(inputs, 1)?;
        // A pass that left the generators as they were drew nothing.
        for seed in if draw() == untouched { 0..0 } else { 2..SEEDS } {
            if differ(&self.fresh_pass(inputs, seed)?, &first) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn check_last_layer(&mut self, x: &Tensor, inputs: &Tensor, target: &Target) -> Result<()> {
        let _without_graph = tch::no_grad_guard();
        let all = |truths: Tensor| truths.all().int64_value(&[]) == 1;
        let are_shares = |outputs: &Tensor| all(outputs.ge(0.0)) && all(outputs.le(1.0));
        let mut outputs_at = |x: &Tensor, is_training| {
            self.script.enter(x, is_training).and_then(|_| self.script.forward(inputs, 1))
        };
        for is_training in [true, false] {
            let outputs = outputs_at(x, is_training)?;
            ensure!(
                !all(outputs.isnan()),
                "it gives NaN for every sample. If it needs the data's own values, set \
                 data.standardize to false"
            );
            let sums_to_one = (outputs.sum_dim_intlist(-1, false, None) - 1.0).abs().lt(1e-4);
            // Logits may lie between 0 and 1 by chance, but not with weights that are far off.
            let far = |sign: f64| x + x.randn_like() * (30.0 * sign);
            let complaint = match () {
                () if !are_shares(&outputs) => continue,
                () if target.outputs() > 1 && all(sums_to_one) => {
                    "a softmax, and the loss applies another"
                }
                () if [1.0, -1.0, 2.0, -2.0].into_iter().all(|sign| {
                    outputs_at(&far(sign), is_training).is_ok_and(|outputs| are_shares(&outputs))
                }) =>
                {
                    "a sigmoid or the like, and its outputs must be free to leave 0 to 1"
                }
                () => continue,
            };
            console::alert(format!(
                "warning: the network ends in {complaint}. So it learns badly, and its predictions \
                 are off. Export it without that layer"
            ));
            break;
        }
        Ok(())
    }

    fn check_evaluation(&mut self, x: &Tensor, inputs: &Tensor, target: &Target) -> Result<()> {
        let _without_graph = tch::no_grad_guard();
        self.script.enter(x, false)?;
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

fn differ(outputs: &Tensor, others: &Tensor) -> bool {
    !outputs.allclose(others, 1e-5, 1e-6, true)
}
