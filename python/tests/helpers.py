import importlib.util
import io
from unittest import mock

import pytest
import torch
from torch import nn

needs_native = pytest.mark.skipif(
    not importlib.util.find_spec("autostep._native"), reason="the pure wheel has only `auto`"
)

#: Options that suit a small network, for the rules that have no default or a timid one.
OPTIONS = {"sgd": {"lr": 0.1, "momentum": 0.9}, "adamw": {"lr": 0.01}, "muon": {"lr": 0.01}}


def in_rust():
    """An optimizer that is made in this block takes the native half for `auto` too."""
    return mock.patch("autostep._groups.is_written_in_pytorch", return_value=False)


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def network(seed=0, *, dropout=0.2, norm=True):
    torch.manual_seed(seed)
    middle = [nn.BatchNorm1d(8)] if norm else []
    return nn.Sequential(nn.Linear(4, 8), *middle, nn.Tanh(), nn.Dropout(dropout), nn.Linear(8, 2))


def as_list(model):
    return list(model.parameters())


def plain_network(seed=0):
    return network(seed, dropout=0.0, norm=False).double()


def batch(step, size=16, dtype=torch.float32):
    inputs = torch.randn(size, 4, generator=torch.Generator().manual_seed(step))
    return inputs.to(dtype), (inputs[:, 0] + inputs[:, 1] * inputs[:, 2] > 0).long()


def loss_of(model, step):
    inputs, labels = batch(step, dtype=next(model.parameters()).dtype)
    return nn.functional.cross_entropy(model(inputs), labels)


def closure_of(model, optimizer, step):
    def closure():
        optimizer.zero_grad()
        loss = loss_of(model, step)
        loss.backward()
        return loss

    return closure


def train(model, optimizer, steps):
    """The losses. Each step's dropout masks follow from its number."""
    losses = []
    for step in range(steps) if isinstance(steps, int) else steps:
        torch.manual_seed(step)
        losses.append(optimizer.step(closure_of(model, optimizer, step)).item())
    return losses


def train_without_closure(model, optimizer, steps):
    losses = []
    for step in range(steps) if isinstance(steps, int) else steps:
        torch.manual_seed(step)
        losses.append(closure_of(model, optimizer, step)().item())
        optimizer.step()
    return losses


def flat(tensors):
    """A model's parameters as they are now, or some tensors, as one vector."""
    tensors = tensors.parameters() if isinstance(tensors, nn.Module) else tensors
    return torch.cat([tensor.detach().reshape(-1).double() for tensor in tensors])


def output_of(model, optimizer):
    optimizer.eval()
    output = flat(model)
    optimizer.train()
    return output
