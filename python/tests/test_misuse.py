"""Bad input gets one plain error, before training starts."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import autostep
import pytest
import torch
from helpers import loss_of, network, train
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


def test_another_torch_gets_a_plain_message_before_anything_native_is_loaded():
    script = """import sys, torch
torch.__version__ = "2.16.0+cpu"
try:
    import autostep
finally:
    assert "autostep._native" not in sys.modules
    import _autostep_lightning"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith(
        f"ImportError: autostep was built for torch {torch.__version__.split('+')[0]}, and this is"
    )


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
