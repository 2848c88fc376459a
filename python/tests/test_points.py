"""Scoring and saving at the output point."""

import copy
import gc
import io
import subprocess
import sys
import weakref

import autostep
import pytest
import torch
from helpers import batch, flat, loss_of, network, output_of, train, train_without_closure
from torch import nn
from torch.testing import assert_close

AVERAGING = ["auto", "schedule_free", "dog"]
#: torch 2.16 has no TorchScript.
SCRIPT = [torch.jit.script] if hasattr(torch.jit, "script") else []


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
    for go_on in optimizer.zero_grad, model.train, lambda: model[0](batch(0)[0]):
        assert saved(model).equal(output)
        go_on()
        assert flat(model).equal(training) and not model._forward_pre_hooks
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
@pytest.mark.parametrize("wrap", [lambda model: model, *SCRIPT, nn.DataParallel])
def test_the_models_parameters_stand_for_the_model(wrap):
    model = wrap(network(dropout=0.0))
    train(model, autostep.Optimizer(model.parameters()), 8)
    training, output = flat(model), output_of(*trained(dropout=0.0))
    assert_close(saved(model), output, rtol=1e-3, atol=1e-3)
    assert not training.equal(saved(model)) and saved(model).equal(flat(model.eval()))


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
    train(model.train(), optimizer := autostep.Optimizer(list(model.parameters())), 1)
    with pytest.warns(UserWarning, match="in eval mode"):
        train_without_closure(model.eval(), optimizer, 1)
    optimizer = autostep.Optimizer([weight := nn.Parameter(torch.ones(3))])
    weight.sum().backward()
    optimizer.step()
    with pytest.warns(UserWarning, match=r"eval\(\) was never called"):
        del optimizer


def test_a_model_that_outlives_its_optimizer_still_gives_the_output_point():
    model, optimizer = trained()
    output = output_of(model, optimizer)
    del optimizer
    gc.collect()
    assert saved(model).equal(output) and flat(model.eval()).equal(output)
    assert not model[0]._state_dict_hooks and flat(model.train()).equal(output)


def test_a_model_and_its_optimizer_are_freed_without_the_collector():
    model, optimizer = trained()
    model.state_dict()
    left = [
        weakref.ref(one) for one in (model[0].weight, optimizer.state[model[0].weight]["ahead"])
    ]
    gc.disable()
    try:
        del model, optimizer
        assert [one() for one in left] == [None, None]
    finally:
        gc.enable()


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
    resumed = autostep.Optimizer(again := network(1))
    resumed.load_state_dict(optimizer.state_dict())
    assert_close(flat(again.eval()), output, rtol=1e-6, atol=1e-7)


def test_a_model_whose_layer_was_cast_alone_gives_the_output_point():
    model, optimizer = trained()
    output = output_of(model, optimizer)
    model[0].double()
    for mode in (False, True, False):
        model.train(mode)
    assert_close(flat(model), output, rtol=1e-6, atol=1e-7)


def test_tied_weights_are_one_tensor_in_the_state_dict():
    model = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    model[2].weight = model[0].weight
    train(model, autostep.Optimizer(model), 3)
    state = model.state_dict()
    assert state["0.weight"].data_ptr() == state["2.weight"].data_ptr()
    model.train()
    assert state["0.weight"].data_ptr() == state["2.weight"].data_ptr()


@pytest.mark.parametrize("rule", AVERAGING)
def test_the_models_state_dict_is_the_weights_themselves_and_keeps_its_values(rule):
    model, optimizer = trained(rule)
    state = model.state_dict()
    assert state["0.weight"].data_ptr() == model[0].weight.data_ptr()
    state["0.bias"].fill_(0.5)
    kept = flat(state[name] for name, _ in model.named_parameters())
    assert model.train()[0].bias.eq(0.5).all()
    train(model, optimizer, 2)
    assert flat(state[name] for name, _ in model.named_parameters()).equal(kept)


def test_saving_between_a_forward_and_a_backward_pass_is_warned_of():
    model, optimizer = trained()
    optimizer.zero_grad()
    loss = loss_of(model, 0)
    model.state_dict()
    loss.backward()
    with pytest.warns(UserWarning, match=r"Save after step\(\)"):
        optimizer.step()


def by_copying(model, values):
    kept = [one.detach().clone() for one in model.parameters()]
    torch._foreach_copy_([one.data for one in model.parameters()], values)
    return kept


def by_loading(model, values):
    kept = model.state_dict()
    model.load_state_dict(dict(zip(kept, values, strict=True)))
    return list(kept.values())


@pytest.mark.parametrize("rule", AVERAGING)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("swap", [by_copying, by_loading])
@pytest.mark.parametrize("order", ["in eval train out", "eval in out train", "eval in train out"])
def test_swapping_in_a_moving_average_to_score_and_save_it_loses_nothing(rule, dtype, swap, order):
    model, calm = (network(norm=False).to(dtype) for _ in range(2))
    optimizer, reference = autostep.Optimizer(model, rule), autostep.Optimizer(calm, rule)
    train(model, optimizer, 8)
    train(calm, reference, 8)
    average = other = [one.detach() + 0.1 for one in model.parameters()]
    for action in order.split():
        if action == "out":
            assert saved(model).equal(flat(average))
            optimizer.state_dict()
        if action in ("in", "out"):
            other = swap(model, other)
        else:
            model.train(action == "train")
    assert flat(model.eval()).equal(flat(calm.eval()))
    if order != "eval in train out":
        assert train(model.train(), optimizer, 4) == train(calm.train(), reference, 4)


@pytest.mark.parametrize("rule", AVERAGING)
@pytest.mark.parametrize("is_training", [True, False])
def test_an_earlier_checkpoint_is_loaded_whole_into_weights_of_16_bits(rule, is_training):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 300), nn.Tanh(), nn.Linear(300, 2)).bfloat16()
    train(model, optimizer := autostep.Optimizer(model, rule), 30)
    best, expected = copy.deepcopy(model.state_dict()), saved(model)
    train(model, optimizer, range(30, 33))
    model.train(is_training).load_state_dict(best)
    for mode in (False, True, False):
        assert flat(model.train(mode)).equal(expected)
    model.train().zero_grad()
    loss_of(model, 0).mul(0).backward()
    optimizer.step()
    if rule == "auto":
        assert flat(model.eval()).equal(expected)


def test_a_list_of_parameters_stands_for_the_models_that_hold_them():
    def build():
        torch.manual_seed(0)
        return nn.Embedding(9, 4), nn.Linear(4, 1)

    def fit(table, head, optimizer):
        for _ in range(5):
            optimizer.zero_grad()
            head(table(torch.arange(5))).square().mean().backward()
            optimizer.step()

    (table, head), whole = build(), nn.Sequential(*build())
    fit(table, head, optimizer := autostep.Optimizer([*table.parameters(), *head.parameters()]))
    fit(*whole, reference := autostep.Optimizer(whole))
    assert_close(flat(table.eval()), flat(whole[0]))
    head.eval()
    assert_close(flat([*table.parameters(), *head.parameters()]), flat(whole.eval()))
    assert optimizer.scalars == pytest.approx(reference.scalars)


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
    for script in SCRIPT:
        torch.jit.save(script(model), io.BytesIO())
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
    model.train().state_dict()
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
