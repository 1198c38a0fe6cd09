"""Feasible points from the solutions of boxes: rounding, diving and local search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fracmodel.certify.boxes import Cell
from fracmodel.certify.state import SolveState
from fracmodel.core.program import LinearRows
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.propagation import Box
from fracmodel.reductions.envelope import Envelope
from fracmodel.solvers.local.nlp import LocalNLP
from fracmodel.solvers.local.starts import exchanged
from fracmodel.solvers.tree.branching import SETTLED, Branching
from fracmodel.solvers.tree.cone_node import ConeNode, fixed_columns

# A point that misses its balanced rows by less than this is worth making feasible.
_NEARLY = 10 * SETTLED
# Each round of a dive fixes this share of the integers that are left, and propagates.
_DIVE_SHARE = 1 / 8


class BoxPoints:
    """Offers what it finds to the state."""

    def __init__(
        self, state: SolveState, envelope: Envelope, sizes: Array, branching: Branching
    ) -> None:
        self._state, self._envelope = state, envelope
        self._sizes, self._branching = sizes, branching
        self._nlp = LocalNLP(state.program, context=state.context)
        self._tried: set[bytes] = set()

    def take(self, cell: Cell, v: Array, thorough: bool) -> None:
        """Try the rounding of a box's solution. If that fails, a `thorough` search goes on."""
        envelope, rows, box = self._envelope, self._nlp.rows, cell.box
        whole = self._branching.rounded(v)[0]
        values = rows(x := whole[: envelope.n])
        is_near = np.where(rows.equality, abs(values), values).max(initial=0.0) <= _NEARLY
        if is_near and (self._state.program.conic is not None or self._may_improve(x)):
            self._polish(self._fixing(box, whole, envelope.integers), x, thorough)
        elif thorough and not envelope.integers.size:
            self._polish(box, x, thorough)
        elif thorough:
            self._dive(cell, v)
        if thorough and envelope.integers.size == envelope.n and not self._state.program.conic:
            self._offer(exchanged(self._state, self._nlp, envelope.integers, x))

    def _may_improve(self, x: Array) -> bool:
        cost = self._nlp.cost(x)
        return not (np.isfinite(cost) and self._state.suffices(cost))

    def _fixing(self, box: Box, whole: Array, columns: Array) -> Box:
        box = box.copy()
        box.lower[columns] = box.upper[columns] = np.clip(whole, box.lower, box.upper)[columns]
        return self._envelope.propagate(box)

    def _dive(self, cell: Cell, v: Array) -> None:
        """Fix the integers, those with most at stake first, and solve for the other variables."""
        envelope, context, box = self._envelope, self._state.context, cell.box
        whole, stakes = self._branching.rounded(v)
        order = envelope.integers[
            np.lexsort((-abs(v[envelope.integers]), -stakes[envelope.integers]))
        ]
        count, refused = max(1, int(_DIVE_SHARE * order.size)), -1
        while (order := order[box.widths[order] > 0]).size:
            if not (fixed := self._fixing(box, whole, order[:count])).is_empty:
                box = fixed
            elif count > 1:
                count //= 2
            else:  # each integer gets one other value
                box = self._other_side(box, whole, order[0])
                if box.is_empty or order[0] == refused or not context.seconds_left:
                    return
                refused = order[0]
        if (key := box.lower[envelope.integers].tobytes()) in self._tried:
            return
        self._tried.add(key)
        if envelope.strength and not fixed_columns(box, self._sizes)[: envelope.n].all():
            solution = ConeNode(replace(cell, box=box), self._sizes, context).least_ratio()
            v = v if isinstance(solution, str) or solution.v is None else solution.v
        self._polish(box, v[: envelope.n], True)

    def _other_side(self, box: Box, whole: Array, column: int) -> Box:
        value = min(max(whole[column], box.lower[column]), box.upper[column])
        above = bool(value < box.upper[column])
        return self._envelope.within(box, column, value + above - 0.5, above)

    def _polish(self, box: Box, x: Array, descend: bool) -> None:
        """Offer the local optimum next to x, in a box whose integers are fixed."""
        program, n, nlp = self._state.program, self._envelope.n, self._nlp
        if box.is_empty:
            return
        # Propagation rounds outwards, so of the other values that it fixes only zero is exact.
        nearest, integers = np.clip(0.0, box.lower, box.upper)[:n], self._envelope.integers
        is_point = fixed_columns(box, self._sizes)[:n] & bool(integers.size)
        fixed = is_point & ((nearest == 0) | np.isin(np.arange(n), integers))
        x = np.where(is_point, nearest, x)
        if fixed.all():
            return self._offer(x)
        if fixed.any():
            held = LinearRows(sp.eye_array(n, format="csr")[fixed], -x[fixed], True)
            nlp = LocalNLP(
                replace(program, constraints=(*program.constraints, held)),
                context=self._state.context,
            )
        if (near := nlp.restore(x)) is not None:
            self._offer(near)
        if not program.has_conic_side:
            is_exact = self._envelope.strength and self._envelope.is_convex
            point = nlp.descend(x) if descend and not is_exact else nlp.settle(x)
            if point is not None:
                self._offer(point.x, None if fixed.any() or program.conic else point.duals)

    def _offer(self, x: Array, duals: Array | None = None) -> None:
        if not self._state.update_incumbent(x, duals) and self._state.best is None:
            self._state.update_pole(x)
