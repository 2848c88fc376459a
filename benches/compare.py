"""Times autostep and its peers in turn, each in its own process, and prints a Markdown table."""

import argparse
import json
import os
import re
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from statistics import median

import cifar_race
import to_accuracy
from contenders import HERE, LARGE_NETWORKS, Contenders, execute

# The steps to time, after those that warm caches and compile.
NETWORKS = {"mlp": 1000, "small_cnn": 100, "resnet18": 2, "densenet121": 2, "tiny_gpt": 60}
NETWORKS |= dict.fromkeys(LARGE_NETWORKS, 3)
WARM_UP = 2
# A GPU's clock is read once in so many steps, so that the host needn't wait for it in between.
STEPS_A_GPU_TIMING = 10
L2, F_STAR, GAP = 3.2e-5, 0.005847151503749, 1e-8


@dataclass
class Timing:
    seconds: float
    megabytes: float


Measure = Callable[[], Timing]


class Bench(Contenders):
    def compare(self, works: dict[str, Measure], peers: dict[str, Measure]) -> float:
        """Prints a row for each of our works and each peer, and returns the first's median seconds."""
        contenders = works | peers
        rounds = [
            {name: measure() for name, measure in contenders.items()}
            for _ in range(self.options.rounds)
        ]
        times = {name: median(each[name].seconds for each in rounds) for name in contenders}
        memory = {name: max(each[name].megabytes for each in rounds) for name in contenders}
        for work, peer in product(works, peers):
            # Within a round, since the machine's speed drifts between them.
            ratio = median(each[peer].seconds / each[work].seconds for each in rounds)
            cells = f"{1e3 * times[work]:.1f} | {1e3 * times[peer]:.1f} | {ratio:.2f}×"
            cells += f" | {memory[work]:.0f} | {memory[peer]:.0f}"
            print(f"| {work} | {peer} | {cells} |", flush=True)
        return times[next(iter(works))]

    def step(self, model: str, rules: list[str], peers: list[str], precision: str = "f32") -> float:
        every = 1 if self.options.device == "cpu" else STEPS_A_GPU_TIMING
        steps = every * (WARM_UP + NETWORKS[model])
        spec = self.network_spec(model) | {"precision": precision}
        spec["data"] |= {"test_limit": 2}
        spec |= {"stop": {"steps": steps}, "log": {"every": every}}

        def ours(rule: str) -> Timing:
            decay = 0.01 if rule == "adamw" else 0
            ended, _, rows = self.train(**spec, rule=rule, weight_decay=decay)
            clock = [row["seconds"] for row in rows if row["step"] % every == 0][WARM_UP - 1 :]
            return Timing(median(b - a for a, b in pairwise(clock)) / every, ended.megabytes)

        def peer(name: str) -> Timing:
            ended = self.torch_peer(name, spec, steps, every=every, precision=precision)
            return Timing(median(json.loads(ended.output)[WARM_UP:]) / every, ended.megabytes)

        work = f"step, `{model}`" + ("" if precision == "f32" else f", {precision}")
        return self.compare(
            {f"`{rule}` {work}": partial(ours, rule) for rule in rules},
            {name: partial(peer, name) for name in peers if self.may_run(name, model)},
        )

    def network(self, model: str) -> str:
        remark = ""
        if "adgd" in self.options.rules and model not in LARGE_NETWORKS:
            seconds = self.step(model, ["adgd"], ["authors", "tuned", "compiled"])
            if self.options.device == "cpu":
                work = json.loads(self.torch_peer("sgemm", self.network_spec(model), 0).output)
                share, rate = work["operations"] / seconds / work["rate"], work["rate"] / 1e9
                remark = (
                    f"`{model}` runs at an effective {share:.0%} of sgemm's {rate:.0f} GFLOP/s."
                )
        if others := [rule for rule in self.options.rules if rule != "adgd"]:
            for precision in self.options.precision:
                self.step(model, others, ["adamw", "adamw, compiled"], precision)
        if model in LARGE_NETWORKS:
            self.predict(model)
        return remark

    def predict(self, model: str) -> None:
        spec, batches = self.network_spec(model), 4
        self.train(**spec, rule="sgd", stop={"steps": 1})
        command = [self.options.train, "predict", self.last_run, "--device", self.options.device]

        def ours() -> Timing:
            # The longer file has so many more batches, and the start is the same.
            files = (self.scratch / model / name for name in ("batch.npz", "images.npz"))
            few, many = (execute([*command, "--input", file]) for file in files)
            return Timing((many.seconds - few.seconds) / batches, many.megabytes)

        def peer(name: str) -> Timing:
            ended = self.torch_peer(name, spec, WARM_UP + batches)
            return Timing(median(json.loads(ended.output)[WARM_UP:]), ended.megabytes)

        peers = [name for name in ("predict", "predict, compiled") if self.may_run(name, model)]
        work = f"predicting a batch, `{model}`"
        self.compare({work: ours}, {name: partial(peer, name) for name in peers})

    def accuracy(self) -> str:
        return to_accuracy.table(self, self.options.accuracy_on)

    def race(self) -> str:
        return cifar_race.table(self)

    def armijo(self) -> None:
        spec = self.network_spec("mlp") | {"rule": "armijo_batch"}

        def ours() -> Timing:
            ended, summary, _ = self.train(**spec, stop={"epochs": 1})
            return Timing(summary["seconds"], ended.megabytes)

        def peer() -> Timing:
            ended = self.torch_peer("armijo", spec, 1)
            return Timing(json.loads(ended.output)[0], ended.megabytes)

        self.compare({"`armijo_batch` epoch, `mlp`": ours}, {"tuned": peer})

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
        self.compare({"`auto`, mushrooms to 1e-8": lambda: self.solve_mushrooms("auto")}, peers)

    def mushrooms(self) -> None:
        path = self.options.mushrooms

        def ours() -> Timing:
            return self.solve_mushrooms("adgd_accel")

        def peer(which: int) -> Timing:
            ended = execute([sys.executable, HERE / "numpy_peer.py", path, L2, F_STAR, GAP])
            return Timing(json.loads(ended.output)[which], ended.megabytes)

        peers = {"NumPy": lambda: peer(0), "NumPy, told its steps": lambda: peer(1)}
        self.compare({"`adgd_accel`, mushrooms to 1e-8": ours}, peers)

    def start(self) -> None:
        def ours() -> Timing:
            ended, _, _ = self.train(data="digits", model="mlp", rule="adgd", stop={"steps": 1})
            return Timing(ended.seconds, ended.megabytes)

        def peer() -> Timing:
            digits = HERE.parent / "assets/digits.csv.gz"
            ended = execute([sys.executable, HERE / "first_step.py", digits])
            return Timing(ended.seconds, ended.megabytes)

        self.compare({"a whole run of one step, digits": ours}, {"PyTorch": peer})

    def side_by_side(self) -> str:
        arguments = [self.options.train.resolve(), self.random_cifar, self.options.rounds]
        return "\n" + execute([sys.executable, HERE / "side_by_side.py", *arguments]).output

    def tables(self) -> str:
        arguments = [self.options.train.resolve(), self.options.rounds]
        return "\n" + execute([sys.executable, HERE / "load_tables.py", *arguments]).output

    def odd_shapes(self) -> str:
        command = [sys.executable, HERE / "odd_shapes.py", self.options.train.resolve()]
        return "".join("\n" + execute([*command, scale]).output for scale in (1, 10))

    def overhead(self) -> str:
        spec = self.network_spec("mlp") | {"rule": "adgd", "stop": {"epochs": 5}}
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


def has_bf16(options: argparse.Namespace) -> bool:
    findings = execute([options.train, "doctor"]).output
    device = "CPU" if options.device == "cpu" else "GPU"
    return re.search(f"bf16 on {device}: +(may )?pay", findings) is not None


def main() -> None:
    works = ["accuracy", "race", *NETWORKS, "armijo", "mushrooms", "sklearn", "start", "overhead"]
    works += ["side_by_side", "tables", "odd_shapes"]
    default_cache = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache")) / "autostep/data"
    cache = Path(os.environ.get("AUTOSTEP_DATA", default_cache)).expanduser()
    fashions = [Path("/usr/share/datasets/fashion-mnist"), cache / "fashion_mnist"]
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("work", nargs="*", help=f"any of {', '.join(works)}; by default all")
    parser.add_argument("--train", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--device", default="cpu", help="for the networks: cpu, cuda or cuda:N")
    parser.add_argument(
        "--rules",
        nargs="+",
        default=["adgd", "adamw", "auto"],
        metavar="RULE",
        help="whose steps to time: adgd's against PyTorch's AdGD, any other's against its AdamW",
    )
    parser.add_argument(
        "--precision",
        nargs="+",
        choices=["f32", "bf16"],
        help="of the steps against AdamW; by default f32, and bf16 if the device has it",
    )
    parser.add_argument(
        "--accuracy-on",
        nargs="+",
        choices=to_accuracy.STEPS,
        default=["mlp", "small_cnn", "tiny_gpt"],
        help="the networks for `accuracy`; by default all but resnet18, which takes a CPU hours",
    )
    parser.add_argument(
        "--compile",
        nargs="*",
        default=[*NETWORKS, "race"],
        metavar="MODEL",
        help="the models to try torch.compile on, and `race`; by default all",
    )
    parser.add_argument(
        "--fashion", type=Path, default=next(filter(Path.exists, fashions), fashions[1])
    )
    parser.add_argument("--mushrooms", type=Path, default=cache / "mushrooms/mushrooms")
    parser.add_argument(
        "--cifar", type=Path, default=cache / "cifar10", help="for `accuracy` and `race`"
    )
    options = parser.parse_args()
    for name in ("fashion", "mushrooms", "cifar"):
        setattr(options, name, getattr(options, name).resolve())
    options.precision = options.precision or ["f32", "bf16"][: 1 + has_bf16(options)]
    chosen = options.work or (works if options.device == "cpu" else works[: 2 + len(NETWORKS)])
    sets = {"mlp": "fashion", "small_cnn": "cifar", "resnet18": "cifar"}
    needs = {work: ["fashion"] for work in ("mlp", "armijo", "overhead")}
    needs |= {work: ["mushrooms"] for work in ("mushrooms", "sklearn")}
    needs["accuracy"] = [sets[model] for model in options.accuracy_on if model in sets]
    needs["race"] = ["cifar"]
    for work in chosen:
        if work not in works:
            parser.error(f"unknown work {work}. Choose from {', '.join(works)}")
        for need in needs.get(work, []):
            if not (path := getattr(options, need)).exists():
                parser.error(f"there is no {path}. Train on that set once, or give --{need}")

    print("| Work | Peer | autostep (ms) | Peer (ms) | Speed | autostep (MB) | Peer (MB) |")
    print("|---|---|---|---|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options, Path(scratch))
        remarks = [bench.network(w) if w in NETWORKS else getattr(bench, w)() for w in chosen]
    print("", *filter(None, remarks), sep="\n")


if __name__ == "__main__":
    main()
