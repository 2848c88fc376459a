"""Ordinary networks as TorchScript, with their data. It prints JSON.

Usage: scripted.py write, or scripted.py score NAME..., which scores each run folder NAME.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional


class Recurrent(nn.Module):
    def __init__(self, kind: type, layers: int = 1, dropout: float = 0.0) -> None:
        super().__init__()
        self.body = kind(5, 16, layers, batch_first=True, dropout=dropout)
        self.head = nn.Linear(16, 2)

    def forward(self, x: Tensor) -> Tensor:
        return self.head.forward(self.body(x)[0][:, -1])


class OwnState(Recurrent):
    """It makes its first state in float32, on the CPU."""

    def forward(self, x: Tensor) -> Tensor:
        state = torch.zeros(1, x.size(0), 16)
        return self.head.forward(self.body(x, (state, state))[0][:, -1])


class FixedBatch(Recurrent):
    def forward(self, x: Tensor) -> Tensor:
        state = torch.zeros(1, 3, 16)
        return self.head.forward(self.body(x, (state, state))[0][:, -1])


class Log(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.log()


class Long(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.long().clamp(min=0)


class ChannelsFirst(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.permute(0, 3, 1, 2)


class Mixed(nn.Module):
    """Its first column is an index, and the others are numbers."""

    def __init__(self) -> None:
        super().__init__()
        self.table, self.rest = nn.Embedding(50, 2), nn.Linear(11, 2)

    def forward(self, x: Tensor) -> Tensor:
        return self.table.forward(x[:, 0].long()) + self.rest.forward(x[:, 1:].float() / 50)


class Counts(nn.Module):
    """It has an embedding, but computes with its inputs."""

    def __init__(self) -> None:
        super().__init__()
        self.positions, self.head = nn.Embedding(12, 1), nn.Linear(12, 2)

    def forward(self, x: Tensor) -> Tensor:
        return self.head.forward(x.float() + self.positions(torch.arange(12)).T)


class Indexes(nn.Module):
    """Standardised tokens would pass here, since a negative index counts from the end."""

    def __init__(self) -> None:
        super().__init__()
        self.table = nn.Parameter(0.1 * torch.randn(50, 2))

    def forward(self, x: Tensor) -> Tensor:
        return self.table[x[:, 0].long()]


class Rotary(nn.Module):
    turns: Tensor

    def __init__(self, is_trained: bool = False) -> None:
        super().__init__()
        self.head, turns = nn.Linear(6, 2), torch.polar(torch.ones(3), torch.arange(3.0))
        if is_trained:
            self.turns = nn.Parameter(turns)
        else:
            self.register_buffer("turns", turns)

    def forward(self, x: Tensor) -> Tensor:
        turned = torch.view_as_complex(x.view(-1, 3, 2)) * self.turns
        return self.head.forward(torch.view_as_real(turned).flatten(1))


class Named(NamedTuple):
    logits: Tensor
    hidden: Tensor


class GivesTuple(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Linear(6, 2)

    def forward(self, x: Tensor) -> Named:
        return Named(self.head(x), x)


class GivesDict(nn.Module):
    def __init__(self, key: str) -> None:
        super().__init__()
        self.head, self.key = nn.Linear(6, 2), key

    def forward(self, x: Tensor) -> dict[str, Tensor]:
        return {"hidden": x, self.key: self.head(x)}


class Bytes(nn.Module):
    def __init__(self, looks_ahead: bool) -> None:
        super().__init__()
        self.table, self.body = nn.Embedding(256, 8), nn.GRU(8, 8, bidirectional=looks_ahead)
        self.head = nn.Linear(16 if looks_ahead else 8, 256)

    def forward(self, x: Tensor) -> Tensor:
        return self.head.forward(self.body(self.table(x.T))[0]).transpose(0, 1)


def backbone() -> nn.Module:
    return line(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.ReLU())


def lookup(tokens: int = 50, sparse: bool = False) -> nn.Module:
    return line(nn.Embedding(tokens, 8, sparse=sparse), nn.Flatten(), nn.Linear(96, 2))


def attention(dropout: float) -> nn.Module:
    block = nn.TransformerEncoderLayer(5, 1, 8, dropout, batch_first=True)
    return line(block, nn.Flatten(), nn.Linear(60, 2))


def trace(net: nn.Module, *shape: int) -> nn.Module:
    traced: nn.Module = torch.jit.trace(net, torch.randn(3, *shape), check_trace=False)
    return traced


line = nn.Sequential
# Each one's data, and how it is made. What is not traced is scripted.
NETWORKS: dict[str, tuple[str, Callable[[], nn.Module]]] = {
    "traced_lstm": ("series", lambda: trace(Recurrent(nn.LSTM), 12, 5)),
    "embedding": ("tokens", lookup),
    "sparse_embedding": ("tokens", lambda: lookup(sparse=True)),
    "log_then_dropout": ("rows", lambda: line(Log(), nn.Dropout(), nn.Linear(6, 2))),
    "traced_inside_scripted": (
        "rows",
        lambda: line(trace(backbone(), 6), nn.Dropout(), nn.Linear(8, 2)),
    ),
    "traced_gru_dropout": ("series", lambda: trace(Recurrent(nn.GRU, 2, 0.5), 12, 5)),
    "ends_in_softmax": ("rows", lambda: line(nn.Linear(6, 2), nn.Softmax(1))),
    "frozen_batch_norm": (
        "rows",
        lambda: line(backbone().requires_grad_(False).eval(), nn.Linear(8, 2)),
    ),
    "lstm_dropout": ("series", lambda: Recurrent(nn.LSTM, 2, 0.3)),
    "traced_rnn": ("series", lambda: trace(Recurrent(nn.RNN, 2), 12, 5)),
    "attention": ("series", lambda: attention(0.1)),
    "traced_attention": ("series", lambda: trace(attention(0.0), 12, 5)),
    "traced_attention_dropout": ("series", lambda: trace(attention(0.1), 12, 5)),
    "traced_backbone": ("rows", lambda: trace(line(backbone(), nn.Linear(8, 2)).eval(), 6)),
    "backbone": ("rows", lambda: line(backbone(), nn.Linear(8, 2))),
    "own_state": ("series", lambda: OwnState(nn.LSTM)),
    "fixed_batch": ("series", lambda: trace(FixedBatch(nn.LSTM), 12, 5)),
    "conv1d": ("series", lambda: line(nn.Conv1d(5, 2, 12), nn.Flatten())),
    "channels_last": ("photos", lambda: line(ChannelsFirst(), nn.Conv2d(3, 2, 6), nn.Flatten())),
    "casts": ("tokens", lambda: line(Long(), lookup())),
    "small_embedding": ("tokens", lambda: lookup(49)),
    "fields": ("fields", lambda: line(nn.Embedding(50, 1), nn.Flatten(), nn.Linear(12, 2))),
    "indexes": ("tokens", Indexes),
    "rotary": ("rows", Rotary),
    "complex_weight": ("rows", lambda: Rotary(is_trained=True)),
    "ends_in_sigmoid": ("rows", lambda: line(nn.Linear(6, 2), nn.Sigmoid())),
    "mixed": ("tokens", Mixed),
    "counts": ("tokens", Counts),
    "tuple": ("rows", GivesTuple),
    "dict": ("rows", lambda: GivesDict("logits")),
    "other_dict": ("rows", lambda: GivesDict("scores")),
    "bytes": ("text", lambda: Bytes(looks_ahead=False)),
    "looks_ahead": ("text", lambda: Bytes(looks_ahead=True)),
}


def write() -> dict[str, str]:
    random = np.random.default_rng(0)
    tokens, series = random.integers(49, size=(400, 12)), random.normal(size=(400, 12, 5))
    rows, photos = random.uniform(1, 2, size=(400, 6)), random.normal(size=(400, 6, 6, 3))
    # The largest token comes once, and where no sampling of the training rows finds it.
    tokens[-1, 5] = 49
    for name, (x, y) in {
        "tokens": (tokens, tokens[:, 0] % 2),
        "fields": (tokens.reshape(-1, 4, 3), tokens[:, 0] % 2),
        "series": (series, series[:, -1, 0] > 0),
        "scales": (series * [1e-3, 1, 1e3, 1, 1] + [0, 0, 1e4, 0, 0], series[:, -1, 0] > 0),
        "rows": (rows, rows[:, 0] > 1.5),
        "photos": (photos, photos[:, 1, 2, 0] > 0),
        "halves": (tokens + np.array([0] + [0.5] * 11), tokens[:, 0] % 2),
    }.items():
        np.savez(f"{name}.npz", x_train=x[:320], y_train=y[:320], x_test=x[320:], y_test=y[320:])
    torch.manual_seed(0)
    for name, (_, make) in NETWORKS.items():
        torch.jit.script(make()).save(f"{name}.pt")
    return {name: data for name, (data, _) in NETWORKS.items()}


def score(name: str) -> float:
    """The test loss of the run's weights, on the arrays as the file has them."""
    net = torch.jit.load(f"{name}.pt").eval()
    net.load_state_dict(load_file(f"{name}/model.safetensors"), strict=True)
    kept = json.loads(Path(name, "preprocessing.json").read_text())["input"]
    data = np.load(f"{NETWORKS[name][0]}.npz")
    x = torch.tensor(data["x_test"])
    if "tokens" not in kept:
        x = ((x - torch.tensor(kept["mean"])) * torch.tensor(kept["factor"])).float()
    outputs = net(x.transpose(1, 2) if name == "conv1d" else x)
    logits = outputs["logits"] if name == "dict" else outputs[0] if name == "tuple" else outputs
    return float(functional.cross_entropy(logits, torch.tensor(data["y_test"]).long()).detach())


print(json.dumps(write() if sys.argv[1] == "write" else [score(name) for name in sys.argv[2:]]))
