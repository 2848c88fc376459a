"""Scoring and saving at the output point."""

import copy
import gc
import io
import subprocess
import sys

import autostep
import pytest
import torch
from helpers import batch, flat, network, output_of, train, train_without_closure
from torch import nn
from torch.testing import assert_close

AVERAGING = ["auto", "schedule_free", "dog"]


def trained(rule="auto", **keywords):
    model = network(**keywords)
    optimizer = autostep.Optimizer(model, rule)
    train_without_closure(model, optimizer, 8)
    return model, optimizer


def saved(model):
    return flat(model.state_dict()[name] for name, _ in model.named_parameters())


@pytest.mark.parametrize("rule", AVERAGING)
def test_the_models_mode_and_state_dict_give_the_output_point(rule):
    model, optimizer = trained(rule)
    training, output = flat(model), output_of(model, optimizer)
    assert not training.equal(output)
    assert saved(model).equal(output) and flat(model).equal(training)
    assert saved(model[0]).equal(output[: len(flat(model[0]))])
    assert flat(model.eval()).equal(output) and saved(model).equal(output)
    assert flat(model.train()).equal(training)
    model[1].eval()
    assert flat(model).equal(training)


@pytest.mark.parametrize("rule", AVERAGING)
def test_looking_changes_nothing_in_the_run(rule):
    model, calm = network(), network()
    optimizer, losses = autostep.Optimizer(model, rule), []
    for step in range(8):
        losses += train_without_closure(model, optimizer, [step])
        with torch.inference_mode():
            model.state_dict(), optimizer.state_dict(), model.eval()(batch(0)[0]), model.train()
        output_of(model, optimizer)
    assert losses == train(calm, autostep.Optimizer(calm, rule), 8)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("wrap", [lambda model: model, torch.jit.script, nn.DataParallel])
def test_the_models_parameters_stand_for_the_model(wrap):
    model = wrap(network(dropout=0.0))
    train(model, autostep.Optimizer(model.parameters()), 8)
    output = output_of(*trained(dropout=0.0))
    assert_close(saved(model), output, rtol=1e-3, atol=1e-3)
    assert not flat(model).equal(saved(model)) and saved(model).equal(flat(model.eval()))


def test_the_optimizers_eval_holds_until_its_train():
    model, optimizer = trained()
    optimizer.eval()
    output = flat(model)
    assert flat(model.train()).equal(output)
    with pytest.raises(RuntimeError, match=r"Call optimizer.train\(\)"):
        train(model, optimizer, 1)


def test_training_in_eval_mode_and_never_asking_for_the_output_are_warned_of():
    model, optimizer = trained()
    with pytest.warns(UserWarning, match="in eval mode"):
        train_without_closure(model.eval(), optimizer, 1)
    model = network()
    optimizer = autostep.Optimizer(list(model.parameters()))
    train(model, optimizer, 3)
    with pytest.warns(UserWarning, match=r"eval\(\) was never called"):
        del optimizer


def test_a_model_that_outlives_its_optimizer_still_gives_the_output_point():
    model, optimizer = trained()
    output = output_of(model, optimizer)
    del optimizer
    gc.collect()
    assert saved(model).equal(output) and flat(model.eval()).equal(output)
    assert not model[0]._state_dict_hooks and flat(model.train()).equal(output)


def test_a_second_optimizer_starts_from_the_firsts_result():
    model, optimizer = trained()
    output = output_of(model, optimizer)
    autostep.Optimizer(model, "adgd")
    assert flat(model).equal(output)


def test_weights_that_are_loaded_or_trained_by_others_are_not_overwritten():
    (model, optimizer), other = trained(), network(5)
    model.load_state_dict(other.state_dict())
    assert output_of(model, optimizer).equal(flat(other)) and flat(model).equal(flat(other))
    train(model, optimizer, 3)
    train(model, torch.optim.SGD(model.parameters(), 0.1, weight_decay=0.1), 3)
    result = flat(model)
    assert saved(model).equal(result) and flat(model.eval()).equal(result)


def test_a_model_that_was_cast_after_training_gives_the_output_point():
    model, optimizer = trained()
    output = output_of(model, optimizer).half().double()
    assert saved(model.half()).equal(output) and flat(model.eval()).equal(output)


def test_tied_weights_are_one_tensor_in_the_state_dict():
    model = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    model[2].weight = model[0].weight
    train(model, autostep.Optimizer(model), 3)
    state = model.state_dict()
    assert (
        state["0.weight"].data_ptr() == state["2.weight"].data_ptr() != model[0].weight.data_ptr()
    )


def test_a_copy_of_the_model_is_free_of_the_optimizer(tmp_path):
    model, optimizer = trained()
    output = output_of(model, optimizer)
    twin = copy.deepcopy(model.eval())
    train(model.train(), optimizer, 2)
    assert flat(twin.train()).equal(output) and saved(twin.eval()).equal(output)
    assert model.training and not twin[3].training
    torch.save(model.eval(), tmp_path / "model.pt")
    script = """import sys, torch
sys.modules["autostep"] = None
model = torch.load("model.pt", weights_only=False).train()
model.load_state_dict(model.state_dict())
assert model[3].training"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_the_model_can_be_exported_and_compiled():
    (model, _optimizer), inputs = trained(), batch(0)[0]
    expected = model.eval()(inputs)
    torch.jit.save(torch.jit.script(model), io.BytesIO())
    assert torch.jit.trace(model, inputs)(inputs).equal(expected)
    assert_close(torch.export.export(model, (inputs,)).module()(inputs), expected)
    compiled, plain = torch.compile(network(), backend="eager", fullgraph=True), network()
    assert train(compiled, autostep.Optimizer(compiled), 3) == train(
        plain, autostep.Optimizer(plain), 3
    )
    assert flat(compiled.eval()).equal(flat(plain.eval()))


def test_batch_norm_is_refreshed_at_the_output_point_as_pytorch_would():
    model, optimizer = trained()
    training, batches = flat(model), [batch(step) for step in range(4)]
    reference = copy.deepcopy(model.eval())
    torch.optim.swa_utils.update_bn(batches, reference)
    model.train()
    optimizer.refresh_batch_norm(batches)
    assert flat(model.buffers()).equal(flat(reference.buffers()))
    assert flat(model).equal(training) and model[3].training and model[1].momentum == 0.1
    with pytest.raises(ValueError, match="no batches"):
        optimizer.refresh_batch_norm(iter(()))
    assert flat(model.buffers()).equal(flat(reference.buffers()))


def test_a_batch_norm_that_is_held_in_eval_mode_is_not_refreshed():
    model, optimizer = trained()
    model[1].eval()
    train(model, optimizer, 1)
    held = flat(model.buffers())
    optimizer.refresh_batch_norm([batch(0)])
    assert flat(model.buffers()).equal(held)
