//! Modules that `torch.jit.trace` has fixed in the mode that they were in.

use anyhow::{Result, bail};

use super::archive::EXPORT;
use super::recurrent;
use super::source::{Source, Submodule, calls};
use crate::io::console;
use crate::io::message::quote;

const DROPOUTS: [&str; 4] =
    ["dropout", "feature_dropout", "alpha_dropout", "feature_alpha_dropout"];

/// Something that should differ between the modes, and can't.
struct Fixed {
    what: &'static str,
    is_training: bool,
}

fn fixed_in(code: &str) -> Vec<Fixed> {
    let mut found = Vec::new();
    // `mode` gives the argument that says whether it trains, if the call has a mode to lose.
    let mut look_for =
        |operator: &str, what, mode: &dyn for<'a> Fn(&[&'a str]) -> Option<&'a str>| {
            for (_, arguments) in
                calls(code, operator).into_iter().chain(calls(code, &format!("{operator}_")))
            {
                if let Some(literal @ ("True" | "False")) = mode(&arguments) {
                    found.push(Fixed { what, is_training: literal == "True" });
                }
            }
        };
    let is_positive = |number: &&&str| number.parse().is_ok_and(|number: f64| number > 0.0);
    for operator in DROPOUTS {
        look_for(operator, "dropout", &|call| {
            call.get(1).filter(is_positive).and(call.get(2).copied())
        });
    }
    for operator in recurrent::OPERATORS {
        look_for(operator, "recurrent dropout", &|call| {
            // It acts between layers.
            let [layers, p, mode, ..] = call.get(4 + usize::from(recurrent::is_packed(call))..)?
            else {
                return None;
            };
            (*layers != "1" && is_positive(&p)).then_some(mode)
        });
    }
    for (operator, what) in [("batch_norm", "BatchNorm"), ("instance_norm", "InstanceNorm")] {
        look_for(operator, what, &|call| {
            call.get(3).filter(|mean| **mean != "None").and(call.get(5).copied())
        });
    }
    let attention = "scaled_dot_product_attention";
    look_for(attention, "attention dropout", &|call| {
        call.get(4).filter(is_positive).and(Some("True"))
    });
    look_for("rrelu", "RReLU", &|call| call.get(3).copied());
    found
}

/// Refuses a network that would be scored in training mode, or trained wholly in evaluation mode.
/// A module that `is_frozen` is meant to be in evaluation mode. A run that `is_stored` may go on.
pub(super) fn check(
    source: &Source,
    is_frozen: impl Fn(&str) -> bool,
    is_stored: bool,
) -> Result<()> {
    let modules = source.modules();
    let traced = modules.iter().filter(|module| !module.code.contains("self.training"));
    let all = traced
        .flat_map(|module| fixed_in(module.code).into_iter().map(move |fixed| (module, fixed)));
    let has_scripted_part = source.contains("self.training");
    let is_refused = |fixed: &Fixed| {
        fixed.is_training || (!has_scripted_part && ["dropout", "BatchNorm"].contains(&fixed.what))
    };
    let lost = all.filter(|(module, fixed)| fixed.is_training || !is_frozen(&module.name()));
    let Some((module, fixed)) = lost.min_by_key(|(_, fixed)| !is_refused(fixed)) else {
        return Ok(());
    };
    let (mode, effect, otherwise) = match fixed.is_training {
        true => ("training", "is scored in that mode too", ""),
        false => (
            "evaluation",
            "trains in that mode too",
            ", or if that is meant, name the module in `freeze`",
        ),
    };
    let complaint = format!(
        "the {} of {} is fixed in {mode} mode, as torch.jit.trace leaves it, so it {effect}. \
         {EXPORT}{otherwise}",
        fixed.what,
        describe(module)
    );
    if is_refused(&fixed) && !is_stored {
        bail!(complaint);
    }
    console::alert(format!("warning: {complaint}"));
    Ok(())
}

fn describe(module: &Submodule) -> String {
    let class = module.class.rsplit('.').next().unwrap_or_default();
    match module.path.is_empty() {
        true => format!("the network's own forward ({class})"),
        false => format!("module {} ({class})", quote(&module.name())),
    }
}
