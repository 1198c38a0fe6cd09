"""Good points for a sum of terms, by iterated local search (Lourenco et al., 2003)."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize

from fracmodel.certify.state import SolveState
from fracmodel.core.convexity import evident_minimum
from fracmodel.core.factorable import Factorable
from fracmodel.core.program import LinearRows, Program
from fracmodel.core.quadratic import Constraint
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.propagation import Box
from fracmodel.solvers.local.nlp import LocalNLP, LocalPoint
from fracmodel.solvers.sums.cost import SumCost

# Local optima whose costs differ by less than this share are taken to be the same.
_SAME = 1e-7
# A root starts this far from zero, where its gradient vanishes.
_OFF = 1e-3
# A search ends after this many descents in a row without gain, if their work allows as many.
_PATIENCE, _WORK = 150, 2e4
# The work of a descent is the number of variables or, under general rows, its square and this.
_SQP_WORK = 600


class SumPoints:
    """Offers points to the state. `box` holds every feasible x."""

    def __init__(self, state: SolveState, model: Factorable, box: Box, blocks: list[Array]) -> None:
        self._state, self._model, self._rng = state, model, state.context.rng()
        self.cost, self._has_explored = SumCost(model), False
        self._lower, self._upper = box.lower[: model.n], box.upper[: model.n]
        self._program = _within_domain(state.program, (model.rows.lower, model.rows.upper))
        self._nlp = LocalNLP(self._program, self.cost, state.context)
        self._groups = [*blocks, *np.flatnonzero(model.forms.is_flat)[:, None]]
        work = model.n if not model.general.size else _SQP_WORK + model.n**2
        self._patience = int(np.clip(_WORK / work, 4, _PATIENCE))

    def start(self, hint: Array | None) -> None:
        """Descend from the last answer, or else from the middle of the box."""
        self._offer(self._descend(self._middle() if hint is None else hint))
        for _ in range(self._patience):
            if self._state.best is not None or not self._state.context.seconds_left:
                break
            self._offer(self._descend(x := self._random()))
            if self._state.best is None:  # every descent may end at a pole
                self._offer(self._nlp.point(x))

    def near(self, x: Array, descend: bool) -> None:
        """Descend from x if asked to, or if it beats the incumbent once it is feasible."""
        x, best = np.clip(x, self._lower, self._upper), self._state.cost
        if descend:
            self._offer(self._descend(x))
        elif self.cost(x) < best and (feasible := self._better(x, best)) is not None:
            self._offer(self._descend(feasible))

    def explore(self) -> None:
        """Descend from random starts, and from the best point with a few parts moved. Once."""
        if self._has_explored:
            return
        state, patience, idle, self._has_explored = self._state, self._patience, 0, True
        for step in range(4 * patience):
            if idle >= patience or not state.context.seconds_left:
                break
            best = state.best
            start = self._random() if best is None or step % 3 == 0 else self._shaken(best.x)
            idle = 0 if self._offer(self._descend(start, rough=True)) else idle + 1

    def _better(self, x: Array, best: float) -> Array | None:
        point = self._nlp.point(x)
        return None if point is None or point.cost >= best - _SAME * abs(best) else point.x

    def _middle(self) -> Array:
        """The middle of each side that does not hold zero, where gradients tend to vanish."""
        is_signed = (self._lower < 0) | np.isinf(self._upper)
        lower, upper = (np.where(is_signed, 0.0, end) for end in (self._lower, self._upper))
        return np.where(is_signed, self._random(), (lower + upper) / 2)

    def _random(self) -> Array:
        lower = np.where(np.isinf(self._lower), np.minimum(self._upper, 1.0) - 2, self._lower)
        upper = np.where(np.isinf(self._upper), np.maximum(lower, -1.0) + 2, self._upper)
        return np.asarray(lower + (upper - lower) * self._rng.random(lower.size))

    def _shaken(self, x: Array) -> Array:
        """Switch up to three groups of variables on, and one or two of those that are on, off."""
        groups, rng, fresh, x = self._groups, self._rng, self._random(), x.copy()
        rest = np.clip(0.0, self._lower, self._upper)
        sizes = np.array([abs(x[group] - rest[group]).sum() for group in groups])
        on = np.flatnonzero(sizes > 1e-3 * sizes.max())
        for k in rng.permutation(on)[: rng.integers(0, 3)]:
            x[groups[k]] = rest[groups[k]] + 1e-3 * (fresh - rest)[groups[k]]
        for k in rng.integers(len(groups), size=rng.integers(1, 4)):
            x[groups[k]] = fresh[groups[k]]
        return x

    def _descend(self, x: Array, rough: bool = False) -> LocalPoint | None:
        """A local optimum. If `rough`, only one that beats the incumbent is wanted."""
        nlp, best = self._nlp, self._state.cost
        if (whole := self._model.integers) is not None:
            return self._with_integers_held(x, whole)
        if (nlp.rows.variable < 0).any() or (nlp.rows.lower > nlp.rows.upper).any():
            return nlp.descend(x)
        # Next to a lower bound a logarithm is steep, and far less so in the root of the distance.
        lower, upper = nlp.rows.lower, nlp.rows.upper
        is_rooted = np.isfinite(lower) & self._model.forms.is_flat
        start = np.where(is_rooted, lower, 0.0)

        def slope(u: Array) -> tuple[float, Array]:
            value, gradient = self.cost.slope(np.where(is_rooted, start + u * u, u))
            return value / size, gradient * np.where(is_rooted, 2 * u, 1.0) / size

        with np.errstate(all="ignore"):
            size, ends = abs(self.cost.slope(x)[0]) or 1.0, np.array([x, lower, upper])
            u, low, high = np.where(is_rooted, np.sqrt(np.maximum(ends - start, 0.0)), ends)
            found = minimize(
                slope,
                np.where(is_rooted, np.maximum(u, _OFF), u),
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(low, high),
                options={"ftol": _SAME / 10},
            )
        if rough and found.fun * size >= best - _SAME * abs(best):
            return None
        return nlp.settle(np.where(is_rooted, start + found.x**2, found.x))

    def _with_integers_held(self, x: Array, whole: Array) -> LocalPoint | None:
        program, x = self._program, x.copy()
        x[whole] = np.rint(x[whole])
        held = LinearRows(sp.eye_array(x.size, format="csr")[whole], -x[whole], True)
        fixed = replace(program, constraints=(*program.constraints, held))
        point = LocalNLP(fixed, self.cost).descend(x)
        return None if point is None else replace(point, duals=None)

    def _offer(self, point: LocalPoint | None) -> bool:
        """Whether it is a new and better local optimum."""
        state, before = self._state, self._state.cost
        if point is None or not point.cost < before + point.abs_error:
            return False
        duals = None if point.duals is None else point.duals[: state.program.row_count]
        state.update_incumbent(point.x, duals)
        return state.cost < (before - _SAME * abs(before) if before < math.inf else before)


def _within_domain(program: Program, bounds: tuple[Array, Array]) -> Program:
    """The program with a row for each base of a power that may be negative."""
    bases = [t.numerator for t in program.terms if t.outer.kind == "power" and not t.root_numerator]
    rows = (Constraint(-q, False) for q in bases if evident_minimum(q, bounds) < 0)
    return replace(program, constraints=(*program.constraints, *rows))
