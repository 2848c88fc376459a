"""The seconds that `configs/cifar10_fast.yaml` and Jordan's recipe take to that recipe's final test
accuracy, less half a point."""

import json
import sys
from itertools import product
from statistics import median

from contenders import HERE, KEEP_FREED_MEMORY, Contenders, execute
from to_accuracy import Score, reach

MARGIN = 0.005
TRIAL_STEPS = 3
# A score takes a CPU some seconds. The peer's last ones are as far apart.
EPOCHS_A_SCORE = 0.5


def peer(contenders: Contenders, *flags: str) -> str:
    options = contenders.options
    command = [sys.executable, HERE / "airbench.py", options.cifar, *flags]
    return execute(
        [*command, f"--threads={options.threads}", f"--device={options.device}"], KEEP_FREED_MEMORY
    ).output


def quickest_flags(contenders: Contenders) -> list[str]:
    precisions = [["--bf16"] * (name == "bf16") for name in contenders.options.precision]
    compiling = [[], ["--compile"]][: 1 + contenders.may_run("compiled", "race")]
    ways = [first + second for first, second in product(precisions, compiling)]

    def seconds(flags: list[str]) -> float:
        return float(median(json.loads(peer(contenders, *flags, f"--trial={TRIAL_STEPS}"))))

    return min(ways, key=seconds) if len(ways) > 1 else ways[0]


def table(contenders: Contenders) -> str:
    flags, options = quickest_flags(contenders), contenders.options
    theirs = [Score(*score) for score in json.loads(peer(contenders, *flags))]
    rows = contenders.train(
        extends=HERE.parent / "configs/cifar10_fast.yaml",
        data={"root": options.cifar},
        device=options.device,
        log={"test_every": EPOCHS_A_SCORE},
    )[2]
    scored = (row for row in rows if "test/accuracy" in row)
    ours = [Score(row["step"], row["seconds"], row["test/accuracy"]) for row in scored]
    target = theirs[-1].accuracy - MARGIN
    reached, rival = reach([ours], target), reach([theirs], target)

    def line(name: str, first: Score | None, last: Score) -> str:
        cell = f"{first.seconds:.0f} s, {first.step} steps" if first else "not reached"
        return f"| {name} | {cell} | {last.accuracy:.2%} after {last.seconds:.0f} s |"

    speed = f"{rival.seconds / reached.seconds:.2f}×" if rival and reached else "–"
    lines = ["", f"| CIFAR-10 | To {target:.2%} | At the end |", "|---|---|---|"]
    lines += [line("`cifar10_fast`", reached, ours[-1])]
    lines += [line(" ".join(["Jordan's recipe", *flags]), rival, theirs[-1])]
    return "\n".join([*lines, f"| Speed | {speed} | |"])
