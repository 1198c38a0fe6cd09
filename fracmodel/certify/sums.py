"""Lower bounds on a sum of terms, by Lagrangian decomposition on the boxes of a tree.

From the last step back to the first, each output gives way to a linear function of its inputs that
lies below it on the box. What is left is a quadratic in x, whose least value is bounded from an
eigendecomposition. Any multipliers give a true bound, however inaccurate they are.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.linalg import solve_triangular

from fracmodel.certify.cover import Branch, Path, covers
from fracmodel.certify.divisors import Signs
from fracmodel.certify.polytope import enclose
from fracmodel.certify.proof import Bound, Proof
from fracmodel.core.context import Context
from fracmodel.core.factorable import Factorable
from fracmodel.core.program import Program, with_ratio
from fracmodel.core.tolerances import MAX_VIOLATION, NOISE
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.definite import Factor
from fracmodel.linalg.eigen import eigh
from fracmodel.linalg.propagation import Box
from fracmodel.linalg.symmetric import Dense
from fracmodel.reductions.restatements import restated
from fracmodel.reductions.units import enclosure

# A bound, and rates r: the cost exceeds it by r[k] times the distance of v[k] from the end of the
# box at which r[k] * v[k] is least.
Underestimate: TypeAlias = tuple[float, Array]
# An entry of v, a sign, and a proof for that `one_ratio`.
RatioBound: TypeAlias = tuple[int, float, Proof]

# The multipliers tried for the ball around the box, as shares of the quadratic's size.
_SHIFTS = 2.0 ** np.arange(-52.0, 1.0)


@dataclass(frozen=True, eq=False)
class Multipliers:
    """`slopes` for each step's inputs, and `weights` for the forms.

    Each of `products` weighs the product of the two `sides_of` the box that `pairs` lists.
    With `empty`, the cost is taken as zero, and a positive bound shows that no point is left.
    """

    slopes: tuple[tuple[float, ...], ...]
    weights: Array
    pairs: Array
    products: Array
    empty: bool = False


def factorable(program: Program, context: Context) -> Factorable:
    """The program in factorable form, made once in a solve."""
    return context.memo.cached(("factorable", program), lambda: Factorable(program))


def enclosing_box(model: Factorable, weights: Array | None = None) -> Box:
    """A box around the v of every feasible point. `weights` are as for `enclose`."""
    box, (lower, upper) = model.domain.copy(), enclosure(model.rows)
    with np.errstate(invalid="ignore"):
        margin = MAX_VIOLATION * np.nan_to_num(abs(lower) + abs(upper), posinf=0.0)
        box.shrink(np.arange(model.n), lower - margin, upper + margin)
    model.shrink(box)
    if weights is not None:
        enclose(model.rows, box, weights)
        model.shrink(box)
    return box


def branched(model: Factorable, box: Box, branch: Branch) -> Box:
    """The part of a box that takes a branch, which is keyed by its entry of v."""
    (entry, value, above), box = branch, box.copy()
    assert isinstance(entry, int)
    if above:
        box.lower[entry] = max(box.lower[entry], value)
    else:
        box.upper[entry] = min(box.upper[entry], value)
    model.shrink(box)
    return box


def sides_of(box: Box, n: int, chosen: Array) -> tuple[Array, Array, Array]:
    """The i, a and b of functions `a * x[i] + b` that are not negative on a box.

    In order, they are x - lower, upper - x, and the constant 1.
    """
    signs = np.where(chosen < n, 1.0, np.where(chosen < 2 * n, -1.0, 0.0))
    return chosen % n, signs, np.concatenate([-box.lower[:n], box.upper[:n], [1.0]])[chosen]


def least(model: Factorable, cost: Array, box: Box, given: Multipliers | None) -> Underestimate:
    """A lower bound on `cost @ v`, over the feasible points that have their v in the box."""
    if given is None or box.is_empty:
        return math.inf if box.is_empty else _least_linear(cost, box.lower, box.upper), cost
    left = [0.0] * cost.size if given.empty else cost.tolist()
    lower, upper, total = box.lower.tolist(), box.upper.tolist(), 0.0
    for step, wanted in zip(reversed(model.steps), reversed(given.slopes), strict=True):
        slopes, offset = step.minorant(left[step.output], wanted, lower, upper)
        total, left[step.output] = total + offset, 0.0
        for i, slope in zip(step.inputs, slopes, strict=True):
            left[i] += slope
    rates, forms = np.array(left), slice(model.n, model.first_output)
    owed, low, high = rates[forms], box.lower[forms], box.upper[forms]
    weights = np.where(np.isinf(np.where(owed > given.weights, low, high)), owed, given.weights)
    rates[forms] -= weights
    curved, rates[: model.n] = _least_in_x(model, rates[: model.n], weights, box, given)
    total += curved + _least_linear(rates, box.lower, box.upper)
    if given.empty:
        return math.inf if total > 0 else -math.inf, rates
    return -math.inf if math.isnan(total) else total, rates


def bounded(
    model: Factorable, box: Box, given: Multipliers | None, cutoff: float
) -> tuple[float, Box]:
    """The least cost on a box, and the part of it in which the cost may be below `cutoff`."""
    bound, rates = least(model, model.cost, box, given)
    bound += model.constant - NOISE * abs(model.constant)
    if not -math.inf < bound < cutoff < math.inf:
        return bound, box
    moving = np.flatnonzero(rates)
    reach, box = (cutoff - bound) / rates[moving], box.copy()
    lower = np.where(reach < 0, box.upper[moving] + reach, np.nan)
    box.shrink(moving, lower, np.where(reach > 0, box.lower[moving] + reach, np.nan))
    return bound, box


def narrowed(
    model: Factorable, box: Box, entry: int, sign: float, given: Multipliers, cutoff: float
) -> Box:
    """The part of a box below `cutoff`, with the multipliers' lower bound on `sign * v[entry]`."""
    cost = np.zeros(model.size)
    cost[entry] = sign
    box = branched(model, box, Branch(entry, sign * least(model, cost, box, given)[0], sign > 0))
    model.shrink(box := bounded(model, box, None, cutoff)[1])
    return box


def one_ratio(program: Program, entry: int, sign: float, context: Context) -> Program:
    """The program that minimises `sign` times the quotient at this entry of v."""
    term = factorable(program, context).quotients[entry]
    key = "one ratio", program, entry, sign
    return context.memo.cached(key, lambda: replace(with_ratio(program, term), maximize=sign < 0))


@dataclass(frozen=True, eq=False)
class Premises:
    """What is known before any tree: the `signs` of the denominators, and ends for a box.

    These come from `weights` on the linear rows, and from proofs for some of `one_ratio`.
    """

    signs: Signs
    weights: Array | None
    ratios: tuple[RatioBound, ...]

    def box(self, program: Program, context: Context) -> Box:
        """A box around the v of every feasible point, if the signs hold."""
        model = factorable(program, context)
        box = enclosing_box(model, self.weights)
        for entry, sign, proof in self.ratios:
            single = one_ratio(program, entry, sign, context)
            if (bound := proof.checked(single, context)) is not None:
                box = branched(model, box, Branch(entry, single.value_of(bound.cost), sign > 0))
        return box


@dataclass(frozen=True, eq=False)
class Restated(Proof):
    """A proof for the `restated` program."""

    proof: Proof

    def check(self, program: Program, context: Context) -> Bound | None:
        other = restated(program, context)
        if other is None or (bound := self.proof.checked(other.program, context)) is None:
            return None
        return bound.mapped(lambda y: y[: program.row_count])


@dataclass(frozen=True, eq=False)
class SumProof(Proof):
    """A tree of boxes.

    `premises` and then `ranges`, the arguments of `narrowed`, make the root's box. Each of the
    `nodes` holds arguments of `bounded`, and passes the bound and the box on to its children. The
    `leaves` cover the root. What a cutoff takes from a box costs at least that cutoff.
    """

    premises: Premises
    ranges: tuple[tuple[int, float, Multipliers, float], ...]
    nodes: dict[Path, list[tuple[Multipliers | None, float]]]
    leaves: tuple[Path, ...]

    def check(self, program: Program, context: Context) -> Bound | None:
        is_sum = program.terms and program.features <= {"terms", "integers"}
        if not (is_sum and covers(self.leaves)):
            return None
        model, root = factorable(program, context), self.premises.box(program, context)
        for arguments in self.ranges:
            root = narrowed(model, root, *arguments)
        cutoffs = [cutoff for *_, cutoff in self.ranges]
        cutoffs += [cutoff for steps in self.nodes.values() for _, cutoff in steps]
        cost = min((*self._bounds(model, root), *cutoffs))
        is_signed = self.premises.signs.hold(model.divisions, context)
        return Bound(cost) if is_signed else None

    def _bounds(self, model: Factorable, root: Box) -> Iterator[float]:
        """The bound at each leaf."""
        waiting = [(self.leaves, 0, root, -math.inf)]
        while waiting:
            paths, depth, box, bound = waiting.pop()
            if (path := paths[0][:depth]) in self.nodes:
                box = branched(model, box, path[-1]) if path else box
                for given, cutoff in self.nodes[path]:
                    found, box = bounded(model, box, given, cutoff)
                    bound = max(bound, found)
            groups = defaultdict(list)
            for leaf in paths:
                groups[leaf[depth : depth + 1]].append(leaf)
            if () in groups:
                yield bound
            else:
                waiting += [(tuple(group), depth + 1, box, bound) for group in groups.values()]


def _least_linear(slopes: Array, lower: Array, upper: Array) -> float:
    terms = slopes * np.where(slopes > 0, lower, np.where(slopes < 0, upper, 0.0))
    return float(terms.sum() - NOISE * abs(terms).sum())


def _least_in_x(
    model: Factorable, f: Array, weights: Array, box: Box, given: Multipliers
) -> tuple[float, Array]:
    """A constant and slopes that lie below `f @ x` plus the weighted forms, on the box."""
    forms, n = model.forms, model.n
    lower, upper, flat = box.lower[:n], box.upper[:n], forms.is_flat
    f, c = f + weights @ forms.F, float(weights @ forms.c)
    reach = np.maximum(*(np.where(np.isinf(end), 0.0, abs(end)) for end in (lower, upper)))
    c -= NOISE * float(abs(weights) @ forms.magnitudes(reach))
    if flat.all():
        return c, f
    A, y = forms.curvature(weights), np.maximum(given.products, 0.0)
    (i, a, b), (j, d, e) = (sides_of(box, n, chosen) for chosen in given.pairs)
    if flat[i[a != 0]].any() or flat[j[d != 0]].any() or not np.isfinite([b, e]).all():
        return -math.inf, f
    np.subtract.at(A, (np.append(i, j), np.append(j, i)), np.tile(y * a * d / 2, 2))
    f -= np.bincount(i, y * a * e, n) + np.bincount(j, y * b * d, n)
    c -= y @ (b * e) + NOISE * y @ ((reach[i] * abs(a) + abs(b)) * (reach[j] * abs(d) + abs(e)))
    c += _least_quadratic(A[~flat][:, ~flat], f[~flat], lower[~flat], upper[~flat])
    return c, f * flat


def _least_quadratic(A: Array, f: Array, lower: Array, upper: Array) -> float:
    """A lower bound on x'Ax + f'x on a box: exact in its endless sides, by a ball in the others."""
    free, c = np.isinf(upper - lower), 0.0
    if free.any():
        block = A[free][:, free]
        factor = Dense(block - np.diag(NOISE * abs(block).sum(axis=1))).factorise()
        if not isinstance(factor, Factor):
            return -math.inf
        right = np.column_stack([A[free][:, ~free], f[free] / 2])
        W = solve_triangular(factor.lower, right, lower=True, check_finite=False)
        schur = W.T @ W
        A, f, c = (
            A[~free][:, ~free] - schur[:-1, :-1],
            f[~free] - 2 * schur[-1, :-1],
            -schur[-1, -1],
        )
    centre, radii = (upper[~free] + lower[~free]) / 2, (upper[~free] - lower[~free]) / 2
    reach = abs(centre) + radii
    c += centre @ (A @ centre + f) - NOISE * (reach @ (abs(A) @ reach + abs(f)) + abs(c))
    A, g = A * np.outer(radii, radii), radii * (A @ centre + f / 2)
    if not 0 < (size := abs(A).sum() + abs(g).sum()) < math.inf:
        return float(c) if size == 0 else -math.inf
    values, vectors = eigh(A)
    shifts = size * _SHIFTS
    gaps = values - min(values[0], 0.0) + shifts[:, None]
    losses = (shifts - min(values[0], 0.0)) * g.size + ((g @ vectors) ** 2 / gaps).sum(axis=1)
    return float(c - losses.min() * (1 + NOISE))
