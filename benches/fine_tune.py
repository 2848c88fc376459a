"""Trains on five CIFAR-10 classes, and then on 500 images of the others, and prints a table.

Usage: fine_tune.py TRAIN CIFAR_FOLDER, where the folder has the binary files.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import mean, stdev
from typing import Any

import numpy as np

MODEL = {"family": "resnet", "blocks": [1, 1, 1], "width": 16}
SEEDS = 3
START = {"init": {"path": "first/model.safetensors", "skip": "fc"}}
WAYS: dict[str, dict[str, Any]] = {
    "from scratch": {},
    "from scratch, five times as long": {"stop": {"epochs": 150}},
    "fine-tuned": START,
    "fine-tuned, `freeze: [conv1, bn1, layer1]`": START | {"freeze": ["conv1", "bn1", "layer1"]},
    'fine-tuned, `freeze: "!fc"`': START | {"freeze": "!fc"},
}


def write_halves(cifar: Path, folder: Path) -> None:
    halves: list[dict[str, Any]] = [{}, {}]
    for split, pattern in [("train", "data_batch_*.bin"), ("test", "test_batch.bin")]:
        files = sorted(cifar.glob(pattern))
        records = np.concatenate([np.fromfile(file, "u1") for file in files]).reshape(-1, 3073)
        for parity, half in enumerate(halves):
            chosen = records[records[:, 0] % 2 == parity]
            half[f"x_{split}"] = chosen[:, 1:].reshape(-1, 3, 32, 32)
            half[f"y_{split}"] = chosen[:, 0]
    for name, half in zip(["even", "odd"], halves, strict=True):
        np.savez(folder / name, **half)


def train(folder: Path, out: str, data: dict[str, Any], **keys: Any) -> dict[str, float]:
    spec = {"data": {"name": "npz", "augment": True} | data, "model": MODEL} | keys
    (folder / "spec.yaml").write_text(json.dumps(spec | {"log": {"test_every": 1000}}))
    command = [str(Path(sys.argv[1]).resolve()), "-q", "--config", "spec.yaml", "--out", out]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    summary: dict[str, float] = json.loads((folder / out / "summary.json").read_text())
    return summary


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_halves(Path(sys.argv[2]), folder)
        first = train(folder, "first", {"path": "even.npz"}, stop={"epochs": 8})
        print(f"The first network scores {first['test_accuracy']:.1%} on its own classes.\n")
        print("| On 500 images | Test accuracy (%) | Seconds |\n|---|---|---|")
        few = {"path": "odd.npz", "train_limit": 500}
        for index, (way, keys) in enumerate(WAYS.items()):
            spec = {"batch_size": 32, "stop": {"epochs": 30}} | keys
            runs = [train(folder, f"{index}-{i}", few, seed=i, **spec) for i in range(SEEDS)]
            scores = [100 * run["test_accuracy"] for run in runs]
            seconds = mean(run["seconds"] for run in runs)
            print(f"| {way} | {mean(scores):.1f} ± {stdev(scores):.1f} | {seconds:.1f} |")


if __name__ == "__main__":
    main()
