//! The rule of a spec that names none. On mini-batches it is [`relative_step`]. On the full batch it
//! is `lbfgs`, or with a penalty, `nesterov` with a line search and restarts.

use super::lbfgs;
use super::nesterov;
use super::relative_step;
use crate::rule::prelude::*;

pub(super) fn rule() -> Rule {
    Rule::new("auto", "The default: picks a method and its steps, with nothing to tune", build)
        .handles_penalty()
        .when_diverging("the data holds extreme values. Scale them, as data.standardize does")
}

#[derive(Deserialize, Serialize, JsonSchema)]
struct Options {}

fn build(_: &mut Options, setting: &Setting) -> Result<Box<dyn StepRule>> {
    match (setting.is_deterministic, setting.has_penalty) {
        (true, false) => lbfgs::build(&mut lbfgs::Options::default(), setting),
        (true, true) => nesterov::self_tuning(setting),
        (false, false) => Ok(relative_step::build(setting)),
        (false, true) => {
            bail!("auto takes a penalty only on the full batch. Set `batch_size: full`, or use gd")
        }
    }
}
