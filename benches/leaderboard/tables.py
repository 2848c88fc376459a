"""The leaderboard's tables."""

from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import mean, median, stdev

from board import print_table
from runs import Entry, Run


@dataclass
class Result:
    """One rule on one task."""

    entry: Entry
    seeds: list[Run]
    # Tuned AdamW's final validation loss.
    target: float
    times: list[float] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return median(self.times)

    @property
    def has_diverged(self) -> bool:
        return any(run.has_diverged for run in self.seeds)

    @property
    def gradients(self) -> int | None:
        """At the first score where the mean over the seeds is at the target."""
        for rows in zip(*(run.rows for run in self.seeds), strict=False):
            if sum(row["validation/loss"] for row in rows) / len(rows) <= self.target:
                return int(rows[0]["grad_evals"])
        return None

    def final(self, key: str) -> list[float]:
        return [run.summary[key] for run in self.seeds if run.summary.get(key) is not None]


Board = dict[str, dict[str, Result]]


def progress(result: Result) -> str:
    if result.gradients is None:
        return f"– (over {result.seconds:.3g} s)"
    return f"{result.gradients / result.seeds[0].summary['grad_evals']:.0%}, {result.seconds:.3g} s"


def score(result: Result) -> str:
    if accuracies := result.final("test_accuracy"):
        return f"{100 * mean(accuracies):.1f} ± {100 * stdev(accuracies):.1f}"
    errors = result.final("test_rmse")
    digits = 0 if mean(errors) > 100 else 3
    return f"{mean(errors):,.{digits}f} ± {stdev(errors):,.{digits}f}"


def losses(result: Result) -> str:
    return " / ".join(f"{mean(result.final(f'{on}_loss')):.4f}" for on in ("validation", "test"))


def settings(result: Result) -> str:
    return f"{result.entry.step_size}, {result.entry.weight_decay}"


def rows(board: Board, rules: list[str], cell: Callable[[Result], str]) -> list[list[str]]:
    def checked(result: Result) -> str:
        return "diverged" if result.has_diverged else cell(result)

    return [[task, *(checked(each[rule]) for rule in rules)] for task, each in board.items()]


def mean_accuracy(board: Board, rule: str) -> str:
    results = [each[rule] for each in board.values() if each["adamw"].final("test_accuracy")]
    if not results or any(result.has_diverged for result in results):
        return "–"
    return f"{100 * mean(mean(result.final('test_accuracy')) for result in results):.1f}"


def print_board(board: Board) -> None:
    first = next(iter(board.values()))
    rules = list(first)
    tuned = [rule for rule in rules if first[rule].entry.step_size]
    names = [f"`{rule}`, tuned" if rule in tuned else f"`{rule}`" for rule in rules]
    means = ["mean accuracy", *(mean_accuracy(board, rule) for rule in rules)]
    print_table(["Gradients and seconds", *names], rows(board, rules, progress))
    print_table(["Test accuracy (%) or RMSE", *names], [*rows(board, rules, score), means])
    print_table(["Validation / test loss", *names], rows(board, rules, losses))
    headings = ["Step size, weight decay", *(f"`{rule}`" for rule in tuned)]
    print_table(headings, rows(board, tuned, settings))
