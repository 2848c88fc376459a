//! What `auto` takes for a network on mini-batches. It is our own heuristic, with no proof:
//! `relative_soap`'s iteration, with a step for each tensor that comes from what the tensor is taken
//! for and from how far z has run ahead of x. It reads no loss.
//! docs/reference/auto.md has the formulas.
//!
//! python/autostep/_layerwise/ is the same in plain PyTorch, and a change must be made in both.

mod block;
mod evidence;
mod judge;
mod pace;
mod pretrained;
mod update;

use self::block::{Block, Context, sampled};
use self::judge::{Known, Origin, Verdict, judge};
pub(super) use self::pretrained::Pretrained;
use self::update::{Iterates, UnreadSums};
use crate::io::message::{quote, some_of};
use crate::math::deferred::DeferredList;
use crate::math::layout::{NamedParameter, Role};
use crate::math::random::{Purpose, Random};
use crate::rule::Group;
use crate::rule::parts::eigenbases::{Eigenbases, RANK};
use crate::rule::parts::schedule::{Schedule, StepSizes};
use crate::rule::prelude::*;

/// How far from x toward z the gradient is taken.
const LEAD: f64 = 0.3;
/// Its steps did about as well as those of the true batch, from 8 samples to 512.
const ASSUMED_BATCH: f64 = 48.0;
/// The skipped steps in a row that end a run.
const MAX_SKIPPED: u64 = 20;
/// If every group's `lr` is under this, they were meant for another rule.
const MIN_FACTOR: f64 = 0.01;

pub(in crate::rule) const NAME: &str = "layerwise";

pub(super) fn rule() -> Rule {
    let summary = "Steps each tensor by what it is: pretrained, new or an adapter; nothing to tune";
    Rule::new(NAME, summary, build).takes_factors().when_diverging(EXTREME_DATA)
}

options! {
    pub(super) struct Options {
        /// Which weights are trained already: true, false or name patterns; if unset, judged by their values
        #[serde(skip_serializing_if = "Option::is_none")]
        pub pretrained: Option<Pretrained>;
        /// A factor on the steps; if it decays, the weights in training end as the result
        #[serde(skip_serializing_if = "Option::is_none")]
        pub schedule: Option<Schedule>;
    }
}

pub(super) fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let groups = match &setting.groups[..] {
        [] => vec![Group::of_all(setting.parameters.len(), setting.weight_decay)],
        groups => groups.to_vec(),
    };
    check_factors(&groups)?;
    let mut names = setting.names();
    names.extend(setting.frozen.iter().map(|(name, _)| name.clone()));
    let declared = options.pretrained.as_ref().map(|it| it.chooser(&names)).transpose()?;
    let known = |name: &str| match (&declared, &setting.loaded) {
        (Some(is_trained), _) if is_trained(name) => Known::Trained,
        (None, Some(loaded)) if loaded.iter().any(|one| one == name) => Known::Loaded,
        (None, None) => Known::Nothing,
        _ => Known::New,
    };
    let mut members = Vec::new();
    for (group, Group { members: places, .. }) in groups.iter().enumerate() {
        members.extend(places.iter().map(|&place| (place, group)));
    }
    members.sort_unstable();
    let mut layout = Layout::default();
    for (parameter, (_, group)) in setting.parameters.iter().zip(members) {
        for tensor in parameter.unstacked() {
            layout.tensors.push(tensor);
            layout.known.push(known(parameter.name()));
            layout.groups.push(group);
        }
    }
    let random = Random::new(setting.seed, Purpose::Rule);
    let bases = Eigenbases::new(&layout.tensors, |_| false, RANK, random, &setting.start);
    let v = bases.packing.pack(&setting.start.zeros_like());
    let sampled = Tensor::from_slice(&Vec::from_iter(layout.tensors.iter().flat_map(sampled)));
    Ok(Box::new(Layerwise {
        layout,
        sampled: sampled.to(setting.start.device()),
        frozen: setting
            .frozen
            .iter()
            .map(|(name, it)| (name.clone(), it.shallow_clone()))
            .collect(),
        groups,
        is_network: setting.is_network,
        knows_batch_size: setting.knows_batch_size,
        random,
        schedule: options.schedule.unwrap_or_default().start(1.0, setting)?,
        at: Iterates { x: setting.start(), y: None, z: setting.start.copy(), v, bases },
        unread: None,
        blocks: Vec::new(),
        skipped: 0,
        skipped_in_a_row: 0,
    }))
}

fn check_factors(groups: &[Group]) -> Result<()> {
    let factors = groups.iter().filter_map(|group| group.lr).filter(|&lr| lr > 0.0);
    if let Some(lr) = factors.reduce(f64::max).filter(|&lr| lr < MIN_FACTOR) {
        bail!(
            "a group's `lr` is a factor on this rule's own step, and {lr} looks like a learning rate. \
             Remove it, or give a factor such as 0.5"
        );
    }
    Ok(())
}

/// The tensors, with each matrix of a stack apart.
#[derive(Default)]
struct Layout {
    tensors: Vec<NamedParameter>,
    known: Vec<Known>,
    groups: Vec<usize>,
}

struct Layerwise {
    layout: Layout,
    frozen: Vec<(String, Tensor)>,
    groups: Vec<Group>,
    /// A problem's weight decay is part of its objective.
    is_network: bool,
    knows_batch_size: bool,
    random: Random,
    schedule: StepSizes,
    at: Iterates,
    /// The places of the entries by which each gradient is compared with the last.
    sampled: Tensor,
    unread: Option<UnreadSums>,
    /// None until the first gradient, by which they are judged too.
    blocks: Vec<Block>,
    skipped: u64,
    skipped_in_a_row: u64,
}

/// a, which goes to 0 as a schedule's `factor` does, so that y meets x.
fn lead(factor: f64) -> f64 {
    LEAD * ((factor - 0.05) / 0.2).clamp(0.0, 1.0)
}

impl Layerwise {
    fn y(&mut self) -> Tensor {
        self.at.y(self.blocks.iter().map(|block| block.lead))
    }

    fn make_blocks(&mut self, verdicts: Vec<Verdict>) {
        // Rotating these gained little, and nearly doubled a step's time.
        let is_plain = |verdict: &Verdict| matches!(verdict.origin, Origin::Trained | Origin::Neck);
        let is_rotated = |at: usize| verdicts.get(at).is_some_and(|verdict| !is_plain(verdict));
        // With no kernel or table, a weight acts once a sample. A large matrix's gradient then costs
        // no more than its rotation, and half the rank does as well.
        let is_linear =
            |one: &NamedParameter| one.role() != Role::Embedding && one.shape().len() < 3;
        let is_mlp = self.frozen.is_empty() && self.layout.tensors.iter().all(is_linear);
        let large_rank = if is_mlp { RANK / 2 } else { RANK };
        let Iterates { x, v, bases, .. } = &mut self.at;
        let flat = bases.packing.unpack(v.shallow_clone());
        *bases = Eigenbases::new(&self.layout.tensors, is_rotated, large_rank, self.random, x);
        *v = bases.packing.pack(&flat);
        let tensors = self.layout.tensors.iter().cloned();
        self.blocks =
            tensors.zip(verdicts).map(|(tensor, verdict)| Block::new(tensor, verdict)).collect();
    }

    fn read_sums(&mut self) {
        let Some(unread) = self.unread.take() else { return };
        for (at, block) in self.blocks.iter_mut().enumerate() {
            block.sums = unread.of(at).unwrap_or(block.sums);
        }
    }

    fn finding(&self) -> String {
        let named = |is_meant: fn(Origin) -> bool| {
            let meant = self.blocks.iter().filter(|block| is_meant(block.verdict.origin));
            Vec::from_iter(meant.map(|block| quote(block.tensor.name())))
        };
        let new = named(|origin| !origin.is_trained() && origin != Origin::Adapter);
        let (trained, adapters) = (named(Origin::is_trained), named(|it| it == Origin::Adapter));
        let kinds = [(trained, "pretrained"), (adapters, "in adapters"), (new, "new")];
        let kinds = Vec::from_iter(kinds.iter().filter(|(names, _)| !names.is_empty()));
        let describe = |(names, kind): &&(Vec<String>, &str)| match names.len() {
            count if 2 * count > self.blocks.len() => format!("{count} {kind}"),
            count => format!("{count} {kind} ({})", some_of(names, 4)),
        };
        let found = Vec::from_iter(kinds.iter().map(describe)).join(", ");
        format!("the tensors are taken to be: {found}. If that is wrong, set `pretrained`")
    }

    fn skip(&mut self) -> Step {
        (self.skipped, self.skipped_in_a_row) = (self.skipped + 1, self.skipped_in_a_row + 1);
        if self.skipped_in_a_row >= MAX_SKIPPED {
            let note = format!("the gradient was not finite in {MAX_SKIPPED} steps in a row");
            return Step::diverged().with_note(Some(note));
        }
        let note = format!(
            "a gradient is not finite, so its step is skipped. rule/skipped_steps counts these, and \
             {MAX_SKIPPED} in a row end the run"
        );
        self.report(Step::skipped(), 0.0).with_note(Some(note))
    }

    fn report(&self, step: Step, share: f64) -> Step {
        step.with("step_size", share).with("skipped_steps", self.skipped as f64)
    }
}

impl StepRule for Layerwise {
    fn step(&mut self, objective: &mut dyn Objective) -> Result<Step> {
        let y = self.y();
        let batch = objective.draw(Draw::Next);
        let (_, gradient) = objective.deferred_gradient(&batch, &y)?;
        let packing = &self.at.bases.packing;
        let mut packed = packing.pack(&gradient);
        let ([], [squares]) = fused!(packing, [&packed], [], |[g], []| ([], [g.square()]));
        let [squares, samples] =
            [squares, gradient.index_select(0, &self.sampled)].each_ref().map(DeferredList::of);
        let (squares, mut samples) = (squares.items(), samples.items());
        self.read_sums();
        let total: f64 = squares.iter().sum();
        if total.is_nan() || total > gradient.largest_value() {
            return Ok(self.skip());
        }
        self.skipped_in_a_row = 0;
        let mut step = Step::taken();
        if self.blocks.is_empty() {
            // As from a batch that is all masked. It can't show which tensors are normalised.
            if total == 0.0 {
                return Ok(self.report(step, 0.0));
            }
            let Layout { tensors, known, .. } = &self.layout;
            let is_judged = known.iter().any(|&known| known != Known::New);
            self.make_blocks(judge(tensors, known, &self.frozen, [&y, &gradient]));
            packed = self.at.bases.packing.pack(&gradient);
            step.finding = is_judged.then(|| self.finding());
        }

        let count = gradient.numel() as f64;
        let weighted = |block: &Block, value: f64| value * block.tensor.numel() as f64 / count;
        let gradient_size =
            self.blocks.iter().map(|block| weighted(block, block.power.sqrt())).sum::<f64>();
        let gradient_size =
            if gradient_size > 0.0 { gradient_size } else { (total / count).sqrt() };
        let batch_size = if self.knows_batch_size { batch.size() as f64 } else { ASSUMED_BATCH };
        let scheduled = self.schedule.advance();
        let (mut plans, mut share) = (Vec::new(), 0.0);
        for ((block, squares), &group) in
            self.blocks.iter_mut().zip(squares).zip(&self.layout.groups)
        {
            let Group { lr, weight_decay, schedule_factor, .. } = self.groups[group];
            let scheduled = scheduled * schedule_factor;
            let plan = block.plan(Context {
                sample: samples.split_off(..block.sample.len()).unwrap_or_default(),
                power: squares / block.tensor.numel() as f64,
                gradient_size,
                batch_size,
                factor: lr.unwrap_or(1.0) * scheduled,
                weight_decay: if self.is_network { weight_decay } else { 0.0 },
                lead: lead(scheduled),
            });
            if plan.step_size > 0.0 {
                share += weighted(block, plan.step_size / block.verdict.size);
            }
            plans.push(plan);
        }
        self.unread = Some(self.at.step(&y, &packed, gradient_size, plans));
        Ok(self.report(step, share))
    }

    fn output(&self) -> &Tensor {
        &self.at.x
    }

    fn is_output_apart(&self) -> bool {
        true
    }

    fn queries(&self) -> Queries {
        Queries::GradientOrSkip
    }

    fn iterates(&mut self) -> Vec<Tensor> {
        vec![self.y(), self.at.x.shallow_clone(), self.at.z.shallow_clone()]
    }

    fn forget_weights(&mut self) {
        self.blocks.clear();
        self.at.z.copy_(&self.at.x);
        (self.unread, self.at.y, self.at.v) = (None, None, self.at.v.zeros_like());
    }

    fn state(&mut self, state: &mut State) {
        self.read_sums();
        let Iterates { x, z, v, bases, .. } = &mut self.at;
        let mut mean_square = bases.packing.unpack(v.shallow_clone());
        state.field("x", x);
        state.field("z", z);
        state.field("mean_square", &mut mean_square);
        *v = bases.packing.pack(&mean_square);
        state.field("skipped", &mut self.skipped);
        state.field("skipped_in_a_row", &mut self.skipped_in_a_row);
        self.schedule.state(state);

        // Which bases there are depends on these.
        let own = Vec::from_iter(self.blocks.iter().map(|block| block.verdict));
        let mut verdicts = Vec::new();
        for (index, tensor) in self.layout.tensors.iter().enumerate() {
            let mut verdict = own.get(index).copied();
            state.group(&format!("tensor.{}", tensor.name()), |state| {
                Verdict::state(&mut verdict, state)
            });
            verdicts.extend(verdict);
        }
        if verdicts != own {
            self.make_blocks(verdicts);
        }
        for (at, block) in self.blocks.iter_mut().enumerate() {
            state.group(&format!("tensor.{}", block.tensor.name()), |state| {
                block.state(state, &self.at.x);
                state.group("basis", |state| self.at.bases.state(at, state));
            });
        }
        self.at.y = None;
    }
}
