"""A proof while it is written: the checker takes each step at once, so its box is ours."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fracmodel import check
from fracmodel.check import Polynomial
from fracmodel.export.encoding import encoded, text
from fracmodel.model.intervals import Box

T = TypeVar("T")

# Rounds of propagation. The search makes up to 8 sweeps, and at its root twice that.
_ROUNDS = 20
# An end lags behind the search's if it is outside by this share of its size.
_LAG = 1e-14
# With no box to reach, a change is passed on if it is at least this share of the interval.
_PROGRESS = 1e-3


class _Watched(dict[Any, Any]):
    """A table that notes the keys that are read."""

    def __init__(self, table: dict[Any, Any], seen: set[Hashable]) -> None:
        super().__init__(table)
        self._note = seen.add

    def __getitem__(self, key: Hashable) -> Any:
        self._note(key)
        return dict.__getitem__(self, key)


class _Logged(NamedTuple):
    """A step, the columns and names that it read and wrote, and whether it ended a branch."""

    step: list[Any]
    reads: frozenset[Hashable]
    writes: frozenset[Hashable]
    refutes: bool


class Writer:
    """The steps so far, and what the checker knows after them."""

    def __init__(self, model: dict[str, Any], bound: Fraction | float) -> None:
        self.known = known = check.opening(model, bound)
        self._seen: set[Hashable] = set()
        tables = (_Watched(table, self._seen) for table in (known.box, known.facts, known.cones))
        known.box, known.facts, known.cones = tables
        self._log: list[_Logged] = []
        self._names = 0
        # The steps that propagate, each with its columns; those due, here and at each open split.
        self._columns: dict[tuple[str, Any], set[int]] = {}
        self._users: dict[int, set[tuple[str, Any]]] = defaultdict(set)
        self._due: set[tuple[str, Any]] = set()
        self._waiting: list[set[tuple[str, Any]]] = []
        for j in known.nodes:
            self.watch("node", j)
        for i in range(len(model["rows"])):
            self.watch("row", f"r{i}")

    @property
    def is_refuted(self) -> bool:
        """Whether this branch has ended."""
        return self.known.is_empty

    def run(self, *step: Any) -> None:
        """Take a step, and keep it if it changed anything. Raises `Rejected` if it is false."""
        known, kind = self.known, step[0]
        start, was_empty = len(known.trail), known.is_empty
        if kind == "close":
            start, self._due = known.pending[-1][0], self._waiting.pop()
        elif kind == "split":
            self._waiting.append(self._due | self._users[step[1]])
        self._seen.clear()
        known.apply(list(step))
        changes, refutes = known.trail[start:], known.is_empty and not was_empty
        if changes or refutes or kind in ("split", "close"):
            writes = frozenset(key for _, key, _ in changes)
            self._log.append(_Logged(list(step), frozenset(self._seen), writes, refutes))
        for table, j, before in changes:
            if table is known.box and before is not None:
                self._due |= self._users[j]

    def attempt(self, prove: Callable[[], T]) -> T | None:
        """What `prove` returns. Its steps are taken back if that is False, or one is rejected."""
        known, due, was_empty = self.known, set(self._due), self.known.is_empty
        steps, trail, depth = len(self._log), len(known.trail), len(known.pending)
        with suppress(check.Rejected):
            if (answer := prove()) is not False:
                return answer
        known.undo(trail)
        del self._log[steps:], known.pending[depth:], self._waiting[depth:]
        known.is_empty, self._due = was_empty, due
        return None

    def exclude(
        self, j: int, relation: str, t: Fraction | float, refute: Callable[[], Any]
    ) -> bool:
        """Rule out `v[j] < t` or `v[j] > t`, if `refute` ends that branch."""

        def prove() -> bool:
            self.run("split", j, relation, text(t))
            if not self.is_refuted:
                refute()
            self.run("close")
            return True

        return bool(self.attempt(prove))

    def define(self, entry: list[Any]) -> int:
        """Add a node, and return its column."""
        self.run("define", entry)
        self.watch("node", j := len(self.known.box) - 1)
        return j

    def name(self) -> str:
        """A name that no fact has."""
        self._names += 1
        return f"f{self._names}"

    def derive(self, p: Polynomial, terms: Sequence[Any], centre: Sequence[Any] = ()) -> str:
        """The name of the fact that p is at least what these terms leave of it."""
        self.run("derive", name := self.name(), encoded(p), list(terms), list(centre))
        return name

    def watch(self, kind: str, key: Any) -> None:
        """Let `propagate` use a node or a row."""
        if kind == "node":
            node = self.known.nodes[key]
            columns = {key, *node.inputs, *(j for p in node.pieces for m in p for j in m)}
        else:
            columns = {j for m in self.known.facts[key][0] for j in m}
        self._columns[kind, key] = columns
        self._due.add((kind, key))
        for j in columns:
            self._users[j].add((kind, key))

    def propagate(self, target: Box | None = None) -> None:
        """Shrink the box until it is inside the target, or progress stops."""
        known, before = self.known, self.box()
        is_aimless = target is None or target.is_empty
        for turn in range(_ROUNDS):
            if is_aimless:
                chosen = list(self._due)
            elif lagging := _lagging(before, target):  # type: ignore[arg-type]
                chosen = [each for each in self._due if not lagging.isdisjoint(self._columns[each])]
            else:
                return
            # Forwards and backwards in turn, so that a long chain of nodes takes few rounds.
            for each in sorted(chosen, key=lambda each: (each[0] == "node", each[1]))[
                :: (-1) ** turn
            ]:
                self._due.discard(each)
                if each[1] in (known.nodes if each[0] == "node" else known.facts):
                    self.run(*each)
                if self._columns[each].isdisjoint(known.integers):  # only rounding gives it more
                    self._due.discard(each)
                if known.is_empty:
                    return
            after = self.box()
            if not chosen or (is_aimless and turn and not _has_shrunk(before, after)):
                return
            before = after

    def box(self) -> Box:
        """The box in floats, to the nearest."""
        ends = np.array([[_as_float(end) for end in pair] for pair in self.known.box.values()])
        return Box(*ends.T.copy())

    def steps(self) -> list[list[Any]]:
        """The steps that some contradiction rests on."""
        kept, needed, others = [], set[Hashable](), []
        for step, reads, writes, refutes in reversed(self._log):
            if step[0] == "close":
                others.append(needed | reads)
                needed = set()
            elif step[0] == "split":
                needed |= others.pop() | reads
            elif refutes or step[0] == "define" or not needed.isdisjoint(writes):
                needed |= reads
            else:
                continue
            kept.append(step)
        return kept[::-1]


def _as_float(end: Any) -> float:
    if type(end) is float:
        return end
    try:
        return float(end.numerator / end.denominator)
    except OverflowError:
        return np.inf if end > 0 else -np.inf


def _lagging(box: Box, target: Box) -> set[int]:
    lower, upper = (end[: target.lower.size] for end in (box.lower, box.upper))
    is_low = lower < target.lower - _LAG * abs(target.lower)
    return set(np.flatnonzero(is_low | (upper > target.upper + _LAG * abs(target.upper))).tolist())


def _has_shrunk(before: Box, after: Box) -> bool:
    moves = np.fmax(after.lower - before.lower, before.upper - after.upper)
    return bool((moves > _PROGRESS * np.where(np.isinf(after.widths), 0.0, after.widths)).any())


def columns_of(polynomials: Iterable[Polynomial]) -> set[int]:
    """The columns that occur in some polynomials."""
    return {j for p in polynomials for m in p for j in m}
