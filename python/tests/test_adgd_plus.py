"""`adgd_plus` against the formulas in its documentation, written in PyTorch tensor by tensor."""

import math

import autostep
import pytest
import torch
from helpers import batch, closure_of, flat, needs_native, output_of, plain_network, train
from torch.func import functional_call, grad
from torch.nn.functional import cross_entropy

pytestmark = needs_native

STEPS = 45
DEFAULTS = {
    "gamma": 0.02,
    "alpha": 1.0,
    "metric": True,
    "average": True,
    "momentum": 0.9,
    "smoothing": 10,
    "refresh_every": 5,
    "max_update_ratio": 0.2,
    "curvature": True,
    "per_tensor": False,
}


def norm(tensors):
    return flat(tensors).norm().item()


def start_sizes(weights):
    """A matrix's norm, and for a bias, the norm that it would have at the matrices' rms."""
    matrices = flat([one for one in weights.values() if one.dim() == 2])
    rms = matrices.square().mean().sqrt().item()
    return {
        name: norm([one]) if one.dim() == 2 else rms * len(one) ** 0.5
        for name, one in weights.items()
    }


def reference(model, initial_step, options):
    """Yields each step's output point, and whether the bound held any step size back."""
    o = DEFAULTS | options

    def gradient(weights, step):
        inputs, labels = batch(step, dtype=torch.float64)
        return grad(lambda at: cross_entropy(functional_call(model, at, inputs), labels))(weights)

    x = {name: one.detach().clone() for name, one in model.named_parameters()}
    z, last_y, sizes, beta = dict(x), x, start_sizes(x), o["momentum"]
    v = {name: torch.zeros_like(one) for name, one in x.items()}
    blocks = [(name,) for name in x] if o["per_tensor"] else [tuple(x)]
    lam, theta = dict.fromkeys(blocks, initial_step), dict.fromkeys(blocks, math.inf)
    mean_l, measured = dict.fromkeys(blocks, 0.0), 0
    for t in range(1, STEPS + 1):
        y = {n: (1 - beta) * z[n] + beta * x[n] for n in x}
        g, last_g = gradient(y, t - 1), gradient(last_y, t - 1)
        v = {n: 0.98 * v[n] + 0.02 * g[n] ** 2 for n in x}
        roots = {n: (v[n] / (1 - 0.98**t)).sqrt() for n in x}
        mean_root = flat(roots.values()).mean()
        metric = {n: roots[n] / mean_root + 0.1 if o["metric"] else 1.0 for n in x}
        d = {n: g[n] / metric[n] for n in x}
        c = 4 / (t + 3) if o["average"] else 1.0
        measures = t > 1 and (t <= 20 or t % o["refresh_every"] == 0)
        measured += measures
        is_bounded = False
        moves = {n: (y[n] - last_y[n]) * metric[n] ** 0.5 for n in x}
        least = 0.1 * flat(moves.values()).square().mean().sqrt().item()
        for block in blocks:
            if measures:
                changed = norm([(g[n] - last_g[n]) / metric[n] ** 0.5 for n in block])
                own = flat([moves[n] for n in block])
                moved = max(own.norm().item(), least * len(own) ** 0.5)
                mean_l[block] += (changed / moved - mean_l[block]) / min(measured, o["smoothing"])
            if t > 1:
                grown = math.sqrt(1 + o["gamma"] * theta[block]) * lam[block]
                new = min(grown, o["alpha"] / mean_l[block])
                lam[block], theta[block] = new, new / lam[block]
            free = lam[block] / (1 - beta + beta * c) if o["curvature"] else math.inf
            bound = min(max(sizes[n], norm([x[n]]) / 4) / norm([d[n]]) for n in block)
            s = min(free, bound * (o["max_update_ratio"] or math.inf))
            is_bounded |= s < free
            z |= {n: z[n] - s * d[n] for n in block}
        x, last_y = {n: x[n] + c * (z[n] - x[n]) for n in x}, y
        yield flat(x.values()), is_bounded


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha": 0.1},
        {"alpha": 0.1, "metric": False},
        {"alpha": 0.5, "momentum": 0.0},
        {"alpha": 0.5, "average": False, "momentum": 0.0},
        {"alpha": 0.1, "smoothing": 1, "refresh_every": 3, "gamma": 0.5},
        {"alpha": 0.1, "per_tensor": True},
        {"alpha": 0.3, "max_update_ratio": 0.0},
        {"curvature": False, "max_update_ratio": 0.6},
    ],
    ids=str,
)
def test_it_takes_the_steps_of_its_formulas(options):
    model = plain_network()
    optimizer = autostep.Optimizer(model, "adgd_plus", initial_step=1e-3, **options)
    bounded = 0
    for step, (expected, is_bounded) in enumerate(reference(plain_network(), 1e-3, options)):
        optimizer.step(closure_of(model, optimizer, step))
        assert torch.allclose(output_of(model, optimizer), expected, rtol=0, atol=1e-9), step
        bounded += is_bounded
    # On so small a network, the curvature has its say beside the bound only at a lower α.
    if "alpha" in options and "max_update_ratio" not in options:
        assert 2 < bounded < STEPS - 2


@pytest.mark.parametrize("spoiled_call", [0, 1])
def test_a_gradient_that_is_not_finite_changes_nothing(spoiled_call):
    models = plain_network(), plain_network()
    optimizers = [autostep.Optimizer(model, "adgd_plus") for model in models]
    for model, optimizer in zip(models, optimizers, strict=True):
        train(model, optimizer, 3)
    calls = iter(range(2))

    def spoiled():
        loss = closure_of(models[0], optimizers[0], 3)()
        if next(calls) == spoiled_call:
            models[0][0].bias.grad[0] = math.inf
        return loss

    with pytest.raises(FloatingPointError):
        optimizers[0].step(spoiled)
    assert train(models[0], optimizers[0], 4) == train(models[1], optimizers[1], 4)


def test_a_tensor_behind_a_layer_of_zeros_finds_its_step_size_too():
    model = plain_network()
    torch.nn.init.zeros_(model[-1].weight)
    start = flat([model[0].weight])
    train(model, autostep.Optimizer(model, "adgd_plus", per_tensor=True), 20)
    assert (flat([model[0].weight]) - start).norm() > 0.01 * start.norm()
