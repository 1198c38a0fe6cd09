"""Clarabel, SCS and HiGHS, called through their own Python interfaces."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any, Literal

import clarabel
import numpy as np
import scipy.sparse as sp

from fracmodel.conic.interrupts import interruptible, relayed
from fracmodel.linalg import cones as kinds
from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.cones import Cone, cone_blocks

Failure = Literal["infeasible", "unbounded", "failed"]
# A point w and multipliers y in the dual cones, with P w + c = G'y. Neither is checked, and a
# solver that met a limit gives its last iterate.
Answer = tuple[Array, Array] | Failure

# Rows and columns together. Even a dense system of this order is factorised in 10 ms.
_SMALL = 500
_SCS_ORDER = (
    *(kinds.Zero, kinds.Nonnegative, kinds.Lorentz),
    *(kinds.Semidefinite, kinds.Exponential, kinds.PowerCone),
)
# Clarabel can miss an infeasible problem, and raise kappa / tau until it overflows and panics.
_DIVERGED = 1e100


class UnsupportedConeError(Exception):
    """The solver does not take one of the problem's cones."""


@dataclass(frozen=True, eq=False)
class ConicProblem:
    """Minimise `w @ P @ w / 2 + c @ w` where `G @ w + h` lies in the cones. P is semidefinite."""

    c: Array
    G: Matrix
    h: Array
    cones: tuple[Cone, ...]
    P: Matrix | None = None

    @property
    def is_small(self) -> bool:
        """Whether Clarabel or HiGHS ends within a fraction of a second."""
        return self.c.size + self.h.size <= _SMALL


@dataclass(frozen=True)
class StoppingRule:
    """When a solver stops. Only a first-order solver reads `steps`."""

    accuracy: float
    seconds: float
    steps: int | None = None


def solve_clarabel(problem: ConicProblem, limits: StoppingRule) -> Answer:
    """An interior-point method for every kind of cone."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, limits.seconds
    settings.max_threads = 1  # a forked child would wait for ever on its parent's thread pool
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = limits.accuracy
    cones, rows = [], np.arange(problem.h.size)
    for cone, place in cone_blocks(problem.cones):
        cones += _clarabel_cones(cone)
        if isinstance(cone, kinds.Semidefinite):  # Clarabel takes the upper triangle by columns
            i, j = np.triu_indices(math.isqrt(2 * cone.size))
            rows[place] = rows[place][np.lexsort((i, j))]
    A, b, multipliers = _slack_form(problem, rows)

    def solve(abandoned: Event) -> Any:
        try:
            solver = clarabel.DefaultSolver(_upper(problem), problem.c, A, b, cones, settings)
            with relayed(lambda at: abandoned.is_set() or at.ktratio > _DIVERGED) as callback:
                solver.set_termination_callback(callback)
                solution = solver.solve()
            return None if solver.get_info().ktratio > _DIVERGED else solution
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # Rust's panic, which cannot be imported
                raise
            return None

    solution = interruptible(solve, is_brief=problem.is_small, seconds=limits.seconds)
    status = "NumericalError" if solution is None else str(solution.status).removeprefix("Almost")
    failures: dict[str, Failure] = {
        "PrimalInfeasible": "infeasible",
        "DualInfeasible": "unbounded",
        "NumericalError": "failed",
    }
    # A stalled run still ends near the optimum.
    return failures.get(status) or (np.array(solution.x), multipliers(np.array(solution.z)))


def _clarabel_cones(cone: Cone) -> list[Any]:
    if isinstance(cone, kinds.Nonnegative):
        return [clarabel.NonnegativeConeT(cone.count)]
    if isinstance(cone, kinds.Zero):
        return [clarabel.ZeroConeT(cone.count)]
    if isinstance(cone, kinds.Lorentz):
        return [clarabel.SecondOrderConeT(cone.size)] * cone.count
    if isinstance(cone, kinds.Semidefinite):
        return [clarabel.PSDTriangleConeT(math.isqrt(2 * cone.size))]
    if isinstance(cone, kinds.PowerCone):
        return [clarabel.PowerConeT(exponent) for exponent in cone.exponents]
    return [clarabel.ExponentialConeT()] * cone.count


def solve_scs(problem: ConicProblem, limits: StoppingRule) -> Answer:
    """A first-order method for every kind of cone."""
    import scs

    blocks = sorted(cone_blocks(problem.cones), key=lambda block: _scs_place(block[0]))
    groups = [[cone for cone, _ in blocks if _scs_place(cone) == k] for k in range(6)]
    cones = {
        "z": sum(cone.count for cone in groups[0]),
        "l": sum(cone.count for cone in groups[1]),
        "q": [cone.size for cone in groups[2] for _ in range(cone.count)],
        "s": [math.isqrt(2 * cone.size) for cone in groups[3]],
        "ep": sum(cone.count for cone in groups[4]),
        "p": [a for cone in groups[5] if isinstance(cone, kinds.PowerCone) for a in cone.exponents],
    }
    A, b, multipliers = _slack_form(problem, np.r_[tuple(rows for _, rows in blocks)])
    settings: dict[str, Any] = {"eps_abs": limits.accuracy, "eps_rel": limits.accuracy}
    if limits.steps is not None:
        settings["max_iters"] = limits.steps
    if math.isfinite(limits.seconds):
        settings["time_limit_secs"] = limits.seconds
    P = None if problem.P is None else sp.csc_array(_upper(problem))
    data = {"P": P, "A": sp.csc_array(A), "b": b, "c": problem.c}
    try:
        build = partial(scs.SCS, data, cones, verbose=False, **settings)
        solution = interruptible(lambda _: build(), seconds=limits.seconds).solve()
    except ValueError:  # its factorisation failed
        return "failed"
    status = solution["info"]["status_val"]
    if status == scs.SIGINT:  # SCS replaces Python's handler while it runs
        raise KeyboardInterrupt
    if status in (scs.SOLVED, scs.SOLVED_INACCURATE):
        return solution["x"], multipliers(solution["y"])
    if status in (scs.INFEASIBLE, scs.INFEASIBLE_INACCURATE):
        return "infeasible"
    return "unbounded" if status in (scs.UNBOUNDED, scs.UNBOUNDED_INACCURATE) else "failed"


def _scs_place(cone: Cone) -> int:
    return max(k for k, kind in enumerate(_SCS_ORDER) if isinstance(cone, kind))


def solve_highs(problem: ConicProblem, limits: StoppingRule) -> Answer:
    """The simplex method, or an active set for a quadratic objective. Linear rows only."""
    import highspy

    upper, free = -problem.h, np.full(problem.c.size, np.inf)
    for cone, rows in cone_blocks(problem.cones):
        if not isinstance(cone, kinds.Zero):
            raise UnsupportedConeError
        if isinstance(cone, kinds.Nonnegative):
            upper[rows] = np.inf
    P = None if problem.P is None else sp.csc_array(_upper(problem).T)
    G = sp.csc_array(problem.G)
    highs = run_highs(problem.c, G, (-free, free), (-problem.h, upper), limits.seconds, P)
    status, solution = highs.getModelStatus(), highs.getSolution()
    if status == highspy.HighsModelStatus.kInfeasible:
        return "infeasible"
    if status == highspy.HighsModelStatus.kUnbounded:
        return "unbounded"
    if not (solution.value_valid and solution.dual_valid):
        return "failed"
    return np.array(solution.col_value), np.array(solution.row_dual)


def run_highs(
    cost: Array,
    A: Matrix,
    box: tuple[Array, Array],
    ranges: tuple[Array, Array],
    seconds: float,
    lower_triangle: Matrix | None = None,
    **options: Any,
) -> Any:
    """HiGHS, once it has minimised over a box with `A @ w` in the ranges. A is in CSC form."""
    import highspy

    highs = highspy.Highs()
    for name, value in {"output_flag": False, "time_limit": float(seconds), **options}.items():
        highs.setOptionValue(name, value)
    is_continuous = np.zeros(cost.size, np.int32)
    by_columns, minimise = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize)
    sizes, entries = (cost.size, A.shape[0], A.nnz), (A.indptr, A.indices, A.data)
    highs.passModel(*sizes, by_columns, minimise, 0.0, cost, *box, *ranges, *entries, is_continuous)
    if (L := lower_triangle) is not None:
        triangular = int(highspy.HessianFormat.kTriangular)
        highs.passHessian(cost.size, L.nnz, triangular, L.indptr, L.indices, L.data)

    def solve(abandoned: Event) -> None:
        for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
            callback.subscribe(lambda event: event.interrupt(abandoned.is_set()))
        highs.run()

    interruptible(solve, is_brief=sum(A.shape) <= _SMALL, seconds=seconds)
    return highs


def _upper(problem: ConicProblem) -> Matrix:
    n = problem.c.size
    return sp.csc_array((n, n)) if problem.P is None else sp.triu(problem.P, format="csc")


def _slack_form(
    problem: ConicProblem, rows: Array
) -> tuple[Matrix, Array, Callable[[Array], Array]]:
    """A and b with `b - A w` in plain cones, ordered as `rows`, and the map of multipliers back."""
    G, h, turn = problem.G, problem.h, None
    if any(isinstance(cone, kinds.Rotated) for cone in problem.cones):
        turn = kinds.upright(problem.cones)
        G, h = turn @ G, turn @ h
    places = np.argsort(rows)
    A = sp.csc_array(G, dtype=float, copy=True)
    A.data *= -1
    A.indices, A.has_sorted_indices = places[A.indices].astype(A.indptr.dtype), False
    A.has_canonical_format = False
    A.sum_duplicates()
    return A, h[rows], lambda y: y[places] if turn is None else turn @ y[places]
