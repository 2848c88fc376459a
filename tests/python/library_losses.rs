//! The losses of the Rust `Optimizer` on the network of `python/tests/test_against_rust.py`.
//!
//! It takes a safetensors file of the weights and the batches, and a JSON list of methods. It
//! prints a list of losses for each.

use std::collections::HashMap;

use anyhow::{Context, Result};
use autostep::tch::{Device, Tensor, nn};
use autostep::{Method, Optimizer};

#[derive(serde::Deserialize)]
struct Case {
    rule: serde_json::Value,
    full_batch: bool,
    weight_decay: f64,
}

const WEIGHTS: [&str; 5] = ["table.weight", "hidden.weight", "hidden.bias", "out.weight", "unused"];

fn losses(case: &Case, given: &HashMap<String, Tensor>) -> Result<Vec<f64>> {
    let store = nn::VarStore::new(Device::Cpu);
    let [table, hidden, bias, out, _] = WEIGHTS.map(|name| {
        let (module, name_in_module) = name.split_once('.').unzip();
        let path = module.map_or(store.root(), |module| store.root() / module);
        path.add(name_in_module.unwrap_or(name), given[name].copy(), true)
    });
    let (tokens, targets) = (given["tokens"].unbind(0), given["targets"].unbind(0));
    let method = Method::new(&case.rule.to_string())
        .batch_size(16)
        .steps(tokens.len() as u64)
        .f_star(0.0)
        .weight_decay(case.weight_decay)
        .embeddings(&["table"]);
    let method = if case.full_batch { method.full_batch() } else { method };
    let mut optimizer = Optimizer::new(&store, method)?;
    let step = |step: usize| {
        let batch = if case.full_batch { 0 } else { step };
        optimizer.step(|| {
            let rows = Tensor::embedding(&table, &tokens[batch], -1, false, false).flatten(1, -1);
            let answers = rows.linear(&hidden, Some(&bias)).tanh().mm(&out.tr());
            (answers - &targets[batch]).square().mean(None)
        })
    };
    (0..tokens.len()).map(step).collect()
}

fn main() -> Result<()> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let [file, cases] = arguments.first_chunk().context("usage: library_losses FILE METHODS")?;
    let given = HashMap::from_iter(Tensor::read_safetensors(file)?);
    let cases: Vec<Case> = serde_json::from_str(cases)?;
    let all = cases.iter().map(|case| losses(case, &given).context(case.rule.to_string()));
    println!("{}", serde_json::to_string(&all.collect::<Result<Vec<_>>>()?)?);
    Ok(())
}
