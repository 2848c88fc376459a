"""Runs autostep or a PyTorch peer in a process of its own."""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
# What `train` tells the allocator, for the tuned peers.
KEEP_FREED_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**62)}

LARGE_NETWORKS, LARGE_BATCH = ["resnet50", "vit_small"], 32


@dataclass
class Finished:
    output: str
    seconds: float
    megabytes: float


def execute(command: list[object], variables: dict[str, str] | None = None) -> Finished:
    environment = os.environ | {"AUTOSTEP_OFFLINE": "1"} | (variables or {})
    started = time.perf_counter()
    words = [str(word) for word in command]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=environment) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        sys.exit(f"bench: this failed, for the reason above: {' '.join(words)}")
    return Finished(output, time.perf_counter() - started, usage.ru_maxrss / 1024)


def write_random_cifar(folder: Path) -> None:
    """A step's time doesn't depend on the pixels, so the larger networks need no download."""
    noise = random.Random(0)
    for name in [f"data_batch_{i}" for i in range(1, 6)] + ["test_batch"]:
        records = (bytes([i % 10]) + noise.randbytes(3072) for i in range(256))
        (folder / f"{name}.bin").write_bytes(b"".join(records))


class Contenders:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self.scratch, self.last_run = options, scratch, scratch
        self.random_cifar = scratch / "cifar"
        self.random_cifar.mkdir()
        write_random_cifar(self.random_cifar)

    def data_for(self, model: str, cifar: Path | None = None) -> dict[str, Any]:
        if model == "mlp":
            return {"name": "fashion_mnist", "root": self.options.fashion}
        if model == "tiny_gpt":
            return {"name": "paradise_lost"}
        return {"name": "cifar10", "root": cifar or self.random_cifar}

    def network_spec(self, model: str, cifar: Path | None = None) -> dict[str, Any]:
        if model in LARGE_NETWORKS:
            return self.large_spec(model)
        spec = {"model": model, "data": self.data_for(model, cifar), "device": self.options.device}
        return spec | ({"batch_size": 16} if model == "tiny_gpt" else {})

    def large_spec(self, model: str) -> dict[str, Any]:
        folder = self.scratch / model
        if not folder.exists():
            execute([sys.executable, HERE / "large_networks.py", model, folder])
        data = {"name": "npz", "path": folder / "images.npz", "test": 0.1}
        spec = {"model": {"pretrained": folder}, "data": data, "device": self.options.device}
        # BatchNorm must see the whole batch, as the peer's does.
        whole = {"micro_batch": LARGE_BATCH} if model == "resnet50" else {}
        return spec | whole | {"batch_size": LARGE_BATCH}

    def train(self, **spec: Any) -> tuple[Finished, dict[str, Any], list[dict[str, Any]]]:
        """A run's process, its summary and its rows."""
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        spec = {"threads": self.options.threads, "device": "cpu"} | spec
        (folder / "spec.yaml").write_text(json.dumps(spec, default=str))
        ended = execute(
            [self.options.train, "-q", "--config", folder / "spec.yaml", "--out", folder]
        )
        lines = (folder / "metrics.jsonl").read_text().splitlines()
        summary = json.loads((folder / "summary.json").read_text())
        self.last_run = folder
        return ended, summary, [json.loads(line) for line in lines]

    def torch_peer(self, peer: str, spec: dict[str, Any], steps: int, **flags: object) -> Finished:
        """On the model, the data and the device of one of our specs."""
        model, folder = spec["model"], spec["data"].get("root", HERE.parent / "assets")
        if isinstance(model, dict):
            model, folder = model["pretrained"].name, model["pretrained"]
        flags |= {"threads": self.options.threads, "device": spec.get("device", "cpu")}
        arguments = [peer, model, folder, steps]
        arguments += [f"--{name.replace('_', '-')}={value}" for name, value in flags.items()]
        variables = {} if peer == "authors" else KEEP_FREED_MEMORY
        return execute([sys.executable, HERE / "torch_peers.py", *arguments], variables)

    def may_run(self, peer: str, model: str) -> bool:
        return "compiled" not in peer or model in self.options.compile
