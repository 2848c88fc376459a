//! The examples, and the rules in a program's own loop.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use autostep::tch::nn::{
    ModuleT, OptimizerConfig, {self},
};
use autostep::tch::{
    Device, Kind, Tensor, {self},
};
use autostep::{Method, Optimizer, Registry, Rule, minimize};

use crate::sandbox::{Exit, Run, Sandbox, TRAIN, repository};

/// `cargo test` builds the examples, unless it is told to build one test alone.
fn example(sandbox: &Sandbox, name: &str, arguments: &str) -> String {
    let mut command = sandbox.command(Path::new(TRAIN).with_file_name("examples").join(name));
    Exit::from(command.args(arguments.split_whitespace()).output().unwrap()).expect(0, &[]).stdout
}

#[test]
fn the_examples_learn_the_circle_and_find_rosenbrocks_minimum() {
    let sandbox = Sandbox::new();
    let accuracy =
        example(&sandbox, "training_loop", "").split_whitespace().last().unwrap().parse::<f64>();
    assert!(accuracy.unwrap() > 0.9);
    assert_eq!(example(&sandbox, "minimize", "").matches("at (1.000000, 1.000000)").count(), 3);
}

#[test]
fn a_rule_of_ones_own_is_logged_resumed_swept_and_listed() {
    let sandbox = Sandbox::new();
    let train = |arguments| example(&sandbox, "own_rule", arguments);
    sandbox.write("spec.yaml", "data: digits\nmodel: linear\nrule: norm\nstop: {steps: 60}");
    train("--config spec.yaml --out resumed --set stop.steps=20");
    train("--resume resumed --set stop.steps=60");
    assert!(
        train("sweep --config spec.yaml --grid rule.radius=1,0.001 --out sweep")
            .contains("1     1 ")
    );
    let (resumed, swept) =
        (Run(sandbox.path("resumed")), Run(sandbox.path("sweep/rule.radius=1,seed=0")));
    assert!(resumed.bytes("model.safetensors") == swept.bytes("model.safetensors"));
    assert!(
        resumed.curve("rule/step_size").is_sorted_by(|a, b| a > b)
            && resumed.result("test_accuracy") > 0.9
    );
    assert!(train("list rules").contains("The length of the first step"));
    sandbox.train(&["--resume", "resumed"]).expect(2, &["unknown rule `norm`"]);
}

fn network(store: &mut nn::VarStore) -> impl ModuleT + use<> {
    let net = nn::seq_t()
        .add(nn::linear(store.root() / "a", 3, 4, Default::default()))
        .add(nn::batch_norm1d(store.root() / "b", 4, Default::default()));
    store.double();
    net
}

/// For a test that needs libtorch's one generator to itself.
fn take_generator() -> MutexGuard<'static, ()> {
    static GENERATOR: Mutex<()> = Mutex::new(());
    GENERATOR.lock().unwrap_or_else(PoisonError::into_inner)
}

#[test]
fn the_optimizer_follows_tchs_adam_and_a_second_look_changes_nothing() {
    let _generator = take_generator();
    let [mut ours, mut theirs] = [(); 2].map(|()| nn::VarStore::new(Device::Cpu));
    let (our_net, their_net) = (network(&mut ours), network(&mut theirs));
    theirs.copy(&ours).unwrap();
    let batch = || Tensor::randn([8, 3], (Kind::Double, Device::Cpu));
    let mut optimizer = Optimizer::new(&ours, "{name: adam, lr: 0.01}").unwrap();
    let mut adam = nn::Adam::default().build(&theirs, 0.01).unwrap();
    for x in [(); 10].map(|()| batch()) {
        let loss = optimizer.step(|| our_net.forward_t(&x, true).cos().mean(None)).unwrap();
        let their_loss = their_net.forward_t(&x, true).cos().mean(None);
        adam.backward_step(&their_loss);
        assert!((loss - their_loss.double_value(&[])).abs() < 1e-10);
    }
    let assert_alike = |names: &[&str]| {
        for name in names {
            assert!(
                ours.variables()[*name].allclose(&theirs.variables()[*name], 1e-6, 1e-7, false),
                "{name}"
            );
        }
    };
    assert_alike(&["a.weight", "b.weight", "b.running_var"]);

    let (x, masks) = (batch(), RefCell::new(Vec::new()));
    let mut optimizer = Optimizer::new(&ours, "sls").unwrap();
    let with_dropout = || {
        masks.borrow_mut().push(Tensor::ones([8, 4], tch::kind::DOUBLE_CPU).dropout(0.5, true));
        (our_net.forward_t(&x, true) * masks.borrow().last().unwrap()).square().mean(None)
    };
    optimizer.step(with_dropout).unwrap();
    _ = their_net.forward_t(&x, true);
    assert_alike(&["b.running_var"]);
    let calls = masks.borrow().len();
    optimizer.step(with_dropout).unwrap();
    let masks = masks.borrow();
    assert!(calls > 1 && masks[0].equal(&masks[calls - 1]) && !masks[0].equal(&masks[calls]));

    let before = ours.variables()["a.weight"].copy();
    assert!(optimizer.step(|| our_net.forward_t(&x, true).sum(None) * f64::NAN).is_err());
    assert!(ours.variables()["a.weight"].equal(&before));
}

/// Two matrices whose values depend on `phase`, and the loss of a batch that is drawn at random.
fn two_layers(
    store: &nn::VarStore,
    phase: f64,
    dropout: f64,
) -> impl Fn(&mut Optimizer) -> f64 + use<> {
    let wave = |shape: [i64; 2]| {
        (Tensor::arange(shape[0] * shape[1], tch::kind::DOUBLE_CPU) + phase).sin().view(shape)
    };
    let [a, b] = [("a", [4, 3]), ("b", [2, 4])]
        .map(|(name, shape)| store.root().add(name, wave(shape), true));
    move |optimizer| {
        let x = Tensor::rand([8, 3], tch::kind::DOUBLE_CPU);
        let loss =
            || x.mm(&a.tr()).tanh().dropout(dropout, true).mm(&b.tr()).cos().mean(None) + 1.0;
        optimizer.step(loss).unwrap()
    }
}

#[test]
fn a_state_dict_resumes_exactly_with_the_batches_and_dropout_masks() {
    let (_generator, sandbox) = (take_generator(), Sandbox::new());
    for rule in ["auto", "adgd", "sls", "{name: muon, lr: 0.02}", "soap", "schedule_free"] {
        let [first, second] = [(); 2].map(|()| nn::VarStore::new(Device::Cpu));
        let (step_first, step_second) =
            (two_layers(&first, 0.0, 0.2), two_layers(&second, 1.0, 0.2));
        let [mut unbroken, mut resumed] =
            [&first, &second].map(|store| Optimizer::new(store, rule).unwrap());
        (0..5).for_each(|_| _ = step_first(&mut unbroken));
        let state_dict = unbroken.state_dict();
        let expected = [(); 6].map(|()| step_first(&mut unbroken));
        let path = sandbox.path("optimizer.safetensors");
        Tensor::write_safetensors(&state_dict, &path).unwrap();
        resumed.load_state_dict(&Tensor::read_safetensors(&path).unwrap()).unwrap();
        assert_eq!([(); 6].map(|()| step_second(&mut resumed)), expected, "{rule}");
        assert_eq!(resumed.counts(), unbroken.counts(), "{rule}");
        assert!(first.variables()["a"].equal(&second.variables()["a"]), "{rule}");
    }
}

#[test]
fn a_stored_state_dict_goes_on_as_it_did_and_a_wrong_one_changes_nothing() {
    let _generator = take_generator();
    let path =
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/optimizers/rust_auto.safetensors");
    let store = nn::VarStore::new(Device::Cpu);
    // With no dropout, whose masks depend on how libtorch was built.
    let step = two_layers(&store, 1.0, 0.0);
    let stored = Tensor::read_safetensors(path).unwrap();
    let mut optimizer = Optimizer::new(&store, "auto").unwrap();
    optimizer.load_state_dict(&stored).unwrap();

    let refusal = |optimizer: &mut Optimizer, state_dict| {
        format!("{:#}", optimizer.load_state_dict(state_dict).unwrap_err())
    };
    let without = |name: &str| {
        let others = stored.iter().filter(|(key, _)| key != name);
        Vec::from_iter(others.map(|(key, tensor)| (key.clone(), tensor * 1)))
    };
    let (headless, short) = (without("header"), without("rule.z"));
    assert!(refusal(&mut optimizer, &headless).contains("not what Optimizer::state_dict gave"));
    assert!(refusal(&mut optimizer, &short).contains("`rule.z` is missing"));
    let mut adam = Optimizer::new(&store, "adam").unwrap();
    assert!(refusal(&mut adam, &stored).contains(r#"of the rule "auto""#));
    let other = nn::VarStore::new(Device::Cpu);
    _ = other.root().zeros("a", &[3, 4]);
    let mut transposed = Optimizer::new(&other, "auto").unwrap();
    assert!(refusal(&mut transposed, &stored).contains("`a` is [4, 3] in the state dict"));

    for expected in [1.2749975208075868, 1.2320177360494915, 1.157550063038295] {
        assert!((step(&mut optimizer) - expected).abs() < 1e-9);
    }
}

#[test]
fn a_stored_state_dict_of_layerwise_goes_on_as_it_did() {
    let _generator = take_generator();
    let path = repository("tests/fixtures/optimizers/rust_layerwise.safetensors");
    let store = nn::VarStore::new(Device::Cpu);
    let step = two_layers(&store, 1.0, 0.0);
    let mut optimizer = Optimizer::new(&store, "auto").unwrap();
    optimizer.load_state_dict(&Tensor::read_safetensors(path).unwrap()).unwrap();
    for expected in [1.7498208026051354, 1.664352690355676, 1.644302498715091] {
        assert!((step(&mut optimizer) - expected).abs() < 1e-9);
    }
}

#[test]
fn auto_takes_groups_and_goes_on_from_weights_that_are_loaded_later() {
    let _generator = take_generator();
    let store = nn::VarStore::new(Device::Cpu);
    let [used, idle, held] = ["used", "idle", "held"].map(|name| store.root().ones(name, &[3]));
    let group = autostep::ParamGroup::new(&["held"]).lr(0.0);
    let method = Method::new("auto").weight_decay(0.01).param_group(group);
    let mut optimizer = Optimizer::new(&store, method).unwrap();
    optimizer.step(|| (&used + &idle + &held).square().sum(None)).unwrap();
    _ = idle.detach().fill_(5.0);
    for _ in 0..200 {
        optimizer.step(|| (&used + &held - 3.0).square().sum(None)).unwrap();
    }
    assert!((used.double_value(&[0]) - 2.0).abs() < 0.01, "{used}");
    assert_eq!([&idle, &held].map(|one| one.double_value(&[0])), [5.0, 1.0]);
}

#[test]
fn weight_decay_is_a_term_of_the_loss() {
    // (x − 3)² + x² is least at 1.5. Newton's steps need it in the Hessian too.
    for rule in ["adgd", "tensor"] {
        let method = Method::new(rule).weight_decay(2.0);
        let found = minimize(method, &Tensor::from_slice(&[0.0]), |x| (x - 3.0).square().sum(None));
        let found = found.unwrap();
        assert!((found.x.double_value(&[0]) - 1.5).abs() < 1e-8 && found.converged, "{rule}");
        assert!((found.loss - 4.5).abs() < 1e-12, "{rule}");
    }
}

#[test]
fn misuse_is_an_error_that_says_what_to_do() {
    let start = Tensor::from_slice(&[1.0, 2.0]);
    let refusal = |method: Method, function: fn(&Tensor) -> Tensor| {
        minimize(method, &start, function).unwrap_err().to_string()
    };
    assert!(refusal("adgb".into(), |x| x.sum(None)).contains("mean `adgd`?"));
    assert!(refusal("adgd".into(), |x| x * 2.0).contains("one number"));
    assert!(refusal("adgd".into(), |x| x.detach().sum(None)).contains("doesn't depend"));
    assert!(refusal("{name: gd, lr: 9}".into(), |x| x.square().sum(None)).contains("not finite"));
    assert!(refusal("polyak".into(), |x| x.sum(None)).contains("f_star"));
    assert!(
        minimize(Method::new("polyak").f_star(0.0), &start, |x| x.square().sum(None))
            .unwrap()
            .converged
    );
}

#[test]
fn a_rules_options_may_have_any_usual_type_and_its_name_may_be_a_built_in_one() {
    #[derive(Debug, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
    struct Options {
        shift: i32,
        pair: (f32, bool),
        weights: BTreeMap<String, u8>,
    }
    let rule = Rule::new("adgd", "", |options: &mut Options, _| anyhow::bail!("{options:?}"));
    let method = Method::new("{name: adgd, shift: -2, pair: [0.5, yes], weights: {a: 1}}");
    let built = minimize(
        method.registry(Registry::default().with(rule)),
        &Tensor::from_slice(&[1.0]),
        |x| x.sum(None),
    );
    assert_eq!(
        built.unwrap_err().to_string(),
        r#"Options { shift: -2, pair: (0.5, true), weights: {"a": 1} }"#
    );
}
