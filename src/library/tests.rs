//! What a caller's loop counts on, for every rule that can run in one.

use anyhow::{Result, bail};
use tch::{Kind, Tensor};

use super::{FlatOptimizer, Method, Network, NotFinite, differentiate};
use crate::math::layout::Role;
use crate::objective::{Evaluated, Wanted};
use crate::rule::Queries;
use crate::testing::rule_sections;

const STEPS: usize = 9;

fn bowl(x: &Tensor, wanted: Wanted) -> Result<Evaluated> {
    let leaf = x.detach().set_requires_grad(true);
    let weights = Tensor::linspace(0.2, 1.0, 6, (Kind::Double, x.device()));
    let loss = || (leaf.cosh().log() * weights).sum(None);
    differentiate(loss, std::slice::from_ref(&leaf), wanted)
}

fn start(method: &Method, scale: f64) -> Result<FlatOptimizer> {
    let x = Tensor::from_slice(&[1.0, -2.0, 1.5, 0.5, -0.7, 1.2]) * scale;
    let tensors = vec![("weight".into(), vec![2, 3], Role::Matrix)];
    FlatOptimizer::new(method, x, Network { tensors, ..Network::default() })
}

/// Calls `check` with each rule's section and method, on the full batch and on mini-batches.
fn for_each_rule(check: impl Fn(&str, &Method)) {
    let mut count = 0;
    for (_, rule) in rule_sections().iter().filter(|(_, rule)| !rule.contains("fresh_batch")) {
        for method in [Method::new(rule).f_star(0.0), Method::new(rule).f_star(0.0).full_batch()] {
            if start(&method, 1.0).is_ok() {
                check(rule, &method);
                count += 1;
            }
        }
    }
    assert!(count > 90, "only {count} methods could be built");
}

#[test]
fn a_rule_of_one_gradient_takes_it_where_it_said_and_reads_the_loss_only_if_it_said_so() {
    for_each_rule(|rule, method| {
        let [mut asked, mut told] = [(); 2].map(|()| start(method, 1.0).unwrap());
        let queries = told.rule().queries();
        for _ in (0..STEPS).filter(|_| queries != Queries::Any) {
            let (loss, mut gradient) = bowl(&told.rule().iterates()[0], Wanted::Gradient).unwrap();
            let loss = if queries == Queries::GradientAndLoss { loss } else { 0.0 };
            told.step(&mut |_, _| Ok((loss, gradient.take()))).unwrap();
            asked.step(&mut bowl).unwrap();
            assert!(told.rule().output().equal(asked.rule().output()), "{rule}");
        }
    });
}

#[test]
fn a_step_that_fails_at_any_evaluation_leaves_no_trace() {
    for_each_rule(|rule, method| {
        let [mut calm, mut troubled] = [(); 2].map(|()| start(method, 1.0).unwrap());
        for _ in 0..STEPS {
            calm.step(&mut bowl).unwrap();
            let not_a_number = troubled.step(&mut |x, wanted| {
                bowl(x, wanted).map(|(_, vector)| (f64::NAN, vector.map(|it| it * f64::NAN)))
            });
            let skips = troubled.rule().queries() == Queries::GradientOrSkip;
            match not_a_number {
                Ok(loss) => assert!(skips && loss.is_nan(), "{rule}"),
                Err(error) => assert!(!skips && error.is::<NotFinite>(), "{rule}"),
            }
            for allowed in 0.. {
                let mut calls = 0..allowed;
                let outcome = troubled.step(&mut |x, wanted| match calls.next() {
                    Some(_) => bowl(x, wanted),
                    None => bail!("interrupted"),
                });
                if outcome.is_ok() {
                    break;
                }
            }
            assert!(troubled.rule().output().equal(calm.rule().output()), "{rule}");
            let mut counts = calm.counts();
            if skips {
                (counts.grad_evals, counts.grad_samples) =
                    (2 * counts.grad_evals, 2 * counts.grad_samples);
            }
            assert_eq!(troubled.counts(), counts, "{rule}");
        }
    });
}

#[test]
fn the_saved_state_and_options_are_all_that_a_rule_needs_whatever_its_start() {
    for_each_rule(|rule, method| {
        let mut first = start(method, 1.0).unwrap();
        (0..4).for_each(|_| _ = first.step(&mut bowl).unwrap());
        let mut again = Method::new(&first.section().to_string()).f_star(0.0);
        again.batch_size = method.batch_size;
        let mut second = start(&again, -0.3).unwrap();
        second.restore(first.save().into_iter().map(|(k, v)| (k, v.copy())).collect()).unwrap();
        for _ in 0..STEPS {
            assert_eq!(first.step(&mut bowl).unwrap(), second.step(&mut bowl).unwrap(), "{rule}");
        }
        assert_eq!((first.counts(), first.steps()), (second.counts(), second.steps()), "{rule}");
    });
}
