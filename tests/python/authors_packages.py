"""Repeats full-batch runs with the authors' packages, and prints as JSON how far autostep is off.

Usage: authors_packages.py CIFAR_FOLDER CASES_JSON, with the run folders `start`, and i for case i.
"""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import torch
from dog import DoG, PolynomialDecayAverager
from networks import NETWORKS
from prodigyopt import Prodigy
from replay import Samples, read_cifar
from safetensors.torch import load_file
from schedulefree import AdamWScheduleFree, SGDScheduleFree
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector

CLASSES = {each.__name__: each for each in (AdamWScheduleFree, SGDScheduleFree, Prodigy, DoG)}


def replay(folder: Path, case: dict[str, Any], train: Samples) -> dict[str, float]:
    start, end = (load_file(each / "model.safetensors") for each in (Path("start"), folder))
    rows = [json.loads(line) for line in (folder / "metrics.jsonl").read_text().splitlines()]
    net = NETWORKS["small_cnn"]().double()
    net.load_state_dict(start)
    optimizer = CLASSES[case["class"]](net.parameters(), **case["options"])
    averager = PolynomialDecayAverager(net) if case.get("averages") else None
    output = averager.averaged_model if averager else net
    # DoG's decay is part of the objective, and so of the loss that autostep logs.
    decay = case["options"].get("weight_decay", 0) if case["class"] == "DoG" else 0
    loss_errors = []
    for row in rows[1:]:
        getattr(optimizer, "train", lambda: None)()
        optimizer.zero_grad()
        cross_entropy(net(train[0]), train[1]).backward()
        optimizer.step()
        getattr(optimizer, "eval", lambda: None)()
        if averager:
            averager.step()
        with torch.no_grad():
            squares = parameters_to_vector(output.parameters()).square().sum()
            loss = cross_entropy(output(train[0]), train[1]) + decay / 2 * squares
        loss_errors.append(abs(row["train/loss"] - loss.item()))
    weights = output.state_dict()
    apart, moved = (
        torch.cat([(weights[key] - other[key]).flatten() for key in weights]).norm().item()
        for other in (end, start)
    )
    return {"steps": len(loss_errors), "loss_error": max(loss_errors), "error": apart / moved}


train, _ = read_cifar(Path(sys.argv[1]))
cases = json.loads(sys.argv[2])
# Prodigy prints a remark.
with redirect_stdout(sys.stderr):
    findings = [replay(Path(str(i)), case, train) for i, case in enumerate(cases)]
print(json.dumps(findings))
