"""`auto` in plain PyTorch takes the steps of the Rust one."""

import copy

import autostep
import pytest
import torch
from autostep._layerwise import batch
from helpers import flat, in_rust, needs_native
from models import build, loss_of
from torch import nn
from torch.testing import assert_close

pytestmark = needs_native


def groups(model):
    trained = [(name, one) for name, one in model.named_parameters() if one.requires_grad]
    return [
        {"params": [pair for pair in trained if pair[1].dim() > 1], "weight_decay": 0.1},
        {"params": [pair for pair in trained if pair[1].dim() < 2], "lr": 0.5},
    ]


def spoil(model, step):
    """Every kind of gradient that the rule treats apart."""
    grads = [one.grad for one in model.parameters() if one.grad is not None]
    if step in (0, 20):
        torch._foreach_zero_(grads)
    grads[-2][:, 1] *= step % 3
    grads[-3] *= {9: 1e6, 15: torch.nan, 16: torch.inf}.get(step, 1)
    if 24 < step < 30 or step > 126:
        model.head.weight.grad = None


def compare(kind, steps, make, caplog):
    ours, theirs = build(kind), build(kind)
    optimizer = make(ours)
    with in_rust():
        reference = make(theirs)
    for step in range(steps):
        optimizer.zero_grad()
        loss_of(ours, step).backward()
        spoil(ours, step)
        # Long steps magnify rounding, so both take the same gradient.
        for one, other in zip(ours.parameters(), theirs.parameters(), strict=True):
            other.grad = copy.deepcopy(one.grad)
        optimizer.step()
        reference.step()
        assert_close(flat(ours), flat(theirs), rtol=1e-9, atol=1e-9, msg=f"{step}: {{}}".format)
        assert optimizer.scalars == pytest.approx(reference.scalars, rel=1e-9)
    optimizer.eval()
    reference.eval()
    assert_close(flat(ours), flat(theirs), rtol=1e-9, atol=1e-9)
    assert caplog.messages[::2] == caplog.messages[1::2]
    states = optimizer.state.values()
    return {block.verdict.origin.name for state in states for block in state["blocks"]}


@pytest.mark.parametrize(("is_frozen", "rank"), [(False, 16), (True, 32)])
def test_a_large_matrix_of_an_mlp_has_half_the_rank(is_frozen, rank):
    torch.manual_seed(0)
    ours = nn.Sequential(nn.Linear(130, 140), nn.Tanh(), nn.Linear(140, 40), nn.Linear(40, 40))
    ours.double()[3].requires_grad_(not is_frozen)
    theirs, optimizer = copy.deepcopy(ours), autostep.Optimizer(ours)
    with in_rust():
        reference = autostep.Optimizer(theirs)
    for inputs in torch.randn(10, 50, 130).double():
        for model, own in (ours, optimizer), (theirs, reference):
            own.zero_grad()
            model(inputs).square().mean().backward()
            own.step()
    assert_close(flat(ours), flat(theirs), rtol=1e-7, atol=1e-7)
    bases = (optimizer.state[layer.weight]["blocks"][0].tensors for layer in ours[::2])
    assert [one["basis.1.covariance"].shape[1] for one in bases] == [rank, 32]


@pytest.mark.filterwarnings("ignore:autostep. a gradient is not finite")
class TestStepForStep:
    @pytest.mark.parametrize(
        ("kind", "origins"),
        [
            ("new", {"NEW"}),
            ("trained", {"TRAINED", "NORMALISED", "NECK", "HEAD"}),
            ("adapted", {"ADAPTER", "ADAPTERS_HEAD"}),
        ],
    )
    def test_for_every_origin(self, kind, origins, caplog):
        schedule = {"name": "linear", "warmup": 3, "steps": 140}

        def make(model):
            return autostep.Optimizer(model, weight_decay=0.1, schedule=schedule, batch_size=16)

        assert compare(kind, 140, make, caplog) == origins

    @pytest.mark.parametrize("kind", ["new", "trained"])
    def test_in_chunks_and_with_the_masks_that_a_device_needs(self, kind, caplog, monkeypatch):
        monkeypatch.setattr(batch, "MAX_ENTRIES_ON_CPU", 5000)
        monkeypatch.setattr(batch, "READABLE", ())
        compare(kind, 35, autostep.Optimizer, caplog)

    @pytest.mark.parametrize(
        "options",
        [
            {"schedule": "cosine", "steps": 10, "pretrained": ["!head", "!n*k"]},
            {"schedule": {"name": "step", "factor": 0.5}, "steps": 10, "pretrained": True},
            {"schedule": {"name": "step", "every": 2}, "pretrained": "layers.[01]."},
            {"schedule": "inverse", "pretrained": False},
            {"schedule": "inverse_sqrt", "pretrained": ["*.bias", "conv"]},
        ],
    )
    def test_with_groups_and_each_option(self, options, caplog):
        def make(model):
            optimizer = autostep.Optimizer(groups(model), "layerwise", **options)
            optimizer._set_model(model)
            return optimizer

        compare("new", 12, make, caplog)
        with in_rust():
            expected = make(build("new")).defaults
        assert make(build("new")).defaults == expected
