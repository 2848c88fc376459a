//! The rules in a program's own loop, with no spec, data loading or run folder.

mod decay;
mod flat_optimizer;
mod header;
mod method;
mod minimize;
mod optimizer;
#[cfg(test)]
mod tests;

use anyhow::{Result, ensure};
use tch::Tensor;

pub use self::flat_optimizer::{FlatOptimizer, NotFinite};
pub use self::method::{Method, Network};
pub use self::minimize::{Minimum, minimize};
pub use self::optimizer::Optimizer;
use crate::math::{flat, hvp};
use crate::objective::{Evaluated, Wanted};

/// Calls `loss`, and takes what is `wanted` in `leaves` as one flat vector.
fn differentiate(
    loss: impl FnOnce() -> Tensor,
    leaves: &[Tensor],
    wanted: Wanted,
) -> Result<Evaluated> {
    let with_gradient = !matches!(wanted, Wanted::Nothing);
    let loss = if with_gradient { tch::with_grad(loss) } else { tch::no_grad(loss) };
    ensure!(
        loss.numel() == 1,
        "the closure gave a tensor of shape {:?}. Reduce it to one number",
        loss.size()
    );
    let value = loss.detach().f_reshape([1])?.f_double_value(&[0])?;
    if !with_gradient {
        return Ok((value, None));
    }
    ensure!(
        loss.requires_grad(),
        "the loss doesn't depend on the variables. Compute it inside the closure"
    );
    if let Wanted::Hvp(vector) = wanted {
        return Ok((value, tch::with_grad(|| hvp::by_autograd(&loss, leaves, vector))));
    }
    let grads = Tensor::f_run_backward(&[loss], leaves, false, false)?;
    Ok((value, Some(flat::flatten_grads(grads, leaves))))
}
