"""Turns a sweep's results.csv into a Markdown board, with a column for each task.

Usage: board.py RESULTS_CSV. The sweep's last key is `rule`, and the others name the task. Rules that
differ only in `step_size` share a row, which shows the one with the best validation accuracy.
"""

import csv
import re
import sys
from collections import defaultdict
from pathlib import Path
from statistics import mean

Result = dict[str, str]
STEP_SIZE = re.compile(r" step_size=(\S+)")


def number(result: Result, key: str) -> float:
    return float(result[key] or 0)


def standing(result: Result) -> tuple[bool, float]:
    return result["diverged"] == "0", number(result, "validation_accuracy_mean")


def accuracy(result: Result) -> float:
    return 100 * number(result, "test_accuracy_mean")


def accuracy_cell(result: Result) -> str:
    if result["done"] == "0":
        return "diverged" if result["unfinished"] == "0" else "unfinished"
    remarks = STEP_SIZE.findall(result["rule"])
    remarks += [f"{result[how]} {how}" for how in ("diverged", "unfinished") if result[how] != "0"]
    cell = f"{accuracy(result):.1f} ± {100 * number(result, 'test_accuracy_std'):.1f}"
    return f"{cell} ({', '.join(remarks)})" if remarks else cell


def loss_cell(result: Result) -> str:
    return f"{number(result, 'test_loss_mean'):.3g}" if result["done"] != "0" else "–"


def print_table(headings: list[str], rows: list[list[str]]) -> None:
    for cells in [headings, ["---"] * len(headings), *rows]:
        print("|", " | ".join(cells), "|")
    print()


def main() -> None:
    results = list(csv.DictReader(Path(sys.argv[1]).read_text().splitlines()))
    headings = list(results[0])
    task_keys = headings[1 : headings.index("rule")]
    tried: dict[str, dict[str, list[Result]]] = defaultdict(lambda: defaultdict(list))
    for result in results:
        name, *options = result["rule"].split()
        is_tuned = STEP_SIZE.search(result["rule"])
        label = f"`{name}`, tuned" if is_tuned else " ".join([f"`{name}`", *options])
        tried[label][", ".join(result[key] for key in task_keys)].append(result)

    tasks = sorted(next(iter(tried.values())))
    board = {
        rule: [max(each[task], key=standing) for task in tasks] for rule, each in tried.items()
    }
    means = {rule: mean(map(accuracy, chosen)) for rule, chosen in board.items()}
    order = sorted(board, key=lambda rule: -means[rule])
    print_table(
        ["Test accuracy (%)", *tasks, "mean"],
        [[rule, *map(accuracy_cell, board[rule]), f"{means[rule]:.1f}"] for rule in order],
    )
    print_table(["Test loss", *tasks], [[rule, *map(loss_cell, board[rule])] for rule in order])


if __name__ == "__main__":
    main()
