"""The parts of a CVXPY model that are not quadratic, evaluated as the user wrote them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.core.conic import ConicParts, Lifting
from fracmodel.core.context import Cache
from fracmodel.core.rows import padded
from fracmodel.core.tolerances import MAX_CONE_VIOLATION
from fracmodel.frontends.cvx import internals, phase
from fracmodel.frontends.cvx.cones import Compiler, with_exact_exponents
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.linalg.arrays import ROUNDING, Array, Matrix, scatter


@dataclass(frozen=True, eq=False)
class CvxpyParts(ConicParts):
    """`moves` lead from the program's point to the layout's: an origin and T for each.

    `quotients` are constraints that were multiplied out, each with its form as written and its
    denominator. Points must also satisfy that form, which 0 / 0 does not.
    """

    layout: Layout
    moves: tuple[tuple[Array, Matrix], ...] = ()
    quotients: tuple[tuple[Any, Any, Any], ...] = ()

    @property
    def is_equality(self) -> Array:
        return np.array([isinstance(c, internals.Equality) for c in self.constraints], bool)

    def excesses(self, x: Array, chosen: Sequence[int] | None = None) -> Array:
        constraints = self._exact[2:] if chosen is None else [self._exact[2 + k] for k in chosen]
        with self._at(self._lifted(x)):
            return np.array([_excess(c, signed=True) for c in constraints])

    def curvature(self, side: Any) -> int | None:
        convex, concave = side.is_convex(), side.is_concave()
        return int(convex) - int(concave) if convex or concave else None

    def is_nonneg(self, side: Any) -> bool:
        return bool(side.is_nonneg())

    def ignores_phase(self) -> bool:
        is_moved = any(origin.any() for origin, _ in self.moves)
        return not is_moved and all(map(phase.ignores_phase, _expressions(*self._written)))

    def support(self) -> Array:
        used = np.zeros(self.layout.size)
        for expression in _expressions(*self._written):
            for variable in expression.variables():
                used[self.layout.slots[variable].columns] = 1.0
        for _, T in self.moves:
            used = used @ abs(T)
        return np.asarray(used > 0)

    def phase_ties(self) -> Matrix:
        ties = phase.ties(_expressions(*self._written), self.layout)
        for _, T in self.moves:
            ties = ties @ abs(sp.csr_array(T))
        return ties

    def moved(self, origin: Array, T: Matrix, inverse: Matrix) -> Self:
        return replace(self, moves=(*self.moves, (origin, T)))

    def sides(self, x: Array) -> list[float | None]:
        with self._at(self._lifted(x)):
            return [None if e is None else float(np.sum(e.value)) for e in self._exact[:2]]

    def admits(self, x: Array) -> bool:
        constraints = (*self._exact[2:], *self._domain, *self._undivided)
        with self._at(self._lifted(x)):
            excesses = [(c, _excess(c), [arg.value for arg in c.args]) for c in constraints]
        if not (doubtful := [each for each in excesses if not each[1] <= 0]):
            return True
        # A side's terms show in how it changes when the point does.
        shaken = self._lifted(x + MAX_CONE_VIOLATION * padded(x) * (2 + scatter(x.size)))
        shaken = shaken * (1 + ROUNDING * scatter(shaken.size))
        if (integers := self.layout.integers) is not None:  # their terms are exact
            shaken[integers] = self._lifted(x)[integers]
        with self._at(shaken):
            for constraint, excess, values in doubtful:
                pairs = zip(constraint.args, values, strict=True)
                change = np.nanmax([0.0, *(np.max(abs(arg.value - at)) for arg, at in pairs)])
                size = max(np.max(abs(at)) for at in values)
                if not excess <= change + MAX_CONE_VIOLATION * size < np.inf:
                    return False
        return True

    def idle_duals(self) -> tuple[Any, ...]:
        duals = ([np.zeros(d.shape)[()] for d in c.dual_variables] for c in self.constraints)
        return tuple(each[0] if len(each) == 1 else each for each in duals)

    def lifting(self, curvatures: Sequence[int | None], cache: Cache) -> Lifting:
        def compiler() -> Compiler:
            top, bottom, *rest = self._exact
            x = cp.hstack([cp.vec(plain, order="F") for plain in self.layout.stand_ins()])
            return Compiler(x, rest, list(zip((top, bottom), curvatures, strict=True)))

        key = "compiler", self.layout, *self._written, *curvatures
        lifting = cache.cached(key, compiler).lifting()
        for origin, T in self.moves:
            lifting = lifting.moved(origin, T)
        return lifting

    @property
    def _written(self) -> tuple[Any, ...]:
        return self.numerator, self.denominator, *self.constraints

    @cached_property
    def _exact(self) -> list[Any]:
        """The numerator, the denominator and the constraints, as CVXPY cannot misread them."""
        return self.layout.with_stand_ins([with_exact_exponents(part) for part in self._written])

    @cached_property
    def _domain(self) -> list[Any]:
        """Where every atom is defined. Outside that, `value` may still give a number."""
        domain, waiting = [], _expressions(*self._exact)
        while waiting:
            if isinstance(node := waiting.pop(), internals.Atom) and node.variables():
                domain += node._domain()
                waiting += node.args
        return domain

    @cached_property
    def _undivided(self) -> list[Any]:
        held = {id(constraint) for constraint in self.constraints}
        pairs = [(c, d / d <= 1) for cone, c, d in self.quotients if id(cone) in held]
        return self.layout.with_stand_ins([with_exact_exponents(c) for pair in pairs for c in pair])

    def _lifted(self, x: Array) -> Array:
        for origin, T in reversed(self.moves):
            x = origin + T @ x
        return x

    @contextmanager
    def _at(self, x: Array) -> Iterator[None]:
        """Hold a point in the user's variables, and then put back what they had."""
        stand_ins = self.layout.stand_ins()
        before = {variable: variable.value for variable in stand_ins}
        try:
            for variable, columns in stand_ins.items():
                variable.save_value(x[columns].reshape(variable.shape, order="F"))
            with np.errstate(all="ignore"):
                yield
        finally:
            for variable, value in before.items():
                variable.save_value(value)


def _expressions(top: Any, bottom: Any, *constraints: Any) -> list[Any]:
    sides = [side for side in (top, bottom) if side is not None]
    return sides + [arg for constraint in constraints for arg in constraint.args]


def _excess(constraint: Any, signed: bool = False) -> float:
    """By how much a constraint fails at the variables' values; NaN outside its domain."""
    is_plain = isinstance(constraint, internals.Inequality)
    is_plain |= signed and isinstance(constraint, internals.Equality)
    return float(np.max(np.real(constraint.expr.value) if is_plain else constraint.residual))
