"""Tunes the baselines, runs every rule on ten tasks, times them, and prints the board as Markdown.

Usage: main.py TRAIN OUT [TASK...]. Run nothing else meanwhile.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from prepare import prepare
from runs import Entry, Run, Task
from search import tune_all
from tables import Result, print_board

# The slowest first, so that the cores finish together.
TASKS = ["resnet", "mlp", "text", "fine_tune", "cnn"]
TASKS += ["deep", "regression", "embeddings", "tabular", "linear"]
UNTUNED = [Entry("auto"), Entry("relative_step"), Entry("adgd_plus")]
SEEDS = range(3)
# How often a run is scored.
SCORES = 20
# A run of fewer seconds is timed several times.
SHORT, REPEATS = 8.0, 5


def score(task: Task, entry: Entry, seed: int, epochs: float) -> Run:
    # A hair under the interval, so that rounding never puts a score off by a step.
    settings = {"seed": seed, "threads": 1, "log.test_every": epochs / SCORES * (1 - 1e-9)}
    return task.run(entry, f"seed={seed}", settings)


def time_alone(task: Task, results: list[Result]) -> None:
    """The rules take turns, so that a machine's slow spell falls on them alike."""
    for repeat in range(REPEATS):
        for result in results:
            if result.times and result.times[0] > SHORT:
                continue
            # A schedule spans the whole run wherever this one stops. A miss is timed to its end.
            gradients = result.gradients or task.steps
            stage = f"timed/gradients={gradients},repeat={repeat}"
            run = task.run(result.entry, stage, {"stop.grad_evals": gradients})
            result.times.append(run.summary["seconds"])


def main() -> None:
    train, out, *chosen = sys.argv[1:]
    prepare(train, Path(out, "tasks"))
    tasks = [Task(train, Path(out), name) for name in chosen or TASKS]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        tuned = dict(zip(tasks, pool.map(tune_all, tasks), strict=True))
        pending = {}
        for task in tasks:
            epochs = task.run(tuned[task][0], "search", {}).summary["epochs"]
            for entry in UNTUNED + tuned[task]:
                pending[task, entry] = [pool.submit(score, task, entry, i, epochs) for i in SEEDS]
        runs = {key: [run.result() for run in seeds] for key, seeds in pending.items()}

    board: dict[str, dict[str, Result]] = {}
    for (task, entry), seeds in runs.items():
        adamw = runs[task, tuned[task][0]]
        result = Result(entry, seeds, target=sum(run.validation_loss for run in adamw) / len(adamw))
        board.setdefault(task.name, {})[entry.rule] = result
    for task in tasks:
        time_alone(task, list(board[task.name].values()))
    print_board(dict(sorted(board.items())))


if __name__ == "__main__":
    main()
