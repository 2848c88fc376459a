//! The rule of a spec that names none. It picks a method by the run's structure, and records it.

use super::layerwise::{self, Pretrained};
use super::{lbfgs, nesterov, relative_soap, relative_step, tensor};
use crate::io::console;
use crate::rule::parts::schedule::Schedule;
use crate::rule::prelude::*;

/// What makes data wide and sparse.
const MANY_COLUMNS: usize = 1000;
const FEW_ENTRIES_A_COLUMN: f64 = 100.0;

pub(super) fn rule() -> Rule {
    Rule::new("auto", "The default: picks a method and its steps, with nothing to tune", build)
        .handles_penalty()
        .takes_factors()
        .when_diverging(EXTREME_DATA)
}

options! {
    struct Options {
        /// What auto chose; a run records it, so that later releases repeat that run
        #[serde(skip_serializing_if = "Option::is_none")]
        method: Option<Method>;
        /// Which weights are trained already: true, false or name patterns; if unset, judged by their values
        #[serde(skip_serializing_if = "Option::is_none")]
        pretrained: Option<Pretrained>;
        /// A factor on a network's steps; if it decays, the weights in training end as the result
        #[serde(skip_serializing_if = "Option::is_none")]
        schedule: Option<Schedule>;
        /// The only ones to choose from, for a stored run that names no method.
        #[serde(rename = "_methods", skip_serializing)]
        #[schemars(skip)]
        methods: Vec<Method>;
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Method {
    Layerwise,
    RelativeSoap,
    RelativeStep,
    Lbfgs,
    Nesterov,
    Tensor,
}

impl Method {
    /// Whether the two take the same batches and penalties.
    fn can_replace(self, other: Self) -> bool {
        let alike: [&[Self]; 2] = [
            &[Self::Layerwise, Self::RelativeSoap, Self::RelativeStep],
            &[Self::Lbfgs, Self::Tensor],
        ];
        self == other || alike.iter().any(|kind| kind.contains(&self) && kind.contains(&other))
    }
}

/// Whether Newton's steps arrive before L-BFGS's. On a quadratic they are conjugate gradients. On
/// wide, sparse data, L-BFGS's own vectors cost as much as its gradients. But such data can nearly
/// always be separated, and then only a penalty gives it an optimum.
fn suits_newton(setting: &Setting) -> bool {
    setting.linear_shape.is_some_and(|shape| {
        let is_wide_and_sparse =
            setting.start.numel() >= MANY_COLUMNS && shape.entries_a_column < FEW_ENTRIES_A_COLUMN;
        shape.is_quadratic || (is_wide_and_sparse && (shape.has_l2 || setting.weight_decay > 0.0))
    })
}

fn choose(setting: &Setting) -> Result<Method> {
    let is_exact = setting.is_deterministic && setting.precision == Precision::F32;
    Ok(match (is_exact, setting.has_penalty) {
        (true, false) if suits_newton(setting) => Method::Tensor,
        (true, false) => Method::Lbfgs,
        (true, true) => Method::Nesterov,
        (false, false) if setting.is_network => Method::Layerwise,
        (false, false) => Method::RelativeStep,
        (false, true) => {
            bail!("auto takes a penalty only on the full batch. Set `batch_size: full`, or use gd")
        }
    })
}

fn build(options: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    let best = choose(setting)?;
    let chosen = options.methods.iter().copied().find(|one| one.can_replace(best)).unwrap_or(best);
    // A run's config.yaml may be the start of another kind of run, by `--set batch_size=full`.
    if options.method.take_if(|named| !named.can_replace(chosen)).is_some() {
        console::note(
            "note: rule.method is for other batches, penalties or precision, so auto chooses anew",
        );
    }
    let method = *options.method.get_or_insert(chosen);
    let Options { pretrained, schedule, .. } = options.clone();
    let asked = [
        ("`pretrained`", pretrained.is_some()),
        ("`schedule`", schedule.is_some()),
        ("parameter groups", !setting.groups.is_empty()),
    ];
    if let Some((what, _)) = asked.iter().find(|(_, is_set)| *is_set && method != Method::Layerwise)
    {
        bail!(
            "auto's method here is {}, which takes no {what}. Only layerwise does, which is for a \
             network on mini-batches. Leave that out, or set a `batch_size` under the number of \
             samples and no `method`",
            crate::yaml::plain(&serde_json::json!(method))
        );
    }
    match method {
        Method::Layerwise => {
            layerwise::build(&mut layerwise::Options { pretrained, schedule }, setting)
        }
        Method::RelativeSoap => Ok(relative_soap::build(setting)),
        Method::RelativeStep => Ok(relative_step::build(setting)),
        Method::Lbfgs => lbfgs::build(&mut lbfgs::Options::default(), setting),
        Method::Nesterov => nesterov::self_tuning(setting),
        Method::Tensor => tensor::self_tuning(setting),
    }
}
