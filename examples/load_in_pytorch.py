"""What `model: auto` trained, in plain PyTorch and from the run folder's files alone.

Usage: load_in_pytorch.py RUN TABLE.csv, or load_in_pytorch.py RUN IMAGES.npz

It prints a table's predictions, or each class's probability for the grey images in the array `x`.
A column of dates needs its calendar parts added to `features`.
"""

import csv
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from safetensors.torch import load_file
from torch import Tensor, nn


def features(row: dict[str, str], columns: list[dict[str, Any]]) -> Iterator[float]:
    for column in columns:
        cell = row[column["name"]].strip()
        if "categories" in column:
            yield from (float(cell == category) for category in column["categories"])
        else:
            yield float(cell or column["fill"])
            if column.get("flag"):
                yield float(not cell)


def mlp(layers: list[Any], width: int, outputs: int) -> nn.Module:
    net = nn.Sequential()
    for layer in layers:
        if "linear" in layer:
            net.append(nn.Linear(width, layer["linear"]["features"] or outputs))
            width = net[-1].out_features
        else:
            net.append(nn.SiLU() if layer == "silu" else nn.Dropout(layer["dropout"]["p"]))
    return net


class Block(nn.Module):
    def __init__(self, inputs: int, stride: int) -> None:
        super().__init__()
        width = inputs * stride
        self.conv1 = nn.Conv2d(inputs, width, 3, stride, 1, bias=False)
        self.conv2 = nn.Conv2d(width, width, 3, 1, 1, bias=False)
        self.bn1, self.bn2 = nn.BatchNorm2d(width), nn.BatchNorm2d(width)
        projection = [nn.Conv2d(inputs, width, 1, stride, bias=False), nn.BatchNorm2d(width)]
        self.downsample = nn.Sequential(*(projection if stride > 1 else []))

    def forward(self, x: Tensor) -> Tensor:
        return (self.bn2(self.conv2(self.bn1(self.conv1(x)).relu())) + self.downsample(x)).relu()


def resnet(model: dict[str, Any], channels: int, outputs: int) -> nn.Module:
    """With one block a stage."""
    stem, stages, width = model["stem"], len(model["blocks"]), model["width"]
    kernel, stride = (7, 2) if stem == "imagenet" else (3, 1)
    pools = {"cifar": nn.Identity(), "pooled": nn.MaxPool2d(2), "imagenet": nn.MaxPool2d(3, 2, 1)}
    parts = {"conv1": nn.Conv2d(channels, width, kernel, stride, kernel // 2, bias=False)}
    parts |= {"bn1": nn.BatchNorm2d(width), "relu": nn.ReLU(), "pool": pools[stem]}
    for stage in range(stages):
        block = Block(width << max(stage - 1, 0), 2 if stage else 1)
        parts[f"layer{stage + 1}"] = nn.Sequential(block)
    parts |= {"mean": nn.AdaptiveAvgPool2d(1), "flatten": nn.Flatten()}
    parts["fc"] = nn.Linear(width << (stages - 1), outputs)
    net = nn.Sequential()
    for name, part in parts.items():
        net.add_module(name, part)
    return net


def predict(run: Path, samples: Path) -> list[Any]:
    spec = yaml.safe_load((run / "config.yaml").read_text())
    kept = json.loads((run / "preprocessing.json").read_text())
    given, target = kept["input"], kept["target"]
    outputs, is_table = len(target.get("classes", [None])), "columns" in given

    if is_table:
        rows = csv.DictReader(samples.read_text().splitlines())
        x = torch.tensor([list(features(row, given["columns"])) for row in rows], dtype=float)
    else:
        x = torch.tensor(np.load(samples)["x"], dtype=float).unsqueeze(1)
    x = (x - x.new_tensor(given["mean"])) * x.new_tensor(given["factor"])
    if bins := given.get("bins"):
        low, high, mean, factor = (x.new_tensor(bins[k]) for k in ("low", "high", "mean", "factor"))
        x = (x[:, bins["feature"]].clamp(low, high) - mean) * factor

    build, model = (mlp, spec["model"]["layers"]) if is_table else (resnet, spec["model"])
    count = spec.get("ensemble", 1)
    members = nn.ModuleList(build(model, x.size(1), outputs) for _ in range(count)).eval()
    (members if count > 1 else members[0]).load_state_dict(load_file(run / "model.safetensors"))
    y = torch.stack([net(x.float()) for net in members]).mean(0)

    if "classes" not in target:
        return list((target["mean"] + target["deviation"] * y[:, 0]).tolist())
    if is_table:
        return [target["classes"][index] for index in y.argmax(1)]
    return list(y.softmax(1).tolist())


if __name__ == "__main__":
    print(json.dumps(predict(Path(sys.argv[1]), Path(sys.argv[2]))))
