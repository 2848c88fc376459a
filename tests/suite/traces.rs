//! The rules against traces from an independent float64 program.

use serde_json::Value as Json;

use crate::sandbox::{Sandbox, tiny_data};

#[test]
fn every_reference_trace_matches() {
    assert_traces_match(include_str!("../fixtures/traces.json"), 32);
}

/// That program has dense Hessians and exact inner solves.
#[test]
fn every_higher_order_trace_matches() {
    assert_traces_match(include_str!("../fixtures/higher-order-traces.json"), 12);
}

fn assert_traces_match(traces: &str, count: usize) {
    let cases: Vec<Json> = serde_json::from_str(traces).unwrap();
    assert_eq!(cases.len(), count);
    let sandbox = Sandbox::new();
    for (index, case) in cases.iter().enumerate() {
        let (problem, rule, f_star) = (&case["problem"], &case["rule"], &case["f_star"]);
        let spec = format!("{}\nproblem: {problem}\nrule: {rule}\nf_star: {f_star}", tiny_data());
        let expected: Vec<f64> = serde_json::from_value(case["objective"].clone()).unwrap();
        let limit = format!("stop.steps={}", expected.len());
        let losses = sandbox.run(&index.to_string(), &spec, &[&limit]).curve("train/loss");
        assert_eq!(losses.len(), expected.len(), "{rule}");
        for (step, (found, expected)) in (1..).zip(losses.iter().zip(expected)) {
            let error = (found / expected - 1.0).abs();
            assert!(error < 1e-9, "{rule} on {problem}, step {step}: {found}, not {expected}");
        }
    }
}
