"""The PyTorch side of TorchScript and weight files, on the digits. It prints JSON.

Usage: exported.py write DIGITS_CSV, or exported.py score RUN_FOLDER:NETWORK...
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn


def layers(dropout: float = 0.0) -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 4, 3, bias=False), nn.BatchNorm2d(4), nn.ReLU(), nn.Flatten()),
        *(nn.Dropout(dropout), nn.Linear(144, 10)),
    )


class Odd(nn.Module):
    """It takes flat rows, and has a tied, a frozen and an unused layer, and two buffers.

    `ticks` is a frozen parameter that it uses as a buffer.
    """

    calls: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.frozen = nn.Linear(64, 32).requires_grad_(False)
        self.first, self.second, self.unused = (nn.Linear(32, 32) for _ in range(3))
        self.second.weight = self.first.weight
        self.norm, self.last = nn.BatchNorm1d(32, momentum=None), nn.Linear(32, 10)
        self.register_buffer("mask", torch.arange(32) > 1)
        self.register_buffer("calls", torch.zeros(1))
        self.ticks = nn.Parameter(torch.zeros(1), requires_grad=False)

    def forward(self, x: Tensor) -> Tensor:
        if self.training:
            self.calls = self.calls + 1
            self.ticks.add_(1)
        hidden = self.second(self.first(self.frozen(x)).tanh()) * self.mask
        return self.last(self.norm(hidden))


NETWORKS: dict[str, Callable[[], nn.Module]] = {
    "plain": layers,
    "dropout": lambda: layers(0.3),
    "odd": Odd,
    "mlp": lambda: nn.Sequential(nn.Flatten(), nn.Linear(64, 1000), nn.ReLU(), nn.Linear(1000, 10)),
}


def write(digits: str) -> None:
    rows = np.loadtxt(digits, delimiter=",", dtype="u1")
    x, y = rows[:, :64].reshape(-1, 8, 8), rows[:, 64]
    np.savez("digits.npz", x_train=x[:1500], y_train=y[:1500], x_test=x[1500:], y_test=y[1500:])
    torch.manual_seed(0)
    for name in ["plain", "dropout", "odd"]:
        net = NETWORKS[name]()
        torch.jit.script(net.eval()).save(f"{name}.pt")
        if name == "plain":
            weights = net.state_dict()
    save_file(weights, "plain.safetensors")
    save_file({f"module.{k}": v.bfloat16() for k, v in weights.items()}, "wrapped.safetensors")
    save_file(weights | {"5.bias": torch.full([10], torch.nan)}, "nan.safetensors")
    example = torch.randn(2, 1, 8, 8)
    torch.jit.trace(layers().eval(), example).save("traced.pt")
    torch.jit.trace(NETWORKS["mlp"](), example).save("traced_mlp.pt")
    torch.jit.script(nn.Sequential(nn.Flatten(), nn.Linear(64, 3))).save("three.pt")
    torch.jit.script(nn.Sequential(nn.Conv2d(3, 4, 3))).save("colour.pt")
    torch.save(weights, "pickle.pt")
    Path("cut.pt").write_bytes(Path("plain.pt").read_bytes()[:3000])


def score(case: str) -> dict[str, float]:
    """What a user does to take a run's model away, as docs/reference/using-a-model.md has it."""
    folder, name = case.split(":")
    net = NETWORKS[name]().eval()
    net.load_state_dict(load_file(f"{folder}/model.safetensors"), strict=True)
    steps = json.loads(Path(folder, "preprocessing.json").read_text())["input"]
    data = np.load("digits.npz")
    x = torch.tensor((data["x_test"] - np.array(steps["mean"])) * steps["factor"]).float()
    logits = net(x.view(-1, 64) if name == "odd" else x.view(-1, *steps["shape"]))
    labels = torch.tensor(data["y_test"]).long()
    return {
        "test_loss": nn.functional.cross_entropy(logits, labels).item(),
        "test_accuracy": (logits.argmax(1) == labels).double().mean().item(),
        "first_probability": logits.softmax(1)[0, 0].item(),
        "calls": float(getattr(net, "calls", 0)),
        "ticks": float(getattr(net, "ticks", 0)),
    }


if sys.argv[1] == "write":
    write(sys.argv[2])
print(json.dumps([score(case) for case in sys.argv[2:]] if sys.argv[1] == "score" else None))
