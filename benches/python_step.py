"""Times a training step in a PyTorch loop: autostep's optimizers against PyTorch's fused AdamW.

Run it with the Python package installed, and with tests/python on PYTHONPATH. The optimizers take
turns in short stretches, so that a drift in the machine's speed falls on all alike.
"""

import argparse
import statistics
import time
from collections.abc import Callable

import autostep
import torch
from networks import NETWORKS
from torch import nn

OPTIMIZERS: dict[str, Callable[[nn.Module], torch.optim.Optimizer]] = {
    "torch fused AdamW": lambda model: torch.optim.AdamW(model.parameters(), fused=True),
    "autostep adamw": lambda model: autostep.Optimizer(model, "adamw", weight_decay=0.01),
    "autostep auto": autostep.Optimizer,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="small_cnn", choices=NETWORKS)
    parser.add_argument("--batch-size", type=int, default=128)
    parser.add_argument("--rounds", type=int, default=100, help="of 10 steps each")
    arguments = parser.parse_args()

    runs = {}
    for name, make in OPTIMIZERS.items():
        torch.manual_seed(0)
        model = NETWORKS[arguments.model]()
        runs[name] = (model, make(model))
    whole: dict[str, list[float]] = {name: [] for name in runs}
    own: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(arguments.rounds):
        images = torch.randn(10, arguments.batch_size, 3, 32, 32)
        labels = torch.randint(10, images.shape[:2])
        for name, (model, optimizer) in runs.items():
            for inputs, targets in zip(images, labels, strict=True):
                start = time.perf_counter()
                optimizer.zero_grad()
                nn.functional.cross_entropy(model(inputs), targets).backward()
                middle = time.perf_counter()
                optimizer.step()
                end = time.perf_counter()
                whole[name].append(end - start)
                own[name].append(end - middle)
    base = statistics.median(whole["torch fused AdamW"])
    for name in runs:
        step, inner = statistics.median(whole[name]), statistics.median(own[name])
        print(
            f"{name:18} {step * 1e3:8.3f} ms ({step / base - 1:+.1%}), step() {inner * 1e3:.3f} ms"
        )


if __name__ == "__main__":
    main()
