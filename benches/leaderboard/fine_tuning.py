"""Fine-tunes published models under `auto` and its peers, and prints the board as Markdown.

Usage: fine_tuning.py OUT [TASK...]. Runs that OUT already holds are not repeated.
"""

import json
import math
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice
from multiprocessing import get_context
from pathlib import Path
from statistics import mean, stdev

import torch
import transformers
from board import print_table
from prodigyopt import Prodigy
from published import TASKS, Task
from search import STEP_SIZES
from torch import nn

SEEDS = range(3)
USUAL_STEP_SIZE = 5e-5
# As a share of the steps.
WARM_UP = 0.1
# The batches on which BatchNorm's statistics are measured at an output point.
STATISTICS_BATCHES = 30
HAS_BFLOAT16 = torch.cpu._is_avx512_bf16_supported()
# Where `relative_soap` does well too.
EARLIER = {"lora": "relative_soap", "resnet": "relative_soap"}

#: The test loss and accuracy, after half the steps (for our rules) and after all.
Scores = dict[str, list[float]]


def optimizer_for(entry: str, model: nn.Module, task: Task) -> torch.optim.Optimizer:
    rule, _, option = entry.partition("=")
    trained = [one for one in model.parameters() if one.requires_grad]
    if rule == "adamw":
        return torch.optim.AdamW(trained, float(option), fused=True)
    if rule == "prodigy":
        return Prodigy(trained, weight_decay=0.01)
    import autostep

    if rule != "auto":
        return autostep.Optimizer(model, rule, batch_size=task.batch_size)
    return autostep.Optimizer(model, **{"schedule": option, "steps": task.steps} if option else {})


def train(task: Task, entry: str, seed: int) -> Scores:
    torch.manual_seed(seed)
    model = task.model().train()
    optimizer = optimizer_for(entry, model, task)
    is_ours = hasattr(optimizer, "refresh_batch_norm")
    # Prodigy warms up by itself.
    warm_up = 0 if entry == "prodigy" else round(WARM_UP * task.steps)
    schedule = transformers.get_linear_schedule_with_warmup
    scheduler = None if is_ours else schedule(optimizer, warm_up, task.steps)
    autocast = partial(torch.autocast, "cpu", torch.bfloat16, HAS_BFLOAT16)
    scores = {}
    for step, batch in enumerate(islice(task.batches(seed), task.steps), 1):
        optimizer.zero_grad()
        with autocast():
            loss = task.loss(model, batch)
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        if scheduler:
            scheduler.step()
        if step == task.steps or (is_ours and step == task.steps // 2):
            with autocast():
                if is_ours:
                    optimizer.refresh_batch_norm(islice(task.batches(seed), STATISTICS_BATCHES))
                scores["end" if step == task.steps else "half"] = list(task.score(model.eval()))
            model.train()
    return scores


def run(out: Path, name: str, entry: str, seed: int) -> Scores:
    file = out / name / f"{entry},seed={seed}.json"
    if not file.exists():
        torch.set_num_threads(1)
        file.parent.mkdir(parents=True, exist_ok=True)
        unfinished = file.with_suffix(".part")
        unfinished.write_text(json.dumps(train(TASKS[name], entry, seed)))
        unfinished.rename(file)
        print(f"{name}: {entry}, seed {seed}: {file.read_text()}", file=sys.stderr)
    scores: Scores = json.loads(file.read_text())
    return scores


def tune(out: Path, name: str) -> str:
    """Walks AdamW's grid to a step size that beats both its neighbours, under the first seed."""

    def loss(index: int) -> float:
        found = run(out, name, f"adamw={grid[index]}", SEEDS[0])["end"][0]
        return found if math.isfinite(found) else math.inf

    grid = [size / 10 for size in STEP_SIZES[:3]] + STEP_SIZES
    best = grid.index(TASKS[name].guess)
    for way in (1, -1):
        while loss(best + way) < loss(best):
            best += way
    return f"adamw={grid[best]}"


def measure(out: Path, name: str) -> list[list[str]]:
    """The task's row in the table of losses, and in that of accuracies."""
    tuned = tune(out, name)
    columns = [("auto", "end"), ("auto", "half"), (tuned, "end")]
    peers = [f"adamw={USUAL_STEP_SIZE}", "prodigy", EARLIER.get(name, "")]
    columns += [(peer, "end") for peer in peers]
    losses, accuracies = [name], [name]
    for entry, when in columns:
        found = [run(out, name, entry, seed)[when] for seed in SEEDS] if entry else []
        loss, accuracy = ([scores[index] for scores in found] for index in range(2))
        losses.append(f"{mean(loss):.3f} ± {stdev(loss):.3f}" if found else "")
        accuracies.append(f"{100 * mean(accuracy):.1f}" if found else "")
    return [losses, [*accuracies, tuned.partition("=")[2]]]


def main() -> None:
    out, *chosen = sys.argv[1:]
    with ProcessPoolExecutor(os.cpu_count(), get_context("spawn")) as pool:
        rows = list(pool.map(partial(measure, Path(out)), chosen or TASKS))
    rules = ["`auto`", "`auto`, half way", "AdamW, tuned", "AdamW at 5e-5", "Prodigy"]
    rules.append("`relative_soap`")
    print_table(["Test loss", *rules], [row[0] for row in rows])
    print_table(["Test accuracy (%)", *rules, "Tuned step size"], [row[1] for row in rows])


if __name__ == "__main__":
    main()
