//! The rules with inner solves: what they are charged, what they say, and when `auto` takes one.

use autostep::tch::{Device, Kind, Tensor, nn};
use autostep::{Batch, Counts, Draw, FlatVector, Method, Objective, Optimizer, minimize};

use crate::sandbox::{Run, Sandbox, noise, tiny_data};
use crate::torchscript::Scripts;

fn logistic() -> String {
    format!("{}\nproblem: {{name: logistic, l2: 0.001}}", tiny_data())
}

#[test]
fn products_and_inner_evaluations_are_logged_and_charged_as_gradients() {
    let sandbox = Sandbox::new();
    let run = sandbox.run("run", &logistic(), &["rule=proximal_point", "stop.grad_evals=100"]);
    let (gradients, inner) = (run.result("grad_evals"), run.curve("rule/inner_evals"));
    assert_eq!(gradients, run.result("steps") + inner.iter().sum::<f64>());
    assert!((100.0..100.0 + 1.0 + inner[inner.len() - 1]).contains(&gradients));
    assert_eq!(run.result("grad_samples"), 60.0 * gradients);
    assert!((gradients / 2.0..gradients).contains(&run.result("hvp_evals")));
    assert_eq!(run.rows().last().unwrap()["hvp_evals"], run.summary()["hvp_evals"]);

    // Exact solves take no more steps, and lose the race by their products alone.
    sandbox.write("spec.yaml", logistic() + "\nrule: tensor\nf_star: auto\nstop: {gap: 1e-9}");
    let arguments = "sweep --config spec.yaml --grid rule.tolerance=1e-10,0.1 --out race";
    let table = sandbox.train(&Vec::from_iter(arguments.split(' '))).expect(0, &[]).stdout;
    assert!(table.contains("1     0.1") && table.contains("hvp evals"), "{table}");
    let steps = |of| Run(sandbox.path(&format!("race/rule.tolerance={of},seed=0"))).result("steps");
    assert!(steps("1e-10") <= steps("0.1"), "{table}");
}

#[test]
fn a_solve_that_reaches_its_bound_says_so_once_and_is_counted_each_time() {
    let sandbox = Sandbox::new();
    for (index, rule) in [
        "tensor, eta: 5",
        "proximal_point, order: 3, accelerated: true",
        "natural_gradient, geometry: objective",
        "bregman_proximal",
    ]
    .into_iter()
    .enumerate()
    {
        let spec = format!("{}\nrule: {{name: {rule}}}\nstop: {{steps: 3}}", logistic());
        let run = |name: &str, changes: &[&str]| {
            let out = format!("{name}{index}");
            let said = sandbox.try_run(&out, &spec, changes).expect(0, &[]).stderr;
            (said.matches("stopped at its bound of 3").count(), Run(sandbox.path(&out)))
        };
        let (notes, bound) = run("bound", &["rule.max_inner_evals=3"]);
        assert!(notes == 1 && !bound.curve("rule/unfinished_solves").contains(&0.0), "{rule}");
        let (loose, exact) = (run("loose", &["rule.tolerance=0.01"]).1, run("exact", &[]).1);
        assert_eq!(exact.curve("rule/unfinished_solves"), [0.0; 3], "{rule}");
        assert!(loose.result("hvp_evals") < exact.result("hvp_evals"), "{rule}");
    }
}

#[test]
fn options_that_cannot_work_are_refused_with_their_fix() {
    let sandbox = Sandbox::new();
    for (rule, said) in [
        ("tensor, order: 4", "must be 2 or 3"),
        ("tensor, holder: 0", "at most 1"),
        ("tensor, tolerance: 1", "less than 1"),
        ("tensor, restart_every: 5", "accelerated: true"),
        ("proximal_point, order: 1.5", "2 or more"),
        ("proximal_point, geometry: quartic, accelerated: true", "euclidean geometry"),
        ("mirror_descent, geometry: objective", "hyperbolic"),
        ("bregman_proximal, max_inner_evals: 0", "greater than 0"),
    ] {
        let spec = format!("{}\nrule: {{name: {rule}}}", logistic());
        sandbox.try_run("refused", &spec, &[]).expect(2, &["line 3", said]);
    }
}

/// 200 rows that have 20 of a million columns each, five of them among the first 50.
fn wide_rows() -> String {
    let mut bytes = noise(0).map(usize::from);
    let row = |index: usize| {
        let column = |slot: usize| match slot {
            ..5 => 10 * slot + bytes.next().unwrap() % 10,
            _ => 50_000 * slot + bytes.next().unwrap() * 195,
        };
        let entries = (0..20).map(column).map(|column| format!(" {}:1", column + 1));
        format!("{}{}\n", index % 2, String::from_iter(entries))
    };
    String::from_iter((0..200).map(row)) + "1 1000000:1\n"
}

const WIDE: &str = "data: {name: libsvm, path: wide}\nproblem: {name: logistic, l2: 0.01}";

fn method(run: &Run) -> String {
    let config = String::from_utf8(run.bytes("config.yaml")).unwrap();
    config.split_once("method: ").unwrap().1.lines().next().unwrap().into()
}

#[test]
fn auto_takes_newtons_steps_on_a_quadratic_or_a_million_sparse_columns() {
    let sandbox = Sandbox::new();
    sandbox.write("wide", wide_rows());
    let squares = format!("{}\nproblem: least_squares", tiny_data());
    for (name, spec) in [("sparse", WIDE), ("squares", &squares)] {
        let auto = sandbox.run(name, spec, &[]);
        assert_eq!(
            (&method(&auto)[..], &auto.summary()["status"]),
            ("tensor", &"converged".into())
        );
        let pinned = sandbox.run(&format!("{name}/pinned"), spec, &["rule.method=lbfgs"]);
        assert_eq!((&method(&pinned)[..], pinned.result("hvp_evals")), ("lbfgs", 0.0));
        assert!((auto.result("train_loss") / pinned.result("train_loss") - 1.0).abs() < 1e-13);
    }
    sandbox.write("narrow", "1 1:1\n0 1:-1\n0 1:0.5\n".repeat(40));
    for change in ["problem.l2=0", "data.path=narrow", "problem=lp"] {
        assert_eq!(method(&sandbox.run(change, WIDE, &[change, "stop.steps=1"])), "lbfgs");
    }
}

#[test]
fn a_sweep_goes_on_with_the_method_that_auto_once_chose() {
    let sandbox = Sandbox::new();
    sandbox.write("spec.yaml", format!("{}\nproblem: least_squares", tiny_data()));
    let sweep = |seeds, change| {
        sandbox.train(&[
            "sweep",
            "--config",
            "spec.yaml",
            "--seeds",
            seeds,
            "--out",
            "all",
            "--set",
            change,
        ])
    };
    sweep("1", "rule.method=lbfgs").expect(0, &[]);
    sweep("2", "rule=auto").expect(0, &[]);
    assert_eq!(method(&Run(sandbox.path("all/seed=1"))), "lbfgs");
    sweep("2", "rule.method=tensor").expect(2, &["holds another run"]);
}

#[test]
fn a_scripted_network_trains_by_autograds_products_or_says_that_it_has_none() {
    let scripts = Scripts::new();
    let changes = ["rule={name: tensor, max_inner_evals: 4}", "batch_size=full", "stop.steps=3"];
    for (name, has_none) in
        [("traced_lstm", false), ("embedding", false), ("traced_attention", true)]
    {
        let said =
            scripts.sandbox.try_run(name, &scripts.spec(name), &changes).expect(0, &[]).stderr;
        assert_eq!(said.matches("no second derivative").count(), usize::from(has_none), "{name}");
        let losses = Run(scripts.sandbox.path(name)).curve("train/loss");
        assert!(losses.is_sorted_by(|a, b| a > b) && losses.len() == 3, "{name}: {losses:?}");
    }
}

#[test]
fn the_library_differentiates_twice_or_else_takes_differences() {
    let start = Tensor::from_slice(&[0.3, -0.2, 0.5]);
    let newton = || Method::new("{name: natural_gradient, geometry: objective}").steps(1);
    let scales = Tensor::from_slice(&[1.0, 10.0, 100.0]);
    let once = minimize(newton(), &start, |x| ((x - 2.0).square() * &scales).sum(None)).unwrap();
    assert!(once.x.distance(&start.full_like(2.0)) < 1e-12 && once.counts.hvp_evals == 3);

    // libtorch has no second derivative of cdist.
    let squared =
        |x: &Tensor| Tensor::cdist(&x.view([1, 3]), &scales.view([1, 3]), 2.0, None).square();
    assert!(minimize(newton(), &start, squared).unwrap().x.distance(&scales) < 1e-5);
}

#[test]
fn an_optimizer_can_go_on_stepping_at_the_exact_optimum() {
    for rule in ["lbfgs", "{name: tensor, order: 2}"] {
        let store = nn::VarStore::new(Device::Cpu);
        let weight = store.root().zeros("weight", &[1]);
        let mut optimizer = Optimizer::new(&store, Method::new(rule).full_batch()).unwrap();
        let losses =
            [(); 4].map(|()| optimizer.step(|| (&weight - 1.0).square().sum(None)).unwrap());
        assert_eq!(losses[1..], [0.0; 3], "{rule}");
    }
}

/// Σxᵢ⁴/4, as a user wrote it before there were products.
struct Quartic;

impl Objective for Quartic {
    fn samples(&self) -> usize {
        1
    }

    fn draw(&mut self, _: Draw) -> Batch {
        unreachable!("it is handed the run's batch")
    }

    fn loss(&mut self, batch: &Batch, x: &Tensor) -> anyhow::Result<f64> {
        Ok(self.gradient(batch, x)?.0)
    }

    fn gradient(&mut self, _: &Batch, x: &Tensor) -> anyhow::Result<(f64, Tensor)> {
        let cubes = x.pow_tensor_scalar(3);
        Ok((cubes.inner_product(x) / 4.0, cubes))
    }

    fn penalty(&self, _: &Tensor) -> f64 {
        0.0
    }

    fn prox(&self, x: Tensor, _: f64) -> Tensor {
        x
    }

    fn counts(&self) -> Counts {
        Counts::default()
    }
}

/// Its output is the product of that Hessian at the start, and the start.
struct OneProduct(Tensor);

impl autostep::StepRule for OneProduct {
    fn step(&mut self, objective: &mut dyn Objective) -> anyhow::Result<autostep::Step> {
        let batch = objective.draw(Draw::Next);
        self.0 = Quartic.hessian_vector_product(&batch, &self.0, &self.0)?;
        Ok(autostep::Step::converged())
    }

    fn output(&self) -> &Tensor {
        &self.0
    }

    fn state(&mut self, _: &mut autostep::State) {}
}

#[test]
fn a_users_objective_gets_its_products_from_a_difference_of_gradients() {
    for (kind, tolerance) in [(Kind::Double, 1e-9), (Kind::Float, 1e-4)] {
        let rule = autostep::Rule::new(
            "product",
            "",
            |_: &mut std::collections::BTreeMap<String, f64>, setting| {
                Ok(Box::new(OneProduct(setting.start())))
            },
        );
        let method = Method::new("product").registry(autostep::Registry::default().with(rule));
        let start = Tensor::from_slice(&[1.0, -2.0, 30.0]).to_kind(kind);
        let product = minimize(method, &start, |x| x.sum(None)).unwrap().x;
        let exact = start.pow_tensor_scalar(3) * 3.0;
        assert!(product.distance(&exact) < tolerance * exact.length(), "{kind:?}");
    }
}
