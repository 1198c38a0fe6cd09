"""What users write. A `Problem` keeps the model and its caches, and hands over to the pipeline."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import cvxpy as cp

from fracmodel import pipeline
from fracmodel.frontends.cvx import printing
from fracmodel.frontends.cvx.internals import SolverStats, next_id, record_solve, reserve_ids
from fracmodel.frontends.listing import listing
from fracmodel.frontends.objective import Maximize, Minimize
from fracmodel.frontends.vocabulary import as_constraints, model_for
from fracmodel.model.context import Cache
from fracmodel.model.errors import ModelError, OptionError
from fracmodel.model.options import Options
from fracmodel.model.program import Coefficients
from fracmodel.model.result import Iteration, Outcome, Result, Status

if TYPE_CHECKING:
    from fracmodel.conflict import Conflict

# The nearest of CVXPY's statuses to those that it lacks.
_CVXPY_STATUS = {
    "unattained": cp.OPTIMAL_INACCURATE,
    "optimal_unchecked": cp.OPTIMAL_INACCURATE,
    "feasible": cp.USER_LIMIT,
}


# What CVXPY's `Problem` tells of a model without solving it.
_ASKED_OF_CVXPY = frozenset(
    {
        "atoms",
        "constants",
        "size_metrics",
        "is_dcp",
        "is_dqcp",
        "is_dpp",
        "is_qp",
        "is_mixed_integer",
    }
)


class Problem:
    """A ratio of quadratics to optimise under constraints.

    Args:
        objective: `Minimize(...)` or `Maximize(...)`, fracmodel's or CVXPY's. Or a whole
            CVXPY problem, to whose constraints `constraints` are added.
        constraints: Constraints in the objective's vocabulary: CVXPY, SymPy or `Quadratic`.
    """

    def __init__(self, objective: Any, constraints: Iterable[Any] | None = None) -> None:
        if isinstance(objective, cp.Problem | Problem):
            constraints = [*objective.constraints, *as_constraints(constraints)]
            objective = objective.objective
        if not isinstance(objective, Minimize | Maximize | cp.Minimize | cp.Maximize):
            raise ModelError(
                "the objective must be Minimize(...) or Maximize(...), "
                f"not a {type(objective).__name__}."
            )
        self._objective, self._constraints = objective, as_constraints(constraints)
        maximize = isinstance(objective, Maximize | cp.Maximize)
        self._model = model_for(objective.expr, maximize, self._constraints)
        self._cache = Cache()
        self._known_names: dict[int, str] | None = None
        self._result: Result | None = None

    def solve(
        self,
        backend: str = "auto",
        *,
        tol: float | None = None,
        abs_tol: float = 0.0,
        max_iters: int | None = None,
        time_limit: float | None = None,
        warm_start: bool = True,
        callback: Callable[[Iteration], object] | None = None,
        verbose: bool = False,
        solver: str | None = None,
        preconditioner: Any = None,
        seed: int = 0,
        **unknown: Any,
    ) -> float:
        """Find the global optimum, set the variables and duals, and return the optimal value.

        Args:
            backend: "auto", "diagonalization", "subspace", "sdp", "sdp-newton", "convex", "tree",
                or "minlp" for SCIP. As in CVXPY, the name of a solver here stands for `solver`.
            tol: The gap allowed between the value and its proved bound, relative to the value.
                The default is 1e-8, or 1e-6 where a conic solver limits the accuracy.
            abs_tol: A gap that is allowed whatever the value, so that zero can be proved.
            max_iters: Stop after this many iterations, keeping the best point so far.
            time_limit: Stop after this many seconds, keeping the best point so far.
            warm_start: Start from the variables' values and the last answer. If the problem has not
                changed, go on with its search.
            callback: Called with each line of `result.history`. A true return ends the solve.
            verbose: Print what was read, the checks, the route and each iteration.
            solver: The CVXPY solver under the backends that use one.
            preconditioner: For "subspace", an approximate inverse as a matrix, an operator or a
                function of a vector.
            seed: The seed of every random choice.
            **unknown: CVXPY's keywords that have no bearing here, such as `qcp`, are accepted.

        Raises:
            FracModelError: The options, data or model cannot be used. No earlier answer remains.
            KeyboardInterrupt: On Ctrl-C, once the best point and bound so far are in the problem.
        """
        start = self._model.start()
        self._clear()
        options = Options.from_keywords(
            {
                "backend": backend,
                "tol": tol,
                "abs_tol": abs_tol,
                "max_iters": max_iters,
                "time_limit": time_limit,
                "warm_start": warm_start,
                "callback": callback,
                "verbose": verbose,
                "solver": solver,
                "preconditioner": preconditioner,
                "seed": seed,
                **unknown,
            }
        )
        naming = printing.NAMES.set(self._names)
        try:
            self._result = pipeline.solve(self._model, options, self._cache, start)
        except pipeline.Interrupted as stop:
            worst = -math.inf if isinstance(self._objective, Maximize | cp.Maximize) else math.inf
            outcome = stop.outcome or Outcome("user_limit", worst, -worst, options.backend)
            self._model.write(outcome)
            self._result = pipeline.result_of(self._model, outcome, stop.history, stop.seconds)
            raise KeyboardInterrupt from None
        finally:
            printing.NAMES.reset(naming)
        return self._result.value

    def conflict(self, time_limit: float | None = None) -> Conflict:
        """After `infeasible`: constraints and bounds that are proved infeasible, and all needed.

        Args:
            time_limit: Stop after this many seconds, with a set that may not be irreducible.

        Raises:
            ModelError: The last solve did not end as `infeasible`, or the data have since changed.
        """
        from fracmodel import conflict

        if (result := self._result) is None or result.status != "infeasible":
            found = "has no result" if result is None else f"has the status {result.status!r}"
            raise ModelError(
                f"a conflict needs a problem that `solve()` has found infeasible. This one {found}."
            )
        return conflict.find(self._model, self._objective, self._constraints, result, time_limit)

    @property
    def objective(self) -> Any:
        """The objective, as given."""
        return self._objective

    @property
    def constraints(self) -> list[Any]:
        """The constraints, as given."""
        return list(self._constraints)

    @property
    def result(self) -> Result | None:
        """Everything about the last solve; None before the first, and after one that raised."""
        return self._result

    @property
    def value(self) -> float | None:
        """The value that the last solve returned."""
        return None if self._result is None else self._result.value

    @property
    def status(self) -> Status | None:
        """How the last solve ended."""
        return None if self._result is None else self._result.status

    @property
    def solver_stats(self) -> SolverStats | None:
        """CVXPY's record of the last solve, with the `Result` as `extra_stats`."""
        result = self._result
        if result is None:
            return None
        return SolverStats(
            result.backend, result.solve_time, num_iters=result.iterations, extra_stats=result
        )

    def variables(self) -> list[Any]:
        """The variables or symbols, in the order that `result.x` stacks them."""
        return self._model.variables()

    def parameters(self) -> list[Any]:
        """The CVXPY parameters."""
        return self._model.parameters()

    @property
    def var_dict(self) -> dict[str, Any]:
        """The variables by name."""
        return {str(variable): variable for variable in self.variables()}

    @property
    def param_dict(self) -> dict[str, Any]:
        """The parameters by name."""
        return {parameter.name(): parameter for parameter in self.parameters()}

    def coefficients(self) -> Coefficients:
        """The numerator, denominator and constraints as read, each a `Quadratic`."""
        naming = printing.NAMES.set(self._names)
        try:
            return self._model.coefficients()
        finally:
            printing.NAMES.reset(naming)

    def __getattr__(self, name: str) -> Any:
        if name in _ASKED_OF_CVXPY and isinstance(self._objective, cp.Minimize | cp.Maximize):
            return getattr(cp.Problem(self._objective, self.constraints), name)
        raise AttributeError(f"'Problem' object has no attribute {name!r}", name=name, obj=self)

    def __repr__(self) -> str:
        sense, count = type(self._objective).__name__, len(self._constraints)
        return f"Problem({sense}, constraints={count}, status={self.status}, value={self.value})"

    def __str__(self) -> str:
        return listing(self._objective, self._constraints, self.variables(), self.parameters())

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self._objective, self._constraints), (self._result, next_id())

    def __setstate__(self, state: tuple[Result | None, int]) -> None:
        self._result, first_free_id = state
        reserve_ids(first_free_id)

    def _names(self) -> dict[int, str]:
        """Only CVXPY's leaves can lack a name, and a model's leaves never change."""
        if self._known_names is None:
            self._known_names = printing.names_of(self.variables(), self.parameters())
        return self._known_names

    def _clear(self) -> None:
        self._result = None
        self._model.write(None)

    def _adopt(self, outcome: Outcome, history: Sequence[Iteration], seconds: float) -> Result:
        """Take as our own what `pipeline.run` returned for a copy of this problem."""
        self._clear()
        if outcome.row_sources is None:
            self._model.read()  # which tells the model whose dual each row carries
        self._result = pipeline.report(self._model, outcome, tuple(history), seconds)
        return self._result


def _solve_for_cvxpy(problem: cp.Problem, *positional: Any, **options: Any) -> float:
    """`cp.Problem.solve(method="fracmodel")`. The caches live on the CVXPY problem."""
    record_solve(problem, None, None, None)
    if "_fracmodel" not in vars(problem):
        problem._fracmodel = Problem(problem.objective, problem.constraints)
    ours: Problem = problem._fracmodel
    if len(positional) > 1:
        ours._clear()
        raise OptionError('with method="fracmodel", name each option: solver=..., verbose=...')
    try:
        return ours.solve(*positional, **options)
    finally:  # Ctrl-C leaves an answer too
        if (status := ours.status) is not None:
            record_solve(problem, _CVXPY_STATUS.get(status, status), ours.value, ours.solver_stats)


cp.Problem.register_solve("fracmodel", _solve_for_cvxpy)
