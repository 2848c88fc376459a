"""Every rule gives the very losses that it gives in the Rust library."""

import json
import os
import subprocess

import autostep
import pytest
import torch
from helpers import in_rust, needs_native
from safetensors.torch import save_file
from torch import nn

pytestmark = needs_native

STEPS = 12
ANY_BATCH = {
    "auto": {},
    "layerwise": {"schedule": "linear", "pretrained": ["hidden"]},
    "relative_soap": {},
    "relative_step": {},
    "adgd": {},
    "adaptive_sgd": {"gamma": 0.1},
    "adgd_plus": {},
    "gd": {"lr": 0.1, "schedule": "linear"},
    "heavy_ball": {"lr": 0.05},
    "nesterov": {"lr": 0.05},
    "rgd": {"lr": 0.01, "order": 3},
    "rcd": {"lr": 0.01, "order": 3},
    "schedule_free": {"lr": 0.02},
    "prodigy": {"initial_distance": 1e-3},
    "dog": {"initial_distance": 1e-3},
    "sls": {},
    "sps": {},
    "sgd": {"lr": 0.1, "momentum": 0.9, "nesterov": True},
    "adam": {"lr": 0.01, "betas": (0.8, 0.99)},
    "adamw": {"lr": 0.01, "schedule": {"name": "cosine", "warmup": 2}},
    "adagrad": {"lr": 0.05},
    "muon": {"lr": 0.02, "exclude": ["out"]},
    "soap": {"lr": 0.01, "precondition_frequency": 3},
}
FULL_BATCH = {
    "adgd_accel": {},
    "adprox": {},
    "armijo_batch": {"epsilon": 1e-6},
    "armijo_batch_accel": {"epsilon": 1e-6, "variance": 1e-12},
    "armijo_batch_nonconvex": {"epsilon": 1e-6},
    "armijo": {},
    "polyak": {},
    "barzilai_borwein": {},
    "apg_polyak": {"lr": 0.05},
    "argd": {"lr": 0.01, "order": 3, "restart_every": 5},
    "argd_ms": {"lr": 0.01, "order": 3},
    "arcd": {"lr": 0.01, "order": 3},
    "runge_kutta": {"lr": 0.1},
    "tensor": {"max_inner_evals": 4},
    "proximal_point": {"max_inner_evals": 4},
    "natural_gradient": {"lr": 0.01, "geometry": "objective", "max_inner_evals": 3},
    "mirror_descent": {"lr": 0.05, "geometry": "hyperbolic"},
    "bregman_proximal": {"lr": 0.5, "geometry": "quartic", "max_inner_evals": 3},
    "lbfgs": {},
}
SEVERAL_EVALUATIONS = {
    *("adaptive_sgd", "sls", "armijo", "apg_polyak", "argd_ms", "runge_kutta", "lbfgs", "tensor"),
    *("proximal_point", "natural_gradient", "mirror_descent", "bregman_proximal"),
    *("armijo_batch", "armijo_batch_accel", "armijo_batch_nonconvex", "adgd_plus"),
}
CASES = [
    *((name, False, 0.0) for name in ANY_BATCH),
    *((name, True, 0.0) for name in ANY_BATCH | FULL_BATCH),
    *((name, False, 0.1) for name in ("auto", "sgd", "adamw", "schedule_free", "adgd")),
]


class Network(nn.Module):
    def __init__(self, dtype):
        super().__init__()
        torch.manual_seed(0)
        self.table, self.hidden = nn.Embedding(9, 3), nn.Linear(6, 140)
        self.out = nn.Linear(140, 2, bias=False)
        self.unused = nn.Parameter(torch.zeros(3))
        self.register_buffer("tokens", torch.randint(9, (STEPS, 16, 2)))
        self.register_buffer("targets", self.tokens.sin())
        self.to(dtype)

    def loss(self, batch):
        rows = self.table(self.tokens[batch]).flatten(1)
        answers = self.hidden(rows).tanh().mm(self.out.weight.t())
        return (answers - self.targets[batch]).square().mean()


@pytest.fixture(scope="module", params=[torch.float32, torch.float64], ids=str)
def rust(request, tmp_path_factory):
    """A dtype, and each case's losses in it."""
    file = tmp_path_factory.mktemp("rust") / "network.safetensors"
    save_file(Network(request.param).state_dict(), file)
    methods = [
        {
            "rule": {"name": name, **(ANY_BATCH | FULL_BATCH)[name]},
            "full_batch": full_batch,
            "weight_decay": weight_decay,
        }
        for name, full_batch, weight_decay in CASES
    ]
    command = [os.environ["AUTOSTEP_LIBRARY_LOSSES"], file, json.dumps(methods)]
    printed = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return request.param, dict(zip(CASES, json.loads(printed), strict=True))


def losses_in_python(case, dtype, *, with_closure):
    name, full_batch, weight_decay = case
    settings = {"batch_size": 16, "steps": STEPS, "f_star": 0.0, "weight_decay": weight_decay}
    model = Network(dtype)
    options = (ANY_BATCH | FULL_BATCH)[name]
    optimizer = autostep.Optimizer(model, name, full_batch=full_batch, **settings, **options)
    losses = []

    def closure():
        optimizer.zero_grad()
        loss = model.loss(0 if full_batch else len(losses))
        loss.backward()
        return loss

    for _ in range(STEPS):
        if with_closure:
            loss = optimizer.step(closure)
        else:
            loss = closure()
            optimizer.step()
        losses.append(loss.item())
    return losses


@pytest.mark.filterwarnings("ignore:autostep. (an inner solve|the rule asked for a batch)")
@pytest.mark.parametrize("case", CASES, ids=str)
def test_both_forms_of_step_give_the_rust_librarys_losses(rust, case):
    dtype, expected = rust[0], rust[1][case]
    assert len(set(expected)) > STEPS // 2
    if case[0] in ("auto", "layerwise") and not case[1]:
        # In plain PyTorch it rounds in another way.
        for with_closure in (False, True):
            losses = losses_in_python(case, dtype, with_closure=with_closure)
            assert losses == pytest.approx(expected, rel=1e-9 if dtype == torch.float64 else 1e-3)
    with in_rust():
        check_to_the_bit(case, dtype, expected)


def check_to_the_bit(case, dtype, expected):
    assert losses_in_python(case, dtype, with_closure=True) == expected
    if case[0] in SEVERAL_EVALUATIONS or case[:2] in [("auto", True), ("adgd", False)]:
        with pytest.raises(RuntimeError, match=r"needs optimizer\.step\(closure\)"):
            losses_in_python(case, dtype, with_closure=False)
    else:
        assert losses_in_python(case, dtype, with_closure=False) == expected


def test_the_cases_cover_every_rule():
    with pytest.raises(ValueError, match="Valid here: ") as refusal:
        autostep.Optimizer(nn.Linear(1, 1), "none")
    assert set(str(refusal.value).split("Valid here: ")[1].split(", ")) == {*ANY_BATCH, *FULL_BATCH}
