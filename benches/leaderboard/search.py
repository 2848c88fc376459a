"""Tunes a rule's step size and weight decay by the final validation loss."""

from runs import Entry, Task

# Not one of the seeds that are scored.
SEED = 100
STEP_SIZES = [float(f"{digit}e{power}") for power in range(-5, 2) for digit in (1, 2, 5)]
DECOUPLED_DECAYS = [0, 0.1, 0.3, 1, 3]
COUPLED_DECAYS = [0, 1e-4, 5e-4, 2e-3, 1e-2]


def tune(task: Task, start: Entry) -> Entry:
    """Walks the grid from `start`, to a point that beats its neighbours along both axes."""
    decays = COUPLED_DECAYS if start.rule == "sgd" else DECOUPLED_DECAYS

    def entry(point: tuple[int, int]) -> Entry:
        return Entry(start.rule, STEP_SIZES[point[0]], decays[point[1]])

    def loss(point: tuple[int, int]) -> float:
        return task.run(entry(point), "search", {"seed": SEED, "threads": 1}).validation_loss

    best = STEP_SIZES.index(start.step_size or 0), decays.index(start.weight_decay)
    while True:
        size, decay = best
        assert 0 < size < len(STEP_SIZES) - 1, f"{task.name}: {entry(best)} is at the grid's edge"
        around = [(size - 1, decay), (size + 1, decay), (size, decay - 1), (size, decay + 1)]
        better = (point for point in around if 0 <= point[1] < len(decays))
        better = (point for point in better if loss(point) < loss(best))
        has_diverged = loss(best) == float("inf")
        found = around[0] if has_diverged else next(better, None)
        if found is None:
            return entry(best)
        best = found


def tune_all(task: Task) -> list[Entry]:
    adamw = tune(task, Entry("adamw", 0.01, 0.1))
    # Muon is scaled to take AdamW's settings.
    muon = tune(task, Entry("muon", adamw.step_size, adamw.weight_decay))
    return [adamw, muon, tune(task, Entry("sgd", 0.1, 1e-4))]
