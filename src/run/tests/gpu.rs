//! Every rule on the stand-in GPU of `tests/gpu`, in a run and in the library, against the CPU.

use std::path::Path;
use std::process::Command;
use std::{env, fs, thread};

use tch::nn::{self, ModuleT};
use tch::{Device, Kind, Tensor};

use super::{INSTRUMENTS, networks_for, resume, rows, start};
use crate::device::cuda_if_available;
use crate::library::{Method, Optimizer, minimize};
use crate::math::vector::FlatVector;
use crate::rule::{Batches, Registry};
use crate::run::folder::MODEL;
use crate::run::stored;
use crate::testing::{Scratch, rule_sections};

/// Only the order of sums differs, but AdGD's short first step magnifies that by 1e8.
const TOLERANCE: f64 = 1e-6;

/// Runs the calling test's `body` in a process of its own, with the stand-in loaded.
fn on_stand_in(body: fn()) {
    const IS_CHILD: &str = "AUTOSTEP_TEST_ON_STAND_IN";
    if env::var_os(IS_CHILD).is_some() {
        assert_eq!(cuda_if_available(), Device::Cuda(0));
        return body();
    }
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/gpu/with-gpu"));
    command.arg(env::current_exe().unwrap()).args(["--exact", thread::current().name().unwrap()]);
    let output = command.env(IS_CHILD, "1").env("OMP_NUM_THREADS", "1").output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.contains("1 passed"), "{}: {said}", output.status);
}

#[test]
#[cfg_attr(not(has_cuda), ignore = "the stand-in GPU needs Linux and a CUDA build of libtorch")]
fn every_rule_logs_the_cpus_numbers_and_resumes_exactly() {
    on_stand_in(|| {
        for (name, rule) in rule_sections() {
            for network in networks_for(name, &rule) {
                let spec = format!("{network}\nrule: {rule}\ndtype: f64\nlog: {{every: 2}}");
                let scratch = Scratch::new();
                let run = |out, device, steps| start(&scratch, out, &spec, &[device, steps]);
                let cpu = run("cpu", "device=cpu", "stop.steps=8");
                let gpu = run("gpu", "device=cuda", "stop.steps=8");
                let broken = run("broken", "device=cuda", "stop.steps=3");
                resume(&broken, &["stop.steps=8"]).unwrap();
                assert_eq!(stored::summary(&broken).unwrap()["device"], "cuda:0");
                let [resumed, unbroken] =
                    [&broken, &gpu].map(|run| fs::read(run.join(MODEL)).unwrap());
                assert!(resumed == unbroken, "{spec}");

                assert_logs_alike(&cpu, &gpu, &spec);
            }
        }
    });
}

fn assert_logs_alike(cpu: &Path, gpu: &Path, spec: &str) {
    let [cpu, gpu] = [cpu, gpu].map(|run| rows(run, &[]));
    assert!(cpu.len() == gpu.len() && cpu.len() >= 4, "{spec}");
    for (cpu, gpu) in cpu.iter().zip(&gpu) {
        for (tag, wanted) in cpu.as_object().unwrap() {
            let Some(wanted) = wanted.as_f64() else { continue };
            let error = (gpu[tag].as_f64().unwrap() - wanted).abs();
            assert!(error <= TOLERANCE * wanted.abs(), "{tag} of {spec}\n{cpu}\n{gpu}");
        }
    }
}

#[test]
#[cfg_attr(not(has_cuda), ignore = "the stand-in GPU needs Linux and a CUDA build of libtorch")]
fn the_instruments_read_as_on_the_cpu() {
    on_stand_in(|| {
        let spec = "data: {name: digits, train_limit: 40}\nrule: schedule_free\ndtype: f64\n\
            model: [{conv: {channels: 2, bias: no}}, batch_norm, tanh, linear]\nbatch_size: 10\nstop: {steps: 6}";
        let scratch = Scratch::new();
        let [cpu, gpu] = ["cpu", "cuda"].map(|device| {
            start(
                &scratch,
                device,
                spec,
                &[&format!("device={device}"), INSTRUMENTS[0], INSTRUMENTS[1]],
            )
        });
        assert_logs_alike(&cpu, &gpu, spec);
        assert!(gpu.join("model_epoch_1.5.safetensors").exists());
    });
}

/// The variables of a small network with BatchNorm after some steps, on the CPU.
fn train(method: Method, device: Device) -> Tensor {
    tch::manual_seed(0);
    let mut store = nn::VarStore::new(device);
    let net = nn::seq_t()
        .add(nn::linear(store.root() / "a", 3, 4, Default::default()))
        .add(nn::batch_norm1d(store.root() / "b", 4, Default::default()));
    store.double();
    let inputs = Tensor::randn([8, 3], (Kind::Double, Device::Cpu)).to(device);
    let mut optimizer = Optimizer::new(&store, method).unwrap();
    for _ in 0..5 {
        optimizer.step(|| (net.forward_t(&inputs, true) - 0.3).cosh().mean(None)).unwrap();
    }
    let variables =
        ["a.weight", "b.weight", "b.running_var"].map(|name| store.variables()[name].view(-1));
    Tensor::cat(&variables, 0).detach().to(Device::Cpu)
}

#[test]
#[cfg_attr(not(has_cuda), ignore = "the stand-in GPU needs Linux and a CUDA build of libtorch")]
fn the_library_takes_the_cpus_steps_with_every_rule() {
    on_stand_in(|| {
        let registry = Registry::default();
        for (name, rule) in rule_sections() {
            let batches = registry.rules().iter().find(|entry| entry.name == name).unwrap().batches;
            if batches == Batches::Own || rule.contains("fresh_batch") {
                continue;
            }
            let method = || Method::new(&rule).f_star(1.0).steps(5);
            let takes_batches = batches == Batches::Any && !rule.contains("restart");
            let [cpu, gpu] = [Device::Cpu, Device::Cuda(0)].map(|device| {
                let start = Tensor::from_slice(&[0.5, -1.0]).to(device);
                let minimum = minimize(method(), &start, |x| x.cosh().mean(None)).unwrap().x;
                assert_eq!(minimum.device(), device);
                let method = if takes_batches { method() } else { method().full_batch() };
                Tensor::cat(&[minimum.to(Device::Cpu), train(method, device)], 0)
            });
            assert!(gpu.distance(&cpu) <= TOLERANCE * cpu.length(), "{rule}");
        }
    });
}

/// There, matrices of unlike shapes are padded into stacks, and each keeps its own timetable.
#[test]
#[cfg_attr(not(has_cuda), ignore = "the stand-in GPU needs Linux and a CUDA build of libtorch")]
fn padded_stacks_take_the_steps_of_single_matrices() {
    on_stand_in(|| {
        let shapes: [&[i64]; 9] = [
            &[140, 150],
            &[135, 160],
            &[5, 7],
            &[9, 4],
            &[7, 3, 2, 2],
            &[6, 200],
            &[6, 1300],
            &[170, 40],
            &[11],
        ];
        for rule in ["layerwise", "relative_soap"] {
            let [cpu, gpu] = [Device::Cpu, Device::Cuda(0)].map(|device| {
                tch::manual_seed(0);
                let draw =
                    |shape: &[i64]| Tensor::randn(shape, (Kind::Double, Device::Cpu)).to(device);
                let mut store = nn::VarStore::new(device);
                let names = Vec::from_iter((0..shapes.len()).map(|at| format!("w{at}")));
                names
                    .iter()
                    .zip(shapes)
                    .for_each(|(name, shape)| _ = store.root().zeros(name, shape));
                store.double();
                let weights = Vec::from_iter(
                    names.iter().map(|name| store.variables()[name].shallow_clone()),
                );
                tch::no_grad(|| {
                    weights.iter().for_each(|one| one.shallow_clone().copy_(&draw(&one.size())))
                });
                let mut optimizer =
                    Optimizer::new(&store, Method::new(rule).weight_decay(0.1)).unwrap();
                for step in 0..20 {
                    let slope =
                        |(at, shape)| draw(shape) * if (at + step) % 7 == 1 { 0.0 } else { 1.0 };
                    let slopes = Vec::from_iter(shapes.into_iter().enumerate().map(slope));
                    let terms =
                        || weights.iter().zip(&slopes).map(|(one, slope)| (one * slope).sum(None));
                    optimizer.step(|| terms().sum::<Tensor>() + 1e4).unwrap();
                }
                Tensor::cat(&Vec::from_iter(weights.iter().map(|one| one.view(-1))), 0)
                    .detach()
                    .to(Device::Cpu)
            });
            assert!(gpu.allclose(&cpu, 0.0, 1e-9, false), "{rule}: {}", gpu.distance(&cpu));
        }
    });
}
