"""Compares one step of SGD in bfloat16 with PyTorch's under autocast, and prints JSON.

Usage: autocast.py write, or autocast.py CIFAR_FOLDER RUN:NETWORK..., where each run has the
folders RUN/start and RUN/end, and a step size of 1.
"""

import json
import sys
from pathlib import Path

import torch
from networks import NETWORKS
from replay import read_cifar, read_text
from safetensors.torch import load_file
from torch import Tensor
from torch.nn.functional import cross_entropy


def compare(case: str) -> dict[str, float]:
    """The distances between the gradients, as shares of the float32 one's length."""
    folder, name = case.split(":")
    is_of_text = name == "tiny_gpt"
    inputs, labels = (
        read_text(Path("words.txt")) if is_of_text else read_cifar(Path(sys.argv[1]))
    )[0]
    start, end = (load_file(f"{folder}/{when}/model.safetensors") for when in ("start", "end"))
    net = NETWORKS[name]()
    net.load_state_dict(start)

    def gradient(is_mixed: bool) -> Tensor:
        with torch.autocast("cpu", torch.bfloat16, enabled=is_mixed):
            logits = net(inputs if is_of_text else inputs.float())
            loss = cross_entropy(logits.flatten(0, -2), labels)
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(net.parameters()))])

    ours = torch.cat([(start[key] - end[key]).flatten() for key, _ in net.named_parameters()])
    full, mixed = gradient(False), gradient(True)
    pairs = {"ours": (ours, full), "theirs": (mixed, full), "between": (ours, mixed)}
    return {key: float((a - b).norm() / full.norm()) for key, (a, b) in pairs.items()}


if sys.argv[1] == "write":
    torch.manual_seed(0)
    torch.jit.script(NETWORKS["every_layer"]()).save("scripted.pt")
    torch.jit.trace(NETWORKS["small_cnn"](), torch.zeros(2, 3, 32, 32)).save("traced.pt")
print(json.dumps([compare(case) for case in sys.argv[2:]]))
