"""The step of a batch, in place. With d = z − x:

    u = Rᵀ·clip(Rg/(√v + eps), ±3)      z ← z − s·u − φ·z − s·λ·y
    x ← x + 4/(t + 3)·d                 y = x + a·d

Nothing here reads a number from a device. A block that turns out to have no gradient, or any block
if some gradient is not finite, goes through the same operators with coefficients of 0.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import bases, points
from .batch import Batch, can_read, may_be
from .block import OVERALL_DAMPING, Plan

DAMPING = 0.03
MIN_EPS = 1e-30
CLIP = 3.0
SAMPLED_ENTRIES = 256


def sample_stride(numel: int) -> int:
    return numel // SAMPLED_ENTRIES | 1


def _dots(left: Tensor, right: Tensor) -> Tensor:
    if len(left) == 1:
        return torch.dot(left.view(-1), right.view(-1))
    return (left * right).sum((1, 2))


def _root(values: Tensor, out: Tensor) -> Tensor:
    if can_read(values):
        # A third quicker than the processor's square root, which goes through MKL.
        return torch.rsqrt(values, out=out).reciprocal_()
    return torch.sqrt(values, out=out)


def squared_norms(batch: Batch, grads: list[Tensor]) -> Tensor:
    parts = [one.place.part(grad) for one, grad in zip(batch.members, grads, strict=True)]
    if can_read(parts[0]) and parts[0].dtype == batch.dtype:
        # A processor's norm runs on one thread, and loses digits on a large tensor.
        squares = torch.stack([torch.dot(flat := one.reshape(-1), flat) for one in parts])
    else:
        squares = torch.stack(torch._foreach_norm(parts, 2, batch.dtype)).square()
    return batch.place.rows.total(squares)


class Update:
    def __init__(self, batch: Batch, grads: list[Tensor], plan: Plan[Tensor], scale: Tensor):
        """`scale` is what each gradient is multiplied by: 1, less for a spike, or 0 to skip it."""
        self._batch, self._plan, self._scale = batch, plan, scale
        self._gradient = batch.matrices(grads, is_changed=False)
        self._is_active, self._is_scaled = scale > 0, may_be(scale != 1)
        self._block = batch.members[0].block
        self._v = batch.buffer("mean_square")
        ranks = bases.ranks(batch.place) if self._block.verdict.origin.is_rotated else {}
        self._bases = []
        for axis, rank in ranks.items():
            tensors = map(batch.own, bases.names(axis, batch.place.sides[axis], rank))
            self._bases.append(bases.Basis(axis, batch.place, list(tensors)))

    def take(self, gradient_size: float, *, decays: bool) -> Tensor:
        """Gives a row for each block, of the `Sums` after the first."""
        batch, timetable = self._batch, bases.Timetable.at(self._block.t + 1)
        source = self._rotated(timetable) if self._bases else self._gradient
        roots = self._note_squares(source)
        least = OVERALL_DAMPING * gradient_size + MIN_EPS
        eps = (roots * (DAMPING / batch.place.numel) + least).view(-1, 1, 1)
        if self._bases:
            for g, v, spare in batch.chunks(source, self._v, spare=1):
                g.div_(_root(v, spare).add_(eps)).clamp_(-CLIP, CLIP)
            for basis in self._bases:
                basis.project_back(source)
        xx, gd, edited = self._move(source, eps, decays=decays)
        for basis in self._bases if timetable.renews else ():
            basis.renew(self._v, self._is_active)
        sums = torch.stack([*self._compare_with_last(), xx, gd, roots, edited], 1)
        batch.write_back()
        return sums

    def _scaled(self, gradient: Tensor) -> Tensor:
        gradient = gradient.to(self._batch.dtype)
        return (gradient * self._scale).where(self._is_active, 0) if self._is_scaled else gradient

    def _rotated(self, timetable: bases.Timetable) -> Tensor:
        rotated = torch.empty_like(self._v)
        for out, gradient in self._batch.chunks(rotated, self._gradient):
            out.copy_(self._scaled(gradient))
        for basis in self._bases:
            basis.project(rotated)
        if timetable.observation_weight:
            weight = self._is_active.to(rotated.dtype) * timetable.observation_weight
            for basis in self._bases:
                basis.observe(rotated, weight)
        return rotated

    def _note_squares(self, source: Tensor) -> Tensor:
        """Updates v, and gives Σ√v."""
        roots = []
        for g, v, spare in self._batch.chunks(source, self._v, spare=1):
            g = g if self._bases else self._scaled(g)
            v.lerp_(torch.mul(g, g, out=spare), self._plan.square_weight)
            roots.append(_root(v, spare).sum((1, 2)))
        return self._batch.place.rows.total(_added(roots))

    def _move(self, direction: Tensor, eps: Tensor, *, decays: bool) -> tuple[Tensor, ...]:
        """Gives Σx² if it is needed, Σg·d, and how many rows had been edited."""
        batch, plan = self._batch, self._plan
        is_new = not self._block.verdict.origin.is_trained
        kept = 1 - plan.average_weight
        # y moves by this times the new d, and by a times the step.
        pull = plan.average_weight + (plan.next_lead * kept - plan.lead)
        zero, xx, gd, edited = eps.new_zeros(len(eps)), [], [], []
        tensors = (self._gradient, direction, self._v, *points.tensors_of(batch))
        for gradient, u, v, *parts, first, second in batch.chunks(*tensors, spare=3):
            chunk, g = points.Chunk(*parts), self._scaled(gradient)
            is_edited = chunk.take_in_edits(chunk.holds(plan.lead, output=False))
            d, y, spare = chunk.d, chunk.weights, chunk.spare
            if not chunk.keeps_output:
                edited.append(is_edited)
            elif is_new or decays:
                y = torch.addcmul(chunk.record, d, plan.lead)
            gd.append(_dots(g, d))
            if not self._bases:
                u = torch.div(g, _root(v, first).add_(eps), out=first).clamp_(-CLIP, CLIP)
            step = u.mul_(plan.step_size)
            if is_new:
                x = torch.addcmul(y, d, plan.lead, value=-1, out=second)
                xx.append(_dots(x, x))
                z = x.add_(d)
                spared = torch.mul(z, plan.sparing, out=spare).clamp_(-1, 1).square_()
                step.addcmul_(z.addcmul_(z, spared, value=-1), plan.fading)
            if is_new or self._bases:
                # The rotation would spread the step to entries that have no gradient.
                step.mul_(torch.ne(g, 0, out=spare))
            if decays:
                has_moved = torch.ne(d, step, out=spare)
                step.addcmul_(has_moved.mul_(y), plan.decay)
            d.sub_(step)
            if chunk.keeps_output:
                chunk.record.addcmul_(d, plan.average_weight)
            else:
                y.addcmul_(d, pull).addcmul_(step, plan.lead, value=-1)
            d.mul_(kept)
            chunk.settle(plan.next_lead)
        rows = torch.cat(edited, 1).sum((1, 2), dtype=zero.dtype) if edited else zero
        sums = [_added(xx).view(-1) if xx else zero, _added(gd).view(-1), rows]
        return batch.place.rows.total(torch.stack(sums)).unbind()

    def _compare_with_last(self) -> tuple[Tensor, ...]:
        """Over a sample of the entries, Σg·g′, Σg² and Σg′²."""
        place, last = self._batch.place, self._batch.own("sample")
        stride, offset = sample_stride(place.numel), place.rows.start * place.columns
        sample = self._gradient.flatten(1)[:, -offset % stride :: stride].to(last.dtype)
        if place.rows.group is not None:
            before = -(-offset // stride)
            after = last.shape[1] - before - sample.shape[1]
            sample = place.rows.total(pad(sample, (before, after)))
        sample = sample.where(self._is_active[:, 0], last)
        sums = (torch.stack([sample, sample, last]) * torch.stack([last, sample, last])).sum(2)
        last.copy_(sample)
        return sums.unbind()


def _added(terms: list[Tensor]) -> Tensor:
    return terms[0] if len(terms) == 1 else torch.stack(terms).sum(0)
