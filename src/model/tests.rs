use tch::{Kind, Tensor};

use crate::math::flat;
use crate::math::random::{Purpose, Random};
use crate::math::vector::{FlatVector, to_host};
use crate::nn::dropout;
use crate::nn::images::{Augmentation, Crops, augment};
use crate::objective::{Batch, Counts, Draw, Objective};
use crate::run::Experiment;
use crate::task::state_dict;
use crate::testing::{Scratch, assert_refused, experiment};

const WITH_BATCH_NORM: &str = "model: [{conv: 4}, batch_norm, relu, linear]";

fn batch(size: usize, index: u64) -> Batch {
    Batch::whole(size, Random::new(index, Purpose::TrainingBatches))
}

fn weight(run: &mut Experiment, name: &str) -> Tensor {
    let weights = state_dict(run.oracle.task(), run.rule.output());
    weights.into_iter().find(|(key, _)| key == name).unwrap().1.copy()
}

#[test]
fn a_second_evaluation_sees_the_same_augmentation_and_dropout() {
    // On the full batch the samples never change, so any difference is the noise's.
    for noise in [
        "data: {name: digits, augment: true}\nmodel: linear",
        "data: {name: digits, augment: light}\nmodel: linear",
        "data: digits\nmodel: [{linear: 20}, {dropout: 0.5}, linear]",
    ] {
        let mut run = experiment(&format!("{noise}\nbatch_size: full"));
        let (x, oracle) = (run.rule.output(), &mut run.oracle);
        let (first, second) = (oracle.draw(Draw::Next), oracle.draw(Draw::Next));
        let (loss, gradient) = oracle.gradient(&first, x).unwrap();
        assert_ne!(oracle.loss(&second, x).unwrap(), loss, "{noise}");
        assert_eq!(oracle.loss(&first, x).unwrap(), loss, "{noise}");
        assert!(oracle.gradient(&first, x).unwrap().1.equal(&gradient), "{noise}");
        assert!(!first.is_exact());
    }
}

#[test]
fn batch_norm_statistics_move_once_a_step_however_often_the_rule_evaluates() {
    for rule in [
        "adaptive_sgd",
        "{name: adaptive_sgd, estimate: fresh_batch}",
        "{name: armijo_batch, initial_smoothness: 1e-4, max_batch: 64}",
        "{name: armijo_batch_accel, initial_smoothness: 1e-4, max_batch: 64}",
    ] {
        // BatchNorm comes first and the pixels are standardised, so its input never changes, and
        // a twin that evaluates the same batches once must end with the same statistics.
        let spec =
            format!("data: digits\nmodel: [batch_norm, linear]\nbatch_size: 64\nrule: {rule}");
        let (mut run, mut twin) = (experiment(&spec), experiment(&spec));
        for _ in 0..3 {
            run.rule.step(&mut run.oracle).unwrap();
            let batch = twin.oracle.draw(Draw::Sized(run.oracle.take_record().batch_size));
            twin.oracle.loss(&batch, twin.rule.output()).unwrap();
        }
        let counts = run.oracle.counts();
        assert!(counts.grad_evals + counts.loss_evals > 3, "{rule}");
        assert_eq!(weight(&mut run, "0.num_batches_tracked").int64_value(&[]), 3, "{rule}");
        assert_ne!(weight(&mut run, "0.running_mean").length(), 0.0, "{rule}");
        for name in ["0.running_mean", "0.running_var"] {
            assert!(weight(&mut run, name).equal(&weight(&mut twin, name)), "{rule}: {name}");
        }
    }
}

#[test]
fn a_batch_in_micro_batches_is_the_same_function() {
    let evaluate = |micro_batch: usize| {
        let mut run = experiment(&format!(
            "data: {{name: digits, augment: true}}\nmodel: [{{linear: 9}}, dropout, linear]\n\
             dtype: f64\nbatch_size: 100\nmicro_batch: {micro_batch}"
        ));
        let batch = run.oracle.draw(Draw::Next);
        run.oracle.gradient(&batch, run.rule.output()).unwrap()
    };
    let (whole, micro_batches) = (evaluate(100), evaluate(7));
    assert!((whole.0 - micro_batches.0).abs() < 1e-14);
    assert!(whole.1.distance(&micro_batches.1) < 1e-14);
}

#[test]
fn hessian_vector_products_are_the_gradients_derivative_and_move_no_statistics() {
    let images = "data: {name: digits, augment: true}\nmodel:";
    let text = "data: {name: paradise_lost, context: 6, train_limit: 40}\nmodel:";
    for network in [
        format!("{images} [{{conv: 3}}, batch_norm, tanh, max_pool, dropout, linear]"),
        format!("{images} [{{linear: 9}}, silu, linear]\nensemble: 2\nlabel_smoothing: 0.1"),
        format!("{images} [{{linear: 9}}, gelu, linear]\nfreeze: ['0.weight']\nweight_decay: 0.5"),
        format!("{images} {{family: resnet, width: 2, blocks: [1, 1]}}"),
        format!("{text} {{family: transformer, layers: 1, width: 8, heads: 2}}"),
    ] {
        let prepare = |dtype| {
            experiment(&format!("{network}\nbatch_size: 12\nmicro_batch: 5\ndtype: {dtype}"))
        };
        let mut run = prepare("f64");
        let (x, batch) = (run.rule.output().copy(), run.oracle.draw(Draw::Next));
        let vector = Tensor::arange(x.numel() as i64, tch::kind::DOUBLE_CPU).cos();
        let stored = |run: &mut Experiment| {
            flat::flatten(state_dict(run.oracle.task(), &x).iter().map(|(_, value)| value))
        };
        let before = stored(&mut run);
        let product = run.oracle.hessian_vector_product(&batch, &x, &vector).unwrap();
        assert!(stored(&mut run).equal(&before), "{network}");
        let Counts { grad_evals, hvp_evals, grad_samples, .. } = run.oracle.counts();
        assert_eq!((grad_evals, hvp_evals, grad_samples), (1, 1, 12), "{network}");

        // Short enough to cross no ReLU's kink, which the fallback's difference does.
        let [ahead, behind] = [1e-8, -1e-8]
            .map(|step| run.oracle.gradient(&batch, &x.plus(step, &vector)).unwrap().1);
        let error = product.distance(&((ahead - behind) / 2e-8)) / product.length();
        assert!(error < 1e-6, "{network}: {error}");

        let [x, vector] = [x, vector].map(|double| double.to_kind(Kind::Float));
        let single = prepare("f32").oracle.hessian_vector_product(&batch, &x, &vector).unwrap();
        let error = product.distance(&single.to_kind(Kind::Double)) / product.length();
        assert!(error < 2e-5, "{network} in float32: {error}");
    }
}

#[test]
fn a_batch_in_micro_batches_moves_the_running_mean_as_far_as_a_whole_one() {
    let running_mean = |micro_batch: usize| {
        let spec =
            format!("data: digits\n{WITH_BATCH_NORM}\ndtype: f64\nmicro_batch: {micro_batch}");
        let mut run = experiment(&spec);
        run.rule.step(&mut run.oracle).unwrap();
        weight(&mut run, "1.running_mean")
    };
    assert!(running_mean(128).length() > 1e-3);
    assert!(running_mean(128).distance(&running_mean(30)) < 1e-15);
}

#[test]
fn dropout_drops_its_share_independently_and_keeps_the_mean() {
    let layers = [dropout::Dropout { p: 0.3, units: 500 }; 2];
    let masks = dropout::masks(&layers, &dropout::keys(&batch(200, 0), 2), Kind::Double);
    let [first, second] = <[Tensor; 2]>::try_from(masks).unwrap();
    let mean = |values: Tensor| values.mean(Kind::Double).double_value(&[]);
    assert!((mean(first.eq(0.0).to_kind(Kind::Double)) - 0.3).abs() < 0.005);
    assert!((mean(first.copy()) - 1.0).abs() < 0.01);
    // For independent masks of mean 1, the mean of a product is 1 too.
    let next_unit = first.roll([1], [1]);
    let next_sample = first.roll([1], [0]);
    for other in [second, next_unit, next_sample] {
        assert!((mean(&first * other) - 1.0).abs() < 0.015);
    }
}

#[test]
fn augmentation_is_every_padded_crop_and_flip_and_nothing_else() {
    let image = Tensor::arange_start(1, 2 * 9 * 11 + 1, tch::kind::FLOAT_CPU).view([2, 9, 11]);
    for (kind, reflects, padded) in [
        (Augmentation::Padded, false, image.constant_pad_nd([4; 4])),
        (Augmentation::Light, true, image.reflection_pad2d([2; 4])),
    ] {
        let (mut variants, shifts) = (std::collections::HashMap::new(), padded.size()[1] - 8);
        for (top, left) in (0..shifts).flat_map(|top| (0..shifts).map(move |left| (top, left))) {
            let crop = padded.narrow(1, top, 9).narrow(2, left, 11);
            for variant in [crop.flip([2]), crop] {
                variants.insert(format!("{:?}", to_host(&variant.contiguous())), 0);
            }
        }
        let crops = Crops { places: &kind.draw_all(&batch(3000, 1)), reflects };
        for sample in augment(&image.repeat([3000, 1, 1, 1]), crops).unbind(0) {
            *variants.get_mut(&format!("{:?}", to_host(&sample))).expect("not a crop or flip") += 1;
        }
        assert_eq!(
            variants.values().filter(|&&count| count > 0).count() as i64,
            2 * shifts * shifts
        );
    }
}

#[test]
fn light_augmentation_flips_each_image_in_every_other_epoch() {
    let mut run = experiment(
        "data: {name: digits, augment: light, train_limit: 60}\nmodel: linear\nbatch_size: 20",
    );
    let [first, second] = [(); 2].map(|()| {
        let mut flips = [0.0; 60];
        for batch in [(); 3].map(|()| run.oracle.draw(Draw::Next)) {
            let drawn = to_host(&Augmentation::Light.draw_all(&batch).select(1, 2));
            batch.rows().zip(drawn).for_each(|(row, flip)| flips[row] = flip);
        }
        flips
    });
    assert_eq!(first.map(|flip| 1.0 - flip), second);
    assert!((20.0..=40.0).contains(&first.iter().sum::<f64>()));
}

#[test]
fn either_choice_of_kernels_gives_the_same_loss_and_gradient() {
    let images =
        format!("data: {{name: digits, augment: true}}\n{WITH_BATCH_NORM}\nmicro_batch: 50");
    let text = "data: {name: paradise_lost, context: 40}\nbatch_size: 3\nlabel_smoothing: 0.1\n\
        model: {family: transformer, layers: 2, width: 16, heads: 2, dropout: 0.1}";
    for spec in [
        images.clone(),
        format!("{images}\nlabel_smoothing: 0.3\nfreeze: 1"),
        "data: digits\nmodel: {family: resnet, blocks: [1, 1], width: 16}\nfreeze: [conv1, bn1, layer1, fc]".into(),
        "data: digits\nmodel: mlp\nbatch_size: 4\nfreeze: '*.bias'".into(),
        text.into(),
        format!("{text}\nfreeze: [embedding, positions, '*.0.norm1']"),
    ] {
        let [ours, theirs] = ["auto", "libtorch"].map(|kernels| {
            let mut run = experiment(&format!("{spec}\nkernels: {kernels}"));
            let batch = run.oracle.draw(Draw::Next);
            run.oracle.gradient(&batch, run.rule.output()).unwrap()
        });
        assert!((ours.0 - theirs.0).abs() < 1e-5, "{spec}");
        assert!(ours.1.distance(&theirs.1) < 1e-5 * theirs.1.length(), "{spec}");
        assert_eq!(ours.1.equal(&theirs.1), !crate::kernels::suit_this_machine(), "{spec}");
    }
}

#[test]
fn the_shortcuts_of_a_wide_first_layer_give_what_the_long_ways_give() {
    for (model, samples) in [
        ("mlp", 1),
        ("mlp_sigmoid", 29),
        ("[{linear: {features: 300, bias: no}}, batch_norm, relu, dropout, linear]", 20),
    ] {
        let mut run = experiment(&format!("data: digits\nmodel: {model}\nbatch_size: {samples}"));
        let (x, oracle) = (run.rule.output(), &mut run.oracle);
        let (batch, next) = (oracle.draw(Draw::Next), oracle.draw(Draw::Next));
        let (_, gradient) = oracle.gradient(&batch, x).unwrap();
        let other = x.plus(-0.01, &gradient);
        let quick =
            |batch, gradient| oracle.shortcut.as_ref()?.loss_after_step(batch, x, gradient, 0.01);
        let has_shortcut = |batch, gradient| quick(batch, gradient).is_some();
        assert_eq!(has_shortcut(&batch, &gradient), crate::kernels::suit_this_machine());
        let copy = gradient.copy();
        assert!(!has_shortcut(&next, &gradient) && !has_shortcut(&batch, &copy));
        let loss = oracle.loss_after_step(&batch, x, &gradient, 0.01).unwrap();
        let change = oracle.gradient_change(&batch, &gradient, &other).unwrap();
        assert_eq!((oracle.counts().grad_evals, oracle.counts().loss_evals), (2, 1));
        let (exact_loss, at_other) = oracle.gradient(&batch, &other).unwrap();
        assert!((loss - exact_loss).abs() < 1e-5, "{model}: {loss} {exact_loss}");
        assert!((change / at_other.distance(&gradient) - 1.0).abs() < 1e-4, "{model}");
    }
}

#[test]
fn frozen_statistics_rule_the_shortcuts_out_since_those_keep_none() {
    let model = "model: [{linear: 300}, batch_norm, linear]\nfreeze: '*.running_mean'";
    let mut run = experiment(&format!("data: digits\n{model}\nbatch_size: 8"));
    let batch = run.oracle.draw(Draw::Next);
    _ = run.oracle.gradient(&batch, run.rule.output()).unwrap();
    assert!(run.oracle.shortcut.is_none());
    assert_eq!(weight(&mut run, "1.running_mean").length(), 0.0);
}

#[test]
fn test_flips_score_a_linear_model_as_its_symmetric_part() {
    let spec = "data: digits\nmodel: linear\ndtype: f64";
    let [mut flipping, mut plain] =
        ["yes", "no"].map(|flag| experiment(&format!("{spec}\ntest_flips: {flag}")));
    let (x, symmetric) = (plain.rule.output().copy(), plain.rule.output().copy());
    let mut rows = symmetric.narrow(0, 0, 10 * 64).view([-1, 8]);
    rows.copy_(&((&rows + rows.flip(1)) / 2.0));
    let loss = |run: &mut Experiment, x| run.oracle.parallel.metrics(x).unwrap()[0].1.loss;
    let flipped = loss(&mut flipping, &x);
    assert!((flipped - loss(&mut plain, &symmetric)).abs() < 1e-9);
    assert!((flipped - loss(&mut plain, &x)).abs() > 0.1);
}

#[test]
fn a_model_that_cannot_work_is_refused_at_its_layer() {
    let refused = |model: &str, parts: &[&str]| {
        assert_refused(Scratch::new().prepare(format!("data: digits\nmodel: {model}"), &[]), parts);
    };
    refused("small_cnn", &["small_cnn", "line 6", "5×5 kernel", "2×2 image"]);
    refused("\n- flatten\n- conv: 3\n- linear", &["line 4", "layers.1", "needs an image"]);
    refused(
        "[{residual: [{conv: 1}]}, linear]",
        &["layers.0", "[1, 8, 8]", "[1, 6, 6]", "padding"],
    );
    refused("[{residual: [flatten, max_pool]}]", &["layers.0", "its layer 1", "needs an image"]);
    refused("[{residual: []}, linear]", &["has no layers"]);
    refused("[{linear: 7}]", &["[7]", "10 classes"]);
    refused("\n- rleu\n- linear", &["line 3", "Did you mean `relu`?"]);
    refused("[{conv: {chanels: 3}}]", &["Did you mean `channels`?"]);
    refused("[{linear: 1e6}, {linear: 1e6}, linear]", &["limit of 4000000000 parameters"]);
    refused("{family: resnet, growth: 3}", &["`blocks` and `width`"]);
    refused("resnet81", &["line 2", "Did you mean `resnet18`?"]);
    refused("[{linear: 5}, batch_norm, linear]\nbatch_size: 1", &["batch_size", "2 samples"]);
}

#[test]
fn a_file_in_models_is_found_by_name_and_written_into_the_spec() {
    let scratch = Scratch::new();
    scratch.write("models/mine.yaml", "layers: [{linear: 3}, tanh, linear]");
    let run = scratch.prepare("data: digits\nmodel: mine", &[]).unwrap();
    assert_eq!(run.rule.output().numel(), 65 * 3 + 4 * 10);
    let saved = run.spec.to_yaml().unwrap();
    assert!(saved.contains("model:\n  name: mine\n  layers:"), "{saved}");
    assert_eq!(experiment(&saved).identity, run.identity);
}

#[test]
fn a_named_model_takes_changes_to_its_options_and_gives_way_to_another() {
    let size = |model: &str, changes: &[&str]| {
        let run = Scratch::new().prepare(format!("data: digits\nmodel: {model}"), changes).unwrap();
        assert_eq!(experiment(&run.spec.to_yaml().unwrap()).identity, run.identity);
        run.rule.output().numel()
    };
    let narrow = size("{family: transformer, layers: 1, width: 16, heads: 4}", &[]);
    assert_eq!(size("tiny_gpt", &["model.layers=1", "model.width=16"]), narrow);
    assert_eq!(size("{extends: tiny_gpt, layers: 1, width: 16}", &[]), narrow);
    assert_eq!(size("tiny_gpt", &["model.layers=[linear]"]), 650);
    assert_eq!(size("{extends: resnet18, width: 2}", &["model.layers=linear"]), 650);
}

#[test]
fn looking_sparse_inputs_up_gives_what_the_dense_product_does() {
    let scratch = Scratch::new();
    let row = |row: usize| {
        format!("{} 1:{} 2:3 {}:1 {}:-2\n", row % 3, row % 7, 3 + row % 40, 2500 - row)
    };
    let path = scratch.write("rows", String::from_iter((0..100).map(row)));
    for (options, tolerance) in
        [("dtype: f64\nbins: 4", 1e-12), ("ensemble: 2\nmicro_batch: 7", 1e-5)]
    {
        // A first layer that does nothing keeps the rows whole.
        let [looked_up, dense] = ["", "{dropout: 0}, "].map(|first| {
            let mut run = experiment(&format!(
                "data: {{name: libsvm, path: '{}', test: 0.2}}\nbatch_size: 20\n{options}\n\
                 model: [{first}{{linear: 5}}, tanh, linear]",
                path.display()
            ));
            let (x, batch) = (run.rule.output(), run.oracle.draw(Draw::Next));
            let (loss, gradient) = run.oracle.gradient(&batch, x).unwrap();
            let product = run.oracle.task().hvp(&batch, x, &gradient).unwrap();
            let test_loss = run.oracle.parallel.metrics(x).unwrap()[0].1.loss;
            [Tensor::from(loss), gradient, product, Tensor::from(test_loss)]
        });
        for (got, wanted) in looked_up.iter().zip(dense) {
            assert!(
                wanted.norm().double_value(&[]) > 0.0
                    && got.allclose(&wanted, tolerance, tolerance, false),
                "{options}"
            );
        }
    }
}
