"""A primal-dual interior-point method for the least t with `costs(x) <= t` and `rows(x) <= 0`.

It is local. Slacks are eliminated, so a step is one Cholesky factorisation, whose diagonal is
raised until it succeeds (Vanderbei and Shanno, 1999). Equalities are held by a proximal penalty.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from fracmodel.linalg.arrays import Array, times
from fracmodel.linalg.definite import Factor, factorise_dense
from fracmodel.model.context import Context

_STEPS, _HALVINGS = 100, 12
# The sum of slack times multiplier at the end, and the errors of feasibility and stationarity.
_GAP, _FEASIBLE, _STATIONARY = 1e-9, 1e-12, 1e-9
# The weight of an equality in a step.
_PENALTY = 1e8
# No slack or multiplier shrinks below this share of itself in one step.
_BOUNDARY = 0.005
# Beyond this size, a point or a multiplier is on its way to infinity.
_DIVERGED = 1e7
# While it looks for a feasible point, the costs may exceed t by this much.
_ALLOWANCE = 20.0


class Smooth(Protocol):
    """Functions of size about one, of variables of size about one."""

    is_cost: Array
    equality: Array

    def __call__(self, x: Array, /) -> tuple[Array, Array]:
        """The values, which are not finite outside their domain, and the gradients."""

    def hessian(self, x: Array, weights: Array) -> Array:
        """That of a weighted sum."""


class _Iterate(NamedTuple):
    """z = (x, t), the functions less their share of t, and their gradients, slacks and duals."""

    z: Array
    values: Array
    J: Array
    slacks: Array
    y: Array

    @property
    def missed(self) -> Array:
        return np.asarray(self.values + self.slacks)

    @property
    def pull(self) -> Array:
        """The gradient of the Lagrangian."""
        return np.asarray(self.y @ self.J + np.eye(1, self.z.size, self.z.size - 1)[0])

    @property
    def is_optimal(self) -> bool:
        error = abs(self.pull).max() * (1 + abs(self.z[:-1]).max())
        is_feasible = abs(self.missed).max() < _FEASIBLE
        return bool(self.slacks @ self.y < _GAP and is_feasible and error < _STATIONARY)


@np.errstate(all="ignore")
def saddle_point(c: Smooth, x: Array, context: Context) -> tuple[Array, Array | None] | None:
    """A stationary point and its multipliers, or a point alone if time ran out; else None."""
    if not np.isfinite(values := c(x)[0]).all():
        return None
    # From far outside curved rows the multipliers blow up, so the worst row is lowered first.
    if (violated := (values > 0) & ~c.is_cost & ~c.equality).any():
        allowed = c.is_cost * (values[c.is_cost].max() + _ALLOWANCE)
        for at in _Barrier(c, violated | c.is_cost, allowed).iterates(x, context):
            if (worst := (at.values + at.z[-1])[violated].max()) < 0:
                break
        if worst > _STATIONARY:
            return None
        x = at.z[:-1]
    *_, last = _Barrier(c, c.is_cost, np.zeros(values.size)).iterates(x, context)
    if last.is_optimal:
        return last.z[:-1], last.y
    return None if context.seconds_left else (last.z[:-1], None)


class _Barrier:
    """Minimises t, with each function at most `allowed`, plus t if it `rises`."""

    def __init__(self, c: Smooth, rises: Array, allowed: Array) -> None:
        self._c, self._rises, self._allowed, self._loose = c, rises, allowed, ~c.equality
        self._count = int(self._loose.sum())
        self._mu, self._shift, self._price = 1 / self._count, 0.0, 1.0

    def iterates(self, x: Array, context: Context) -> Iterator[_Iterate]:
        z = np.append(x, (self._c(x)[0] - self._allowed)[self._rises].max() + 1)
        values, J = self._at(z)
        slacks = np.where(values < 0, np.maximum(-values, _BOUNDARY), 1.0) * self._loose
        yield (at := _Iterate(z, values, J, slacks, np.where(self._loose, self._mu / slacks, 0.0)))
        for _ in range(_STEPS):
            size = max(abs(at.z[:-1]).max(), abs(at.y).max())
            if at.is_optimal or not (context.seconds_left and size < _DIVERGED):
                return
            if (found := self._step(at)) is None:
                return
            yield (at := found)

    def _at(self, z: Array) -> tuple[Array, Array]:
        values, J = self._c(z[:-1])
        return values - self._allowed - z[-1] * self._rises, np.column_stack(
            [J, -1.0 * self._rises]
        )

    def _step(self, at: _Iterate) -> _Iterate | None:
        (z, _, J, slacks, y), loose, missed, pull = at, self._loose, at.missed, at.pull
        stiffness = np.where(loose, y / slacks, _PENALTY)
        H = times(J.T * stiffness, J)
        H[:-1, :-1] += self._c.hessian(z[:-1], y)
        gap, error = slacks @ y, max(abs(missed).max(), abs(pull).max())
        goal = min(gap, max(min(0.1, np.sqrt(gap)) * gap, 0.1 * error))
        self._mu = max(goal, 0.1 * _GAP) / self._count
        centring = np.where(loose, self._mu / slacks - y, 0.0)
        scale = 1 / (1 + z[:-1] @ z[:-1])
        self._shift = max(self._shift / 8, _STATIONARY * scale)
        while self._shift < _DIVERGED:
            if isinstance(
                factor := factorise_dense(H.copy(), np.full(z.size, self._shift)), Factor
            ):
                dz = -factor.solve(pull + (centring + stiffness * missed) @ J)
                change = missed + J @ dz
                if found := self._search(at, dz, -change * loose, centring + stiffness * change):
                    return found
            self._shift = max(6 * self._shift, 1e-2 * min(error, 1.0) * scale)
        return None

    def _search(self, at: _Iterate, dz: Array, ds: Array, dy: Array) -> _Iterate | None:
        """Halve the step until the merit falls or, as near the end it may not, the residual."""
        step, y = self._longest(at.slacks, ds), at.y + self._longest(at.y, dy) * dy
        self._price = max(self._price / 2, 1.1 * abs(at.y + dy).max())
        merit, residual = self._progress(at)
        for halving in range(_HALVINGS):
            values, J = self._at(z := at.z + step * dz)
            slacks = at.slacks + step * ds
            # A row's own slack, if it is not much less, corrects for the row's curvature.
            slacks = np.where(self._loose & (-values > slacks / 2), -values, slacks)
            after = self._progress(found := _Iterate(z, values, J, slacks, y))
            if after[0] < merit or after[1] < 0.9 * residual:
                self._shift *= 4.0**halving
                return found
            step /= 2
        return None

    def _progress(self, at: _Iterate) -> tuple[float, float]:
        """The barrier function with a penalty, and the residual of the optimality conditions."""
        slacks, y, missed = at.slacks[self._loose], at.y[self._loose], at.missed
        merit = at.z[-1] - self._mu * np.log(slacks).sum() + self._price * abs(missed).sum()
        errors = np.concatenate([missed, at.pull, slacks * y - self._mu])
        return float(merit), float(np.sqrt(errors @ errors))

    def _longest(self, v: Array, dv: Array) -> float:
        """The longest step, up to one, that keeps slacks or multipliers positive."""
        return float(1 / max(1.0, (-dv / v)[self._loose].max() / (1 - _BOUNDARY)))
