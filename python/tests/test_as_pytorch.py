"""What a script does around its optimizer, held to PyTorch's own optimizers where it can be."""

import runpy
import subprocess
import sys
from pathlib import Path

import autostep
import pytest
import schedulefree
import torch
from helpers import (
    OPTIONS,
    batch,
    closure_of,
    flat,
    loss_of,
    needs_native,
    network,
    output_of,
    plain_network,
    train,
    train_without_closure,
)
from torch import nn
from torch.nn.functional import cross_entropy
from torch.optim import lr_scheduler
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

PEERS = {"adamw": torch.optim.AdamW, "adam": torch.optim.Adam, "sgd": torch.optim.SGD}


class Awkward(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.table, self.head = nn.Embedding(7, 4), nn.Linear(4, 7, bias=False)
        self.head.weight = self.table.weight
        self.frozen, self.unused, self.inner = nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, 4)
        self.scale = nn.Parameter(torch.tensor(1.0))
        self.frozen.requires_grad_(False)
        self.double()

    def loss(self):
        tokens = torch.arange(7)
        hidden = self.inner(self.frozen(self.table(tokens))).tanh()
        return cross_entropy(self.head(hidden) * self.scale, tokens.roll(1))


def run(model, optimizer, steps, *, clip=None, scheduler=None, clamp=None):
    def closure():
        optimizer.zero_grad()
        loss = model.loss()
        loss.backward()
        if clip:
            nn.utils.clip_grad_norm_(model.parameters(), clip)
        return loss

    for _ in range(steps):
        optimizer.step(closure)
        if scheduler:
            scheduler.step()
        if clamp:
            model.scale.data.clamp_(max=clamp)
    return model


@pytest.mark.parametrize("rule", PEERS)
@pytest.mark.parametrize(
    "schedule",
    [
        lambda _: None,
        lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.05, total_steps=20),
        lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda step: min(step / 5, 1)),
    ],
)
def test_a_baseline_is_pytorchs_with_awkward_parameters_clipping_clamps_and_schedulers(
    rule, schedule
):
    ours, theirs = Awkward(), Awkward()
    options = {"lr": 0.02, "weight_decay": 0.1, **({"momentum": 0.9} if rule == "sgd" else {})}
    optimizers = (
        autostep.Optimizer(ours, rule, **options),
        PEERS[rule](theirs.parameters(), **options),
    )
    for model, optimizer in zip((ours, theirs), optimizers, strict=True):
        assert isinstance(optimizer, torch.optim.Optimizer)
        run(model, optimizer, 15, clip=0.3, scheduler=schedule(optimizer), clamp=0.95)
    assert_close(flat(ours), flat(theirs), rtol=1e-9, atol=1e-12)


def test_schedule_free_is_its_authors_at_both_points():
    ours, theirs = plain_network(), plain_network()
    optimizer = autostep.Optimizer(ours, "schedule_free", lr=0.02)
    peer = schedulefree.AdamWScheduleFree(theirs.parameters(), lr=0.02)
    peer.train()
    train_without_closure(ours, optimizer, 10)
    train_without_closure(theirs, peer, 10)
    assert_close(flat(ours), flat(theirs))
    assert_close(output_of(ours, optimizer), output_of(theirs, peer))


@pytest.mark.parametrize("rule", ["auto", "schedule_free", "adgd", "muon", "dog", "lbfgs"])
def test_frozen_and_unused_parameters_stay_and_tied_ones_stay_tied(rule):
    model, start = Awkward(), Awkward()
    optimizer = autostep.Optimizer(model, rule, weight_decay=0.01, full_batch=rule == "lbfgs")
    run(model, optimizer, 30).eval()
    assert model.loss() < start.loss() and model.head.weight is model.table.weight
    assert flat(model.frozen).equal(flat(start.frozen))
    assert flat(model.unused).equal(flat(start.unused))


@pytest.mark.parametrize("rule", ["auto", "adamw", "adgd"])
def test_freezing_holds_a_layer_and_unfreezing_a_new_one_starts_anew(rule):
    model = Awkward()
    optimizer = autostep.Optimizer(model, rule)
    run(model, optimizer, 5)
    held = flat(model.inner.requires_grad_(False))
    run(model, optimizer, 5).eval()
    assert flat(model.inner).equal(held)
    before = flat(model.train().frozen.requires_grad_(True))
    with pytest.warns(UserWarning, match="starts anew"):
        run(model, optimizer, 5)
    assert not flat(model.frozen).equal(before)


def test_a_group_may_be_added_after_the_step_size_has_changed():
    model = plain_network()
    optimizer = autostep.Optimizer(model[0], "sgd", lr=0.1)
    train(model, optimizer, 1)
    optimizer.param_groups[0]["lr"] = 0.05
    optimizer.add_param_group({"params": model[3].parameters()})
    before = flat(model)
    with pytest.warns(UserWarning, match="starts anew"):
        train(model, optimizer, 1)
    assert_close(before - flat(model), 0.05 * flat(one.grad for one in model.parameters()))


def test_auto_keeps_a_clamp_at_both_points():
    model = Awkward()
    optimizer = autostep.Optimizer(model)
    run(model, optimizer, 60, clamp=1.01)
    assert model.scale <= 1.01 and model.eval().scale <= 1.01
    free = Awkward()
    assert run(free, autostep.Optimizer(free), 60).eval().scale > 1.1


@pytest.mark.parametrize("rule", ["auto", "adgd"])
def test_weights_may_be_loaded_and_cast_until_the_first_step(rule):
    late, early = network(1), network(2).double()
    optimizer = autostep.Optimizer(late, rule)
    late.double().load_state_dict(early.state_dict())
    assert train(late, optimizer, 5) == train(early, autostep.Optimizer(early, rule), 5)


def in_parts(model, step, parts, scale=lambda loss: loss):
    inputs, labels = batch(step, dtype=torch.float64)
    for part in zip(inputs.chunk(parts), labels.chunk(parts), strict=True):
        scale(cross_entropy(model(part[0]), part[1]) / parts).backward()


def accumulated(model, optimizer, step):
    in_parts(model, step, 4)
    optimizer.step()


def after_a_stray_pass(model, optimizer, step):
    (loss_of(model, 99) * 1000).backward()
    model.zero_grad(set_to_none=step % 2 == 0)
    in_parts(model, step, 1)
    loss_of(network(), 0).backward()
    optimizer.step()


def scaled(model, optimizer, step):
    scaler = torch.amp.GradScaler("cpu")
    in_parts(model, step, 2, scaler.scale)
    if step % 2:
        scaler.unscale_(optimizer)
    scaler.step(optimizer)


def checkpointed(model, optimizer, step):
    inputs, labels = batch(step, dtype=torch.float64)
    loss = checkpoint(
        lambda x: cross_entropy(model(x), labels), inputs.requires_grad_(), use_reentrant=True
    )
    loss.backward()
    optimizer.step()


def by_a_closure_that_only_returns(model, optimizer, step):
    loss = loss_of(model, step)
    loss.backward()
    optimizer.step(lambda: loss)


def by_autograd_grad(model, optimizer, step):
    loss = loss_of(model, step)
    for one, grad in zip(
        model.parameters(), torch.autograd.grad(loss, list(model.parameters())), strict=True
    ):
        one.grad = grad
    with pytest.raises(RuntimeError, match=r"step\(loss=loss\)"):
        optimizer.step()
    optimizer.step(loss=loss)


@pytest.mark.parametrize("rule", ["relative_soap", "sps"])
@pytest.mark.parametrize(
    "way",
    [
        accumulated,
        after_a_stray_pass,
        scaled,
        checkpointed,
        by_a_closure_that_only_returns,
        by_autograd_grad,
    ],
)
def test_the_rule_sees_the_loss_behind_the_gradient_however_that_got_there(rule, way):
    model, plain = plain_network(), plain_network()
    optimizer, reference = autostep.Optimizer(model, rule), autostep.Optimizer(plain, rule)
    train(plain, reference, 6)
    for step in range(6):
        optimizer.zero_grad()
        way(model, optimizer, step)
    assert optimizer.scalars == pytest.approx(reference.scalars, rel=1e-6)


def test_clipping_does_not_lengthen_a_polyak_step():
    steps = []
    for clip in (None, 1e-3):
        model = Awkward()
        optimizer = autostep.Optimizer(model, "relative_soap")
        run(model, optimizer, 1, clip=clip)
        steps.append(optimizer.scalars["polyak_step"])
    assert steps[0] == pytest.approx(steps[1], rel=1e-6)


@pytest.mark.parametrize("rule", ["auto", "adgd", "muon"])
def test_autocast_around_the_step_reaches_the_closure_and_not_the_rule(rule):
    inner, outer = network(), network()
    optimizer = autostep.Optimizer(inner, rule, **OPTIONS.get(rule, {}))
    losses = []
    for step in range(8):
        torch.manual_seed(step)
        closure = torch.autocast("cpu")(closure_of(inner, optimizer, step))
        losses.append(optimizer.step(closure).item())
    with torch.autocast("cpu"):
        assert train(outer, autostep.Optimizer(outer, rule, **OPTIONS.get(rule, {})), 8) == losses
    full = network()
    assert train(full, autostep.Optimizer(full, rule, **OPTIONS.get(rule, {})), 8) != losses


def test_a_rule_is_told_of_autocast_inside_the_closure():
    model = network()
    optimizer = autostep.Optimizer(model, "adgd")
    start = flat(model)
    optimizer.step(torch.autocast("cpu")(closure_of(model, optimizer, 0)))
    # The first step is as long as bfloat16's epsilon, or rounding would lose it.
    assert (flat(model) - start).norm() / start.norm() == pytest.approx(2**-7, rel=1e-3)
    assert model[1].num_batches_tracked == 1
    optimizer = autostep.Optimizer(model, full_batch=True)
    for _ in range(2):
        optimizer.step(torch.autocast("cpu")(closure_of(model, optimizer, 0)))
    assert "skipped_steps" in optimizer.scalars and model[1].num_batches_tracked == 3
    optimizer = autostep.Optimizer(model, "lbfgs", full_batch=True)
    with pytest.raises(ValueError, match="Train in float32"):
        optimizer.step(torch.autocast("cpu")(closure_of(model, optimizer, 0)))


def test_a_rule_is_told_of_autocast_inside_a_compiled_model():
    class Mixed(nn.Sequential):
        def forward(self, inputs):
            with torch.autocast("cpu"):
                return super().forward(inputs).float()

    model = Mixed(*network(dropout=0.0, norm=False))
    start, compiled = flat(model), torch.compile(model, backend="aot_eager")
    train(compiled, autostep.Optimizer(compiled, "adgd"), 1)
    assert (flat(model) - start).norm() / start.norm() == pytest.approx(2**-7, rel=1e-3)


@needs_native
def test_backward_is_wrapped_only_while_a_rule_reads_the_loss():
    script = """import autostep, torch
from helpers import network, train
own = torch.autograd.backward
for options in [{}, {"rule": "adamw"}, {"rule": "gd", "lr": 0.1, "full_batch": True}]:
    optimizer = autostep.Optimizer(model := network(), **options)
    assert torch.autograd.backward is own
    train(model, optimizer, 2)
    assert torch.autograd.backward is own
train(model, optimizer := autostep.Optimizer(model, "adgd"), 2)
assert torch.autograd.backward is own"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent, check=True)


@pytest.mark.parametrize("rule", ["adamw", "sgd", "muon", "soap", "schedule_free", "prodigy"])
@pytest.mark.parametrize("is_grouped", [False, True])
def test_a_scheduler_does_not_have_the_rule_built_anew(rule, is_grouped, monkeypatch):
    def losses(*, rebuilds):
        model = plain_network()
        groups = [{"params": model[at].parameters(), "lr": 0.01 * (1 + at)} for at in (0, 3)]
        optimizer = autostep.Optimizer(groups if is_grouped and rule != "prodigy" else model, rule)
        scheduler, found = lr_scheduler.ExponentialLR(optimizer, 0.8), train(model, optimizer, 1)
        first = optimizer._stepper.rule
        for step in range(1, 6):
            scheduler.step()
            found += train(model, optimizer, [step])
        assert (optimizer._stepper.rule is not first) == rebuilds
        return found

    expected = losses(rebuilds=False)
    monkeypatch.setattr("autostep._groups.new_learning_rates", lambda *_: [])
    assert losses(rebuilds=True) == expected


def test_weights_in_bfloat16_keep_steps_that_are_too_small_for_them():
    weight = nn.Parameter(torch.ones(3, dtype=torch.bfloat16))
    optimizer = autostep.Optimizer([weight], "sgd", lr=1e-3)
    for _ in range(250):
        weight.grad = torch.ones_like(weight)
        optimizer.step()
    assert weight.tolist() == [0.75] * 3


def test_sparse_gradients_and_channels_last_give_what_plain_ones_do():
    results = []
    for is_plain in (True, False):
        torch.manual_seed(0)
        table, conv = nn.Embedding(9, 18, sparse=not is_plain), nn.Conv2d(2, 3, 2)
        model = nn.Sequential(table, nn.Unflatten(1, (2, 3, 3)), conv).double()
        conv.to(memory_format=torch.contiguous_format if is_plain else torch.channels_last)
        optimizer, strides = autostep.Optimizer(model), conv.weight.stride()
        for _ in range(4):
            optimizer.zero_grad()
            model(torch.tensor([1, 5, 5])).square().mean().backward()
            optimizer.step()
        assert conv.weight.stride() == strides
        results.append(flat(model))
    assert_close(*results, rtol=1e-4, atol=1e-5)


def test_the_step_size_is_there_to_log_and_a_scheduler_is_not_ignored_in_silence():
    model = network()
    optimizer = autostep.Optimizer(model, "adgd")
    train(model, optimizer, 3)
    assert optimizer.scalars.keys() == {"step_size", "smoothness"}
    assert optimizer.param_groups[0]["lr"] == optimizer.scalars["step_size"] > 0
    optimizer.param_groups[0]["lr"] /= 2
    with pytest.warns(UserWarning, match="sets its own step"):
        train(model, optimizer, 1)


def test_the_example_learns_the_chessboard(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "training_loop.py"))
    assert float(capsys.readouterr().out.split()[-1]) > 0.9
