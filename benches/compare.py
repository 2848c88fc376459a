"""Times autostep and its peers in turn, each in its own process, and prints a Markdown table."""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any

HERE = Path(__file__).resolve().parent
# The steps to time, after those that warm caches and compile.
NETWORKS = {"mlp": 200, "small_cnn": 100, "resnet18": 2, "densenet121": 2, "tiny_gpt": 60}
WARM_UP = 2
# What `train` tells the allocator, for the tuned peers.
KEEP_FREED_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**62)}
L2, F_STAR, GAP = 3.2e-5, 0.005847151503749, 1e-8


@dataclass
class Finished:
    output: str
    seconds: float
    megabytes: float


@dataclass
class Timing:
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


class Bench:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self.scratch = options, scratch
        self.cifar = scratch / "cifar"
        self.cifar.mkdir()
        write_random_cifar(self.cifar)

    def train(self, **spec: Any) -> tuple[Finished, dict[str, Any], list[dict[str, Any]]]:
        """A run's process, its summary and its rows."""
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        spec |= {"threads": self.options.threads, "device": "cpu"}
        (folder / "spec.yaml").write_text(json.dumps(spec, default=str))
        ended = execute(
            [self.options.train, "-q", "--config", folder / "spec.yaml", "--out", folder]
        )
        lines = (folder / "metrics.jsonl").read_text().splitlines()
        summary = json.loads((folder / "summary.json").read_text())
        return ended, summary, [json.loads(line) for line in lines]

    def torch_peer(self, peer: str, model: str, steps: int) -> Finished:
        folders = {"mlp": self.options.fashion, "tiny_gpt": HERE.parent / "assets"}
        folder = folders.get(model, self.cifar)
        arguments = [peer, model, folder, steps, self.options.threads]
        variables = {} if peer == "authors" else KEEP_FREED_MEMORY
        return execute([sys.executable, HERE / "torch_peers.py", *arguments], variables)

    def compare(
        self, work: str, ours: Callable[[], Timing], peers: dict[str, Callable[[], Timing]]
    ) -> float:
        """Prints a row for each peer, and returns our median seconds."""
        contenders = [ours, *peers.values()]
        rounds = [[measure() for measure in contenders] for _ in range(self.options.rounds)]
        times = [median(each[i].seconds for each in rounds) for i in range(len(contenders))]
        memory = [max(each[i].megabytes for each in rounds) for i in range(len(contenders))]
        for i, peer in enumerate(peers, 1):
            # Within a round, since the machine's speed drifts between them.
            ratio = median(each[i].seconds / each[0].seconds for each in rounds)
            cells = f"{1e3 * times[0]:.1f} | {1e3 * times[i]:.1f} | {ratio:.2f}×"
            print(f"| {work} | {peer} | {cells} | {memory[0]:.0f} | {memory[i]:.0f} |", flush=True)
        return times[0]

    def data_for(self, model: str) -> dict[str, Any]:
        if model == "mlp":
            return {"name": "fashion_mnist", "root": self.options.fashion}
        if model == "tiny_gpt":
            return {"name": "paradise_lost"}
        return {"name": "cifar10", "root": self.cifar}

    def step(self, model: str, rule: str, peers: list[str]) -> float:
        steps = WARM_UP + NETWORKS[model]
        spec: dict[str, Any] = {"data": self.data_for(model) | {"test_limit": 2}, "rule": rule}
        spec |= {"batch_size": 16} if model == "tiny_gpt" else {}
        spec |= {"weight_decay": 0.01} if rule == "adamw" else {}

        def ours() -> Timing:
            ended, _, rows = self.train(
                **spec, model=model, stop={"steps": steps}, log={"every": 1}
            )
            clock = [row["seconds"] for row in rows][WARM_UP - 1 :]
            return Timing(median(b - a for a, b in pairwise(clock)), ended.megabytes)

        def peer(name: str) -> Callable[[], Timing]:
            def measure() -> Timing:
                ended = self.torch_peer(name, model, steps)
                return Timing(median(json.loads(ended.output)[WARM_UP:]), ended.megabytes)

            return measure

        names = [name for name in peers if "compiled" not in name or model in self.options.compile]
        return self.compare(f"`{rule}` step, `{model}`", ours, {n: peer(n) for n in names})

    def network(self, model: str) -> str:
        seconds = self.step(model, "adgd", ["authors", "tuned", "compiled"])
        if model == "tiny_gpt":
            self.step(model, "adamw", ["adamw", "adamw, compiled"])
        work = json.loads(self.torch_peer("sgemm", model, 0).output)
        share = work["operations"] / seconds / work["rate"]
        return f"`{model}` runs at an effective {share:.0%} of sgemm's {work['rate'] / 1e9:.0f} GFLOP/s."

    def armijo(self) -> None:
        def ours() -> Timing:
            spec = {"data": self.data_for("mlp"), "model": "mlp", "rule": "armijo_batch"}
            ended, summary, _ = self.train(**spec, stop={"epochs": 1})
            return Timing(summary["seconds"], ended.megabytes)

        def peer() -> Timing:
            ended = self.torch_peer("armijo", "mlp", 1)
            return Timing(json.loads(ended.output)[0], ended.megabytes)

        self.compare("`armijo_batch` epoch, `mlp`", ours, {"tuned": peer})

    def solve_mushrooms(self, rule: str) -> Timing:
        ended, summary, _ = self.train(
            data={"name": "libsvm", "path": self.options.mushrooms},
            problem={"name": "logistic", "l2": L2},
            rule=rule,
            f_star=F_STAR,
            stop={"gap": GAP},
            log={"every": 10**6},
        )
        # The whole loop, with watching the gap and writing the first checkpoint.
        return Timing(summary["wall_seconds"], ended.megabytes)

    def sklearn(self) -> None:
        def peer(solver: str) -> Timing:
            arguments = [self.options.mushrooms, L2, F_STAR, GAP, solver]
            ended = execute([sys.executable, HERE / "sklearn_peer.py", *arguments])
            return Timing(json.loads(ended.output), ended.megabytes)

        peers = {"lbfgs": lambda: peer("lbfgs"), "liblinear": lambda: peer("liblinear")}
        self.compare("`auto`, mushrooms to 1e-8", lambda: self.solve_mushrooms("auto"), peers)

    def mushrooms(self) -> None:
        path = self.options.mushrooms

        def ours() -> Timing:
            return self.solve_mushrooms("adgd_accel")

        def peer(which: int) -> Timing:
            ended = execute([sys.executable, HERE / "numpy_peer.py", path, L2, F_STAR, GAP])
            return Timing(json.loads(ended.output)[which], ended.megabytes)

        peers = {"NumPy": lambda: peer(0), "NumPy, told its steps": lambda: peer(1)}
        self.compare("`adgd_accel`, mushrooms to 1e-8", ours, peers)

    def start(self) -> None:
        def ours() -> Timing:
            ended, _, _ = self.train(data="digits", model="mlp", rule="adgd", stop={"steps": 1})
            return Timing(ended.seconds, ended.megabytes)

        def peer() -> Timing:
            digits = HERE.parent / "assets/digits.csv.gz"
            ended = execute([sys.executable, HERE / "first_step.py", digits])
            return Timing(ended.seconds, ended.megabytes)

        self.compare("a whole run of one step, digits", ours, {"PyTorch": peer})

    def side_by_side(self) -> str:
        arguments = [self.options.train.resolve(), self.cifar, self.options.rounds]
        return "\n" + execute([sys.executable, HERE / "side_by_side.py", *arguments]).output

    def tables(self) -> str:
        arguments = [self.options.train.resolve(), self.options.rounds]
        return "\n" + execute([sys.executable, HERE / "load_tables.py", *arguments]).output

    def overhead(self) -> str:
        spec = {"data": self.data_for("mlp"), "model": "mlp", "rule": "adgd"}
        spec["stop"] = {"epochs": 5}
        unscored = spec | {"data": self.data_for("mlp") | {"test_limit": 2}}
        # Cutting a batch is inside a step. The whole step of a tiny model bounds it from above.
        tiny = unscored | {"model": "linear", "rule": "sgd"}
        shares = []
        for _ in range(self.options.rounds):
            whole, bare, cutting = (self.train(**each)[1] for each in (spec, unscored, tiny))
            outside = [1 - run["seconds"] / run["wall_seconds"] for run in (whole, bare)]
            shares.append((cutting["seconds"] / bare["wall_seconds"], outside[1], outside[0]))
        batches, writing, with_scores = (median(share) for share in zip(*shares, strict=True))
        return (
            f"In 5 epochs of the `mlp`, batches take under {batches:.1%} of the loop, logging and"
            f" checkpoints {writing:.1%}, and scoring the test set {with_scores - writing:.1%}."
        )


def main() -> None:
    works = [*NETWORKS, "armijo", "mushrooms", "sklearn", "start", "overhead"]
    works += ["side_by_side", "tables"]
    default_cache = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache")) / "autostep/data"
    cache = Path(os.environ.get("AUTOSTEP_DATA", default_cache)).expanduser()
    fashions = [Path("/usr/share/datasets/fashion-mnist"), cache / "fashion_mnist"]
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("work", nargs="*", help=f"any of {', '.join(works)}; by default all")
    parser.add_argument("--train", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument(
        "--compile",
        nargs="*",
        default=list(NETWORKS),
        metavar="MODEL",
        help="the models to try torch.compile on; by default all",
    )
    parser.add_argument(
        "--fashion", type=Path, default=next(filter(Path.exists, fashions), fashions[1])
    )
    parser.add_argument("--mushrooms", type=Path, default=cache / "mushrooms/mushrooms")
    options = parser.parse_args()
    options.fashion, options.mushrooms = options.fashion.resolve(), options.mushrooms.resolve()
    chosen = options.work or works
    needs = dict.fromkeys(["mlp", "armijo", "overhead"], "fashion")
    needs |= dict.fromkeys(["mushrooms", "sklearn"], "mushrooms")
    for work in chosen:
        if work not in works:
            parser.error(f"unknown work {work}. Choose from {', '.join(works)}")
        if work in needs and not (path := getattr(options, needs[work])).exists():
            parser.error(f"there is no {path}. Train on that set once, or give --{needs[work]}")

    print("| Work | Peer | autostep (ms) | Peer (ms) | Speed | autostep (MB) | Peer (MB) |")
    print("|---|---|---|---|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options, Path(scratch))
        remarks = [bench.network(w) if w in NETWORKS else getattr(bench, w)() for w in chosen]
    print("", *filter(None, remarks), sep="\n")


if __name__ == "__main__":
    main()
