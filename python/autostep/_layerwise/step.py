"""One step of all the blocks. The host plans it from what the last one found, the device takes it,
and what it finds is read when the next is planned. So a GPU's queue never runs dry."""

import dataclasses
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from .._sharding import is_dtensor
from .._weights import dense
from . import points
from .bases import Timetable
from .batch import Batch, Member, batches
from .block import Context, Plan, Sums
from .update import Update, squared_norms

_FIELDS = [field.name for field in dataclasses.fields(Plan)]
#: With these at 0, a step changes nothing.
_COEFFICIENTS = ("step_size", "fading", "decay", "average_weight", "square_weight")


class Download:
    """Numbers on their way to the host."""

    def __init__(self, values: Tensor) -> None:
        self.is_under_way = values.device.type == "cuda"
        self._values = values.to("cpu", non_blocking=self.is_under_way)
        if self.is_under_way:
            self._arrival = torch.cuda.current_stream(values.device).record_event()

    def read(self) -> list[float]:
        if self.is_under_way:
            self._arrival.synchronize()
        return self._values.tolist()


def _grads(batch: Batch) -> list[Tensor]:
    grads = []
    for member in batch.members:
        parameter, grad = member.place.parameter, member.place.parameter.grad
        assert grad is not None
        if is_dtensor(grad):
            grad = grad.redistribute(placements=parameter.placements)  # type: ignore[attr-defined]
        grads.append(dense(grad))
    return grads


def _kind(member: Member) -> Hashable:
    """Blocks of one kind go through the same operators."""
    origin = member.block.verdict.origin
    return origin.is_trained, origin.is_rotated and Timetable.at(member.block.t + 1)


def total_squares(members: Sequence[Member]) -> float:
    """That of the gradients, which must be there. This waits for the device."""
    found = [squared_norms(one, _grads(one)) for one in batches(members)]
    return float(torch.cat(found).sum())


class Step:
    def __init__(self, contexts: list[tuple[Member, Context]]) -> None:
        """Takes it. Some of the parameters must have a gradient."""
        context_of = {member.place: context for member, context in contexts}
        stepped = batches((m for m, _ in contexts if m.place.parameter.grad is not None), _kind)
        self._members = [member for batch in stepped for member in batch.members]
        self._plans = [m.block.plan(m.place.numel, context_of[m.place]) for m in self._members]
        self._leads = [(member, context.lead) for member, context in contexts]

        grads = [_grads(batch) for batch in stepped]
        squares = torch.cat(list(map(squared_norms, stepped, grads)))
        is_finite = squares.sum().isfinite()
        table = self._table(stepped[0], squares.view(-1, 1, 1), is_finite)
        sums, gradient_size = [], contexts[0][1].gradient_size
        columns = table.split([len(batch.members) for batch in stepped], 1)
        for batch, own, (scale, *plan) in zip(stepped, grads, columns, strict=True):
            decays = any(context_of[member.place].weight_decay for member in batch.members)
            sums.append(Update(batch, own, Plan(*plan), scale).take(gradient_size, decays=decays))

        idle = (
            member
            for member, context in contexts
            if member.place.parameter.grad is None and member.block.lead != context.lead
        )
        for batch in batches(idle, lambda one: (one.block.lead, context_of[one.place].lead)):
            first = batch.members[0]
            leads = batch.numbers([context_of[first.place].lead, first.block.lead])
            points.set_lead(batch, leads[0].where(is_finite, leads[1]))
        found = torch.cat([squares[:, None], torch.cat(sums)], 1).view(-1)
        self.found = Download(torch.cat([is_finite.to(found.dtype)[None], found]))

    def _table(self, like: Batch, squares: Tensor, is_finite: Tensor) -> Tensor:
        """A row of each gradient's scale, and one for each field of the plans."""
        numbers = like.numbers([getattr(plan, name) for name in _FIELDS for plan in self._plans])
        table = dict(zip(_FIELDS, numbers.view(len(_FIELDS), -1, 1, 1), strict=True))
        is_active = (squares > 0) & is_finite
        table.update({name: table[name].where(is_active, 0) for name in _COEFFICIENTS})
        table["next_lead"] = table["next_lead"].where(is_finite, table["lead"])
        scale = (table["most_squares"].sqrt() / squares.sqrt()).clamp(max=1).where(is_active, 0)
        return torch.stack([scale, *table.values()])

    def finish(self) -> float | None:
        """Tells the blocks what was found. Gives the sum over their entries of the step as a share
        of the size, or None if the step was skipped."""
        is_finite, *found = self.found.read()
        if not is_finite:
            return None
        shares, width = 0.0, len(Sums._fields)
        for at, (member, plan) in enumerate(zip(self._members, self._plans, strict=True)):
            block, numel = member.block, member.place.numel
            sums = Sums(*found[at * width : (at + 1) * width])
            block.edits = block.edits + 1 if sums.edited_rows or block.is_edited else 0
            block.is_edited = False
            if sums.squares > 0:
                block.note(numel, plan, sums)
                shares += plan.step_size / block.verdict.size * numel
        for member, lead in self._leads:
            member.block.lead = lead
        return shares
