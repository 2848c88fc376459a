//! `train` on the stand-in GPU of `tests/gpu`, against the CPU. The unit tests hold each rule there.

use std::path::Path;

use safetensors::SafeTensors;
use serde_json::Value as Json;

use crate::own_model::with_exports;
use crate::sandbox::{Exit, Run, Sandbox, TRAIN, repository};
use crate::torchscript::Scripts;

fn run_on_stand_in(sandbox: &Sandbox, program: &Path, arguments: &str) -> Exit {
    let mut command = sandbox.command(repository("tests/gpu/with-gpu"));
    command.arg(program).args(arguments.split_whitespace()).env("STAND_IN_GPU_REPORT", "operators");
    command.output().unwrap().into()
}

/// Gives stdout, and asserts that the work was done on the device.
#[track_caller]
fn on_gpu(sandbox: &Sandbox, arguments: &str) -> String {
    run_on_stand_in(sandbox, TRAIN.as_ref(), arguments)
        .expect(0, &["stand-in GPU: operators="])
        .stdout
}

fn without_gpu(sandbox: &Sandbox, arguments: &str) -> Exit {
    let mut command = sandbox.command(TRAIN);
    command
        .args(arguments.split_whitespace())
        .env("CUDA_VISIBLE_DEVICES", "")
        .output()
        .unwrap()
        .into()
}

#[track_caller]
fn assert_close(found: &[f64], wanted: &[f64], tolerance: f64, case: &str) {
    assert!(found.len() == wanted.len() && !found.is_empty(), "{case}");
    for (found, wanted) in found.iter().zip(wanted) {
        assert!(
            (found - wanted).abs() <= tolerance * wanted.abs().max(1.0),
            "{case}: {found}, {wanted}"
        );
    }
}

fn weights(run: &Run) -> Vec<f64> {
    let bytes = run.bytes("model.safetensors");
    let mut tensors = SafeTensors::deserialize(&bytes).unwrap().tensors();
    tensors.sort_by(|a, b| a.0.cmp(&b.0));
    let floats = tensors.iter().filter(|(_, tensor)| tensor.dtype() == safetensors::Dtype::F64);
    floats
        .flat_map(|(_, tensor)| tensor.data().as_chunks().0)
        .map(|&bytes| f64::from_le_bytes(bytes))
        .collect()
}

fn numbers_in(text: &str) -> Vec<f64> {
    text.split([',', ':', '}', '\n']).filter_map(|word| word.parse().ok()).collect()
}

/// Trains, resumes, scores and predicts on the stand-in, and scores that run on the CPU.
fn assert_works_as_on_the_cpu(sandbox: &Sandbox, spec: &str, input: &str) {
    let spec = format!(
        "{spec}\nrule: auto\ndtype: f64\nbatch_size: 12\nmicro_batch: 8\nstop: {{steps: 4}}"
    );
    let cpu = sandbox.run("cpu", &spec, &["device=cpu"]);
    on_gpu(sandbox, "--config spec.yaml --out gpu --device cuda --set stop.steps=2");
    on_gpu(sandbox, "--resume gpu --set stop.steps=4");
    let gpu = Run(sandbox.path("gpu"));
    assert_eq!(gpu.summary()["device"], "cuda:0");
    assert_close(&weights(&gpu), &weights(&cpu), 1e-9, &spec);
    for command in ["eval --json RUN".to_string(), format!("predict RUN --input {input}")] {
        let on_cpu = |run| {
            numbers_in(&without_gpu(sandbox, &command.replace("RUN", run)).expect(0, &[]).stdout)
        };
        let (wanted, found) = (on_cpu("cpu"), on_gpu(sandbox, &command.replace("RUN", "gpu")));
        // Probabilities are printed to 8 places.
        assert_close(&numbers_in(&found), &wanted, 2e-8, &spec);
        assert_close(&on_cpu("gpu"), &wanted, 2e-8, &spec);
    }
    [cpu, gpu].into_iter().for_each(|run| std::fs::remove_dir_all(run.0).unwrap());
}

#[test]
#[cfg_attr(not(has_cuda), ignore = "the stand-in GPU needs Linux and a CUDA build of libtorch")]
fn sparse_inputs_are_looked_up_there_too() {
    let sandbox = Sandbox::new();
    let row = |row: usize| format!("{} 1:{row} {}:1\n", row % 2, 3000 - 7 * row);
    sandbox.write("rows", String::from_iter((0..40).map(row)));
    let spec = "data: {name: libsvm, path: rows, test: 0.2}\nmodel: [{linear: 3}, tanh, linear]";
    assert_works_as_on_the_cpu(&sandbox, spec, "rows");
}

#[test]
#[cfg_attr(not(has_cuda), ignore = "the stand-in GPU needs Linux and a CUDA build of libtorch")]
fn published_models_and_cached_photos_work_there_too() {
    let sandbox = crate::published::with_models();
    for (data, model) in [
        ("augment: yes, cache: yes", "{pretrained: resnet_bottleneck}"),
        ("channels: 1, size: 9", "{pretrained: vit, size: 20}"),
        (
            "validation: 0.2",
            "{pretrained: dinov2}\nfreeze: ['!*.11', '!classifier']\nlinear_start: yes",
        ),
    ] {
        let spec = format!("data: {{name: image_folder, path: photos, {data}}}\nmodel: {model}");
        assert_works_as_on_the_cpu(&sandbox, &spec, "photos/1");
    }
}

const IMAGES: &str =
    "data: {name: npz, path: digits.npz, augment: true, train_limit: 40, test_limit: 10}";

#[test]
#[cfg_attr(not(has_cuda), ignore = "the stand-in GPU needs Linux and a CUDA build of libtorch")]
fn every_kind_of_model_gives_the_cpus_weights_scores_and_predictions() {
    let sandbox = with_exports();
    for model in [
        "[{conv: {channels: 4, padding: 1}}, batch_norm, relu, max_pool, {conv: {channels: 4, \
         kernel: 1}}, leaky_relu, avg_pool, elu, global_avg_pool, flatten, {linear: 7}, batch_norm, \
         gelu, silu, tanh, sigmoid, dropout, linear]",
        "{family: resnet, blocks: [1, 1], width: 4}",
        "{family: densenet, blocks: [1, 1], growth: 2}",
        "{torchscript: dropout.pt}\ninit: plain.safetensors",
        "{torchscript: odd.pt}",
        "{torchscript: plain.pt}\nfreeze: [0, 1]",
        "{family: resnet, blocks: [1], width: 4, stem: imagenet}\nfreeze: bn1\nlabel_smoothing: 0.1\ntest_flips: true",
        "{family: transformer, layers: 1, width: 8, heads: 2, dropout: 0.1}",
    ] {
        assert_works_as_on_the_cpu(&sandbox, &format!("{IMAGES}\nmodel: {model}"), "digits.npz");
    }
    let light = IMAGES.replace("augment: true", "augment: light");
    assert_works_as_on_the_cpu(&sandbox, &format!("{light}\nmodel: linear"), "digits.npz");
    let rows = (0..40).map(|row| format!("{},{},{}.5\n", row % 7, ["a", "b"][row % 2], row % 5));
    sandbox.write("table.csv", format!("size,kind,price\n{}", String::from_iter(rows)));
    let regression = "data: {name: csv, path: table.csv, target: price, test: 0.2}\nmodel: mlp\nweight_decay: 0.01";
    assert_works_as_on_the_cpu(&sandbox, regression, "table.csv");
    let auto =
        "data: {name: csv, path: table.csv, target: kind}\nensemble: 2\nlog: {test_every: 0.5}";
    assert_works_as_on_the_cpu(&sandbox, auto, "table.csv");
}

#[test]
#[cfg_attr(not(has_cuda), ignore = "the stand-in GPU needs Linux and a CUDA build of libtorch")]
fn tokens_and_text_give_the_cpus_results_and_a_tensor_left_on_the_host_gets_advice() {
    let sandbox = Scripts::new().sandbox;
    for model in ["[{embedding: 3}, layer_norm, flatten, linear]", "embedding.pt"] {
        let spec = format!("data: {{name: npz, path: tokens.npz}}\nmodel: {model}");
        assert_works_as_on_the_cpu(&sandbox, &spec, "tokens.npz");
    }
    let text = "data: {name: paradise_lost, context: 9, augment: true, test_limit: 5}\ndtype: f64\n\
        model: {family: transformer, layers: 1, width: 8, heads: 2}\nstop: {steps: 4}";
    let cpu = sandbox.run("cpu", text, &["device=cpu"]);
    on_gpu(&sandbox, "--config spec.yaml --out gpu --device cuda");
    assert_close(&weights(&Run(sandbox.path("gpu"))), &weights(&cpu), 1e-9, text);
    let written = without_gpu(&sandbox, "predict cpu --length 20").expect(0, &[]).stdout;
    assert_eq!(on_gpu(&sandbox, "predict gpu --length 20"), written);

    sandbox.write("spec.yaml", "data: {name: npz, path: series.npz}\nmodel: own_state.pt");
    run_on_stand_in(&sandbox, TRAIN.as_ref(), "--config spec.yaml").expect(2, &["device=x.device"]);
}

#[test]
#[cfg_attr(not(has_cuda), ignore = "the stand-in GPU needs Linux and a CUDA build of libtorch")]
fn the_headline_config_takes_the_gpu_by_itself_and_can_go_on_without_one() {
    let sandbox = Sandbox::new();
    sandbox.write_cifar10("data/cifar10", 2);
    let short = "--config resnet18_adgd --set batch_size=4";
    on_gpu(&sandbox, &format!("{short} --set stop.steps=1 --out gpu"));
    without_gpu(&sandbox, &format!("{short} --set stop.steps=1 --out cpu")).expect(0, &[]);
    let [gpu, cpu] = ["gpu", "cpu"].map(|name| Run(sandbox.path(name)));
    assert_eq!([&gpu.summary()["device"], &cpu.summary()["device"]], ["cuda:0", "cpu"]);
    let losses = |run: &Run| ["train_loss", "test_loss"].map(|key| run.result(key));
    assert_close(&losses(&gpu), &losses(&cpu), 1e-4, "float32");
    without_gpu(&sandbox, "--resume gpu --set stop.steps=2").expect(0, &["resuming at step 1"]);
}

#[test]
#[cfg_attr(not(has_cuda), ignore = "the stand-in GPU needs Linux and a CUDA build of libtorch")]
fn a_sweep_the_doctor_and_the_librarys_example_find_the_gpu() {
    let sandbox = Sandbox::new();
    on_gpu(&sandbox, "sweep --config quickstart --set stop.steps=2 --grid rule.gamma=1 --out out");
    assert_eq!(Run(sandbox.path("out/rule.gamma=1,seed=0")).summary()["device"], "cuda:0");
    let findings = run_on_stand_in(&sandbox, TRAIN.as_ref(), "doctor").expect(0, &[]).stdout;
    assert!(
        ["1 GPUs", "NVIDIA_TF32_OVERRIDE=0", "bf16 on GPU:  pays"]
            .iter()
            .all(|part| findings.contains(part)),
        "{findings}"
    );
    let example = Path::new(TRAIN).with_file_name("examples/training_loop");
    let printed = run_on_stand_in(&sandbox, &example, "").expect(0, &["operators="]).stdout;
    assert!(printed.split_whitespace().last().unwrap().parse::<f64>().unwrap() > 0.9);
}

/// What the stand-in counts for one more step of a run that logs and scores only at its end.
fn counts_a_step(sandbox: &Sandbox, spec: &str) -> impl Fn(&str) -> f64 + use<> {
    sandbox.write("spec.yaml", format!("{spec}\nlog: {{every: 1000, test_every: 1000}}"));
    let [short, long] = [10, 20].map(|steps| {
        let arguments = format!("--config spec.yaml --set stop.steps={steps}");
        run_on_stand_in(sandbox, TRAIN.as_ref(), &arguments).expect(0, &["operators="]).stderr
    });
    move |name| {
        let count = |said: &str| {
            let mut words = said.split_whitespace();
            let count = words.find_map(|word| word.strip_prefix(name)?.strip_prefix('='));
            count.map_or(0.0, |count| count.parse().unwrap())
        };
        (count(&long) - count(&short)) / 10.0
    }
}

#[test]
#[cfg_attr(not(has_cuda), ignore = "the stand-in GPU needs Linux and a CUDA build of libtorch")]
fn a_step_waits_for_the_device_once_and_uploads_little() {
    let sandbox = with_exports();
    let rows = (0..40).map(|row| format!("{},{},{}.5\n", row % 7, row % 2, row % 5));
    sandbox.write("table.csv", format!("size,kind,price\n{}", String::from_iter(rows)));
    let table = "data: {name: csv, path: table.csv, target: price}";
    let text = "data: {name: paradise_lost, context: 9, augment: true, test_limit: 5}";
    for (data, model) in [
        (IMAGES, "{family: resnet, blocks: [1], width: 4}\nweight_decay: 0.01"),
        (IMAGES, "{torchscript: dropout.pt}\nprecision: bf16"),
        (IMAGES, "linear"),
        (table, "[{linear: 5}, dropout, linear]"),
        (
            text,
            "{family: transformer, layers: 1, width: 8, heads: 2, dropout: 0.1}\nprecision: bf16",
        ),
    ] {
        // The second is of nine floats for each tensor, such as its step size.
        let [batch, both] = [("adgd", 1.0), ("auto", 2.0)].map(|(rule, uploads)| {
            let spec = format!("{data}\nmodel: {model}\nrule: {rule}\nbatch_size: 8");
            let count = counts_a_step(&sandbox, &spec);
            assert_eq!([count("reads"), count("uploads")], [1.0, uploads], "{spec}");
            count("upload_bytes")
        });
        let tensors = (both - batch) / 36.0;
        assert!(
            batch < 1024.0 && tensors.fract() == 0.0 && tensors < 20.0,
            "{model}: {batch}, {both}"
        );
    }
    let count = counts_a_step(&sandbox, "data: digits\nmodel: linear\nbatch_size: full");
    assert!(count("reads") < 6.0 && count("uploads") == 1.0, "lbfgs: {}", count("reads"));
}

#[test]
#[cfg_attr(not(has_cuda), ignore = "the stand-in GPU needs Linux and a CUDA build of libtorch")]
fn a_further_dropout_layer_or_scripted_weight_adds_few_operators() {
    let sandbox = with_exports();
    let count = |model: &str, name| {
        let spec = format!("{IMAGES}\nrule: sgd\nbatch_size: 8\nmodel: {model}");
        counts_a_step(&sandbox, &spec)(name)
    };
    let [one, two] = ["dropout", "dropout, dropout"]
        .map(|layers| count(&format!("[{{linear: 5}}, {layers}, linear]"), "operators"));
    // Its keys, and its product each way.
    assert_eq!(two - one, 3.0);
    let copies = ["plain", "odd"].map(|name| count(&format!("{name}.pt"), "aten::copy_"));
    assert_eq!(copies[0], copies[1]);
}

#[test]
#[cfg_attr(not(has_cuda), ignore = "the stand-in GPU needs Linux and a CUDA build of libtorch")]
fn further_tensors_add_no_operators_to_autos_own() {
    let sandbox = Sandbox::new();
    let [shallow, deep] = ["[1]", "[2, 2]"].map(|blocks| {
        let [sgd, auto] = ["sgd", "auto"].map(|rule| {
            let model = format!("{{family: resnet, blocks: {blocks}, width: 4}}");
            let spec = format!("data: {{name: digits, test_limit: 2, train_limit: 20}}\nmodel: {model}\nrule: {rule}\nbatch_size: 8");
            counts_a_step(&sandbox, &spec)("operators")
        });
        (auto - sgd).round()
    });
    assert!(shallow == deep && deep < 100.0, "{shallow} and {deep}");
}

#[test]
#[cfg_attr(not(has_cuda), ignore = "the stand-in GPU needs Linux and a CUDA build of libtorch")]
fn convolutions_and_micro_batches_are_fitted_to_the_gpu() {
    let sandbox = Sandbox::new();
    sandbox.write_cifar10("data/cifar10", 4);
    for (rule, is_fixed) in [("sgd", 1.0), ("{name: armijo_batch, max_batch: 8}", 0.0)] {
        let spec = format!("data: cifar10\nmodel: small_cnn\nbatch_size: 8\nrule: {rule}");
        let count = counts_a_step(&sandbox, &spec);
        let convolutions = count("aten::convolution");
        assert!(convolutions >= 2.0 && count("channels_last") == convolutions, "{rule}");
        assert_eq!(count("cudnn_benchmark"), is_fixed * convolutions, "{rule}");
    }

    // A sample has a million activations, and the stand-in 16 GiB.
    let wide =
        "data: digits\nmodel: [{conv: {channels: 8000, kernel: 1}}, relu, global_avg_pool, linear]";
    sandbox.write("spec.yaml", format!("{wide}\nrule: sgd\nbatch_size: 2\nstop: {{steps: 1}}"));
    let tiny = "--config spec.yaml --set data.test_limit=2";
    without_gpu(&sandbox, &format!("{tiny} --out cpu")).expect(0, &[]);
    on_gpu(&sandbox, &format!("{tiny} --out gpu"));
    on_gpu(&sandbox, &format!("sweep {tiny} --grid rule.lr=0.1 --out sweep"));
    for (run, size) in [("cpu", 256), ("gpu", 1024), ("sweep/rule.lr=0.1,seed=0", 1024)] {
        let config = String::from_utf8(Run(sandbox.path(run)).bytes("config.yaml")).unwrap();
        assert!(config.contains(&format!("micro_batch: {size}\n")), "{run}: {config}");
    }
}

#[test]
fn eval_passes_over_a_gpu_that_only_the_runs_own_machine_had() {
    let sandbox = Sandbox::new();
    let run = sandbox.run("run", "data: digits\nmodel: linear\nstop: {steps: 3}\ndevice: cpu", &[]);
    let config = String::from_utf8(run.bytes("config.yaml")).unwrap();
    sandbox.write("run/config.yaml", config.replace("device: cpu", "device: cuda:7"));
    let scores = without_gpu(&sandbox, "eval --json run").expect(0, &["no cuda:7 here"]).stdout;
    assert_eq!(scores.parse::<Json>().unwrap()["test_loss"], run.summary()["test_loss"]);
    without_gpu(&sandbox, "eval run --device cuda:7").expect(2, &["cuda:7 is not available"]);
}
