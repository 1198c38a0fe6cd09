"""A tree of boxes as a proof: each leaf holds multipliers for the envelope of its box.

Any y in the dual cones bounds the objective, once what it leaves of the dual equation is minimised
over the box (Neumaier and Shcherbina, 2004). So a solver's error costs accuracy, never truth.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np

from fracmodel.certify.cover import Branch, covers
from fracmodel.certify.proof import Bound, Proof, needs_a_sign
from fracmodel.core.context import Context
from fracmodel.core.program import Program
from fracmodel.core.tolerances import FEASIBLE, NOISE
from fracmodel.linalg.arrays import ROUNDING, Array
from fracmodel.linalg.cones import cone_blocks
from fracmodel.linalg.propagation import Box
from fracmodel.reductions.envelope import Entries, Envelope, Strength
from fracmodel.reductions.triangles import NO_TRIANGLES

# The level of a box in which no point has a value. Infinity would claim that it has no point.
_ONLY_POLES = 1e100


@dataclass(frozen=True, eq=False)
class Deduction:
    """Shrinks a box by one row: the envelope's times y, plus `weight` times `ratio <= cutoff`.

    It loses only points whose ratio is above the cutoff.
    """

    y: Array
    weight: float = 0.0
    cutoff: float = math.inf


@dataclass(frozen=True, eq=False)
class Cuts:
    """Names the triangle inequalities that the multipliers of later steps refer to."""

    triangles: Array


Step = Branch | Deduction | Cuts


@dataclass(frozen=True, eq=False)
class BoxLeaf:
    """The steps to a box, and multipliers that bound the ratio in it. None stands for zeros."""

    steps: tuple[Step, ...]
    y: Array | None = None

    @property
    def path(self) -> tuple[Branch, ...]:
        """The steps that have another side."""
        return tuple(step for step in self.steps if isinstance(step, Branch))


@dataclass(frozen=True, eq=False)
class BoxProof(Proof):
    """Leaves that cover the set. Their branches name columns of the envelope with these options.

    `multipliers` are only reported, as in `TreeProof`.
    """

    two_sided: bool
    strength: Strength
    leaves: tuple[BoxLeaf, ...]
    multipliers: Array

    def check(self, program: Program, context: Context) -> Bound | None:
        if program.features - {"cones", "integers"}:
            return None
        root = root_cell(program, context, self.two_sided, self.strength)
        paths = {leaf: leaf.path for leaf in self.leaves}
        columns = {branch.key for path in paths.values() for branch in path}
        if not (columns <= set(range(root.envelope.size)) and covers(paths.values())):
            return None
        cells, unknown = [root], (leaf for leaf in paths if leaf not in root.costs)
        for leaf in sorted(unknown, key=paths.__getitem__):  # neighbours share their first cells
            while cells[-1].steps != leaf.steps[: len(cells) - 1]:
                cells.pop()
            for step in leaf.steps[len(cells) - 1 :]:
                cells.append(cells[-1].after(step))
            root.costs[leaf] = cells[-1].leaf(leaf.y)[1]
        least = min(root.costs[leaf] for leaf in paths)
        conditional = needs_a_sign(program, 0.0)  # even emptiness assumes that sign here
        return Bound(least, self.multipliers, 0.0, conditional)


@dataclass(frozen=True, eq=False)
class Cell:
    """The box that some steps leave. It holds every point of their branches up to `ceiling`.

    A search moves through cells as the check does, so `costs` saves the check its leaves again.
    """

    envelope: Envelope
    costs: WeakKeyDictionary[BoxLeaf, float]
    box: Box
    steps: tuple[Step, ...] = ()
    ceiling: float = math.inf
    triangles: Array = field(default_factory=lambda: NO_TRIANGLES)

    @property
    def sign(self) -> float:
        """The ratio here is `sign * top / bottom`; zero if a modulus may have either sign."""
        envelope, box = self.envelope, self.box
        if not envelope.has_modulus:
            return envelope.sign
        return -1.0 if box.lower[envelope.top] >= 0 else float(box.upper[envelope.top] <= 0)

    def entries(self) -> Entries:
        """The rows that hold here."""
        return self.envelope.entries(self.box, self.triangles)

    def after(self, step: Step) -> Cell:
        """The cell one step on, propagated."""
        envelope, moved = self.envelope, partial(replace, self, steps=(*self.steps, step))
        if isinstance(step, Branch):
            return moved(box=envelope.within(self.box, cast(int, step.key), step.value, step.above))
        if isinstance(step, Cuts):
            is_known = np.isin(step.triangles // 2, envelope.block).all(axis=1)
            return moved(triangles=step.triangles[is_known])
        if self.box.is_empty:
            return moved()
        box = envelope.propagate(deduce(self, step))
        return moved(box=box, ceiling=min(self.ceiling, step.cutoff))

    def leaf(self, y: Array | None) -> tuple[BoxLeaf, float]:
        """A leaf with these multipliers, and the cost that it proves."""
        leaf, level = BoxLeaf(self.steps, y), min(_level(self, y), self.ceiling)
        self.costs[leaf] = proved = self.envelope.levels.cost(level)
        return leaf, proved


def root_cell(program: Program, context: Context, two_sided: bool, strength: Strength) -> Cell:
    """The cell of the whole set, built once in a solve."""

    def build() -> Cell:
        envelope = Envelope(program, two_sided, strength, context.cache)
        return Cell(envelope, WeakKeyDictionary(), envelope.root())

    return context.memo.cached(("envelope", program, two_sided, strength), build)


def deduce(cell: Cell, step: Deduction) -> Box:
    """A copy of the box, with each side cut back as far as the deduction's row allows."""
    envelope, box = cell.envelope, cell.box
    slope, terms = _spent(cell.entries(), step.y, envelope.size)
    if step.weight > 0 and cell.sign and math.isfinite(step.weight * step.cutoff):
        sides = [envelope.top, envelope.bottom]
        slope[sides] += (own := step.weight * np.array([cell.sign, -step.cutoff]))
        terms[sides] += abs(own)
    corner, endless = _lowest_corner(slope, terms, box)
    room, box = FEASIBLE * (terms @ abs(corner)) - slope @ corner, box.copy()
    if not endless.any() and room < 0:
        box.lower[envelope.bottom], box.upper[envelope.bottom] = 1.0, 0.0
    elif endless.sum() <= 1:
        chosen = endless if endless.any() else abs(slope[:-1]) > NOISE * terms[:-1]
        rates = slope[:-1][chosen]
        ends = corner[:-1][chosen] + room / rates
        ends += np.sign(rates) * ROUNDING * terms[:-1][chosen] * abs(ends / rates)
        box.shrink(np.flatnonzero(chosen), *np.where([rates < 0, rates > 0], ends, np.nan))
    return box


def _level(cell: Cell, y: Array | None) -> float:
    """What y proves of `sign * top / bottom` in a box; infinite if the box has no point."""
    envelope, box = cell.envelope, cell.box
    low, high = float(box.lower[envelope.bottom]), float(box.upper[envelope.bottom])
    if box.is_empty or not cell.sign:
        return math.inf if box.is_empty else -math.inf
    if high <= 0:  # upside down, these are the points whose cost is zero
        return _ONLY_POLES if envelope.levels.power > 0 else -_ONLY_POLES
    slope, terms = np.zeros((2, envelope.size + 1))
    if y is not None:
        slope, terms = _spent(cell.entries(), y, envelope.size)
    slope[envelope.top] += cell.sign
    terms[envelope.top] += 1.0
    # Now sign * top >= ratio * bottom + the rest, and the rest is at least `least`.
    ratio = float(slope[envelope.bottom] - ROUNDING * terms[envelope.bottom])
    slope[envelope.bottom] = terms[envelope.bottom] = 0.0
    corner, endless = _lowest_corner(slope, terms, box)
    least, size = float(slope @ corner), float(terms @ abs(corner))
    if endless.any() or not math.isfinite(least + ratio):
        return -math.inf
    if low == 0 and least <= ROUNDING * size:  # beside a pole, rounding must count as zero
        return -math.inf if least < -NOISE * size else ratio
    least -= ROUNDING * size
    return ratio + least / (high if least > 0 else low)


def _spent(entries: Entries, y: Array, size: int) -> tuple[Array, Array]:
    """-G'y over (v, 1), for y moved into the dual cones, and the size of each entry's terms."""
    blocks = list(cone_blocks(entries.cones))
    if y.shape != (blocks[-1][1].stop if blocks else 0,) or not np.isfinite(y).all():
        return np.zeros(size + 1), np.zeros(size + 1)
    parts = (cone.enter(y[rows].reshape(cone.count, cone.size)).ravel() for cone, rows in blocks)
    each = entries.data * np.concatenate([y[:0], *parts])[entries.row]
    return np.bincount(entries.column, -each, size + 1), np.bincount(
        entries.column, abs(each), size + 1
    )


def _lowest_corner(slope: Array, terms: Array, box: Box) -> tuple[Array, Array]:
    """The (v, 1) in a box at which `slope @ (v, 1)` is least, and where that falls for ever.

    Towards a side with no bound, a slope within rounding of zero counts as zero.
    """
    corner = np.where(slope[:-1] > 0, box.lower, box.upper)
    if (endless := np.isinf(corner)).any():
        corner[endless] = np.clip(0.0, box.lower[endless], box.upper[endless])
        endless &= abs(slope[:-1]) > NOISE * terms[:-1]
    return np.append(corner, 1.0), endless
