"""Values that hold several ratios as the terms of an objective, or as ratio constraints."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from fracmodel.frontends import terms
from fracmodel.frontends.cvx import ratio_rules, values
from fracmodel.frontends.cvx.assembly import Assembler
from fracmodel.frontends.cvx.guards import Guards
from fracmodel.frontends.cvx.polynomial import Polynomial
from fracmodel.frontends.cvx.printing import describe
from fracmodel.frontends.cvx.values import Peak, Refusal, Value
from fracmodel.model.errors import NotQuadraticError
from fracmodel.model.quadratic import Quadratic, constant
from fracmodel.model.ratios import RatioRow, Term, gathered, plain


class TermReader:
    """Reads the value of one expression, `node`, which stands in `place`."""

    def __init__(self, node: Any, place: str, assembler: Assembler, guards: Guards | None) -> None:
        self._node, self._place, self._assembler, self._guards = node, place, assembler, guards

    def objective(self, value: Value) -> terms.Sums | None:
        """The terms of an objective, or None if it is not made of ratios."""
        if (mixed := _lifted(value)) is None:
            return None
        mix, blocks = mixed
        if not isinstance(mix, Peak):
            return [gathered(each) for each in self._sums(mix, blocks)], "sum"
        candidates = mix.candidates if mix.sign > 0 else values.negated(mix.candidates)
        sums = [gathered(each) for each in self._sums(candidates, blocks)]
        return sums, "max" if mix.sign > 0 else "min"

    def rows(self, value: Value, equality: bool) -> list[tuple[int, RatioRow]] | None:
        """The ratio rows of a constraint, each with the entry that it belongs to."""
        if (mixed := _lifted(value)) is None:
            return None
        (mix, blocks), width = mixed, 1
        if isinstance(mix, Peak):
            if equality or mix.sign < 0:
                shown = f"{describe(self._node)} {'==' if equality else '<='} 0"
                raise NotQuadraticError(f"{self._place}, {shown}, {terms.EITHER}.")
            width, mix = mix.width, mix.candidates
        sums = enumerate(self._sums(mix, blocks))
        return [(i // width, RatioRow.of(parts, equality)) for i, parts in sums]

    def divisors(self, p: Polynomial, cone: int) -> list[RatioRow]:
        """The rows for a conic constraint that was multiplied by p."""
        zero, name = constant(self._assembler.size, 0.0), f"the ratio in {self._place}"
        bottoms = (self._form(p.take(np.array([i])), ("divisor", i)) for i in range(p.size))
        return [RatioRow((Term(zero, q, name=name),), False, cone=cone) for q in bottoms]

    def _sums(self, mix: Any, blocks: tuple[ratio_rules.Quotients, ...]) -> list[Iterator[Term]]:
        """The terms of each entry, which are formed only as they are asked for."""
        entries = enumerate(ratio_rules.entries(mix, blocks))
        return [self._terms(entry, i, f"entry {i} of " * (mix.size > 1)) for i, entry in entries]

    def _terms(self, entry: ratio_rules.Entry, i: int, where: str) -> Iterator[Term]:
        parts, rest = entry
        for j, (weight, block, k) in enumerate(parts):
            q, name = block.entry(k), f"ratio {j} of " * (len(parts) > 1) + where
            name = (name or "the ratio in ") + self._place
            top, bottom = self._form(q.top, (i, j, 0)), self._form(q.bottom, (i, j, 1))
            offset = 0.0 if j or rest.degree else float(rest.constant[0])
            if self._guards is not None:
                self._guards.kept_domains.update(q.marks)
            yield Term(top, bottom, weight, offset, q.outer, q.root_top, q.root_bottom, name)
        if rest.degree or not parts:
            yield plain(self._form(rest, i))

    def _form(self, p: Polynomial, slot: Hashable) -> Quadratic:
        if self._guards is not None:
            self._guards.require_real(self._node, p)
        return self._assembler.quadratic(p.real(), (self._place, "term", slot))


def _lifted(value: Value) -> ratio_rules.Mixed | None:
    try:
        return ratio_rules.lifted(values.lifted(value))
    except Refusal:
        return None
