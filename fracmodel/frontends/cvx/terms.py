"""Values that hold several ratios as the terms of an objective, or as ratio constraints."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from fracmodel.core.ratios import Combine, Term
from fracmodel.frontends import terms
from fracmodel.frontends.cvx import ratio_rules, values
from fracmodel.frontends.cvx.assembly import Assembler
from fracmodel.frontends.cvx.guards import Guards
from fracmodel.frontends.cvx.polynomial import Polynomial
from fracmodel.frontends.cvx.values import Peak, Refusal, Value


class TermReader:
    """Reads the value of one expression, `node`, which stands in `place`."""

    def __init__(self, node: Any, place: str, assembler: Assembler, guards: Guards | None) -> None:
        self._node, self._place, self._assembler, self._guards = node, place, assembler, guards

    def objective(self, value: Value) -> tuple[list[list[Term]], Combine] | None:
        """One sum of terms, or several and which extreme of them is meant; None if neither."""
        if (mixed := _lifted(value)) is None:
            return None
        mix, blocks = mixed
        if not isinstance(mix, Peak):
            return self._sums(mix, blocks), "sum"
        if mix.sign > 0:
            return self._sums(mix.candidates, blocks), "max"
        return self._sums(values.negated(mix.candidates), blocks), "min"

    def _sums(self, mix: Any, blocks: tuple[ratio_rules.Quotients, ...]) -> list[list[Term]]:
        sums = []
        for i, (parts, rest) in enumerate(ratio_rules.entries(mix, blocks)):
            found = []
            for j, (weight, q) in enumerate(parts):
                name = f"ratio {j} of " * (len(parts) > 1) + f"entry {i} of " * (mix.size > 1)
                name = (name or "the ratio in ") + self._place
                top, bottom = self._form(q.top, (i, j, 0)), self._form(q.bottom, (i, j, 1))
                offset = 0.0 if j or rest.degree else float(rest.constant[0])
                term = Term(top, bottom, weight, offset, q.outer, q.root_top, q.root_bottom, name)
                found.append(term)
            if rest.degree or not parts:
                found.append(terms.plain(self._form(rest, i)))
            sums.append(found)
        return sums

    def _form(self, p: Polynomial, slot: Hashable) -> Any:
        if self._guards is not None:
            self._guards.require_real(self._node, p)
        return self._assembler.quadratic(p.real(), (self._place, "term", slot))


def _lifted(value: Value) -> ratio_rules.Mixed | None:
    try:
        return ratio_rules.lifted(values.lifted(value))
    except Refusal:
        return None
