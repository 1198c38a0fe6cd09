"""The parts of a model that are not quadratic, as the cones that CVXPY itself makes of them."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.core.conic import AFFINE
from fracmodel.core.context import WARNING_FILTERS
from fracmodel.core.errors import NotConvexError, NotQuadraticError
from fracmodel.frontends.cvx import internals
from fracmodel.frontends.cvx.constants import snapshot
from fracmodel.frontends.cvx.guards import indefinite_covariance
from fracmodel.frontends.cvx.printing import describe
from fracmodel.linalg import cones as conic_form
from fracmodel.linalg.arrays import EPS, Array, Matrix
from fracmodel.linalg.cones import Cone

_SOLVED = 1  # the status by which SCS reports success
# CVXPY's time to compile for all values of the parameters grows with their number of entries.
_MOST_PARAMETERS = 1000


@dataclass(eq=False)
class CvxpyLifting:
    """`G @ (x, top, bottom, auxiliaries, 1)` lies in `cones`."""

    G: Matrix
    cones: list[Cone]
    read_duals: Callable[[Array, Array], tuple[Any, ...]]

    def duals(self, w: Array, y: Array) -> tuple[Any, ...]:
        """The `dual_value` of each of the user's constraints, for multipliers y of the cones."""
        return self.read_duals(w, y)

    def moved(self, origin: Array, T: Matrix) -> CvxpyLifting:
        """The same cones over u, where x = origin + T u."""
        rest = self.G.shape[1] - origin.size
        shift = sp.csr_array(origin[:, None]) @ sp.eye_array(1, rest, k=rest - 1)
        M = sp.block_array([[sp.csr_array(T), shift], [None, sp.eye_array(rest)]], format="csr")
        return CvxpyLifting(self.G @ M, self.cones, lambda w, y: self.duals(M @ w, y))


class Compiler:
    """Sends constraints and sides through CVXPY, again only as far as their data have changed.

    The cones are read from the data that it prepares for SCS, whose layout is documented, and
    answers go back the same way. Each entry of `coordinates` must be one of CVXPY's own columns.
    """

    def __init__(
        self, coordinates: Any, constraints: Sequence[Any], sides: list[tuple[Any, int | None]]
    ) -> None:
        self._constraints, self._size = constraints, coordinates.size + 2
        for constraint in constraints:
            if not constraint.is_dcp():
                raise NotConvexError(f"{describe(constraint)} does not follow the DCP rules")
        ours, links = cp.Variable(2), []
        for place, (side, curvature) in enumerate(sides):
            if curvature is not None:
                gap = ours[place] - cp.sum(side)
                links.append(gap == 0 if curvature == AFFINE else curvature * gap >= 0)
        # The objective only tags our variables, to find them among CVXPY's.
        tags = np.arange(1.0, self._size + 1)
        tagged = cp.Minimize(tags[:-2] @ coordinates + tags[-2:] @ ours)
        self._problem = cp.Problem(tagged, [*links, *constraints])
        self._data = dict.fromkeys([*self._problem.constants(), *self._problem.parameters()])
        self._lifting: CvxpyLifting | None = None

    def lifting(self) -> CvxpyLifting:
        """The cones at the present values of the data."""
        now = {leaf: snapshot(leaf, last) for leaf, last in self._data.items()}
        changed = [leaf for leaf, last in self._data.items() if now[leaf] is not last]
        if not all(isinstance(leaf, cp.Parameter) for leaf in changed):  # CVXPY would not notice
            self._problem = cp.Problem(self._problem.objective, self._problem.constraints)
        if changed or self._lifting is None:
            self._lifting, self._data = self._compile(), now
        return self._lifting

    def _compile(self) -> CvxpyLifting:
        problem, parameters = self._problem, self._problem.parameters()
        is_few = 0 < sum(parameter.size for parameter in parameters) <= _MOST_PARAMETERS
        keeps = is_few and not any(p.is_complex() for p in parameters) and problem.is_dpp()
        try:
            with WARNING_FILTERS, warnings.catch_warnings():
                # CVXPY 1.8 only warns, and then takes the negative part for convex.
                warnings.filterwarnings("error", "Forming a nonconvex")
                data, chain, inverse = problem.get_problem_data("SCS", ignore_dpp=not keeps)
        except cp.SolverError as error:
            raise NotConvexError("CVXPY cannot write it with continuous convex cones") from error
        except (ValueError, UserWarning) as error:  # its DCP test is looser than its factorisation
            if "indefinite" not in str(error):
                raise
            raise NotQuadraticError(
                "a quad_form beside a term that is not quadratic has an indefinite matrix"
                f"{indefinite_covariance(problem)}."
            ) from None
        order = np.argsort(np.where(data["c"] > 0, data["c"], np.inf), kind="stable")
        if not np.array_equal(data["c"][order[: self._size]], np.arange(1, self._size + 1)):
            raise NotConvexError("CVXPY does not keep its variables as they are declared")
        G = sp.hstack([-sp.csc_array(data["A"])[:, order], data["b"][:, None]], format="csr")
        cones, turn = _cones(data["dims"], G)

        constraints = self._constraints  # a closure over `self` would be a reference cycle

        def duals(w: Array, y: Array) -> tuple[Any, ...]:
            x, info = w[np.argsort(order)], defaultdict(int, status_val=_SOLVED)
            solution = chain.invert({"x": x, "y": turn @ y, "info": info}, inverse)
            return _duals(problem, constraints, solution)

        return CvxpyLifting(sp.csr_array(turn @ G), cones, duals)


def _duals(problem: cp.Problem, constraints: Sequence[Any], solution: Any) -> tuple[Any, ...]:
    """Read a solution through the user's objects, and then put back what they held."""
    holders = [d for constraint in constraints for d in constraint.dual_variables]
    before = [(leaf, leaf.value) for leaf in problem.variables() + holders]
    try:
        problem.unpack(solution)
        return tuple(constraint.dual_value for constraint in constraints)
    finally:
        for leaf, value in before:
            leaf.save_value(value)


def with_exact_exponents(node: Any) -> Any:
    """An expression, a constraint or None, without CVXPY's rounding of exponents to fractions."""

    def exact(e: Any) -> Any:
        is_cone = isinstance(e, cp.PowCone3D) and type(e) is not cp.PowCone3D
        if not (is_cone or getattr(e, "approx_error", 0.0) > EPS):
            return None
        kind = next(k for k in (cp.Power, cp.Pnorm, cp.GeoMean, cp.PowCone3D) if isinstance(e, k))
        copy = e.copy([with_exact_exponents(arg) for arg in e.args])
        if isinstance(e, cp.GeoMean):  # `p` has lost its zeros, so the constructor would refuse it
            copy.__class__, copy.approx_error = kind, 0.0
            copy.w = tuple(np.array(e.p, float) / float(sum(e.p)))
            return copy
        return kind(*copy.args, *e.get_data())

    return None if node is None else internals.substituted(node, exact, {})


def _cones(dims: Any, G: Matrix) -> tuple[list[Cone], Matrix]:
    """The cones, and the reflection that restores each x^2 <= e from |(1 - e, 2x)| <= 1 + e.

    Only the restored form can be rescaled, which a variance near 1e-6 needs.
    """
    cones: list[Cone] = [conic_form.Zero(dims.zero), conic_form.Nonnegative(dims.nonneg)]
    start = dims.zero + dims.nonneg
    sizes = np.array(dims.soc, dtype=int)
    heads = start + np.cumsum(sizes) - sizes
    first, second = G[heads][:, :-1], G[heads + (sizes > 1)][:, :-1]
    rotated = (sizes > 2) & (abs(first).sum(axis=1) > 0) & (abs(first + second).sum(axis=1) == 0)
    for (size, is_rotated), group in groupby(zip(dims.soc, rotated, strict=True)):
        cone = (conic_form.Rotated if is_rotated else conic_form.Lorentz)(len(list(group)), size)
        cones.append(cone)
    cones += [conic_form.Semidefinite(1, order * (order + 1) // 2) for order in dims.psd]
    cones += [
        conic_form.Exponential(dims.exp, 3),
        conic_form.Power(len(dims.p3d), 3, tuple(dims.p3d)),
    ]
    if sum(cone.count * cone.size for cone in cones) != G.shape[0]:
        raise NotConvexError("CVXPY writes it with a kind of cone that fracmodel does not know")
    return cones, conic_form.upright(cones) if G.shape[0] else sp.csr_array((0, 0))
