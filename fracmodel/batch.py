"""`solve_batch`: one model with stacked data, first by the vectorised kernel and then singly."""

from __future__ import annotations

import pickle
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Integral
from queue import SimpleQueue
from typing import Any, NamedTuple, overload

import cvxpy as cp
import numpy as np
from tqdm import tqdm

from fracmodel import pipeline
from fracmodel.certify import crosscheck
from fracmodel.certify.certificate import ReplayedCertificate
from fracmodel.certify.proof import Proof, Transformed
from fracmodel.certify.stacks import Claims, DefiniteProof, judge_objectives
from fracmodel.exact import batched
from fracmodel.frontends.members import Members, ParameterMembers, QuadraticMembers, checked_stacks
from fracmodel.frontends.objective import Maximize
from fracmodel.frontends.quadratics import QuadraticModel
from fracmodel.linalg.arrays import Array
from fracmodel.many import BatchError, pack, require_executor
from fracmodel.model.context import Cache, Context
from fracmodel.model.errors import FracModelWarning, MisreadingError, ModelError
from fracmodel.model.options import Options
from fracmodel.model.result import Outcome, Result, Values
from fracmodel.model.tolerances import DEFAULT_TOL
from fracmodel.presolve.program.monotone import BARE_RADICANDS
from fracmodel.problem import Problem

# The entries of one stack of matrices in a chunk. A few dozen such stacks are alive at once.
_CHUNK_ENTRIES = 1 << 16
# How many of the members that are solved singly make one job, and how many jobs may be waiting.
_JOB_MEMBERS, _WAITING_JOBS = 8, 128
# CVXPY takes longer to evaluate one member than the kernel to solve several. All the members of a
# stack are read by the same steps, so one in this many is compared, and one at least.
_CHECK_EVERY = 1024
# A function of a ratio may magnify its gap, so the kernel then aims at this share of `tol`.
_FINER = 1e-2


class _Proved(NamedTuple):
    """The members that the kernel proved, by position, with the levels proved of their ratios."""

    places: Array
    value: Array
    bound: Array
    level: Array
    claims: Claims


class _Solved(NamedTuple):
    result: Result
    cautions: dict[str, str]


class BatchResult(Sequence[Result | None]):
    """The answers of `solve_batch`, as arrays whose first axis counts the members.

    `answers[i]` is an ordinary `Result`, built on demand, or None if that member failed.

    Attributes:
        status: Each member's status, or "error" if it raised.
        value: Each `Result.value`, or NaN.
        bound: Each `Result.bound`, or NaN.
        x: Each `Result.x`, or NaN where there is no point.
        values: The same points by the user's variable.
        backend: "batched" for the vectorised kernel, or else what ran for that member alone.
        solve_time: Seconds spent on the whole batch.
    """

    def __init__(self, members: Members, variables: list[Any]) -> None:
        count, (x, values) = members.count, members.blank()
        self.status, self.backend = np.full(count, "error", "U18"), np.full(count, "", "U24")
        self.value, self.bound = np.full((2, count), np.nan)
        self.x = _missing(count, x)
        self.values = Values(zip(variables, (_missing(count, v) for v in values), strict=True))
        self.solve_time = 0.0
        self._members, self._results = members, dict[int, Result]()
        # The kernel's answers: the chunk that holds each, or -1, and its place in that chunk.
        self._chunks, self._places = list[_Proved](), np.full((count, 2), -1)

    @property
    def gap(self) -> Array:
        """Each distance from `value` to `bound`."""
        with np.errstate(invalid="ignore"):
            return np.where(self.value == self.bound, 0.0, abs(self.value - self.bound))

    def __len__(self) -> int:
        return len(self.status)

    @overload
    def __getitem__(self, index: int) -> Result | None: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result | None]: ...
    def __getitem__(self, index: int | slice) -> Result | list[Result | None] | None:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        if not isinstance(index, Integral):
            raise TypeError("a batch is indexed by member. A variable's values are in `.values`.")
        chunk, k = self._places[i := range(len(self))[index]]
        if chunk < 0:
            return self._results.get(i)
        proved, model = self._chunks[chunk], self._members.model(i)
        (x, multiplier, nu), program = (part[k] for part in proved.claims), model.read()
        proof: Proof = DefiniteProof(float(proved.level[k]), float(multiplier), float(nu), x.copy())
        value, bound, multipliers = float(proved.value[k]), float(proved.bound[k]), None
        if BARE_RADICANDS.is_valid(program, context := Context(Options())):
            proof = Transformed(BARE_RADICANDS, proof)
        if (checked := proof.check(program, context)) is not None:
            bound, multipliers = program.value_of(checked.cost), checked.multipliers
        certificate = ReplayedCertificate(bound, multipliers, program, proof, 0)
        outcome = Outcome("optimal", value, bound, "batched", x.copy(), certificate=certificate)
        outcome = replace(outcome, certificate=pipeline.recorded(model, outcome, Options()))
        return self._rekeyed(pipeline.result_of(model, outcome, (), self.solve_time / len(self)))

    def __repr__(self) -> str:
        counts = ", ".join(f"{n} {status}" for status, n in Counter(self.status.tolist()).items())
        return f"BatchResult({counts})"

    def _rekeyed(self, result: Result) -> Result:
        """The result with the user's variables in place of their copies."""
        return replace(result, values=dict(zip(self.values, result.values.values(), strict=False)))

    def _add_proved(self, proved: _Proved, axes: list[Array]) -> None:
        """`axes` holds, for `x` and for each variable, its value at each unit vector."""
        places = proved.places
        self._places[places, 0], self._places[places, 1] = len(self._chunks), range(len(places))
        self._chunks.append(proved)
        self.status[places], self.backend[places] = "optimal", "batched"
        self.value[places], self.bound[places] = proved.value, proved.bound
        for target, images in zip([self.x, *self.values.values()], axes, strict=True):
            target[places] = np.tensordot(proved.claims.x, images, 1)

    def _add_result(self, i: int, result: Result) -> None:
        self._results[i] = result = self._rekeyed(result)
        self.status[i], self.backend[i] = result.status, result.backend
        self.value[i], self.bound[i] = result.value, result.bound
        if result.x is not None:
            if self.x.shape[1] != result.x.size:  # the reader added coordinates of its own
                self.x = _missing(len(self), result.x)
            self.x[i] = result.x
            for variable, value in result.values.items():
                self.values[variable][i] = value


def solve_batch(
    problem: Problem | cp.Problem,
    parameters: Mapping[Any, Any] | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    **options: Any,
) -> BatchResult:
    """Solve one model for each entry of its stacked data, each with its own proof.

    The problem, its variables and its parameters are left as they are.

    Args:
        problem: A CVXPY model with `Parameter`s, or a model whose `Quadratic`s may be stacked.
        parameters: For each `Parameter` that varies, or its name, the values along a new first
            axis. Any other keeps its `value`.
        executor: Any `concurrent.futures` executor, to take the work in chunks; it is left running.
        progress: Show a progress bar on standard error.
        **options: Those of `Problem.solve`, for every member.

    Raises:
        FracModelError: The options, the executor or the stacks' shapes cannot be used. Nothing was
            solved.
        BatchError: Some members failed. It is raised last, and its `results` are the answers.
    """
    started, checked = time.perf_counter(), Options.from_keywords(options)
    require_executor(executor)
    problem = Problem(problem) if isinstance(problem, cp.Problem) else problem
    members = _members(problem, {} if parameters is None else parameters)
    answers, errors = BatchResult(members, problem.variables()), {}
    cautions: dict[str, dict[int, str]] = {}
    with tqdm(total=members.count, unit="problem", disable=not progress) as bar:
        if checked.backend == "auto" and checked.callback is None:
            _run_kernel(answers, members, checked, executor, bar)
        left = np.flatnonzero(answers.status != "optimal")
        for i, answer in _run_singly(members, left, checked, executor):
            if isinstance(answer, Exception):
                errors[i] = answer
            else:
                answers._add_result(i, answer.result)
                for kind, message in answer.cautions.items():
                    cautions.setdefault(kind, {})[i] = message
            bar.update()
    answers.solve_time = time.perf_counter() - started
    for messages in cautions.values():
        where = f"This holds for {len(messages)} of the members, first at {min(messages)}."
        warnings.warn(f"{messages[min(messages)]} {where}", FracModelWarning, stacklevel=2)
    if errors:
        raise BatchError(answers, dict(sorted(errors.items()))) from errors[min(errors)]
    return answers


def _members(problem: Any, parameters: Any) -> Members:
    if not isinstance(problem, Problem):
        raise ModelError(
            f"solve_batch takes one Problem with stacked data, not a {type(problem).__name__}. "
            "For a list of problems, use solve_many."
        )
    given, count = checked_stacks(parameters, problem.parameters())
    if isinstance(problem._model, QuadraticModel):
        return QuadraticMembers(problem._model, isinstance(problem.objective, Maximize))
    if not isinstance(problem.objective, cp.Minimize | cp.Maximize):
        raise ModelError("a batch needs CVXPY's Parameters, or stacked Quadratics. Use solve_many.")
    return ParameterMembers(pack((problem.objective, tuple(problem.constraints))), given, count)


def _run_kernel(
    answers: BatchResult, members: Members, options: Options, executor: Executor | None, bar: Any
) -> None:
    i, first = members.first_stack()
    if first is None:
        return
    model, width = members.model(i), first.numerator.shape[1]
    try:
        crosscheck.check_reading(model, model.read())
    except MisreadingError:  # each member's own solve will report it
        return
    images = [[model.stacked(e), *model.values(e).values()] for e in np.eye(width - 1)]
    axes = [np.array(column) for column in zip(*images, strict=True)]
    step = _CHUNK_ENTRIES // width**2
    jobs = ((at, members.take(slice(at, at + step))) for at in range(0, members.count, step))
    for start, found in _run(_prove_chunk, jobs, options, executor):
        for proved in [] if isinstance(found, Exception) else found:
            answers._add_proved(proved._replace(places=start + proved.places), axes)
            bar.update(len(proved.places))


def _prove_chunk(members: Members, options: Options) -> list[_Proved]:
    tol, found = options.tol or DEFAULT_TOL, []
    for places, stack in members.stacks():
        aim = tol if stack.function is None else tol * _FINER
        claims = batched.propose(stack, aim, options.max_iters or batched.MOST_STEPS)
        kept, value, bound, level, claims = judge_objectives(stack, claims, tol, options.abs_tol)
        claims = Claims(*(part[kept] for part in claims))
        proved = _Proved(places[kept], value[kept], bound[kept], level[kept], claims)
        # If the user's expressions disagree, each member is read, solved and checked on its own.
        with suppress(MisreadingError):
            _check_sample(members, proved)
            found.append(proved)
    return found


def _check_sample(members: Members, proved: _Proved) -> None:
    """Compare some answers with the user's expressions, from the last back at even steps."""
    for k in range(len(proved.places) - 1, -1, -_CHECK_EVERY):
        i, x = proved.places[k], proved.claims.x[k]
        try:
            crosscheck.check_answer(members.original(i), x, proved.value[k])
        except MisreadingError:  # the variables' units may excuse it, but those take a reading
            units = partial(crosscheck.units_near, members.model(i).read(), x)
            crosscheck.check_answer(members.original(i), x, proved.value[k], units)


def _run_singly(
    members: Members, left: Array, options: Options, executor: Executor | None
) -> Iterator[tuple[int, _Solved | Exception]]:
    if executor is None:
        yield from zip(left.tolist(), _each_alone(members.take(left), options), strict=True)
        return
    groups = (left[at : at + _JOB_MEMBERS] for at in range(0, left.size, _JOB_MEMBERS))
    jobs = ((group.tolist(), members.take(group)) for group in groups)
    for group, found in _run(_solve_chunk, jobs, options, executor):
        answers = [found] * len(group) if isinstance(found, Exception) else found
        yield from zip(group, answers, strict=True)


def _solve_chunk(members: Members, options: Options) -> list[_Solved | Exception]:
    return list(_each_alone(members, options))


def _each_alone(members: Members, options: Options) -> Iterator[_Solved | Exception]:
    """The ordinary pipeline, as in a sweep: each member starts from what the last one left."""
    cache = Cache()
    for i in range(members.count):
        try:
            model = members.model(i)
            outcome, history, seconds = pipeline.run(model, options, cache)
            model.write(outcome)
            result = pipeline.result_of(model, outcome, history, seconds)
            yield _Solved(result, pipeline.cautions(model, outcome))
        except Exception as error:
            yield error


def _run(
    work: Callable[[Members, Options], Any],
    jobs: Iterable[tuple[Any, Members]],
    options: Options,
    executor: Executor | None,
) -> Iterator[tuple[Any, Any]]:
    """Each job's key with its answer, or with what the executor raised for it, as they finish."""
    if executor is None:
        yield from ((key, work(members, options)) for key, members in jobs)
        return
    waiting: dict[Future[bytes], Any] = {}
    finished: SimpleQueue[Future[bytes]] = SimpleQueue()  # it hears of cancelled futures too

    def collect() -> tuple[Any, Any]:
        key = waiting.pop(future := finished.get())
        try:
            return key, pickle.loads(future.result())
        except Exception as error:
            return key, error

    with warnings.catch_warnings():  # which threads may leave silenced
        try:
            for key, members in jobs:
                try:
                    future = executor.submit(_work_on_copy, pack((work, members, options)))
                except Exception as error:
                    (future := Future()).set_exception(error)
                waiting[future] = key
                future.add_done_callback(finished.put)
                while len(waiting) >= _WAITING_JOBS or not finished.empty():
                    yield collect()
            while waiting:
                yield collect()
        finally:  # after an interrupt, leave no queue behind
            for future in waiting:
                future.cancel()


def _work_on_copy(parcel: bytes) -> bytes:
    work, *arguments = pickle.loads(parcel)
    return pack(work(*arguments))


def _missing(count: int, like: Array) -> Array:
    return np.full((count, *like.shape), np.nan, np.result_type(like, float))
