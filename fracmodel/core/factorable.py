"""A sum of terms in factorable form (McCormick, 1976): a linear cost of one long vector v.

The vector lists x, then the value of each distinct quadratic, and then the output of each step.
A constraint that is not a plain bound on x is one more quadratic, with limits on its value.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from hashlib import blake2b

import numpy as np
import scipy.sparse as sp

from fracmodel.core.convexity import evident_minimum
from fracmodel.core.forms import Forms
from fracmodel.core.program import Program
from fracmodel.core.quadratic import Quadratic
from fracmodel.core.ratios import IDENTITY, LOG, Outer, Term
from fracmodel.core.rows import Rows
from fracmodel.core.steps import Curve, Quotient, Step
from fracmodel.linalg.arrays import Array
from fracmodel.linalg.propagation import Box, Inequalities

# One over a ratio is read as this function of the ratio turned over, so its numerator is a divisor.
_INVERSE = Outer("power", 1.0)


class Factorable:
    """The cost is `cost @ v + constant`. Each point of the program has its v in the box `domain`.

    The domain takes the denominators of `divisions` not to be negative, which needs a proof. It
    also leaves out the points at which a logarithm or a power has no value. `general` lists the
    program's rows that are forms, and `places` has the entries of each term's two sides.
    `quotients` has the ratio that each `Quotient` stands for, by its output.
    """

    def __init__(self, program: Program) -> None:
        self.n, self.rows = program.size, Rows(program)
        self.general = np.flatnonzero(self.rows.variable < 0)
        self.steps: list[Step] = []
        self.quotients: dict[int, Term] = {}
        self.constant, self._nonneg = 0.0, set[int]()
        self.divisions = replace(program, terms=(*program.terms, *_inverted(program.terms)))
        self.integers = program.integers
        sign = -1.0 if program.maximize else 1.0
        self.terms = [term.scaled(sign) for term in program.terms]
        self.quadratics, places = _distinct(program.sides[2:])
        self.places = self.n + np.reshape(places, (-1, 2))
        self.forms = self._stacked()
        self.first_output = self.n + self.forms.c.size
        self._weights: dict[int, float] = defaultdict(float)
        for term, (top, bottom) in zip(self.terms, self.places.tolist(), strict=True):
            self._add(term, top, bottom)
        self.size = self.first_output + len(self.steps)
        self.cost = np.zeros(self.size)
        self.cost[list(self._weights)] = list(self._weights.values())
        self.inputs = {i for step in self.steps for i in step.inputs}
        self._powers = [s for s in self.steps[::-1] if isinstance(s, Curve) and s.exponent > 0]
        self.domain = self._domain()

    def sign(self, step: Step, cost: Array) -> float:
        """The sign of the weight on a step's output, or zero if it may have either."""
        return 0.0 if step.output in self.inputs else float(np.sign(cost[step.output]))

    def support(self, *entries: int) -> Array:
        """The variables that the outputs of these steps depend on."""
        needed = set(entries)
        for step in reversed(self.steps):
            needed |= set(step.inputs if step.output in needed else ())
        return self.forms.support([k - self.n for k in needed if k < self.first_output])

    @cached_property
    def typical(self) -> Array:
        """The size of each entry of v where x has entries of size one."""
        v = [1.0] * self.n + self.forms.magnitudes(np.ones(self.n)).tolist()
        for step in self.steps:
            v.append(step.value(v))
        sizes = abs(np.array(v))
        return np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)

    def shrink(self, box: Box) -> None:
        """Take from a box some of the points that are not the v of any x."""
        n, lower, upper = self.n, box.lower, box.upper
        for power in self._powers:
            (k,) = power.inputs
            upper[k] = min(upper[k], power.greatest_input(upper.tolist()))
        self._links.shrink(box)  # to x
        if self.integers is not None:
            box.round_inwards(self.integers)
        self._links.shrink(box)  # and back from it
        if self.forms.curved.size:
            box.shrink(np.arange(n, self.first_output), *self.forms.ranges(lower[:n], upper[:n]))
        lows, highs = lower.tolist(), upper.tolist()
        for step in self.steps:
            k, (low, high) = step.output, step.range(lows, highs)
            lows[k], highs[k] = max(lows[k], low), min(highs[k], high)
        lower[:], upper[:] = lows, highs

    @cached_property
    def _links(self) -> Inequalities:
        """That each affine form equals its entry of v."""
        forms, m = self.forms, self.forms.c.size
        affine = np.setdiff1d(np.arange(m), forms.curved)
        G = sp.hstack([sp.csr_array(forms.F), -sp.eye_array(m)], format="csr")[affine]
        return Inequalities(sp.vstack([G, -G]), np.append(forms.c[affine], -forms.c[affine]))

    def _stacked(self) -> Forms:
        rows, general, own = self.rows, self.general, self.quadratics
        curved = {j: q for j, q in enumerate(own) if not q.matrix.is_zero}
        curved |= {len(own) + int(general.searchsorted(i)): q for i, q in rows.curved.items()}
        F = np.vstack([[q.f for q in own], rows.G[general].toarray()])
        return Forms(F, np.append([q.c for q in own], rows.h[general]), curved)

    def _add(self, term: Term, top: int, bottom: int) -> None:
        self.constant += term.offset
        a, b = 1 - term.root_numerator / 2, 1 - term.root_denominator / 2
        self._nonneg |= {bottom} if term.outer == IDENTITY else {top, bottom}
        weight, p = term.weight, term.outer.exponent
        if term.outer == LOG:
            for place, power in ((top, a), (bottom, -b)):
                if (c := self._constant(place)) is None:
                    self._weights[self._curve(place, 0.0)] += weight * power
                else:
                    self.constant += weight * power * float(np.log(c))
        elif (c := self._constant(bottom)) is not None:
            self._weights[self._curve(top, a * p)] += weight / c ** (b * p)
        elif (c := self._constant(top)) is not None:
            self._weights[self._curve(bottom, -b * p)] += weight * c ** (a * p)
        else:
            bare = Term(term.numerator, term.denominator)
            if a == b:  # the root of a quotient needs one step less
                p *= a
            else:
                top, bottom = self._curve(top, a), self._curve(bottom, b)
                bare = replace(bare, root_numerator=a < 1, root_denominator=b < 1)
            self.quotients[ratio := self._step(Quotient, (top, bottom))] = bare
            self._weights[self._curve(ratio, p)] += weight

    def _constant(self, place: int) -> float | None:
        """The value of a form that is a positive number."""
        q = self.quadratics[place - self.n]
        return q.c if q.c > 0 and q.matrix.is_zero and not q.f.any() else None

    def _curve(self, place: int, exponent: float) -> int:
        return place if exponent == 1 else self._step(Curve, (place,), exponent)

    def _step(self, kind: type[Step], *parts: object) -> int:
        """The output of a step, which is added unless it is there."""
        for output, other in enumerate([*self.steps, None], self.first_output):
            if (step := kind(output, *parts)) == other:  # type: ignore[arg-type]
                return output
        self.steps.append(step)
        return output

    def _domain(self) -> Box:
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        lower[: self.n], upper[: self.n] = self.rows.lower, self.rows.upper
        limits = slice(self.first_output - self.general.size, self.first_output)
        lower[limits], upper[limits] = np.where(self.rows.equality[self.general], 0, -np.inf), 0
        lower[[step.inputs[-1] for step in self.steps] + list(self._nonneg)] = 0.0
        for j, q in enumerate(self.quadratics, self.n):
            if not q.matrix.is_zero:
                lower[j] = max(lower[j], evident_minimum(q))
        return Box(lower, upper)


def _inverted(terms: Sequence[Term]) -> list[Term]:
    """The ratios of which a term is the inverse."""
    return [
        Term(t.denominator, t.numerator, root_denominator=t.root_numerator, name=t.name)
        for t in terms
        if t.outer == _INVERSE
    ]


def _distinct(quadratics: Sequence[Quadratic]) -> tuple[list[Quadratic], list[int]]:
    """The quadratics without repeats, and the place of each among them."""
    keys = [
        (q.c, q.f.tobytes(), q.matrix.is_zero or blake2b(q.matrix.toarray().tobytes()).digest())
        for q in quadratics
    ]
    kept = dict(zip(keys, quadratics, strict=True))
    places = {key: j for j, key in enumerate(kept)}
    return list(kept.values()), [places[key] for key in keys]
