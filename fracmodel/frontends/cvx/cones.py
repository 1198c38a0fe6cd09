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

from fracmodel.frontends.cvx import atoms, internals
from fracmodel.frontends.cvx.cone_check import ResidualColumns, check_cones
from fracmodel.frontends.cvx.constants import snapshot
from fracmodel.frontends.cvx.guards import indefinite_covariance
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.frontends.cvx.printing import describe
from fracmodel.linalg import cones as conic_form
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.cones import Cone
from fracmodel.model.conic import AFFINE
from fracmodel.model.context import WARNING_FILTERS
from fracmodel.model.errors import NotConvexError, NotQuadraticError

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


def compile_cones(layout: Layout, constraints: Sequence[Any]) -> tuple[Matrix, list[Cone]]:
    """G and the cones K for which DCP constraints hold at x just if some `G @ (x, aux, 1)` is in K.

    They are plain numbers, for the present data, and have been checked against the constraints.
    The variables' bounds and integrality are left out.
    """
    lifting = Compiler(layout, constraints).lifting()
    return lifting.G, lifting.cones


class Compiler:
    """Sends constraints and sides through CVXPY, again only as far as their data have changed.

    The cones are read from the data that it prepares for SCS, whose layout is documented, and
    answers go back the same way. Each side has a column after x, which bounds it from above if it
    is convex and from below if concave. Whatever is compiled afresh is checked by `check_cones`.
    """

    def __init__(
        self, layout: Layout, constraints: Sequence[Any], sides: Sequence[tuple[Any, Any]] = ()
    ) -> None:
        self._layout, self._written, self._sides = layout, constraints, sides
        roots = [*constraints, *(side for side, curvature in sides if curvature is not None)]
        leaves = (node for node in atoms.nodes_of(roots) if not node.args)
        self._data = dict.fromkeys(leaf for leaf in leaves if not isinstance(leaf, cp.Variable))
        self._lifting: CvxpyLifting | None = None
        self._is_fixed = False

    def lifting(self) -> CvxpyLifting:
        """The cones at the present values of the data."""
        now = {leaf: snapshot(leaf, last) for leaf, last in self._data.items()}
        changed = [leaf for leaf, last in self._data.items() if now[leaf] is not last]
        if changed or self._lifting is None:
            is_followed = not self._is_fixed and all(isinstance(e, cp.Parameter) for e in changed)
            is_new, self._lifting = self._lifting is None or not is_followed, None
            if is_new:
                self._formulate()
            self._lifting, self._data = self._compile(is_new), now
        return self._lifting

    def _formulate(self) -> None:
        """Write the problem to compile. Its objective only tags our variables among CVXPY's."""
        layout = self._layout
        rewritten = atoms.Rewriter({id(v): slot.stand_in[0] for v, slot in layout.slots.items()})
        ours, links = [*layout.stand_ins(), *(cp.Variable() for _ in self._sides)], []
        self._slacks, self._constraints = list[ResidualColumns](), list[Any]()
        for k, (side, curvature) in enumerate(self._sides):
            if curvature is not None:
                gap = ours[k - len(self._sides)] - cp.sum(rewritten(side))
                links.append(gap == 0 if curvature == AFFINE else curvature * gap >= 0)
                self._slacks.append(
                    ResidualColumns(side, np.array([layout.size + k]), curvature or 1)
                )
        self._size = layout.size + len(self._sides)
        for written in self._written:
            if not (constraint := rewritten(written)).is_dcp():
                raise NotConvexError(f"{describe(written)} does not follow the DCP rules")
            constraint, slack = _loosened(constraint)
            self._constraints.append(constraint)
            if slack is not None:
                columns = np.arange(self._size, self._size + slack.size)
                self._slacks.append(ResidualColumns(written, columns))
                self._size += slack.size
                ours.append(slack)
        tagged = np.arange(1.0, self._size + 1) @ cp.hstack([cp.vec(v, order="F") for v in ours])
        self._problem = cp.Problem(cp.Minimize(tagged), [*links, *self._constraints])
        self._is_fixed = rewritten.is_fixed

    def _compile(self, is_new: bool) -> CvxpyLifting:
        data, chain, inverse = self._problem_data()
        order = np.argsort(np.where(data["c"] > 0, data["c"], np.inf), kind="stable")
        if not np.array_equal(data["c"][order[: self._size]], np.arange(1, self._size + 1)):
            raise NotConvexError("CVXPY does not keep its variables as they are declared")
        whole = sp.hstack([-sp.csc_array(data["A"])[:, order], data["b"][:, None]], format="csr")
        kept = np.r_[: self._layout.size + len(self._sides), self._size : order.size + 1]
        cones, turn = _cones(data["dims"], G := whole[:, kept])
        if is_new:
            with np.errstate(all="ignore"):
                check_cones(whole, cones, self._slacks, self._layout)
        problem, constraints = self._problem, self._constraints

        def duals(w: Array, y: Array) -> tuple[Any, ...]:
            x, info = np.zeros(order.size), defaultdict(int, status_val=_SOLVED)
            x[order[kept[:-1]]] = w[: kept.size - 1]
            with np.errstate(all="ignore"):
                solution = chain.invert({"x": x, "y": turn @ y, "info": info}, inverse)
                return _duals(problem, constraints, solution)

        return CvxpyLifting(sp.csr_array(turn @ G), cones, duals)

    def _problem_data(self) -> Any:
        problem, parameters = self._problem, self._problem.parameters()
        keeps = 0 < sum(p.size for p in parameters) <= _MOST_PARAMETERS and problem.is_dpp()
        try:
            with WARNING_FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # its advice is about a problem that no user wrote
                return problem.get_problem_data("SCS", ignore_dpp=not keeps)
        except cp.SolverError as error:
            raise NotConvexError("CVXPY cannot write it with continuous convex cones") from error
        except Exception as error:
            if "indefinite" not in str(error):  # its DCP test is looser than its factorisation
                parts = [*self._written, *(side for side, _ in self._sides if side is not None)]
                raise atoms.cannot_take(parts, error) from error
            raise NotQuadraticError(
                "a quad_form beside a term that is not quadratic has an indefinite matrix"
                f"{indefinite_covariance(problem)}."
            ) from None


def _loosened(constraint: Any) -> tuple[Any, Any]:
    """The constraint with a variable to bound its residual, and that; None if it needs no check."""
    kind, first = type(constraint), constraint.args[0]
    if kind is cp.SOC:
        slack = cp.Variable(first.shape)
        return cp.SOC(first + slack, constraint.args[1], constraint.axis), slack
    if kind is cp.PSD and first.ndim == 2:
        slack = cp.Variable()
        return first + slack * np.eye(first.shape[0]) >> 0, slack
    if kind not in (internals.Inequality, internals.Equality, cp.NonPos, cp.NonNeg):
        return constraint, None
    residual = -constraint.expr if kind is cp.NonNeg else constraint.expr
    if residual.is_complex():
        return constraint, None
    slack = cp.Variable(residual.shape)
    return residual == slack if kind is internals.Equality else residual <= slack, slack


def _duals(problem: Any, constraints: list[Any], solution: Any) -> tuple[Any, ...]:
    """Read a solution through CVXPY's objects, and then put back what they held."""
    holders = [d for constraint in constraints for d in constraint.dual_variables]
    before = [(leaf, leaf.value) for leaf in problem.variables() + holders]
    try:
        problem.unpack(solution)
        return tuple(constraint.dual_value for constraint in constraints)
    finally:
        for leaf, value in before:
            leaf.save_value(value)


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
        conic_form.PowerCone(len(dims.p3d), 3, tuple(dims.p3d)),
    ]
    if sum(cone.count * cone.size for cone in cones) != G.shape[0]:
        raise NotConvexError("CVXPY writes it with a kind of cone that fracmodel does not know")
    return cones, conic_form.upright(cones) if G.shape[0] else sp.csr_array((0, 0))
