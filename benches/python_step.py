"""A training step in a PyTorch loop, and its peak memory: autostep against PyTorch's fused AdamW.

Run it with the Python package installed, and with tests/python on PYTHONPATH. distilgpt2 needs
transformers. For the times, the optimizers take turns, so that a drift in the machine's speed falls
on all alike. For the memory, each trains in a process of its own.
"""

import argparse
import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import autostep
import torch
from networks import NETWORKS
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

#: A model, and the loss of a new batch.
Task = tuple[nn.Module, Callable[[], Tensor]]
BASELINE = "fused AdamW"


def distilgpt2(device: str) -> Task:
    from transformers import AutoModelForCausalLM

    model = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2").to(device).train()

    def loss() -> Tensor:
        tokens = torch.randint(model.config.vocab_size, (8, 64), device=device)
        found: Tensor = model(tokens, labels=tokens).loss
        return found

    return model, loss


def transformer(device: str) -> Task:
    """30 million new weights, on 4,096 tokens."""
    words, width, length = 4096, 512, 256
    blocks = [
        nn.TransformerEncoderLayer(
            width, 8, 4 * width, 0, "gelu", batch_first=True, norm_first=True
        )
        for _ in range(8)
    ]
    table, places = nn.Embedding(words, width), nn.Embedding(length, width)
    head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, words))
    mask = nn.Transformer.generate_square_subsequent_mask(length, torch.device(device))

    def loss() -> Tensor:
        tokens = torch.randint(words, (16, length + 1), device=device)
        hidden = table(tokens[:, :-1]) + places.weight
        for block in blocks:
            hidden = block(hidden, mask, is_causal=True)
        return cross_entropy(head(hidden).flatten(0, 1), tokens[:, 1:].flatten())

    return nn.ModuleList([table, places, *blocks, head]).to(device), loss


def small_cnn(device: str) -> Task:
    model = NETWORKS["small_cnn"]().to(device)
    images, labels = torch.randn(128, 3, 32, 32).to(device), torch.randint(10, (128,)).to(device)
    return model, lambda: cross_entropy(model(images), labels)


TASKS = {task.__name__: task for task in (distilgpt2, transformer, small_cnn)}


class Run:
    def __init__(self, rule: str, arguments: argparse.Namespace) -> None:
        torch.manual_seed(0)
        self._device, decay = arguments.device, arguments.weight_decay
        model, self._loss = TASKS[arguments.task](self._device)
        self._optimizer = (
            torch.optim.AdamW(model.parameters(), 5e-5, weight_decay=decay, fused=True)
            if rule == BASELINE
            else autostep.Optimizer(model, rule, weight_decay=decay)
        )

    def _now(self) -> float:
        if self._device != "cpu":
            torch.accelerator.synchronize()
        return time.perf_counter()

    def step(self) -> tuple[float, float]:
        """The seconds of it all, and of the optimizer's part."""
        start = self._now()
        self._optimizer.zero_grad()
        self._loss().backward()
        middle = self._now()
        self._optimizer.step()
        end = self._now()
        return end - start, end - middle


def peak_bytes(rule: str, arguments: argparse.Namespace) -> int:
    run = Run(rule, arguments)
    for _ in range(8):
        run.step()
    if arguments.device == "cuda":
        return int(torch.cuda.max_memory_allocated())
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--rules", nargs="+", default=["auto"])
    parser.add_argument("--steps", type=int, default=20, help="timed, after two that are not")
    parser.add_argument("--weight-decay", type=float, default=0.0)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    rules = [BASELINE, *arguments.rules]

    peaks = []
    for rule in rules:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            peaks.append(process.submit(peak_bytes, rule, arguments).result())
    runs = [Run(rule, arguments) for rule in rules]
    rounds = [[run.step() for run in runs] for _ in range(2 + arguments.steps)][2:]
    # The mean, since only some steps renew the bases.
    seconds = [
        [statistics.mean(part) for part in zip(*own, strict=True)]
        for own in zip(*rounds, strict=True)
    ]
    for rule, peak, (whole, inner) in zip(rules, peaks, seconds, strict=True):
        print(
            f"{rule:12} {whole * 1e3:8.1f} ms ({whole / seconds[0][0]:.3f}×), of which step() "
            f"{inner * 1e3:6.1f} ms; peak memory {peak / 1e9:.2f} GB ({peak / peaks[0]:.3f}×)"
        )


if __name__ == "__main__":
    main()
