"""Write comparisons of ratios as quadratic rows, with a new variable for each root."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from fracmodel.linalg.arrays import Array
from fracmodel.linalg.symmetric import Sparse, combine, zero
from fracmodel.model.comparison import Comparison
from fracmodel.model.convexity import affine_minimum, affine_root
from fracmodel.model.program import LinearRows, Program
from fracmodel.model.quadratic import Constraint, Quadratic, constant, form, weighted_sum
from fracmodel.model.rows import Rows
from fracmodel.model.several_ratios import as_program

# A quadratic in x, or the product of the new variables with these numbers: none, one or two.
Factor: TypeAlias = Quadratic | tuple[int, ...]
Row: TypeAlias = list[tuple[float, Factor]]


@dataclass(frozen=True, eq=False)
class Widened:
    """A program over x and the new variables. New row i is its scalar row `places[i]`.

    `rules` give each new variable the value that it stands for, from x.
    """

    program: Program
    places: Array
    rules: tuple[Callable[[Array], float], ...]

    def point(self, x: Array) -> Array:
        """x with the values of the new variables."""
        return np.append(x, [rule(x) for rule in self.rules])


class Auxiliaries:
    """Collects new variables and rows for a program."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._rules: list[Callable[[Array], float]] = []
        self._rows: list[tuple[Row, bool]] = []

    @cached_property
    def rows(self) -> Rows:
        """The program's own rows."""
        return Rows(self._program)

    def variable(self, rule: Callable[[Array], float]) -> tuple[int]:
        """A new variable, which stands for `rule(x)`."""
        self._rules.append(rule)
        return (self._program.size + len(self._rules) - 1,)

    def add(self, row: Row, equality: bool = False) -> int:
        """Hold a row to zero or below, and return its number."""
        self._rows.append((row, equality))
        return len(self._rows) - 1

    def side(self, factor: float, q: Quadratic, root: bool, equality: bool = False) -> Row:
        """`factor * q` or `factor * sqrt(q)`, or else a variable that is no less, for use in a row.

        A root is r >= 0 with q <= r^2, a cone, or with r^2 <= q if its factor is negative.
        """
        if not (root and factor):
            return [(factor, q)]
        if factor < 0 and (line := self._signed_line(q)) is not None:
            return [(factor, line)]
        r, sign = self.variable(lambda x: math.sqrt(max(q(x), 0.0))), math.copysign(1.0, factor)
        self.add([(sign, q), (-sign, r + r)], equality)
        self.add([(-1.0, r)])
        return [(factor, r)]

    def compared(self, comparison: Comparison, level: float, equality: bool = False) -> Row:
        """A row that has the sign of `term - level` where the term is defined."""
        sides, sign, limit = comparison.sides, comparison.sign, comparison.limit(level)
        if comparison.power != 1 and (limit < 0 or (limit == 0 and sign < 0 and not equality)):
            return [(sign, ())]  # no root is below that limit
        top = self.side(sign, sides.numerator, sides.root_numerator, equality)
        return top + self.side(-sign * limit, sides.denominator, sides.root_denominator, equality)

    def widened(self, objective: Row | None = None) -> Widened:
        """The program with the new rows after its own, and with any other objective to minimise."""
        n, k = self._program.size, len(self._rules)
        program, old = with_more_variables(self._program, k), self._program.row_count
        forms = [self._form(row) for row, _ in self._rows]
        kinds = [
            int(equality) if q.matrix.is_zero else 2
            for q, (_, equality) in zip(forms, self._rows, strict=True)
        ]
        order, blocks = np.argsort(kinds, kind="stable"), list(program.constraints)
        for kind in sorted(set(kinds) - {2}):
            lines = [q for q, own in zip(forms, kinds, strict=True) if own == kind]
            G, h = np.array([q.f for q in lines]), np.array([q.c for q in lines])
            blocks.append(LinearRows(G, h, bool(kind)))
        blocks += [Constraint(forms[i], self._rows[i][1]) for i in order if kinds[i] == 2]
        program = replace(program, constraints=tuple(blocks))
        if objective is not None:
            top, one = self._form(objective), constant(n + k, 1.0)
            program = replace(as_program(program), numerator=top, denominator=one, maximize=False)
        return Widened(program, old + np.argsort(order), tuple(self._rules))

    def _signed_line(self, q: Quadratic) -> Quadratic | None:
        """sqrt(q), if it is affine wherever the rows hold."""
        if q.matrix.is_zero or (R := affine_root(q)) is None or R.shape[0] != 1:
            return None
        lines = (form(zero(q.f.size), row[:-1], row[-1]) for row in R.toarray() * [[1], [-1]])
        return next((line for line in lines if affine_minimum(line, self.rows) >= 0), None)

    def _form(self, row: Row) -> Quadratic:
        n, k = self._program.size, len(self._rules)
        parts = [(w, q) for w, q in row if isinstance(q, Quadratic)]
        q = _pad(weighted_sum(parts), k) if parts else constant(n + k, 0.0)
        f, c, matrices = np.array(q.f), q.c, [(1.0, q.matrix)]
        for w, factor in row:
            if isinstance(factor, Quadratic):
                continue
            if len(factor) == 2:
                pair = sp.csr_array(([0.5, 0.5], (factor, factor[::-1])), (n + k, n + k))
                matrices.append((w, Sparse(pair)))
            elif factor:
                f[factor] += w
            else:
                c += w
        return form(combine(matrices).compact() if matrices[1:] else q.matrix, f, c)


def _pad(q: Quadratic, k: int) -> Quadratic:
    return form(q.matrix.padded(k), np.pad(q.f, (0, k)), q.c) if k else q


def with_more_variables(program: Program, k: int) -> Program:
    """The same program with k more variables, on which nothing depends."""
    if not k:
        return program
    n, wide = program.size, program.with_forms(_pad(q, k) for q in program.forms)
    T = sp.eye_array(n, n + k, format="csr")
    blocks: Sequence[Constraint | LinearRows] = [
        replace(b, G=b.G @ T) if isinstance(b, LinearRows) else b for b in wide.constraints
    ]
    conic = None if program.conic is None else program.conic.moved(np.zeros(n), T, T.T)
    return replace(wide, constraints=tuple(blocks), conic=conic)
