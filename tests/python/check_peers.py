"""Runs the benchmark's PyTorch peers and prints, as JSON, how far each ends from autostep.

Usage: check_peers.py CIFAR_FOLDER STEPS, with the run folders start, adaptive_sgd, adamw and
armijo_batch.
"""

import json
import sys
from pathlib import Path

import torch
from networks import NETWORKS
from safetensors.torch import load_file

sys.path.append(str(Path(__file__).resolve().parents[2] / "benches"))
from torch_peers import PEERS, DirectTransformer, Samples, adamw, warm_cosine

torch.set_default_dtype(torch.float64)
start = load_file("start/model.safetensors")
errors = {}
peers = PEERS | {"adamw": lambda net, samples: adamw(net, samples, step_size=warm_cosine(0.01, 40))}
for peer, rule in [
    ("authors", "adaptive_sgd"),
    ("tuned", "adaptive_sgd"),
    ("adamw", "adamw"),
    ("armijo", "armijo_batch"),
]:
    net = NETWORKS["small_cnn"]()
    net.load_state_dict(start)
    steps = peers[peer](net, Samples("small_cnn", Path(sys.argv[1])))
    weights = [next(steps) for _ in range(int(sys.argv[2]))][-1]
    end = load_file(f"{rule}/model.safetensors")
    names = [name for name, _ in net.named_parameters()]
    apart = sum((end[name] - w).square().sum() for name, w in zip(names, weights, strict=True))
    moved = sum((end[name] - start[name]).square().sum() for name in names)
    errors[peer] = (apart / moved).sqrt().item()

usual = NETWORKS["tiny_gpt"]()
direct = DirectTransformer(torch.nn.Embedding(256, 128), 128, 256, (2, 128, 4))
direct.load_state_dict(usual.state_dict())
tokens = torch.arange(256).view(2, 128)
errors["transformer"] = (direct(tokens) - usual(tokens).flatten(0, 1)).abs().max().item()
print(json.dumps(errors))
