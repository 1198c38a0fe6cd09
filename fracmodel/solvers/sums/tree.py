"""Branch and bound for a sum of terms: on the arguments of its steps, and only then on x."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fracmodel.certify.cover import Branch, Path, split
from fracmodel.certify.state import SolveState
from fracmodel.certify.sums import Multipliers, Premises, SumProof, bounded, branched, narrowed
from fracmodel.core.steps import Quotient, Step
from fracmodel.linalg.arrays import EPS, Array
from fracmodel.linalg.eigen import eigh
from fracmodel.linalg.propagation import Box
from fracmodel.solvers.sums.points import SumPoints
from fracmodel.solvers.sums.relaxation import NodeSolution, SumRelaxation
from fracmodel.solvers.sums.subspace import SubspaceRelaxation
from fracmodel.solvers.tree.search import Node

BoxRelaxation: TypeAlias = SumRelaxation | SubspaceRelaxation

# A side is cut at the relaxation's point, but no nearer to an end than this share of its length.
_MARGIN = 0.35
# The steps are blamed for a gap as long as their errors make up this share of it.
_BLAME = 0.2
# A side narrower than this share of its ends is beyond a conic solver's accuracy.
_NARROW = 1e-7
_WHOLE = 1e-6


@dataclass(eq=False, kw_only=True)
class SumNode(Node):
    """`box` is the parent's until the node is relaxed. `cut` says where to divide it."""

    box: Box
    cut: tuple[int, float] | None = None


class SumTree:
    """The relaxation that `search` needs. It keeps what the proof will hold.

    `dimension` counts the sides that it divides, and `work` is that of one node.
    """

    def __init__(
        self, state: SolveState, relaxation: BoxRelaxation, points: SumPoints, box: Box
    ) -> None:
        self._state, self._relaxation, self._points = state, relaxation, points
        self._model = model = relaxation.model
        self._ranges: list[tuple[int, float, Multipliers, float]] = []
        self._nodes: dict[Path, list[tuple[Multipliers | None, float]]] = {}
        self._root, self.work = box, relaxation.work
        inexact = [step.output for step in model.steps if self._arguments(step)]
        count, self._support = len(inexact), model.support(*inexact)
        self.dimension = min(count, self._support.size)
        self._branches_on_x = self._support.size < count

    def root(self, is_thorough: bool) -> SumNode:
        """The first node, bounded by intervals. What is branched on gets finite or tight ranges."""
        model, n = self._model, self._model.n
        is_tight = not model.general.size and model.forms.is_flat.all()
        arguments = {k for step in model.steps for k in self._arguments(step)}
        forms = [k for k in range(n, model.first_output) if k in arguments or model.cost[k]]
        wanted = arguments & {*forms} if is_thorough and not is_tight else set()
        for _ in range(2):  # a finite range may let the cutoff give others
            endless = np.isinf([self._root.lower, self._root.upper]).sum()
            for entry, sign in itertools.product([*forms, *range(n)], (1.0, -1.0)):
                end = (self._root.lower if sign > 0 else self._root.upper)[entry]
                if math.isinf(end) or entry in wanted:
                    self._narrow(entry, sign)
            if np.isinf([self._root.lower, self._root.upper]).sum() == endless:
                break
            wanted = set()
        self._bound(node := SumNode(box=self._root), None)
        return node

    def proof(self, premises: Premises, leaves: list[SumNode]) -> SumProof:
        """The evidence for the least bound of these nodes."""
        paths = tuple(leaf.path for leaf in leaves)
        return SumProof(premises, tuple(self._ranges), dict(self._nodes), paths)

    def relax(self, node: SumNode) -> None:
        model, context = self._model, self._state.context
        if node.path:
            node.box = branched(model, node.box, node.path[-1])
        if node.box.is_empty:
            self._bound(node, None)
        if self.suffices(node.bound):
            return
        relaxed = self._relaxation.solve(
            model.cost, node.box, context, self._state.cost - model.constant
        )
        if relaxed is not None:
            started = context.elapsed
            self._bound(node, relaxed.multipliers)
            node.check_seconds = 2 * (context.elapsed - started)
        if self.suffices(node.bound):
            return
        if relaxed is None or relaxed.multipliers.empty:
            node.cut = self._blind_cut(node.box) if len(node.path) < 4 * model.size else None
            return
        count = len(self._nodes)
        for x in _candidates(relaxed, model.n):
            self._points.near(x, descend=count & (count - 1) == 0)
        node.cut = self._cut(node, relaxed)

    def branch(self, node: SumNode) -> list[SumNode]:
        sides: tuple[Branch, ...] = () if node.cut is None else split(*node.cut)
        nbytes = 2000 + 64 * self._model.size + 8 * len(node.path)
        seconds = node.check_seconds
        return [
            SumNode(
                path=(*node.path, side),
                bound=node.bound,
                box=node.box,
                nbytes=nbytes,
                check_seconds=seconds,
            )
            for side in sides
        ]

    def suffices(self, bound: float) -> bool:
        return self._state.suffices(bound)

    def progress(self, bound: float) -> tuple[float, float]:
        state = self._state
        return state.program.value_of(state.cost), state.program.value_of(min(bound, state.cost))

    def _narrow(self, entry: int, sign: float) -> None:
        cost, context = np.zeros(self._model.size), self._state.context
        cost[entry] = sign
        if self._root.is_empty or not context.seconds_left:
            return
        if relaxed := self._relaxation.solve(cost, self._root, context):
            self._ranges.append((entry, sign, relaxed.multipliers, self._state.cost))
            self._root = narrowed(self._model, self._root, *self._ranges[-1])

    def _bound(self, node: SumNode, given: Multipliers | None) -> None:
        self._nodes.setdefault(node.path, []).append((given, cutoff := self._state.cost))
        bound, node.box = bounded(self._model, node.box, given, cutoff)
        node.bound = max(node.bound, bound)

    def _arguments(self, step: Step) -> list[int]:
        """The entries whose ranges set the step's error. A root gives way to its radicand."""
        model = self._model
        if isinstance(step, Quotient):
            top, bottom = (
                i if i < model.first_output else model.steps[i - model.first_output].inputs[0]
                for i in step.inputs
            )
            return [step.output, bottom, top]
        is_exact = model.sign(step, model.cost) * (1 if step.is_concave else -1) < 0
        return [] if is_exact else [step.inputs[0]]

    def _cut(self, node: SumNode, relaxed: NodeSolution) -> tuple[int, float] | None:
        model, box, v = self._model, node.box, relaxed.v
        if (whole := model.integers) is not None:
            off = abs(v[whole] - np.rint(v[whole])) * (box.widths[whole] > 0)
            if off.max() > _WHOLE:
                entry = int(whole[off.argmax()])
                return entry, np.clip(v[entry], box.lower[entry], box.upper[entry] - 1) // 1 + 0.5
        values, blamed = np.clip(v, box.lower, box.upper).tolist(), []
        for step in model.steps:
            if entries := [k for k in self._arguments(step)[:2] if _is_wide(box, k)]:
                error = abs(relaxed.prices[step.output] * (v[step.output] - step.value(values)))
                entry = max(entries, key=lambda k: self._share(box, k))
                blamed.append((error if error >= 0 else math.inf, entry))
        gap = min(self._state.cost - node.bound, abs(node.bound))
        spread = [
            (C[i, i], int(block[i])) for block, C in relaxed.covariances for i in range(len(C))
        ]
        spread = [pair for pair in spread if _is_wide(box, pair[1])]
        total = sum(error for error, _ in blamed)
        if not math.isfinite(node.bound):
            return self._blind_cut(box) if len(node.path) < 4 * model.size else None
        if total < _BLAME * gap and spread:
            blamed = spread
        elif total < _BLAME**2 * gap or not blamed:
            return None
        if self._branches_on_x and np.isfinite(widths := box.widths[self._support]).all():
            shares = widths / self._root.widths[self._support].clip(EPS)
            entry = int(self._support[shares.argmax()])
            if _is_wide(box, entry):
                return entry, (box.lower[entry] + box.upper[entry]) / 2
        entry = max(blamed)[1]
        return entry, _cut_point(
            box.lower[entry], box.upper[entry], v[entry], entry in model.inputs
        )

    def _blind_cut(self, box: Box) -> tuple[int, float] | None:
        """Halve the widest argument, when the solver has failed."""
        entries = [k for step in self._model.steps for k in self._arguments(step)[:2]]
        if not (entries := [k for k in entries if _is_wide(box, k) and box.widths[k] < math.inf]):
            return None
        entry = max(entries, key=lambda k: self._share(box, k))
        return entry, (box.lower[entry] + box.upper[entry]) / 2

    def _share(self, box: Box, entry: int) -> float:
        """The length of a side, relative to its size."""
        low, high = box.lower[entry], box.upper[entry]
        if math.isinf(high - low):
            return 1.0 + (entry >= self._model.first_output)
        if entry in self._model.inputs and low > 0:  # errors are relative to an input's size
            return float(1 - low / high)
        whole = self._root.upper[entry] - self._root.lower[entry]
        return float((high - low) / (whole if whole < math.inf else abs(low) + abs(high)))


def _is_wide(box: Box, entry: int) -> bool:
    low, high = box.lower[entry], box.upper[entry]
    return bool(high - low > _NARROW * min(abs(low), abs(high)))


def _cut_point(low: float, high: float, at: float, is_geometric: bool) -> float:
    """Near `at`. Arguments are cut on a logarithmic scale, as their errors are relative."""
    if math.isinf(high - low):
        end = low if math.isfinite(low) else high if math.isfinite(high) else 0.0
        return at + math.copysign(abs(at - end) + abs(end), 1.0 if high == math.inf else -1.0)
    if is_geometric and low > 0:
        return math.exp(_cut_point(math.log(low), math.log(high), math.log(max(at, low)), False))
    margin = _MARGIN * (high - low)
    return min(max(at, low + margin), high - margin)


def _candidates(relaxed: NodeSolution, n: int) -> list[Array]:
    """The mean and, as a symmetry makes that zero, steps along each block's leading direction."""
    mean, step = relaxed.v[:n], np.zeros(n)
    for block, covariance in relaxed.covariances:
        values, vectors = eigh(covariance)
        step[block] = vectors[:, -1] * math.sqrt(max(values.sum(), 0.0))
    if not step.any():
        return [mean]
    return (
        [mean + step]
        if abs(mean).max() < 1e-3 * abs(step).max()
        else [mean, mean + step, mean - step]
    )
