//! Rosenbrock's function, minimised by three rules that are given no step size.

use autostep::tch::Tensor;
use autostep::{Method, minimize};

/// Its least value is 0, at (1, 1).
fn rosenbrock(point: &Tensor) -> Tensor {
    let (x, y) = (point.get(0), point.get(1));
    (&x - 1.0).square() + (y - x.square()).square() * 100.0
}

fn main() -> anyhow::Result<()> {
    let start = Tensor::from_slice(&[-1.2, 1.0]);
    for rule in ["auto", "adgd", "{name: barzilai_borwein, variant: short}"] {
        let method = Method::new(rule).steps(100_000).tolerance(1e-8);
        let minimum = minimize(method, &start, rosenbrock)?;
        println!(
            "{rule}: {:.1e} at ({:.6}, {:.6}) after {} gradients",
            minimum.loss,
            minimum.x.double_value(&[0]),
            minimum.x.double_value(&[1]),
            minimum.counts.grad_evals,
        );
    }
    Ok(())
}
