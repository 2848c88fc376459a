"""The numbers that set one block's step. They are worked out on the host, from its last step."""

import math
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor

from .judge import Origin, Verdict

NEW_SHARE = 0.18
USUAL_BATCH = 128
MAX_NEW_SHARE = 0.25
MAX_HEAD_SHARE = 0.3
WARMUP_STEPS = 12
AVERAGING_POWER = 3
OVERALL_DAMPING = 1e-4
SPIKE = 10
GROWTH = 2
DISTANCE_WINDOW = 10
MAX_TRAINED_GROWTH = 0.1
MAX_NEW_GROWTH = 0.3
OUTGROWN = 25
OVERSHOOT = 0.6
CAUTION_RATE = 0.2
MIN_CAUTION = 1e-6
FADING_DELAY = 100
OUTLIER = 8
_LARGEST_FLOAT32 = 3.4028234663852886e38

Number = TypeVar("Number", float, Tensor)


class Pace(NamedTuple):
    """What a tensor's origin decides of its steps."""

    share: float
    half_life: float
    beta2: float
    patience: float

    @staticmethod
    def of(verdict: Verdict, batch_size: float) -> "Pace":
        origin, _, width, outputs = verdict
        half_life, patience = max((500 / width) ** 2, 20), min((width / 4) ** 2, 1000)
        if origin == Origin.NEW:
            share = min(NEW_SHARE * math.sqrt(batch_size / USUAL_BATCH), MAX_NEW_SHARE)
            return Pace(share, math.inf, 0.98, 1)
        if origin == Origin.ADAPTER:
            return Pace(NEW_SHARE, 80, 0.98, patience)
        if origin in (Origin.HEAD, Origin.ADAPTERS_HEAD):
            least = max(2.4 / width, 0.02) if origin == Origin.HEAD else 0.09
            share = min(max(0.012 * math.sqrt(outputs), 0.004 * outputs, least), MAX_HEAD_SHARE)
            return Pace(share, max(half_life, 5 * outputs), 0.999, patience)
        if origin == Origin.NORMALISED:
            return Pace(0.36 / math.sqrt(width), half_life, 0.999, patience)
        return Pace(max(0.06 / math.sqrt(width), 1.15 / width), half_life, 0.999, patience)


class Context(NamedTuple):
    """What a block's step is told."""

    #: The usual rms of all the gradients.
    gradient_size: float
    batch_size: float
    #: The group's `lr`, times the schedule's factor.
    factor: float
    weight_decay: float
    lead: float


@dataclass
class Plan(Generic[Number]):
    """A step's coefficients: one block's, or a column of a batch's."""

    step_size: Number
    fading: Number
    decay: Number
    #: How far x moves toward z, and v toward the gradient's square.
    average_weight: Number
    square_weight: Number
    #: 1 over the size from which an entry doesn't fade.
    sparing: Number
    #: The squared norm to which a larger gradient is cut.
    most_squares: Number
    lead: Number
    next_lead: Number
    caution: Number


class Sums(NamedTuple):
    """What a step found. g′ is the gradient before g, and both are sampled."""

    squares: float
    turn: float
    sample_squares: float
    last_sample_squares: float
    xx: float
    gd: float
    roots: float
    edited_rows: float


@dataclass
class Block:
    verdict: Verdict
    #: The last gradient's sample, the bases, and the checksums of the weights' rows.
    tensors: dict[str, Tensor] = field(repr=False)
    #: The steps in which it had a gradient.
    t: int = 0
    #: The running mean of its gradient's mean square.
    power: float = 0.0
    #: How far z has run ahead in a direction that still descends.
    distance: float = 0.0
    #: It falls from 1 while the steps overshoot.
    caution: float = 1.0
    #: a, in y = x + a·(z − x).
    lead: float = 0.0
    #: Between the last two gradients.
    cosine: float = 0.0
    x_mean_square: float = 0.0
    #: The steps in a row before which something else had changed its weights.
    edits: int = 0
    #: Whether such a change came before it was saved, so that the next step won't see it.
    is_edited: bool = False

    def plan(self, numel: int, context: Context) -> Plan[float]:
        """For its next step. Only the device knows yet whether that has a gradient."""
        t, factor, xx = self.t + 1, context.factor, self.x_mean_square
        pace, rms = Pace.of(self.verdict, context.batch_size), math.sqrt(xx)
        rounding = OVERALL_DAMPING * context.gradient_size
        signal = self.power / (self.power + rounding * rounding) if self.power else 0.0
        caution = self.caution * math.exp(CAUTION_RATE * (OVERSHOOT + signal * self.cosine))
        caution = min(max(caution, MIN_CAUTION), 1.0)

        size, is_trained = self.verdict.size, self.verdict.origin.is_trained
        most = MAX_TRAINED_GROWTH * size if is_trained else MAX_NEW_GROWTH * max(size, rms)
        size = size if is_trained else max(size, rms / OUTGROWN)
        grown = min(GROWTH * min(t / pace.patience, 1) * self.distance, most)
        share = pace.share * min(t / WARMUP_STEPS, 1) / math.sqrt(1 + t / pace.half_life)
        step_size = max(caution * factor * share * size, min(factor, 1) * grown)
        fades = xx > 0 and not is_trained
        return Plan(
            step_size=step_size,
            fading=signal * min(step_size * step_size / xx, 1 / (t + FADING_DELAY)) if fades else 0,
            decay=min(step_size * context.weight_decay, 1.0),
            average_weight=(1 + AVERAGING_POWER) / (t + AVERAGING_POWER),
            square_weight=(1 - pace.beta2) / (1 - pace.beta2**t),
            sparing=min(1 / (OUTLIER * rms), _LARGEST_FLOAT32) if fades else 0,
            most_squares=SPIKE**2 * self.power * numel or math.inf,
            lead=self.lead,
            next_lead=context.lead,
            caution=caution,
        )

    def note(self, numel: int, plan: Plan[float], sums: Sums) -> None:
        """Takes in a step that was taken."""
        self.t += 1
        self.caution, self.x_mean_square = plan.caution, sums.xx / numel
        power = min(sums.squares, plan.most_squares) / numel
        self.power += plan.square_weight * (power - self.power)
        norms = math.sqrt(sums.sample_squares * sums.last_sample_squares)
        self.cosine = sums.turn / norms if norms > 0 else 0.0
        if sums.roots > 0:
            self.distance += (-sums.gd / sums.roots - self.distance) / DISTANCE_WINDOW
