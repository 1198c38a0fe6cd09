"""`solve_many`: independent problems, one after another or on an executor.

Either way the effect is that of a loop over `problem.solve()`. An executor gets a copy of each
problem as it stood when the iterable gave it, threads included: problems may share variables, and
a generator may change a parameter for the next problem while the last is still being solved.
"""

from __future__ import annotations

import copy
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import partial
from operator import length_hint
from queue import SimpleQueue
from typing import Any

import cloudpickle
import cvxpy as cp
from tqdm import tqdm

from fracmodel import pipeline
from fracmodel.frontends.cvx.internals import next_id, reserve_ids, stored_value
from fracmodel.model.context import Cache
from fracmodel.model.errors import FracModelError, ModelError, OptionError
from fracmodel.model.options import Options
from fracmodel.model.result import Result
from fracmodel.problem import Problem


class BatchError(FracModelError):
    """Some problems of `solve_many` or `solve_batch` failed. All the others were solved.

    Attributes:
        results: One entry for each problem, in order: its `Result`, or None if it failed.
            From `solve_batch`, this is the `BatchResult`.
        errors: The exception of each problem that failed, by its position.
    """

    def __init__(self, results: Sequence[Result | None], errors: dict[int, Exception]) -> None:
        super().__init__(results, errors)
        self.results, self.errors = results, errors

    def __str__(self) -> str:
        position, first = next(iter(self.errors.items()))
        return (
            f"{len(self.errors)} of {len(self.results)} problems failed: see this error's `errors` "
            f"and `results`. The first, at position {position}, raised "
            f"{type(first).__name__}: {first}"
        )

    def __repr__(self) -> str:
        return f"BatchError({str(self)!r})"


def solve_many(
    problems: Iterable[Problem],
    executor: Executor | None = None,
    progress: bool = False,
    **options: Any,
) -> list[Result]:
    """Solve independent problems, write each answer back, and return the results in order.

    Args:
        problems: Any iterable. Each problem is taken with the values that its parameters have when
            the iterable gives it, so a generator can sweep a `Parameter` of one problem.
        executor: Any `concurrent.futures` executor; it is left running. Without one the problems
            are solved in turn, and a problem that comes again starts from its last answer.
        progress: Show a progress bar on standard error.
        **options: Those of `Problem.solve`, for every problem.

    Raises:
        OptionError: An option or the executor cannot be used. Nothing was solved.
        BatchError: Some problems failed. It is raised last, and holds the results of the others.
    """
    checked = Options.from_keywords(options)
    require_executor(executor)
    if not isinstance(problems, Iterable):
        raise ModelError("the problems must come in a list or a generator, even one alone.")
    with tqdm(total=length_hint(problems) or None, unit="problem", disable=not progress) as bar:
        if executor is None:
            answers = []
            for item in _items(problems):
                answers.append(_attempt(partial(_solve_here, options), item))
                bar.update()
        else:
            answers = _solve_on(executor, problems, checked, bar)
    results = [answer for answer in answers if isinstance(answer, Result)]
    errors = {i: answer for i, answer in enumerate(answers) if isinstance(answer, Exception)}
    if errors:
        kept = [answer if isinstance(answer, Result) else None for answer in answers]
        raise BatchError(kept, errors) from errors[min(errors)]
    return results


def require_executor(executor: Any) -> None:
    """Raise `OptionError` unless this is an executor, or None."""
    if executor is not None and not isinstance(executor, Executor):
        raise OptionError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}. "
            "For Dask, pass client.get_executor()."
        )


def _items(problems: Iterable[Any]) -> Iterator[Problem | Exception]:
    """Each problem, or the reason that there is none in its place."""
    try:
        for item in problems:
            yield item if isinstance(item, Problem) else _not_a_problem(item)
    except Exception as error:
        error.add_note("The iterable of problems raised this, so no later problem was reached.")
        yield error


def _not_a_problem(item: Any) -> ModelError:
    if isinstance(item, cp.Problem):
        return ModelError(
            "this is CVXPY's Problem. Pass fracmodel.Problem(objective, constraints)."
        )
    return ModelError(f"expected a Problem, not a {type(item).__name__}.")


def _attempt(step: Callable[[Any], Any], item: Any) -> Any:
    """`step(item)`, or the exception of this step or of an earlier one."""
    try:
        return item if isinstance(item, Exception) else step(item)
    except Exception as error:
        return error


def _solve_here(options: dict[str, Any], problem: Problem) -> Result | None:
    problem.solve(**options)
    return problem.result


@dataclass(frozen=True)
class _Job:
    """A problem whose copy is away, and the values that its parameters had when that left."""

    problem: Problem
    settings: list[Any]
    future: Future[bytes]


def _solve_on(executor: Executor, problems: Iterable[Any], options: Options, bar: Any) -> list[Any]:
    jobs: list[_Job | Exception] = []
    futures = []
    # Unlike `as_completed`, a callback hears of a future that is cancelled while it waits.
    finished: SimpleQueue[Future[bytes]] = SimpleQueue()
    # Threads that silence warnings in overlapping spells can leave them silenced for good.
    with warnings.catch_warnings():
        try:
            for item in _items(problems):
                jobs.append(job := _attempt(partial(_send, executor, options), item))
                if isinstance(job, _Job):
                    futures.append(job.future)
                    job.future.add_done_callback(finished.put)
            bar.total = len(futures)
            for _ in futures:
                finished.get()
                bar.update()
        finally:  # after an interrupt, leave no queue behind
            for future in futures:
                future.cancel()
    return [_attempt(_receive, job) for job in jobs]


def _send(executor: Executor, options: Options, problem: Problem) -> _Job:
    settings = []
    try:
        if any(isinstance(p, cp.CallbackParam) for p in problem.parameters()):
            raise ModelError(
                "a CallbackParam has no value to copy. Use a Parameter, or no executor."
            )
        settings = [copy.deepcopy(stored_value(p)) for p in problem.parameters()]
        parcel = pack((problem.objective, problem.constraints, options))
        future = executor.submit(_solve_copy, parcel, next_id())
    except Exception as error:  # it fails in its turn, as a job would
        future = Future()
        future.set_exception(error)
    return _Job(problem, settings, future)


def _solve_copy(parcel: bytes, first_free_id: int) -> bytes:
    """What a worker does."""
    reserve_ids(first_free_id)
    objective, constraints, options = pickle.loads(parcel)
    return pack(pipeline.run(Problem(objective, constraints)._model, options, Cache()))


def _receive(job: _Job) -> Result:
    """Write an answer back, with the parameters as they were: the duals' scale depends on them."""
    job.problem._clear()
    answer = pickle.loads(job.future.result())
    parameters = job.problem.parameters()
    present = [stored_value(p) for p in parameters]
    try:
        _assign(parameters, job.settings)
        return job.problem._adopt(*answer)
    finally:
        _assign(parameters, present)


def _assign(parameters: list[Any], values: list[Any]) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        parameter.save_value(value, sparse_path=True)


def pack(contents: Any) -> bytes:
    """A copy as bytes. Only cloudpickle can copy the lambdas in a `LinearOperator`."""
    try:
        return bytes(cloudpickle.dumps(contents, pickle.HIGHEST_PROTOCOL))
    except (pickle.PicklingError, AttributeError, TypeError, RecursionError) as error:
        raise ModelError(
            f"the problem cannot be copied for a worker ({error}). Use solve_many with no executor."
        ) from error
