"""Runs `train` on the leaderboard's tasks, and keeps the results so that nothing runs twice."""

import json
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Json = dict[str, Any]
DIVERGED = 3
# What each rule has beside its name.
OPTIONS = {"sgd": ", momentum: 0.9", "muon": ", adjust_lr_fn: match_rms_adamw"}
# As a share of the steps.
WARM_UP = 0.05


@dataclass(frozen=True)
class Entry:
    """A rule with its settings. One with a step size gets warm-up and cosine decay."""

    rule: str
    step_size: float | None = None
    weight_decay: float = 0

    @property
    def label(self) -> str:
        tuned = f",lr={self.step_size},wd={self.weight_decay}" if self.step_size else ""
        return re.sub(r"\W+", "_", self.rule) + tuned


@dataclass(frozen=True)
class Run:
    summary: Json
    # The rows that have held-out scores.
    rows: list[Json]

    @property
    def has_diverged(self) -> bool:
        return bool(self.summary["status"] == "diverged")

    @property
    def validation_loss(self) -> float:
        return float("inf") if self.has_diverged else float(self.summary["validation_loss"])


class Task:
    def __init__(self, train: str, out: Path, name: str) -> None:
        self.train, self.name, self.folder = train, name, out / name
        self.spec = out / "tasks" / f"{name}.yaml"
        self.steps = int(re.findall(r"stop: \{steps: (\d+)", self.spec.read_text())[0])

    def run(self, entry: Entry, stage: str, settings: Json) -> Run:
        folder = self.folder / stage / entry.label
        if not has_ended(folder):
            # A run is short, and only an unbroken one can be timed.
            shutil.rmtree(folder, ignore_errors=True)
            rule = f"name: {entry.rule}{OPTIONS.get(entry.rule, '')}"
            if entry.step_size:
                warm_up = round(WARM_UP * self.steps)
                schedule = f"name: cosine, warmup: {warm_up}, steps: {self.steps}"
                rule += f", step_size: {entry.step_size}, schedule: {{{schedule}}}"
            keys = {"rule": f"{{{rule}}}", "weight_decay": entry.weight_decay}
            # A rule that takes more than one gradient a step gets fewer steps.
            keys |= {"stop.grad_evals": self.steps}
            keys |= {"log.every": 100, "log.test_every": 1000} | settings
            flags = [f"--set={key}={value}" for key, value in keys.items()]
            call(self.train, "--config", self.spec, "--out", folder, *flags)
            print(f"{self.name}: {stage}: {entry.label}", file=sys.stderr)
        rows = map(json.loads, (folder / "metrics.jsonl").read_text().splitlines())
        summary = json.loads((folder / "summary.json").read_text())
        return Run(summary, [row for row in rows if "validation/loss" in row])


def has_ended(folder: Path) -> bool:
    summary = folder / "summary.json"
    return summary.exists() and json.loads(summary.read_text())["status"] != "interrupted"


def call(train: str, *arguments: str | Path) -> None:
    done = subprocess.run([train, "-q", *arguments], capture_output=True, text=True, check=False)
    if done.returncode not in (0, DIVERGED):
        sys.exit(done.stderr.strip() or f"{train} ended with status {done.returncode}")
