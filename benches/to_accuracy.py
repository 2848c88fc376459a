"""The seconds that `auto` and PyTorch's AdamW take to the test accuracy that AdamW ends at."""

import json
from dataclasses import dataclass
from functools import cache
from statistics import mean, median
from typing import Any

from contenders import Contenders

# AdamW's steps, over which its schedule runs: about five epochs of the images.
STEPS = {"mlp": 2400, "small_cnn": 2000, "resnet18": 2000, "tiny_gpt": 600}
STEP_SIZES = [float(f"{digit}e{power}") for power in range(-5, 1) for digit in (1, 2, 5)]
FIRST_GUESS = 0.002
SEEDS = range(3)
# How often a run is scored.
SCORES = 40


@dataclass
class Score:
    step: int
    # Of training alone.
    seconds: float
    accuracy: float


def reach(runs: list[list[Score]], target: float) -> Score | None:
    """The first score at which the seeds' mean is at the target, with their median seconds."""
    for scores in zip(*runs, strict=True):
        accuracy = mean(score.accuracy for score in scores)
        if accuracy >= target:
            return Score(scores[0].step, median(score.seconds for score in scores), accuracy)
    return None


class Race:
    def __init__(self, contenders: Contenders, model: str) -> None:
        self.contenders, self.model, self.steps = contenders, model, STEPS[model]
        self.spec: dict[str, Any] = contenders.network_spec(model, contenders.options.cifar)

    def adamw(self, peer: str, step_size: float, seed: int, scores: int) -> list[Score]:
        flags = {"step_size": step_size, "seed": seed, "scores": scores}
        ended = self.contenders.torch_peer(peer, self.spec, self.steps, **flags)
        return [Score(*score) for score in json.loads(ended.output)]

    def auto(self, seed: int) -> list[Score]:
        epochs_a_step = self.contenders.train(**self.spec, stop={"steps": 1})[1]["epochs"]
        # A hair under the interval, so that rounding never puts a score off by a step.
        log = {"test_every": epochs_a_step * self.steps / SCORES * (1 - 1e-9)}
        rows = self.contenders.train(**self.spec, seed=seed, stop={"steps": self.steps}, log=log)[2]
        scored = (row for row in rows if "test/accuracy" in row)
        return [Score(row["step"], row["seconds"], row["test/accuracy"]) for row in scored]

    def best_step_size(self) -> float:
        """Climbs the grid, to a step size whose final accuracy beats both its neighbours'."""

        @cache
        def accuracy(place: int) -> float:
            return self.adamw("adamw", STEP_SIZES[place], SEEDS[0], 1)[-1].accuracy

        place = STEP_SIZES.index(FIRST_GUESS)
        while (best := max([place, place - 1, place + 1], key=accuracy)) != place:
            place = best
        return STEP_SIZES[place]

    def rows(self) -> list[str]:
        step_size = self.best_step_size()
        peers = [p for p in ("adamw", "adamw, compiled") if self.contenders.may_run(p, self.model)]
        ours: list[list[Score]] = []
        theirs: dict[str, list[list[Score]]] = {peer: [] for peer in peers}
        # In turns, so that a machine's slow spell falls on all alike.
        for seed in SEEDS:
            ours.append(self.auto(seed))
            for peer in peers:
                theirs[peer].append(self.adamw(peer, step_size, seed, SCORES))
        target = min(mean(run[-1].accuracy for run in runs) for runs in theirs.values())

        def cell(score: Score | None) -> str:
            return f"{score.seconds:.1f} s, {score.step} steps" if score else "not reached"

        rows, reached = [], reach(ours, target)
        for peer, runs in theirs.items():
            rival = reach(runs, target)
            speed = f"{rival.seconds / reached.seconds:.2f}×" if rival and reached else "–"
            cells = [f"`{self.model}`", f"{target:.1%}", f"{peer}, lr {step_size}"]
            rows.append(f"| {' | '.join([*cells, cell(reached), cell(rival), speed])} |")
        return rows


def table(contenders: Contenders, models: list[str]) -> str:
    head = ["", "| Network | Test accuracy | Peer | `auto` | Peer | Speed |", "|---" * 6 + "|"]
    return "\n".join(head + [row for model in models for row in Race(contenders, model).rows()])
