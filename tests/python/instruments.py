"""Measures a full-batch run's snapshots in PyTorch, and prints as JSON what each row should hold.

Usage: instruments.py CIFAR_FOLDER WEIGHT_DECAY STEP_SIZE FILE..., with the weights after each step.
"""

import json
import sys
from pathlib import Path

import numpy as np
import torch
from replay import read_cifar
from safetensors.torch import load_file
from torch import nn
from torch.nn.functional import cross_entropy

(images, labels), _ = read_cifar(Path(sys.argv[1]))
weight_decay, step_size = map(float, sys.argv[2:4])
layers = [nn.AvgPool2d(8), nn.Conv2d(3, 2, 3, 2, bias=False), nn.BatchNorm2d(2), nn.Tanh()]
net = nn.Sequential(*layers, nn.Flatten(), nn.Linear(2, 10)).double()
shapes = {name: weight.shape for name, weight in net.named_parameters()}


def by_name(flat: torch.Tensor) -> dict[str, torch.Tensor]:
    parts = flat.split([shape.numel() for shape in shapes.values()])
    return {name: part.view(shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def objective(flat: torch.Tensor) -> torch.Tensor:
    logits = torch.func.functional_call(net.train(), by_name(flat), images)
    return cross_entropy(logits, labels) + weight_decay / 2 * flat.square().sum()


def histogram(values: torch.Tensor) -> list[int]:
    counts, _ = np.histogram(values.numpy(), 64 if values.min() < values.max() else 1)
    return [int(count) for count in counts]


rows, before = [], None
for file in sys.argv[4:]:
    net.load_state_dict(load_file(file))
    x = nn.utils.parameters_to_vector(net.parameters()).detach()
    logits = net.eval()(images)
    eigenvalue = torch.linalg.eigvalsh(torch.autograd.functional.hessian(objective, x))[-1].item()
    scalars = {
        "train/accuracy": (logits.argmax(1) == labels).double().mean().item(),
        "train/eval_loss": cross_entropy(logits, labels).item(),
        "sharpness/eigenvalue": eigenvalue,
    }
    norms, spreads = {"weight_norm": x}, {"weights": x}
    if before is not None:
        gradient = torch.autograd.functional.jacobian(objective, before)
        norms |= {"grad_norm": gradient, "update_norm": x - before}
        spreads["gradients"] = gradient
        scalars["sharpness/times_step_size"] = step_size * eigenvalue
    for kind, flat in norms.items():
        scalars |= {f"{kind}/{name}": part.norm().item() for name, part in by_name(flat).items()}
    counts = {
        f"{kind}/{name}": histogram(part)
        for kind, flat in spreads.items()
        for name, part in by_name(flat).items()
    }
    rows.append({"scalars": scalars, "counts": counts})
    before = x
print(json.dumps(rows))
