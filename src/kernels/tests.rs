//! The kernels in float32 against libtorch's layers in float64, from the same weights.

use tch::kind::{DOUBLE_CPU, FLOAT_CPU};
use tch::{Kind, Tensor};

use super::activation::{Activation, Bf16};
use super::matmul::matrix::Matrix;
use super::matmul::{dots, sparse};
use super::tape::Recorder;
use super::{attention, dropout, images};
use crate::device::slices::{values, values_mut};
use crate::math::matmul::Finish;
use crate::math::random::{Purpose, Random};
use crate::math::vector::FlatVector;
use crate::model::{Model, Signature};
use crate::nn::dropout::{Dropout, keys, masks};
use crate::nn::graph::{Graph, Op};
use crate::nn::images::{Augmentation, Crops, StoredImages};
use crate::nn::pass::{Mode, Pass, Products};
use crate::objective::Batch;
use crate::testing::Scratch;
use crate::yaml::Document;

fn noise(shape: &[i64], seed: u64) -> Tensor {
    let mut random = Random::new(seed, Purpose::Start);
    let values = (0..shape.iter().product()).map(|_: i64| (2.0 * random.uniform() - 1.0) as f32);
    Tensor::from_slice(&Vec::from_iter(values)).view(shape)
}

fn assert_close(ours: &Tensor, exact: &Tensor, what: &str) {
    assert_eq!(ours.size(), exact.size(), "{what}");
    let [ours, exact] = [ours, exact].map(|t| t.detach().to_kind(Kind::Double).reshape([-1]));
    let error = ours.distance(&exact) / exact.length().max(1e-30);
    assert!(error < 2e-5, "{what} is off by {error:e}");
}

fn graph(model: &str, input: [usize; 3]) -> Graph {
    let scratch = Scratch::new();
    let document =
        Document::load(&scratch.write("spec.yaml", format!("model: {model}")), &[]).unwrap();
    let signature = Signature { input: input.into(), tokens: None, output: vec![10] };
    Model::find(document.root.get("model").unwrap()).unwrap().build(signature).unwrap()
}

/// Compares the outputs in both modes, each parameter's gradient, the input's, and the statistics.
fn compare(model: &str, [samples, channels, height, width]: [usize; 4]) {
    let graph = graph(model, [channels, height, width]);
    let start = graph.initial_point(Random::new(1, Purpose::Start), FLOAT_CPU);
    let x = &start + noise(&start.size(), 2) * 0.02;
    let input =
        noise(&[samples, channels, height, width].map(|side| side as i64), 3).clamp_min(-0.1);
    let grad_output = noise(&[samples as i64, 10], 4);
    let batch = Batch::whole(samples, Random::new(5, Purpose::TrainingBatches));
    let masks = &masks(&graph.dropouts, &keys(&batch, graph.dropouts.len()), Kind::Float);
    let mode = Mode::Train { masks, momentum: Some(0.3) };

    let leaves = [&x, &input].map(|t| t.to_kind(Kind::Double).set_requires_grad(true));
    let exact_statistics = graph.initial_statistics(DOUBLE_CPU);
    let exact = Pass {
        columns: None,
        weights: &graph.views(&leaves[0]),
        statistics: &exact_statistics,
        mode,
        products: Products::Full,
    };
    let exact_output = exact.forward(&graph.ops, &leaves[1]);
    let grads =
        Tensor::run_backward(&[(&exact_output * &grad_output).sum(None)], &leaves, false, false);

    for needs_input_grad in [true, false] {
        let statistics = graph.initial_statistics(FLOAT_CPU);
        let pass = Pass {
            columns: None,
            weights: &graph.views(&x),
            statistics: &statistics,
            mode,
            products: Products::Full,
        };
        let gradient = graph.views(&x.full_like(f64::NAN));
        let (output, tape) =
            Recorder::new(&pass, Some(&gradient)).forward(&graph.ops, &input, needs_input_grad);
        assert_close(&output, &exact_output, &format!("the output of {model}"));
        let grad_input = tape.backward(grad_output.shallow_clone());
        if needs_input_grad {
            assert_close(&grad_input.unwrap(), &grads[1], &format!("grad_input of {model}"));
        }
        let parts = gradient.iter().zip(graph.views(&grads[0]));
        for ((ours, exact), parameter) in parts.zip(&graph.parameters) {
            assert_close(ours, &exact, &format!("{} of {model}", parameter.name));
        }
        for (ours, exact) in statistics.iter().zip(&exact_statistics) {
            assert_close(&ours.mean, &exact.mean, &format!("a running mean of {model}"));
            assert_close(&ours.variance, &exact.variance, &format!("a variance of {model}"));
        }
        let (pass, exact) =
            (Pass { mode: Mode::Evaluate, ..pass }, Pass { mode: Mode::Evaluate, ..exact });
        let scored = Recorder::new(&pass, None).forward(&graph.ops, &input, false).0;
        assert_close(&scored, &exact.forward(&graph.ops, &leaves[1]), &format!("scoring {model}"));
    }
}

#[test]
fn a_wide_pointwise_convolution_matches_whoever_takes_it() {
    compare("[{conv: {channels: 70, kernel: 1}}, relu, batch_norm, linear]", [3, 64, 4, 5]);
    // In scoring, these BatchNorms are folded into the weights.
    compare(
        "[{conv: {channels: 7, kernel: 1, bias: no}}, batch_norm, relu, {conv: {channels: 5, kernel: 1, bias: no}}, batch_norm, linear]",
        [3, 6, 4, 5],
    );
}

#[test]
fn a_strided_pointwise_convolution_of_few_channels_matches() {
    for (channels, side) in [(1, 9), (4, 8), (4, 32), (8, 32), (15, 31)] {
        compare(
            "[{conv: {channels: 8, kernel: 1, stride: 2}}, linear]",
            [32, channels, side, side],
        );
    }
}

#[test]
fn linear_layers_match_at_any_batch() {
    for samples in [1, 7, 70, 300] {
        compare(
            "[{linear: 333}, relu, {linear: {features: 130, bias: no}}, tanh, linear]",
            [samples, 2, 9, 15],
        );
    }
}

#[test]
fn pooled_convolutions_match() {
    compare("small_cnn", [19, 3, 32, 32]);
    let odd = "[{conv: {channels: 7, padding: 1, bias: no}}, max_pool, relu, \
               {conv: {channels: 9, kernel: 5, padding: 3}}, relu, max_pool, linear]";
    compare(&odd.replace("max_pool", "{max_pool: 2}"), [3, 1, 11, 14]);
}

#[test]
fn winograd_matches_on_whole_and_clipped_tiles_and_in_chunks() {
    let model =
        "[{conv: {channels: 128, padding: 1}}, tanh, {conv: {channels: 24, padding: 1}}, linear]";
    for shape in [[5, 16, 4, 4], [3, 16, 9, 7], [70, 16, 12, 12], [9, 40, 3, 3]] {
        compare(model, shape);
    }
}

#[test]
fn max_pools_match_where_they_overlap_and_are_clipped() {
    for pool in [
        "2",
        "{kernel: 3, stride: 2, padding: 1}",
        "{kernel: 3, stride: 1}",
        "{kernel: 2, stride: 3, padding: 1}",
    ] {
        compare(&format!("[{{max_pool: {pool}}}, linear]"), [3, 21, 7, 10]);
    }
}

#[test]
fn the_families_match() {
    compare("{family: resnet, blocks: [1, 1], width: 16}", [6, 3, 10, 10]);
    compare("{family: densenet, blocks: [2, 2], growth: 16}", [5, 3, 8, 8]);
}

#[test]
fn residual_layers_match_with_and_without_a_last_batch_norm() {
    let model = "[{residual: [batch_norm]}, relu, {residual: [gelu, {residual: [batch_norm, gelu]}]}, \
        {linear: 9}, {residual: [{linear: {features: 9, bias: no}}, batch_norm]}, linear]";
    compare(model, [70, 5, 11, 13]);
}

#[test]
fn transformers_and_layer_norms_match() {
    compare("{family: transformer, layers: 2, width: 24, heads: 2, patch: 2}", [3, 3, 10, 14]);
    compare("[flatten, layer_norm, {linear: 37}, layer_norm, linear]", [200, 2, 9, 15]);
}

#[test]
fn attention_matches_at_any_length_and_head_size() {
    let sizes = [[1, 1, 1], [5, 2, 3], [32, 4, 32], [33, 1, 40], [70, 3, 16], [128, 2, 64]];
    for (case, [steps, heads, features]) in (0..).zip(sizes) {
        for is_causal in [false, true] {
            // Large enough that some probabilities vanish.
            let x = noise(&[3, steps, 3 * heads * features], case) * [1.0, 6.0][case as usize % 2];
            let grad_output = noise(&[3, steps, heads * features], case + 9);
            let (leaf, heads) = (x.to_kind(Kind::Double).set_requires_grad(true), heads as usize);
            let pass = Pass {
                columns: None,
                weights: &[],
                statistics: &[],
                mode: Mode::Evaluate,
                products: Products::Full,
            };
            let exact = pass.apply(&Op::Attention { heads, is_causal }, leaf.shallow_clone());
            let grads =
                Tensor::run_backward(&[(&exact * &grad_output).sum(None)], &[leaf], false, false);
            let (output, backward) = attention::forward(&x, heads, is_causal, true);
            assert_close(&output, &exact, &format!("attention over {steps} steps"));
            assert_close(&backward.unwrap()(grad_output).unwrap(), &grads[0], "its gradient");
            _ = x.view([-1]).get(0).fill_(f64::NAN);
            assert!(attention::forward(&x, heads, is_causal, false).0.view([-1]).length().is_nan());
        }
    }
}

#[test]
fn layers_without_a_kernel_mix_with_those_that_have_one() {
    let model = "[relu, batch_norm, {conv: {channels: 5, kernel: 4, stride: 2}}, leaky_relu, \
        {max_pool: 3}, {conv: {channels: 6, kernel: 1}}, relu, {dropout: 0.3}, {dropout: 0}, \
        {avg_pool: 2}, flatten, {linear: {features: 7, bias: no}}, batch_norm, silu, linear]";
    compare(model, [9, 2, 30, 28]);
}

#[test]
fn batch_norm_keeps_the_variance_under_a_large_mean() {
    let graph = graph("[batch_norm, linear]", [3, 40, 40]);
    let x = graph.initial_point(Random::new(1, Purpose::Start), FLOAT_CPU);
    let (input, statistics) =
        (noise(&[30, 3, 40, 40], 1) + 1e4, graph.initial_statistics(FLOAT_CPU));
    let mode = Mode::Train { masks: &[], momentum: Some(1.0) };
    let pass = Pass {
        weights: &graph.views(&x),
        statistics: &statistics,
        mode,
        products: Products::Full,
        columns: None,
    };
    _ = Recorder::new(&pass, None).forward(&graph.ops, &input, false);
    let exact = input.to_kind(Kind::Double).var_dim([0, 2, 3].as_slice(), true, false);
    assert_close(&statistics[0].variance, &exact, "the variance");
}

#[test]
fn a_nan_weight_reaches_the_output() {
    for (model, input) in [
        ("small_cnn", [3, 32, 32]),
        ("mlp", [1, 8, 8]),
        ("[batch_norm, relu, linear]", [2, 3, 3]),
        ("[batch_norm, max_pool, linear]", [16, 2, 2]),
    ] {
        let graph = graph(model, input);
        let x = graph.initial_point(Random::new(1, Purpose::Start), FLOAT_CPU);
        _ = x.get(0).fill_(f64::NAN);
        let statistics = graph.initial_statistics(FLOAT_CPU);
        let pass = Pass {
            columns: None,
            weights: &graph.views(&x),
            statistics: &statistics,
            mode: Mode::Evaluate,
            products: Products::Full,
        };
        let input = noise(&[4, input[0] as i64, input[1] as i64, input[2] as i64], 1);
        let output = Recorder::new(&pass, None).forward(&graph.ops, &input, false).0;
        assert!(output.view([-1]).length().is_nan(), "{model}");
    }
}

#[test]
fn our_products_match_for_any_shape_layout_and_background() {
    let mut random = Random::new(0, Purpose::Start);
    for case in 0..200 {
        let [rows, inner, columns] = [(); 3].map(|()| {
            let most = [3, 40, 300][random.below(3)];
            1 + random.below(most) as i64
        });
        let [left_is_transposed, right_is_transposed, relu] = [1, 2, 4].map(|bit| case & bit != 0);
        let background = [0.0, -0.25][case as usize / 8 % 2];
        let left = noise(&[rows, inner], case).clamp_min(background);
        let (right, bias) = (noise(&[inner, columns], case + 1), noise(&[columns], case + 2) + 3.0);
        let stored = [left.tr().contiguous(), right.tr().contiguous()];
        let a =
            if left_is_transposed { Matrix::transposed(&stored[0]) } else { Matrix::plain(&left) };
        let b = if right_is_transposed {
            Matrix::transposed(&stored[1])
        } else {
            Matrix::plain(&right)
        };
        let (a, b, finish) =
            (a.grid(), b.grid(), Finish { bias: Some(values(&bias)), relu, adds: false });
        let exact = left.to_kind(Kind::Double).mm(&right.to_kind(Kind::Double)) + &bias;
        let exact = if relu { exact.relu() } else { exact };
        let mut result = Tensor::full([rows, columns], f64::NAN, FLOAT_CPU);
        sparse::product(a, b, background as f32, finish, values_mut(&mut result));
        assert_close(&result, &exact, &format!("skipping in case {case}"));
        if dots::suits(a, b) {
            dots::product(a, b, finish, values_mut(&mut result.fill_(f64::NAN)));
            assert_close(&result, &exact, &format!("inner products in case {case}"));
        }
    }
}

#[test]
fn images_from_their_bytes_are_what_the_tensor_operations_give() {
    let batch = Batch::whole(200, Random::new(1, Purpose::TrainingBatches));
    let rows = Tensor::arange(200, tch::kind::INT64_CPU);
    for [channels, height, width] in [[3, 9, 11], [1, 6, 6], [2, 2, 3]] {
        let stored = StoredImages {
            pixels: (noise(&[200, channels, height, width], 0) * 127.9 + 128.0)
                .to_kind(Kind::Uint8),
            mean: noise(&[channels, 1, 1], 1) + 120.0,
            deviation: noise(&[channels, 1, 1], 2) + 70.0,
        };
        let places = [Augmentation::Padded, Augmentation::Light].map(|kind| kind.draw_all(&batch));
        let crops = [false, true]
            .map(|reflects| Crops { places: &places[usize::from(reflects)], reflects });
        for (case, crops) in [None, Some(crops[0]), Some(crops[1])].into_iter().enumerate() {
            for is_last in [false, true] {
                let ours = images::select(&stored, &rows, crops, is_last);
                assert!(ours.equal(&stored.select(&rows, crops)), "{channels} {case}");
            }
        }
    }
}

#[test]
fn dropout_masks_are_what_the_tensor_operations_give() {
    let layers =
        [(0.1, 7), (0.1, 20_001), (0.7, 1), (0.1, 33)].map(|(p, units)| Dropout { p, units });
    let keys = keys(&Batch::whole(9, Random::new(1, Purpose::TrainingBatches)), layers.len());
    // Near the top of the range, so that a key and a unit's position overflow it.
    _ = keys.select(1, 0).fill_(i64::from(u32::MAX - 3));
    for ((index, layer), wanted) in (0..).zip(layers).zip(masks(&layers, &keys, Kind::Float)) {
        assert!(dropout::mask(layer, &keys.get(index)).equal(&wanted), "{index}");
    }
}

#[test]
fn bfloat16_activations_are_the_float32_ones_rounded() {
    let graph = graph("[batch_norm, relu, tanh, linear]", [5, 6, 7]);
    let x = graph.initial_point(Random::new(1, Purpose::Start), FLOAT_CPU);
    let x = &x + noise(&x.size(), 2) * 0.2;
    let [input, grad_output] =
        [3, 4].map(|seed| noise(&[9, 5, 6, 7], seed).to_kind(Kind::BFloat16));
    for layers in [0..1, 0..2, 1..2] {
        let [wide, narrow] = [Kind::Float, Kind::BFloat16].map(|kind| {
            let (statistics, gradient) = (graph.initial_statistics(FLOAT_CPU), x.zeros_like());
            let mode = Mode::Train { masks: &[], momentum: None };
            let pass = Pass {
                columns: None,
                weights: &graph.views(&x),
                statistics: &statistics,
                mode,
                products: Products::Bf16,
            };
            let grads = graph.views(&gradient);
            let (output, tape) = Recorder::new(&pass, Some(&grads)).forward(
                &graph.ops[layers.clone()],
                &input.to_kind(kind),
                true,
            );
            [output, tape.backward(grad_output.to_kind(kind)).unwrap(), gradient]
        });
        assert!(
            narrow[0].equal(&wide[0].to_kind(Kind::BFloat16)) && narrow[0].kind() == Kind::BFloat16
        );
        assert!(narrow[1].equal(&wide[1].to_kind(Kind::BFloat16)) && narrow[2].equal(&wide[2]));
    }
}

#[test]
fn rounding_to_bfloat16_is_libtorchs_at_ties_and_at_the_edges() {
    let bits = [0x3f80_8000, 0x3f81_8000, 0x3f80_8001, 0x7f7f_ffff, 0xff80_0000, 0x8000_0000];
    let given = bits.map(f32::from_bits);
    let wanted = Tensor::from_slice(&given).to_kind(Kind::BFloat16).to_kind(Kind::Float);
    assert_eq!(given.map(|value| Bf16::rounded(value).widened()), values::<f32>(&wanted));
    for nan in [0x7f80_0001, 0xffff_ffff] {
        assert!(Bf16::rounded(f32::from_bits(nan)).widened().is_nan());
    }
}
