//! The rules against traces from an independent float64 program.

use serde_json::Value as Json;

use crate::sandbox::{Sandbox, tiny_data};

#[test]
fn every_reference_trace_matches() {
    let cases: Vec<Json> = serde_json::from_str(include_str!("../fixtures/traces.json")).unwrap();
    assert_eq!(cases.len(), 32);
    let sandbox = Sandbox::new();
    for (index, case) in cases.iter().enumerate() {
        let (problem, rule, f_star) = (&case["problem"], &case["rule"], &case["f_star"]);
        let spec = format!("{}\nproblem: {problem}\nrule: {rule}\nf_star: {f_star}", tiny_data());
        let losses = sandbox.run(&index.to_string(), &spec, &["stop.steps=20"]).curve("train/loss");
        let expected: Vec<f64> = serde_json::from_value(case["objective"].clone()).unwrap();
        assert_eq!(losses.len(), expected.len(), "{rule}");
        for (step, (found, expected)) in (1..).zip(losses.iter().zip(expected)) {
            let error = (found / expected - 1.0).abs();
            assert!(error < 1e-9, "{rule} on {problem}, step {step}: {found}, not {expected}");
        }
    }
}
