"""`auto` against its documented formulas."""

import autostep
import pytest
import torch
import two_buffers
from helpers import flat
from torch import nn
from torch.testing import assert_close
from two_buffers import rms


def build():
    torch.manual_seed(0)
    layers = [nn.Linear(20, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 3)]
    return nn.Sequential(*layers).double()


def described(model, pretrained):
    """What the docs make of the tensors, when the first so many layers are `pretrained`."""
    layers = list(model)[::2]
    sizes = [rms(layer.weight.data) for layer in layers]
    usual_new = rms(flat(layer.weight for layer in layers))
    usual_trained = sorted(sizes[:pretrained] or [0])[pretrained // 2]
    tensors = []
    for index, (layer, size) in enumerate(zip(layers, sizes, strict=True)):
        origin = "pretrained" if index < pretrained else "head" if pretrained else "new"
        usual = usual_trained if origin == "pretrained" else usual_new
        width = 16 if origin == "pretrained" else 24
        tensors.append(two_buffers.Tensor(layer.weight, origin, size, width, weight_decay=0.1))
        tensors.append(two_buffers.Tensor(layer.bias, origin, usual, width, lr=0.5))
    return tensors


# The scales of the targets bring in growth and caution.
@pytest.mark.parametrize("scale", [1, 1e3, 1e-3])
@pytest.mark.parametrize("pretrained", [0, 2])
def test_auto_can_be_run_in_place_with_two_buffers(scale, pretrained):
    ours, theirs, steps = build(), build(), 150
    tensors = described(theirs, pretrained)
    groups = [
        {"params": [(n, p) for n, p in ours.named_parameters() if kind in n], **own}
        for kind, own in [("weight", {"weight_decay": 0.1}), ("bias", {"lr": 0.5})]
    ]
    trained = ["0", "2"] if pretrained else False
    optimizer = autostep.Optimizer(groups, pretrained=trained, schedule="linear", steps=steps)
    for step in range(steps):
        x = torch.randn(64, 20, dtype=torch.float64)
        optimizer.zero_grad()
        (ours(x) - scale * x[:, :3].sin()).square().mean().backward()
        ours[0].weight.grad[:, 1] *= step % 3
        ours[2].bias.grad *= 1e6 if step == 30 else 1
        ours[2].weight.grad = None if 40 < step < 50 else ours[2].weight.grad
        # Long steps magnify rounding, so both take the same gradient.
        for one, other in zip(ours.parameters(), theirs.parameters(), strict=True):
            other.grad = one.grad
        optimizer.step()
        two_buffers.step(tensors, 1 - step / steps)
        assert_close(flat(ours), flat(theirs), rtol=1e-7, atol=1e-8)
    optimizer.eval()
    assert_close(flat(ours), flat(one.x for one in tensors), rtol=1e-7, atol=1e-8)
