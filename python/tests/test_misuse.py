"""Bad input gets one plain error, before training starts."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import autostep
import pytest
import torch
from helpers import as_list, loss_of, needs_native, network, train
from torch import nn


@pytest.mark.parametrize(
    ("rule", "options", "message"),
    [
        ("adgb", {}, "unknown rule `adgb`. Did you mean `adgd`?"),
        ("adgd", {"gama": 1}, "unknown key `gama`. Did you mean `gamma`?"),
        ("adgd", {"gamma": -1}, "gamma: must be 0 or more"),
        ("adgd", {"estimate": "fresh_batch"}, "`fresh_batch` draws a second batch"),
        ("auto", {"lr": 0.1}, "this rule sets its own step. Remove `lr`"),
        ("auto", {"batch_size": 0}, "`batch_size` must be a whole number above 0"),
        ("auto", {"weight_decay": "0.1"}, "`weight_decay` must be a finite number"),
        ("auto", {"weight_decay": -1}, "`weight_decay` must be 0 or more"),
        ("auto", {"pretraind": True}, "unknown key `pretraind`. Did you mean `pretrained`?"),
        ("auto", {"schedule": "cosin"}, "unknown schedule `cosin`. Did you mean `cosine`?"),
        ("auto", {"schedule": "cosine"}, "Pass `steps`"),
        ("auto", {"schedule": {"warmup": -1}}, "`schedule.warmup` must be a whole number"),
        ("auto", {"schedule": {"every": 5}}, "`schedule.every` is for the `step` schedule"),
        ("lbfgs", {}, "say so with full_batch=True"),
        ("nesterov", {"lr": 1, "restart": "function"}, "Pass full_batch=True"),
        ("polyak", {"full_batch": True}, "Pass `f_star`"),
        ("adam", {"schedule": "cosine"}, "Pass `steps`"),
        ("adam", {"lr": float("nan")}, "expected a number"),
    ],
)
def test_a_wrong_option_is_named_in_pythons_terms(rule, options, message):
    with pytest.raises(ValueError, match=re.escape(message)) as refusal:
        autostep.Optimizer(network(), rule, **options)
    assert not re.search(r"rule\.\w|spec|Method|\{", str(refusal.value))


def test_parameters_that_no_rule_can_take_are_refused():
    with pytest.raises(ValueError, match="Unfreeze some"):
        autostep.Optimizer(network().requires_grad_(False))
    with pytest.raises(TypeError, match="`weight` is torch.complex64"):
        autostep.Optimizer(nn.Linear(1, 1, dtype=torch.complex64))
    with pytest.raises(ValueError, match="`1.weight` is on meta"):
        autostep.Optimizer(nn.Sequential(nn.Linear(1, 1), nn.Linear(1, 1, device="meta")))
    with pytest.raises(ValueError, match="Run a batch through"):
        autostep.Optimizer(nn.LazyLinear(1))
    with pytest.raises(TypeError, match="must be a name"):
        autostep.Optimizer(network(), 0.001)
    weight, bias = nn.Linear(1, 1).parameters()
    with pytest.raises(ValueError, match="groups differ in `gamma`"):
        autostep.Optimizer([{"params": weight}, {"params": bias, "gamma": 1}], "adgd")


@needs_native
def test_another_torch_has_auto_and_gets_a_plain_message_for_the_rest():
    script = """import sys, torch
torch.__version__ = "2.16.0+cpu"
import autostep
autostep.Optimizer(torch.nn.Linear(1, 1))
try:
    autostep.Optimizer(torch.nn.Linear(1, 1), "adgd")
finally:
    assert "autostep._native" not in sys.modules"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert done.stderr.splitlines()[-1].startswith(
        f"ImportError: autostep's native rules were built for torch {torch.__version__.split('+')[0]}"
    )


@pytest.mark.parametrize(
    "options", [{"rule": "adgd"}, {"full_batch": True}, {"method": "relative_soap"}]
)
def test_the_pure_wheel_tells_how_to_get_the_other_rules(options, monkeypatch):
    monkeypatch.setitem(sys.modules, "autostep._native", None)
    with pytest.raises(
        ImportError, match=rf"{next(iter(options.values()))}.* pip install \./python"
    ):
        autostep.Optimizer(network(), **options)


def test_the_version_is_the_crates():
    manifest = (Path(__file__).parents[2] / "Cargo.toml").read_text()
    assert f'\nversion = "{autostep.__version__}"' in manifest


def test_parameters_that_the_model_no_longer_holds_are_not_stepped_in_silence():
    for given, complaint, kind in [
        (lambda it: it, pytest.raises, RuntimeError),
        (as_list, pytest.warns, UserWarning),
    ]:
        model = network()
        optimizer = autostep.Optimizer(given(model))
        model.load_state_dict(network(1).state_dict(), assign=True)
        loss_of(model, 0).backward()
        with complaint(kind, match="Make the optimizer after"):
            optimizer.step()


def test_flat_copies_in_place_of_the_parameters_are_refused():
    optimizer = autostep.Optimizer(as_list(network()))
    optimizer.param_groups[0]["params"] = [torch.zeros(9, requires_grad=True)]
    with pytest.raises(TypeError, match="DeepSpeed"):
        optimizer.step()


def test_an_optimizer_may_be_stepped_on_another_thread():
    model, calm = network(), network()
    optimizer = autostep.Optimizer(model)
    losses = train(model, optimizer, 2)
    with ThreadPoolExecutor() as pool:
        losses += pool.submit(train, model, optimizer, range(2, 4)).result()
    assert losses == train(calm, autostep.Optimizer(calm), 4)


def test_a_pass_on_another_thread_is_not_taken_for_the_models_own():
    model, calm, other = (network(norm=False, dropout=0.0) for _ in range(3))
    optimizer, reference = (autostep.Optimizer(one, "relative_soap") for one in (model, calm))
    loss = loss_of(other, 0) + 100
    with ThreadPoolExecutor(1) as pool:
        # The model's own pass runs on the pool's thread, in the middle of the other's.
        loss.register_hook(lambda _: pool.submit(lambda: loss_of(model, 0).backward()).result())
        loss.backward()
        pool.submit(optimizer.step).result()
    train(calm, reference, 1)
    assert optimizer.scalars == reference.scalars
