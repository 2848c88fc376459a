"""Repeats full-batch runs with torch.optim.Muon and pytorch_optimizer's SOAP. It prints JSON.

Usage: matrix_rules.py write, and then matrix_rules.py CASES_JSON, with the run folder i for case i.
"""

import json
import sys
from contextlib import nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from pytorch_optimizer import SOAP
from safetensors.torch import load_file
from torch import nn, optim

torch.manual_seed(0)
TOKENS, LABELS = torch.randint(6, (60, 4)), torch.randint(3, (60,))


def network() -> nn.Module:
    """It has an embedding, a convolution, and a tall and a wide matrix."""
    torch.manual_seed(1)
    layers = [nn.Embedding(6, 6), nn.Conv1d(4, 5, 3), nn.Tanh(), nn.Flatten()]
    return nn.Sequential(*layers, nn.Linear(20, 24), nn.Tanh(), nn.Linear(24, 3)).double()


def muon(net: nn.Module, case: dict[str, Any]) -> list[optim.Optimizer]:
    decay = case["weight_decay"]
    matrices = [net.get_parameter(name) for name in case["matrices"]]
    others = [each for each in net.parameters() if not any(each is own for own in matrices)]
    # PyTorch's takes only two axes. These share the parameters' memory.
    flat = [nn.Parameter(each.detach().flatten(1)) for each in matrices]
    for each, own in zip(matrices, flat, strict=True):
        each.register_hook(lambda grad, own=own: setattr(own, "grad", grad.flatten(1)))
    return [
        optim.Muon(flat, weight_decay=decay, **case["options"]),
        optim.AdamW(others, weight_decay=decay, **case["adamw"]),
    ]


def replay(folder: str, case: dict[str, Any]) -> float:
    net = network()
    if case["rule"]["name"] == "muon":
        optimizers = muon(net, case)
    else:
        optimizers = [SOAP(net.parameters(), weight_decay=case["weight_decay"], **case["options"])]
    # Each package rounds a part of its step to a narrower type, whatever the weights' is.
    widened = patch.multiple(torch, bfloat16=torch.float64, float32=torch.float64)
    for _ in range(case["steps"]):
        net.zero_grad()
        nn.functional.cross_entropy(net(TOKENS), LABELS).backward()
        with nullcontext() if case.get("as_shipped") else widened:
            for optimizer in optimizers:
                optimizer.step()
    theirs = net.state_dict()
    apart, moved = (
        torch.cat([(theirs[key] - other[key]).flatten() for key in theirs]).norm().item()
        for other in (load_file(f"{folder}/model.safetensors"), network().state_dict())
    )
    return float(apart / moved)


if sys.argv[1] == "write":
    np.savez("tokens.npz", x_train=TOKENS.numpy(), y_train=LABELS.numpy())
    torch.jit.script(network()).save("scripted.pt")
    torch.jit.trace(network(), TOKENS).save("traced.pt")
    print("null")
else:
    print(json.dumps([replay(str(i), case) for i, case in enumerate(json.loads(sys.argv[1]))]))
