"""A step neither waits for a GPU nor launches more kernels for more layers. No GPU is needed: a fake
CUDA tensor has no values, and raises if anything asks for one."""

import collections
import contextlib
import copy
from unittest import mock

import autostep
import pytest
import torch
from autostep._layerwise import batch, saving, step
from helpers import flat
from models import build, loss_of
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode


class Kernels(TorchDispatchMode):
    """Counts the operators that compute something on the device."""

    def __init__(self):
        super().__init__()
        self.counts, self.downloads = collections.Counter(), []

    def __torch_dispatch__(self, operator, _types, arguments=(), keywords=None):
        result = operator(*arguments, **(keywords or {}))
        name = operator.__name__.split(".")[0]
        if name == "_to_copy" and result.device != arguments[0].device:
            assert keywords.get("non_blocking"), "this copy would wait"
            self.downloads += [result] if result.is_cpu else []
        computes = not operator.is_view and "empty" not in name and name != "_unsafe_view"
        self.counts[name] += computes and operator.namespace == "aten"
        return result


def kernels_of_a_step(depth, t, dtype, *, pretrained):
    def made():
        layers = [(nn.LayerNorm(160), nn.Linear(160, 160)) for _ in range(depth)]
        model = nn.Sequential(nn.Linear(8, 160), *(one for pair in layers for one in pair))
        for one in model.to(dtype).parameters():
            one.grad = torch.randn_like(one)
        return model

    optimizer = autostep.Optimizer(made(), pretrained=pretrained, weight_decay=0.1)
    optimizer.step()
    for state in optimizer.state.values():
        state["blocks"][0].t = t - 1
    saved = copy.deepcopy(optimizer.state_dict())
    with FakeTensorMode(allow_non_fake_inputs=True), mock.patch("torch.cuda.current_stream"):
        parameters = [
            torch.empty(one.shape, dtype=dtype, device="cuda", requires_grad=True)
            for one in optimizer.param_groups[0]["params"]
        ]
        for one in parameters:
            one.grad = torch.empty_like(one)
        on_device = autostep.Optimizer(parameters)
        on_device.load_state_dict(saved)
        on_device._reminder.detach()
        # It is the one operator that has no fake.
        with Kernels() as kernels, mock.patch("torch.geqrf", lambda it: (it.clone(), None)):
            on_device.step()
        # As Lightning leaves it after training.
        on_device._stepper._last_step = None
        for state in on_device.state.values():
            saving.move(state, torch.device("cpu"))
        on_device.eval()
    assert len(kernels.downloads) == 1
    return kernels.counts


def can_fake_cuda():
    """An old torch asks for the driver even so."""
    with contextlib.suppress(RuntimeError), FakeTensorMode():
        torch.empty(1, device="cuda").copy_(torch.empty(1))
        return True
    return False


@pytest.mark.skipif(not can_fake_cuda(), reason="this torch can't fake a GPU")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    ("pretrained", "t", "most"), [(True, 129, 280), (False, 129, 340), (False, 160, 510)]
)
def test_a_step_reads_nothing_and_its_kernels_do_not_grow_with_the_depth(
    pretrained, t, most, dtype
):
    """The tensors have three shapes. Step 160 renews the bases."""
    shallow, deep = (kernels_of_a_step(depth, t, dtype, pretrained=pretrained) for depth in (2, 24))
    assert shallow == deep and deep.total() < most


@pytest.mark.filterwarnings("ignore:autostep. a gradient is not finite")
def test_reading_each_steps_sums_at_the_next_changes_nothing(monkeypatch):
    def run():
        optimizer = autostep.Optimizer(model := build("new"), schedule="linear", steps=12)
        for at in range(12):
            optimizer.zero_grad()
            (loss_of(model, at) * (torch.nan if at in (3, 9) else 1)).backward()
            optimizer.step()
            model.head.weight.data.clamp_(-0.1, 0.1)
        return flat(model.eval()).tolist(), optimizer.scalars

    class Late(step.Download):
        def __init__(self, values):
            self.is_under_way, self.read = True, values.tolist

    monkeypatch.setattr(batch, "READABLE", ())
    expected = run()
    monkeypatch.setattr(step, "Download", Late)
    assert run() == expected and expected[1]["skipped_steps"] == 2
