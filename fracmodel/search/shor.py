"""Shor's relaxation in the tree, for dense quadratic forms that are not convex.

The values of a few forms have a nearly convex joint range, which the relaxation describes. So the
search divides those values, and divides the variables only where the matrix is far from rank one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from fracmodel.certify.outer_approximation import Goal
from fracmodel.certify.shor import Cube
from fracmodel.certify.tree import Propagation
from fracmodel.linalg.arrays import Array
from fracmodel.model.context import Context
from fracmodel.model.intervals import Box
from fracmodel.model.quadratic_part import OTHER
from fracmodel.model.tolerances import POINT
from fracmodel.search import cuts
from fracmodel.search.linear import LinearRelaxation
from fracmodel.search.shor_forms import GraphForms
from fracmodel.search.shor_program import ShorProgram, Solution
from fracmodel.search.subproblem import Estimate, Split, Subproblem

# The interior-point method is as fast as splitting below this order.
_LEAST_SPLITTING = 14
# The most rounds at a node. Each must close this share of the gap.
_ROUNDS, _WORTH_A_ROUND = 12, 0.1
# The forms' values are divided if the errors of their functions are worth this share of the gap.
_WORTH_DIVIDING = 0.25
# For each row of the matrix: the products that join an interior-point method in a round, and the
# triangles that join splitting. The former takes at most so many products.
_NEW_PRODUCTS, _NEW_TRIANGLES, _MOST_PRODUCTS = 2, 10, 200
# A product of two factors of length one is violated below minus this, and a triangle the second.
_VIOLATED, _VIOLATED_TRIANGLE = 1e-6, 1e-2
# Factors are multiplied in pairs, the sparsest first, up to this many entries in all.
_MOST_ENTRIES = 400_000
# The root seeks the range of each column that will be divided, again and again up to this work.
_TIGHTENING_WORK = 70.0
# The points that are drawn from a matrix.
_SAMPLES = 64
# A split lies at least this share of an interval from its ends.
_MARGIN = 0.25

_NO_PRODUCTS = np.zeros((0, 3), int)
_TRIANGLE_SIGNS = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])


class _Start(NamedTuple):
    """The products in use, their multipliers, and the matrix of (x, 1)."""

    products: Array
    y: Array
    moments: Array | None


class ShorRelaxation:
    """Bounds a box in rounds, each with the tangents and products that the last one violated."""

    def __init__(self, linear: LinearRelaxation, forms: GraphForms) -> None:
        self.work, self._linear, self._forms, self._turn = 0.0, linear, forms, 0
        self._outer, self._part, self._rng = forms.outer, forms.part, np.random.default_rng(0)
        self._goal, graph = Goal(*linear.target[:2]), self._outer.graph
        self._is_discrete = graph.integers.size == graph.size
        column, degrees = self._goal.column, self._part.degrees
        self._is_quadratic = (
            forms.stand_alone and (degrees[self._outer.sides(column) or column] < OTHER).all()
        )
        if self._is_quadratic and column in forms.others:
            self._divided = np.array(self._outer.sides(column)[1:], int)
        else:
            blocks = (block for block, _ in self._outer.blocks)
            pairs = [(block.output, *block.branching()) for block in blocks]
            read = [columns[degrees[output[owner]] == OTHER] for output, columns, owner in pairs]
            self._divided = np.unique(np.concatenate([np.zeros(0, int), *read]))

    @classmethod
    def recognise(cls, linear: LinearRelaxation, box: Box) -> ShorRelaxation | None:
        """See `Forms.of`. A few booleans are searched faster by linear programs."""
        graph = linear.outer.graph
        is_boolean = graph.integers.size == graph.size and (box.widths[graph.integers] <= 1).all()
        if is_boolean and graph.size < _LEAST_SPLITTING:
            return None
        forms = GraphForms.of(linear.outer, linear.target.column, box, linear.simplex.sizes)
        return None if forms is None else cls(linear, forms)

    def can_split(self, cube: Cube) -> bool:
        """Whether the box is one for splitting: large and finite, with a ratio of forms at most."""
        return bool(self._is_quadratic and cube.is_bounded and cube.order >= _LEAST_SPLITTING)

    def relax(self, node: Subproblem, context: Context) -> Estimate | None:
        """See `Relaxation`."""
        self._linear.start_at(node, None)
        if not node.depth and self.work < _TIGHTENING_WORK:
            self._tighten(node, context)
        # The first call ends after one round, so that the tree finds a point to cut off by.
        estimate, before, is_first = None, math.inf, "shor" not in node.starts
        # McCormick's inequalities alone can be exact on few products, as for a densest subgraph.
        vertex, inherited = None, node.bound
        if is_first and self._forms.is_sparse and self._is_discrete:
            vertex = self._linear.relax(node, context)
        for _ in range(_ROUNDS):
            if node.box.is_empty or not context.seconds_left:
                break
            program = ShorProgram(self._forms, node.box, node.starts["points"])
            if (found := self._solve(node, program, context)) is None:
                break
            node.deduce(found.step)
            self._linear.enclose(node)
            if node.box.is_empty:
                break
            estimate, error = self._estimate(node.box, program, found)
            column, sign, _ = self._goal
            gap = sign * (node.box.upper if sign > 0 else node.box.lower)[column] - found.least
            gap = gap if gap < math.inf else abs(found.least)
            self._turn += 1
            node.starts["points"], worth = cuts.with_cuts(
                self._outer, program.points, estimate.v, found.y, self._turn
            )
            # The prices can miss a node's error. If the last split gained nothing, take turns.
            is_stuck = node.depth % 2 and node.bound <= inherited and not self._is_quadratic
            is_rank = not (is_first or is_stuck or error > _WORTH_DIVIDING * gap)
            if is_rank:
                split = self._split(node.box, program.cube, found)
                points = (estimate.v,) if self._is_discrete else None
                estimate = estimate._replace(split=split, points=points)
            has_gained, before = 0 < gap < (1 - _WORTH_A_ROUND) * before, gap
            has_more = self._keep(node, program.cube, found, is_rank and has_gained)
            if is_first or not (has_more or (has_gained and worth > _WORTH_DIVIDING * gap)):
                break
        if estimate is None or node.bound == -math.inf:
            return estimate if node.box.is_empty else self._linear.relax(node, context) or estimate
        if vertex is not None:  # a ratio's vertex can be any small multiple of the best point
            estimate = estimate._replace(points=(vertex.v, np.ceil(vertex.v - _VIOLATED)))
        return estimate

    def _tighten(self, node: Subproblem, context: Context) -> None:
        """The range of each column that will be divided, denominators before their quotients."""
        for column in self._divided.tolist():
            for sign in (1.0, -1.0):
                if node.box.is_empty or not context.seconds_left:
                    return
                lower, upper = node.box.lower[column], node.box.upper[column]
                if upper - lower <= POINT * abs(upper) < math.inf:
                    continue
                if self._is_quadratic and (sign < 0 or lower > 0):
                    continue
                program = ShorProgram(self._forms, node.box, node.starts["points"])
                found = program.by_interior_point(Goal(column, sign), _NO_PRODUCTS)
                self.work += program.work
                if found is not None:
                    node.deduce(found.step)
            node.deduce(Propagation())

    def _solve(self, node: Subproblem, program: ShorProgram, context: Context) -> Solution | None:
        cube, forms = program.cube, self._forms
        products, y, moments = node.starts.get("shor") or _Start(_NO_PRODUCTS, np.zeros(0), None)
        is_valid = cube.signs(products)[0]
        products, y, found = products[is_valid], y[is_valid], None
        if self.can_split(cube) and moments is not None:
            pool = np.vstack([products, self._pairs(cube), forms.equality_products(cube)])
            first = np.unique(_keys(pool), return_index=True)[1]
            y = np.append(y, np.zeros(len(pool) - y.size))[first]
            found = program.by_splitting(
                self._goal, pool[first], y, _within(cube, moments), context
            )
        if found is None:
            is_own = ~np.isin(products[:, 0], forms.equalities)
            products = products[is_own][np.argsort(-abs(y[is_own]), kind="stable")[:_MOST_PRODUCTS]]
            found = program.by_interior_point(self._goal, products)
        self.work += program.work
        return found

    def _keep(self, node: Subproblem, cube: Cube, found: Solution, separates: bool) -> bool:
        """Leave a start with the products that are in use, and say whether any are new."""
        step, new = found.step, _NO_PRODUCTS
        kept = found.active | self._forms.is_secant(step.products) | self.can_split(cube)
        products = step.products[kept].astype(int)
        if separates and self.can_split(cube):
            new = _violated_triangles(cube, found.Z, _NEW_TRIANGLES * cube.order)
        elif separates:
            new = self._violated_pairs(cube, found.Z)
            if len(new) < cube.order:
                new = np.vstack([new, _violated_triangles(cube, found.Z, cube.order)])
        new = new[~np.isin(_keys(new), _keys(products))]
        y = np.append(step.y[kept], np.zeros(len(new)))
        moments = cube.frame @ found.Z @ cube.frame.T
        node.starts["shor"] = _Start(np.vstack([products, new]), y, moments)
        return bool(len(new))

    def _pairs(self, cube: Cube) -> Array:
        """The products of two factors that are not constant, or of one with the number one."""
        factors = self._forms.factors
        lengths = np.count_nonzero(cube.factors[factors], axis=1)
        is_used = cube.factors[factors, :-1].any(axis=1) | (factors == 0)
        factors, lengths = factors[is_used], lengths[is_used]
        first = np.argsort(lengths, kind="stable")
        factors = np.sort(factors[first[np.cumsum(lengths[first]) ** 2 <= 2 * _MOST_ENTRIES]])
        i, j = np.triu_indices(factors.size, 1)
        return np.column_stack([factors[i], factors[j], np.zeros(i.size, int)])

    def _violated_pairs(self, cube: Cube, Z: Array) -> Array:
        factors = self._forms.factors
        lengths = np.linalg.norm(cube.factors[factors], axis=1)
        F = cube.factors[factors] / np.where(lengths > 0, lengths, 1.0)[:, None]
        values = np.triu(F @ Z @ F.T, 1)
        secants = self._forms.secants
        ends = tuple(factors.searchsorted(secants[:, :2].T))
        # The secant of an integer with two values is an equality, so may be violated from above.
        is_violated = np.where(cube.signs(secants)[1], -abs(values[ends]), values[ends]) < 0
        values[ends] = 0.0
        i, j = np.nonzero(values < -_VIOLATED)
        worst = np.argsort(values[i, j], kind="stable")[: _NEW_PRODUCTS * cube.order]
        pairs = np.column_stack([factors[i[worst]], factors[j[worst]], np.zeros(worst.size, int)])
        return np.vstack([secants[is_violated], pairs])

    def _estimate(self, box: Box, program: ShorProgram, found: Solution) -> tuple[Estimate, float]:
        """The relaxation's point, and what the errors of the nodes that are not quadratic cost."""
        forms, outer, graph = self._forms, self._outer, self._outer.graph
        x = np.zeros(graph.width)
        x[forms.others] = np.nan_to_num(found.values[len(forms.slopes) :])
        x[self._part.variables] = self._sample(box, program.cube, found)
        v = graph.evaluate(x[: graph.size])
        if self._is_quadratic:
            return Estimate(v, self._linear.target.cost_at(v, self._goal.sign * found.least)), 0.0
        v[forms.columns], v[forms.others] = found.values[: forms.columns.size], x[forms.others]
        weight, column = 1.0, self._goal.column
        if found.step.multipliers.goal.level is not None:
            weight, v[column] = 1 / v[outer.sides(column)[1]], self._goal.sign * found.least
        rows = outer.coefficients(program.box, program.points)
        # An interior point has multipliers on both sides of a node, and only their balance counts.
        sides = (rows._replace(data=np.maximum(side * rows.data, 0.0)) for side in (1, -1))
        down, up = (self._linear.prices(each, abs(found.y) * weight) for each in sides)
        prices, error = down - up, 0.0
        for block, _ in outer.blocks:
            if (priced := prices[block.output] != 0).any():
                errors = (block.value(v) - v[block.output]) * prices[block.output]
                error += float(np.nan_to_num(errors[priced], nan=math.inf).clip(0.0).sum())
        cost = self._linear.target.cost_at(v, self._goal.sign * found.least)
        return Estimate(v, cost, abs(prices)), error

    def _sample(self, box: Box, cube: Cube, found: Solution) -> Array:
        """Of some points with the matrix's moments, the one whose forms are nearest its own.

        This is Goemans and Williamson's rounding (1995), with random signs on the principal axes.
        """
        forms, part, mean = self._forms, self._part, found.Z[:, -1]
        values, axes = eigh(found.Z - np.outer(mean, mean), check_finite=False)
        signs = self._rng.choice([-1.0, 1.0], (cube.order, _SAMPLES))
        signs[:, 0] = 0.0
        x = cube.frame @ (mean[:, None] + (axes * np.sqrt(np.maximum(values, 0.0))) @ signs)
        is_integer, (lower, upper) = part.graph.is_integer[part.variables], box[part.variables]
        x[:-1] = np.clip(x[:-1], lower[:, None], upper[:, None])
        x[:-1][is_integer] = np.rint(x[:-1][is_integer])
        u, rows = part.maps @ x, part.rows @ x
        errors = ((forms.matrices @ u) * u).sum(axis=1) - found.values[: len(forms.slopes), None]
        misses = np.where(part.equality[:, None], abs(rows), -rows)
        is_broken = (misses > _VIOLATED * (part.row_magnitudes @ abs(x))).any(axis=0)
        return np.asarray(x[:-1, np.lexsort((abs(found.weights) @ abs(errors), is_broken))[0]])

    def _split(self, box: Box, cube: Cube, found: Solution) -> Split | None:
        """At the mean of the factor whose covariances lower the Lagrangian most."""
        part, mean = self._part, found.Z[:, -1]
        covariance = cube.maps @ (found.Z - np.outer(mean, mean)) @ cube.maps.T
        gains = -np.tensordot(found.weights, self._forms.matrices, 1) * covariance
        lower, upper = box[part.affine]
        can_divide = np.isfinite(upper - lower) & (upper - lower > _VIOLATED * abs(upper))
        scores = np.maximum(gains, 0.0).sum(axis=1)[:-1] * can_divide
        if not scores[k := int(scores.argmax())] > 0:
            return None
        column, margin = int(part.affine[k]), _MARGIN * (upper[k] - lower[k])
        value = float(np.clip(cube.maps[k] @ mean, lower[k] + margin, upper[k] - margin))
        if part.graph.is_integer[column]:
            value = math.floor(value) + 0.5
        return Split(column, value, math.nan)


def _keys(products: Array) -> Array:
    """One number for each product."""
    return np.asarray(products @ np.array([1, 2**20, 2**40]))


def _within(cube: Cube, moments: Array) -> Array:
    """The matrix of (x, 1) in a cube's coordinates, each scaled back to at most one."""
    inverse = np.eye(len(moments))[np.append(cube.is_free, True)]
    inverse[:-1, -1] = -cube.centre[cube.is_free]
    inverse[:-1] /= cube.radius[cube.is_free, None]
    Z = inverse @ moments @ inverse.T
    sizes = np.sqrt(np.maximum(Z.diagonal(), 1.0))
    return np.asarray(Z / np.outer(sizes, sizes))


def _violated_triangles(cube: Cube, Z: Array, most: int) -> Array:
    order = np.arange(cube.order - 1)
    i, j, k = np.nonzero((order[:, None, None] < order[:, None]) & (order[:, None] < order))
    signs = _TRIANGLE_SIGNS * _TRIANGLE_SIGNS.prod(axis=1, keepdims=True)
    spare = 1 + signs @ np.array([Z[j, k], Z[i, k], Z[i, j]])
    kind, place = np.nonzero(spare < -_VIOLATED_TRIANGLE)
    worst = np.argsort(spare[kind, place], kind="stable")[:most]
    numbers = 1 + np.flatnonzero(cube.is_free)[np.column_stack([i, j, k])[place[worst]]]
    triangles = numbers * _TRIANGLE_SIGNS[kind[worst]]
    return np.asarray(triangles[cube.signs(triangles)[0]])
