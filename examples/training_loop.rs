//! An ordinary tch training loop, switched from Adam to AdGD by the two marked lines.

use autostep::Optimizer;
use autostep::tch::nn::{
    ModuleT, {self},
};
use autostep::tch::{
    Kind, Tensor, {self},
};

fn main() -> anyhow::Result<()> {
    let device = autostep::cuda_if_available();
    tch::manual_seed(0);
    // Points of the plane, labelled by whether they lie outside a circle.
    let points = Tensor::randn([5000, 2], tch::kind::FLOAT_CPU);
    let labels = points.square().sum_dim_intlist(1, false, None).gt(1.4).to_kind(Kind::Int64);
    let (points, labels) = (points.split(4000, 0), labels.split(4000, 0));

    let store = nn::VarStore::new(device);
    let net = nn::seq_t()
        .add(nn::linear(store.root() / "hidden", 2, 64, Default::default()))
        .add_fn_t(|x, train| x.relu().dropout(0.1, train))
        .add(nn::linear(store.root() / "out", 64, 2, Default::default()));

    // Was: let mut optimizer = nn::Adam::default().build(&store, 1e-3)?;
    let mut optimizer = Optimizer::new(&store, "adgd")?;
    for epoch in 1..=10 {
        let mut loss = 0.0;
        for (x, y) in tch::data::Iter2::new(&points[0], &labels[0], 128).shuffle().to_device(device)
        {
            // Was: optimizer.backward_step(&net.forward_t(&x, true).cross_entropy_for_logits(&y));
            loss = optimizer.step(|| net.forward_t(&x, true).cross_entropy_for_logits(&y))?;
        }
        let step_size = optimizer.reported("step_size").unwrap_or_default();
        let accuracy = net.batch_accuracy_for_logits(&points[1], &labels[1], device, 1000);
        println!("epoch {epoch}: loss {loss:.3}, step {step_size:.3}, accuracy {accuracy:.3}");
    }
    Ok(())
}
