"""The parts of a CVXPY model that are not quadratic, evaluated as the user wrote them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.frontends.cvx import atoms, internals, phase
from fracmodel.frontends.cvx.cones import Compiler, CvxpyLifting
from fracmodel.frontends.cvx.evaluation import Evaluator
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.frontends.cvx.record import Record
from fracmodel.linalg.arrays import ROUNDING, Array, Matrix, scatter
from fracmodel.model.conic import ConicForm, ConicParts
from fracmodel.model.context import Cache
from fracmodel.model.piecewise import Piecewise, epigraph
from fracmodel.model.rows import padded
from fracmodel.model.tolerances import FEASIBLE, MAX_CONE_VIOLATION


class Written:
    """Expressions and constraints over a layout, which last as long as their data do not change."""

    def __init__(self, nodes: Sequence[Any], layout: Layout) -> None:
        self.nodes, self.layout = nodes, layout
        self.rewritten = atoms.Rewriter()
        self._evaluators: dict[tuple[Any, ...], tuple[list[Any], Evaluator]] = {}

    def evaluator(self, places: Sequence[int], domain: bool = False) -> tuple[list[Any], Evaluator]:
        """These nodes, and an evaluator. With `domain`, the constraints of them and their atoms."""
        if (key := (domain, *places)) not in self._evaluators:
            roots = [self.nodes[k] for k in places]
            if domain:
                inner = Evaluator(roots, self.layout).atoms
                roots = [root for root in roots if isinstance(root, cp.Constraint)]
                roots += [c for atom in inner for c in atoms.domain(atom)]
            self._evaluators[key] = roots, Evaluator(roots, self.layout)
        return self._evaluators[key]


_REBUILT: WeakKeyDictionary[Record, Written] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class CvxpyParts(ConicParts):
    """Each constraint and side is a place in `source`.

    `moves` lead from the program's point to the layout's: an origin and T for each. `quotients`
    are constraints that were multiplied out, each with its form as written and d / d <= 1 for its
    denominator d. Points must also satisfy those, which 0 / 0 does not. `lowered` has the
    places that are piecewise linear or Euclidean as plain numbers, which need no help from CVXPY.
    """

    source: Written | Record
    moves: tuple[tuple[Array, Matrix], ...] = ()
    quotients: tuple[tuple[int, ...], ...] = ()
    lowered: tuple[Piecewise | None, ...] = ()
    shapes: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def of(
        cls,
        cones: Sequence[Any],
        sides: Sequence[Any],
        quotients: Sequence[tuple[int, Any, Any]],
        layout: Layout,
        reason: object,
        refusal: str,
        lower: Callable[[Any], Piecewise | None],
    ) -> CvxpyParts:
        """Each of the `quotients` is the place of a cone, that as written, and its denominator."""
        nodes = list(cones)

        def placed(node: Any) -> int:
            nodes.append(node)
            return len(nodes) - 1

        top, bottom = (None if side is None else placed(side) for side in sides)
        lowered = (*map(lower, nodes), *[None] * (2 * len(quotients)))
        divided = tuple((k, placed(c), placed(d / d <= 1)) for k, c, d in quotients)
        places, source = tuple(range(len(cones))), Written(nodes, layout)
        shapes = tuple(cone.shape if f else () for cone, f in zip(cones, lowered, strict=False))
        return cls(
            places, top, bottom, reason, source, (), divided, lowered, shapes, refusal=refusal
        )

    def recorded(self) -> Self:
        return replace(self, source=Record.of(self.written.nodes, self.written.layout), reason="")

    @property
    def written(self) -> Written:
        """The source as CVXPY objects. Those of a record are made anew, and are no part of it."""
        if isinstance(source := self.source, Written):
            return source
        if source not in _REBUILT:
            _REBUILT[source] = Written(*source.rebuilt())
        return _REBUILT[source]

    @property
    def is_equality(self) -> Array:
        nodes = self.written.nodes
        return np.array([isinstance(nodes[k], internals.Equality) for k in self.constraints], bool)

    def excesses(self, x: Array, chosen: Sequence[int] | None = None) -> Array:
        places = self.constraints if chosen is None else [self.constraints[k] for k in chosen]
        return np.array([np.max(value.real) for value in self.values(places, x)])

    def values(self, places: Sequence[int], x: Array) -> list[Array]:
        """The value of each of these sides, or the residual of each constraint."""
        if (functions := self._piecewise(places)) is not None:
            return [f(x) for f in functions]
        roots, evaluator = self.written.evaluator(places)
        with np.errstate(all="ignore"):
            known = evaluator.values(self._lifted(x))
        return [known[id(root)] for root in roots]

    def piecewise(self, place: int) -> Piecewise | None:
        return None if self.moves else self.lowered[place]

    def _piecewise(self, places: Sequence[int]) -> list[Piecewise] | None:
        found = [f for k in places if (f := self.piecewise(k)) is not None]
        return found if len(found) == len(places) else None

    def shaped(self, duals: Array) -> tuple[Any, ...]:
        found, start = [], 0
        for shape in (self.shapes[k] for k in self.constraints):
            entries = duals[start : (start := start + math.prod(shape))]
            found.append(entries.reshape(shape, order="F")[()])
        return tuple(found)

    def curvature(self, side: Any) -> int | None:
        if (f := self.lowered[side]) is not None:
            return int(f.curvature)
        node = self.written.rewritten(self.written.nodes[side])
        convex, concave = node.is_convex(), node.is_concave()
        return int(convex) - int(concave) if convex or concave else None

    def is_nonneg(self, side: Any) -> bool:
        return bool(self.written.rewritten(self.written.nodes[side]).is_nonneg())

    def ignores_phase(self) -> bool:
        is_moved = any(origin.any() for origin, _ in self.moves)
        return not is_moved and all(map(phase.ignores_phase, self._expressions()))

    def support(self) -> Array:
        layout = self.written.layout
        used = np.zeros(layout.size)
        for expression in self._expressions():
            for variable in expression.variables():
                used[layout.slots[variable].columns] = 1.0
        for _, T in self.moves:
            used = used @ abs(T)
        return np.asarray(used > 0)

    def phase_ties(self) -> Matrix:
        ties = phase.ties(self._expressions(), self.written.layout)
        for _, T in self.moves:
            ties = ties @ abs(sp.csr_array(T))
        return ties

    def moved(self, origin: Array, T: Matrix, inverse: Matrix) -> Self:
        return replace(self, moves=(*self.moves, (origin, T)))

    def sides(self, x: Array) -> list[float | None]:
        found = (float(np.sum(value.real)) for value in self.values(self._sides, x))
        return [None if k is None else next(found) for k in (self.numerator, self.denominator)]

    @np.errstate(all="ignore")
    def admits(self, x: Array, sizes: Array) -> bool:
        undivided = [k for cone, *pair in self.quotients if cone in self.constraints for k in pair]
        places = [*self._sides, *self.constraints, *undivided]
        if (functions := self._piecewise(places)) is not None:  # which are defined everywhere
            held = functions[len(self._sides) :]
            rtol = FEASIBLE if self.written.layout.integers is None else 0.0
            if all((f(x) <= rtol * f.magnitude(x)).all() for f in held):
                return True
        constraints, evaluator = self.written.evaluator(places, domain=True)
        known = evaluator.values(self._lifted(x))
        excesses = ((c, _excess(c, known[id(c)])) for c in constraints)
        if not (doubtful := [(c, excess) for c, excess in excesses if not excess <= 0]):
            return True
        # A side's terms show in how it changes when the point does.
        sizes = np.minimum(sizes, padded(x))
        shaken = self._lifted(x + MAX_CONE_VIOLATION * sizes * (2 + scatter(x.size)))
        shaken = shaken * (1 + ROUNDING * scatter(shaken.size))
        if (integers := self.written.layout.integers) is not None:  # their terms are exact
            shaken[integers] = self._lifted(x)[integers]
        near = evaluator.values(shaken)
        for constraint, excess in doubtful:
            pairs = [(known[id(arg)], near[id(arg)]) for arg in constraint.args]
            change = np.nanmax([0.0, *(abs(b - a).max() for a, b in pairs)])
            size = max(abs(at).max() for at, _ in pairs)
            if not excess <= change + MAX_CONE_VIOLATION * size < np.inf:
                return False
        return True

    def idle_duals(self) -> tuple[Any, ...]:
        holders = (self.written.nodes[k].dual_variables for k in self.constraints)
        duals = ([np.zeros(d.shape)[()] for d in each] for each in holders)
        return tuple(each[0] if len(each) == 1 else each for each in duals)

    def lifting(self, curvatures: Sequence[int | None], cache: Cache) -> ConicForm:
        lifting = self._epigraph(curvatures) or self._compiled(curvatures, cache)
        for origin, T in self.moves:
            lifting = lifting.moved(origin, T)
        return lifting

    def _epigraph(self, curvatures: Sequence[int | None]) -> CvxpyLifting | None:
        pairs = zip((self.numerator, self.denominator), curvatures, strict=True)
        sides = [None if curvature is None else k for k, curvature in pairs]
        if any(self.lowered[k] is None for k in (*self.constraints, *sides) if k is not None):
            return None
        constraints = [f for k in self.constraints if (f := self.lowered[k]) is not None]
        functions = [None if k is None else self.lowered[k] for k in sides]
        G, cones = epigraph(self.written.layout.size, constraints, functions)
        return CvxpyLifting(G, cones, lambda w, y: self.shaped(y))

    def _compiled(self, curvatures: Sequence[int | None], cache: Cache) -> CvxpyLifting:
        nodes, layout = self.written.nodes, self.written.layout
        constraints = [nodes[k] for k in self.constraints]
        sides = [None if k is None else nodes[k] for k in (self.numerator, self.denominator)]
        key = "compiler", layout, *sides, *constraints, *curvatures
        pairs = list(zip(sides, curvatures, strict=True))
        return cache.cached(key, lambda: Compiler(layout, constraints, pairs)).lifting()

    @property
    def _sides(self) -> list[int]:
        return [k for k in (self.numerator, self.denominator) if k is not None]

    def _expressions(self) -> list[Any]:
        nodes = self.written.nodes
        held = (arg for k in self.constraints for arg in nodes[k].args)
        return [*(nodes[k] for k in self._sides), *held]

    def _lifted(self, x: Array) -> Array:
        for origin, T in reversed(self.moves):
            x = origin + T @ x
        return x


def _excess(constraint: Any, residual: Array) -> float:
    """By how much a constraint fails; NaN outside its domain."""
    is_equality = isinstance(constraint, internals.EQUALITIES)
    return float((abs(residual) if is_equality else residual.real).max())
