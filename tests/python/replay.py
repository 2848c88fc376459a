"""Repeats full-batch runs in PyTorch and prints, as JSON, how far autostep's results are off.

Usage: replay.py CIFAR_FOLDER CASES_JSON, where case i has the run folders i/start and i/end.
A case with `text` is on that file, and not on CIFAR.
"""

import json
import sys
from pathlib import Path
from typing import Any

import torch
from networks import NETWORKS
from safetensors.torch import load_file
from torch import Tensor, optim
from torch.nn.functional import cross_entropy
from torch.optim import lr_scheduler

Samples = tuple[Tensor, Tensor]
OPTIMIZERS = {"sgd": optim.SGD, "adam": optim.Adam, "adamw": optim.AdamW, "adagrad": optim.Adagrad}


def read_cifar(folder: Path) -> tuple[Samples, Samples]:
    def read(pattern: str) -> Samples:
        data = b"".join(path.read_bytes() for path in sorted(folder.glob(pattern)))
        records = torch.tensor(list(data)).view(-1, 3073)
        return records[:, 1:].reshape(-1, 3, 32, 32).double() / 255, records[:, 0]

    (train, train_labels), (test, test_labels) = read("data_batch_*"), read("test_batch*")
    deviation, mean = torch.std_mean(train, (0, 2, 3), correction=0, keepdim=True)
    return ((train - mean) / deviation, train_labels), ((test - mean) / deviation, test_labels)


def read_text(path: Path) -> tuple[Samples, Samples]:
    windows = torch.tensor(list(path.read_bytes())).unfold(0, 129, 128)
    held = round(len(windows) / 10)
    train, test = windows[:-held], windows[-held:]
    return (train[:, :-1], train[:, 1:].flatten()), (test[:, :-1], test[:, 1:].flatten())


def scheduler(optimizer: optim.Optimizer, options: dict[str, Any], steps: int) -> Any:
    warmup = options.get("warmup", 0)
    decay = {
        "constant": lambda: lr_scheduler.ConstantLR(optimizer, 1.0),
        "cosine": lambda: lr_scheduler.CosineAnnealingLR(optimizer, steps - warmup),
        "linear": lambda: lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps - warmup),
        "step": lambda: lr_scheduler.StepLR(optimizer, options["every"], options["factor"]),
        "inverse_sqrt": lambda: lr_scheduler.LambdaLR(optimizer, lambda t: (t + 1) ** -0.5),
        "inverse": lambda: lr_scheduler.LambdaLR(optimizer, lambda t: 1 / (t + 1)),
    }
    main = decay[options.get("name", "constant")]()
    if not warmup:
        return main
    ramp = lr_scheduler.LinearLR(optimizer, 1 / warmup, 1.0, warmup - 1)
    return lr_scheduler.SequentialLR(optimizer, [ramp, main], [warmup])


def is_drawn_alike(ours: Tensor, theirs: Tensor) -> bool:
    """Constants must be equal, and large random tensors alike in range and spread."""
    if theirs.min() == theirs.max():
        return bool(torch.equal(ours, theirs))
    ratios = [ours.abs().max() / theirs.abs().max(), ours.std() / theirs.std()]
    if theirs.abs().max() > 3 * theirs.std():
        # A normal distribution has no bound, and its mean size tells it from a uniform one.
        ratios[0] = ours.abs().mean() / theirs.abs().mean()
    tolerance = 4 / ours.numel() ** 0.5
    return all(abs(ratio - 1) < tolerance for ratio in ratios)


def replay(folder: Path, case: dict[str, Any], train: Samples, test: Samples) -> dict[str, Any]:
    if "text" in case:
        train, test = read_text(Path(case["text"]))
    start, end = (load_file(folder / name / "model.safetensors") for name in ("start", "end"))
    lines = (folder / "end/metrics.jsonl").read_text().splitlines()
    rows = [json.loads(line) for line in lines]
    net = NETWORKS[case["model"]]().double()
    unlike = [k for k, value in net.state_dict().items() if not is_drawn_alike(start[k], value)]
    net.load_state_dict(start, strict=True)

    for name, module in net.named_modules():
        if name in case.get("freeze", []):
            module.requires_grad_(False).eval()

    options, decay = dict(case["rule"]), case.get("weight_decay", 0.0)
    name, schedule = options.pop("name"), options.pop("schedule", {})
    clip_norm, smoothing = options.pop("clip_norm", None), case.get("label_smoothing", 0.0)
    optimizer = OPTIMIZERS[name](net.parameters(), weight_decay=decay, **options)
    step_sizes = scheduler(optimizer, schedule, case["steps"])
    loss_errors = []
    for step in range(case["steps"]):
        optimizer.zero_grad()
        loss = cross_entropy(net(train[0]).flatten(0, -2), train[1], label_smoothing=smoothing)
        loss.backward()
        if clip_norm:
            torch.nn.utils.clip_grad_norm_(net.parameters(), clip_norm)
        trained = (weight.detach() for weight in net.parameters() if weight.requires_grad)
        squares = sum(float(weight.square().sum()) for weight in trained)
        objective = loss.item() + (0 if name == "adamw" else decay / 2 * squares)
        loss_errors.append(abs(rows[step]["train/loss"] - objective))
        optimizer.step()
        step_sizes.step()

    with torch.no_grad():
        weights = dict(net.named_parameters())
        ours = torch.cat([(end[key] - start[key]).flatten() for key in weights])
        theirs = torch.cat([(value - start[key]).flatten() for key, value in weights.items()])
        buffer_errors = [float((end[key] - kept).abs().max()) for key, kept in net.named_buffers()]
        logits = net.eval()(test[0]).flatten(0, -2)
        test_loss = cross_entropy(logits, test[1]).item()
        accuracy = (logits.argmax(1) == test[1]).double().mean().item()
    return {
        "parameters": len(theirs),
        "unlike_initialisers": unlike,
        "loss_error": max(loss_errors),
        "movement_error": float((ours - theirs).norm() / theirs.norm()),
        "buffer_error": max(buffer_errors, default=0.0),
        "test_loss_error": abs(rows[-1]["test/loss"] - test_loss),
        "accuracy_error": abs(rows[-1]["test/accuracy"] - accuracy),
    }


def main() -> None:
    torch.manual_seed(0)
    train, test = read_cifar(Path(sys.argv[1]))
    cases = json.loads(sys.argv[2])
    print(json.dumps([replay(Path(str(i)), case, train, test) for i, case in enumerate(cases)]))


if __name__ == "__main__":
    main()
