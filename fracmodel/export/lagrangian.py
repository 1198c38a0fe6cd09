"""Refute a better point by one sum of rows, whose multipliers are found afresh at the optimum.

The rows are the model's, each ratio's bound multiplied out, and tangents of what is convex. Their
gradients at the point nearly cancel. What is left is absorbed by the sum's curvature, as in the
S-lemma, or by that of one norm in it, as for a Sharpe ratio.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh
from scipy.optimize import minimize_scalar, nnls

from fracmodel.check import HALF, ONE, UNIT, ZERO, Knowledge, Polynomial, add, expand, require
from fracmodel.export import implied
from fracmodel.export.algebra import (
    Completion,
    Multiple,
    cancelled,
    coefficients,
    curved_columns,
    leading,
    reduced,
    value_at,
    weighted_sum,
)
from fracmodel.export.encoding import encoded
from fracmodel.export.trees import cut_term, node_term
from fracmodel.export.writer import Writer, columns_of
from fracmodel.linalg.arrays import Array

# A row this far from the point, in the variables' sizes, has no multiplier.
_NEAR = 1e-4
# The least squares problem is dense.
_MOST_ENTRIES = 2e7
# The weights tried for the squares of linear equalities (Finsler's lemma), relative to the matrix.
_PENALTIES = (1.0, 1e2, 1e4)
# The most norms that are each tried as the one that absorbs, and rows for the S-lemma.
_MOST_TRIES = 4


class ActiveRow(NamedTuple):
    """A term of weight one. The gradient is that of `tight`, which is zero if it is active.

    A term with no factor stands for the tangent below the norm in the column `norm`.
    """

    term: Multiple
    value: float
    tight: Polynomial
    norm: int = -1


class LagrangianProver:
    """`v` is the optimum, `sizes` the columns' units, and `share` the claim's relative margin."""

    def __init__(self, writer: Writer, v: Array, sizes: Array, share: float) -> None:
        self._writer, self._known, self._v, self._sizes = writer, writer.known, v, sizes
        self._share = share
        self._roots = [j for j, node in self._known.nodes.items() if node.exponent == HALF]
        self._substituted = {j for j in self._known.nodes if leading(self._known, j) == (j,)}

    def refute(self) -> bool:
        """Try the rows as they are, and then with their square roots squared away."""
        writer, rows = self._writer, self._rows()
        if not writer.attempt(lambda: self._by(rows + self._tangents())) and self._roots:
            writer.attempt(lambda: self._by([self._squared(c) for c in rows]))
        return writer.is_refuted

    def _candidate(self, term: Multiple, tight: Polynomial | None = None) -> ActiveRow:
        return ActiveRow(term, value_at(term.form, self._v), tight or term.form)

    def _rows(self) -> list[ActiveRow]:
        known, v, found = self._known, self._v, []
        for term in stated_rows(self._writer):
            value = value_at(term.form, v)
            is_given = isinstance(term.factor, str)
            value = 0.0 if term.equality else max(value, 0.0) if is_given else value
            found.append(ActiveRow(term, value, term.form))
        for j, (kind, inputs, pieces, _) in known.nodes.items():
            forms = [(add({(j,): ONE}, piece, -ONE), None) for piece in pieces if kind == "max"]
            if kind == "quotient" and known.box[inputs[1]][0] >= 0:
                for sign, end in zip((-1, 1), known.box[j], strict=True):
                    if type(end) is not float:
                        levels = end, Fraction(v[j])
                        pair = (
                            add({inputs[1:]: sign * c}, {inputs[:1]: -ONE * sign}) for c in levels
                        )
                        forms.append(tuple(pair))  # type: ignore[arg-type]
            for form, tight in forms:
                found.append(self._candidate(node_term(self._writer, j, form, 1.0), tight))
        for name, (a, b, *rest) in known.cones.items():
            p, q, *r = (value_at(form, v) for form in (a, b, *rest))
            if p > 0 and q > 0 and (length := math.hypot(*r)):
                head = [math.sqrt(q / p) / 2, math.sqrt(p / q) / 2]
                if cut := cut_term(self._writer, name, head, np.array(r) / -length, 1.0):
                    found.append(ActiveRow(cut, max(value_at(cut.form, v), 0.0), cut.form))
        return found

    def _tangents(self) -> list[ActiveRow]:
        v, found = self._v, []
        for j, (kind, inputs, _, p) in self._known.nodes.items():
            if len(inputs) != 1 or j in self._substituted or (kind != "exp" and not v[inputs[0]]):
                continue
            a, side = v[inputs[0]], -ONE if kind == "log" or 0 < p < 1 else ONE
            slope = 1 / a if kind == "log" else v[j] if kind == "exp" else float(p) * v[j] / a
            form = add({(j,): side}, {inputs: -side * Fraction(slope)})
            term = node_term(self._writer, j, form, 1.0)
            found.append(ActiveRow(term._replace(form=self._known.factor(term.factor)), 0.0, form))
            if p == HALF:
                found.append(ActiveRow(Multiple(ONE, None, {}), 0.0, add({}, form, -ONE), j))
        return found

    def _squared(self, candidate: ActiveRow) -> ActiveRow:
        """From r - c w >= 0, or c w - r >= 0, where c w and r are not negative: their squares."""
        known, term = self._known, candidate.term

        def is_linear(j: int) -> bool:
            pieces = known.nodes[j].pieces
            return len(pieces) == 1 and all(len(m) < 2 for m in pieces[0])

        p, terms = reduced(known, term.form, is_linear)
        if term.equality or not (roots := [j for j in self._roots if (j,) in p]):
            return candidate
        c = p[(j := min(roots, key=lambda j: p[j,])),]
        other: Polynomial = add({(j,): 2 * c}, p, -ONE) if c > 0 else {(j,): -2 * c}
        if c > 0 and known.range(other)[0] < 0:
            return candidate
        name = self._writer.derive(p, [term.encoded(), *_negated(terms)])
        products = [[name, encoded(other)], *([[name, name]] if c < 0 else [])]
        square, terms = reduced(known, known.total(products), self._roots.__contains__)
        name = self._writer.derive(square, products + _negated(terms))
        return self._candidate(Multiple(ONE, name, known.facts[name][0]))

    def _gradients(self, polynomials: list[Polynomial]) -> sp.csr_array:
        rows, columns, entries, v = [], [], [], self._v.tolist()
        for i, p in enumerate(polynomials):
            for m, c in p.items():
                for k, j in enumerate(m):
                    rows.append(i)
                    columns.append(j)
                    entries.append(float(c) * math.prod(v[each] for each in m[:k] + m[k + 1 :]))
        return sp.csr_array((entries, (rows, columns)), (len(polynomials), len(v)))

    def _multipliers(self, candidates: list[ActiveRow]) -> Array:
        """Those whose gradients cancel best, for a sum that is negative at the point."""
        facts, substituted = self._known.facts, sorted(self._substituted)
        definitions: list[Polynomial] = [
            add({(j,): ONE}, facts[f"n{j}"][0], -ONE) if j in self._substituted else {(j,): ONE}
            for j in range(self._v.size)
        ]
        G, chain = self._gradients([c.tight for c in candidates]), self._gradients(definitions)
        sizes, units = abs(G), sp.diags_array(self._sizes)
        while sizes[:, substituted].count_nonzero():  # the chain rule, and the size of its terms
            G, sizes = G @ chain, sizes @ abs(chain)
        G, lengths = sp.csr_array(G @ units), (sizes @ units).max(axis=1).toarray().ravel()
        values = np.array([c.value for c in candidates])
        near = np.flatnonzero((lengths > 0) & (values <= _NEAR * lengths))
        signs = np.ones(near.size)
        both = [k for k in near if candidates[k].term.equality]
        near, signs = np.append(near, both).astype(int), np.append(signs, -np.ones(len(both)))
        G, scales = G[near], signs / lengths[near]
        used = np.unique(sizes[near].indices)
        require(0 < near.size * used.size <= _MOST_ENTRIES, "the model is too large")
        A, slack = G[:, used].toarray().T * scales, values[near] * scales
        require(slack.min() < 0 and np.isfinite(A).all(), "no row excludes the point")
        A /= np.maximum(abs(A).max(axis=1, keepdims=True), _NEAR**0.5)
        try:
            y = nnls(np.vstack([A, slack / slack.min()]), np.append(np.zeros(used.size), 1.0))[0]
        except RuntimeError:  # its iteration limit
            y = np.zeros(near.size)
        require(
            y @ slack < 0 and abs(A @ y).max() <= 10 * _NEAR * y.max(),
            "the point is not stationary",
        )
        y[y < 1e-3 * self._share * y.max()] = 0.0
        return np.bincount(near, y * scales, len(candidates))

    def _by(self, candidates: list[ActiveRow]) -> bool:
        y = self._multipliers(candidates)
        margin = -float(y @ [c.value for c in candidates])
        pairs = [(c, Fraction(w)) for c, w in zip(candidates, y.tolist(), strict=True)]
        terms = [
            c.term._replace(weight=w) for c, w in pairs if c.norm < 0 and (w or c.term.equality)
        ]
        norms = {c.norm: w for c, w in pairs if c.norm >= 0 and w}
        order = sorted(norms, key=lambda j: -norms[j] * self._v[j])[:_MOST_TRIES]
        is_curved = any(len(m) > 1 for m in in_atoms(self._known, weighted_sum(terms))[0])
        for absorber in [None] if is_curved or not norms else order:
            if self._writer.attempt(partial(self._absorb, terms, norms, absorber, margin)):
                return True
        return False

    def _radicand(self, j: int) -> Polynomial:
        return in_atoms(self._known, {self._known.nodes[j].inputs: ONE})[0]

    def _below(self, j: int, form: Polynomial, weight: Fraction) -> Multiple:
        """The term that a norm is at least a linear form."""
        name = implied.cone(self._writer, [{(j,): ONE}, {(j,): ONE}, form])
        factor = {"cone": name, "cut": ["1/2", "1/2", "-1"]}
        return Multiple(weight, factor, self._known.factor(factor))

    def _tangent(self, j: int, weight: Fraction) -> Multiple:
        """By Cauchy and Schwarz, sqrt(z'Mz) >= z'Mu / sqrt(u'Mu), for z = (x, 1)."""
        Q = self._radicand(j)
        columns = sorted(columns_of([Q]))
        (A, b), x = coefficients(Q, columns), self._v[columns]
        entries = np.append(A @ x + b / 2, b @ x / 2 + float(Q.get((), ZERO)))
        entries *= (1 - self._share / 100) / self._v[j]
        monomials = [*((i,) for i in columns), ()]
        return self._below(
            j, add({}, dict(zip(monomials, map(Fraction, entries), strict=True))), weight
        )

    def _absorb(
        self, terms: list[Multiple], norms: dict[int, Fraction], j: int | None, margin: float
    ) -> bool:
        writer, known = self._writer, self._known
        terms = terms + [self._tangent(i, weight) for i, weight in norms.items() if i != j]
        flat = [term._replace(form=in_atoms(self._known, term.form)[0]) for term in terms]
        Q = add({}, weighted_sum(flat), -ONE) if j is None else self._radicand(j)
        curved = (
            set(curved_columns(Q)) if j is not None else columns_of([{m: ONE for m in Q if m[1:]}])
        )
        if j is not None:
            centre, completion = np.zeros(self._v.size), Completion(Q, self._v)
            centre[completion.columns] = completion.centre
            if value_at(Q, centre) <= self._share * self._v[j] ** 2:
                flat = _with_value(flat, centre, -margin / 2, curved)
        flat = cancelled(flat, columns_of(t.form for t in flat) - curved - {j}, _NEAR)
        if j is None:
            return self._by_curvature(flat, margin)
        chosen = [term.encoded() for term in flat if term.weight]
        total, definitions = in_atoms(known, known.total(chosen))
        chosen += _negated(definitions)
        weight = -total.get((j,), ZERO) * Fraction(1 - self._share / 100)
        require(weight > 0, "the norm has no weight")
        inner = {m: c for m, c in total.items() if curved.issuperset(m)}
        inner = add(inner, UNIT, Fraction(max(-value_at(inner, centre), 0.0)))
        cut = self._below(j, add({}, inner, 1 / weight), weight)
        writer.run("sum", [*chosen, cut.encoded()])
        writer.propagate()
        return writer.is_refuted

    def _by_curvature(self, terms: list[Multiple], margin: float) -> bool:
        """Show that the sum is negative or, if it is homogeneous, that a denominator is zero."""
        writer, known, total = self._writer, self._known, weighted_sum(terms)
        equalities = [t for t in terms if t.equality and max(map(len, t.form), default=0) == 1]
        chosen = [term.encoded() for term in terms if term.weight]
        chosen += _penalties(known, add({}, total, -ONE), equalities)
        poles = [j for j, at in known.excluded if not at and known.box[j][0] == 0 < self._v[j]]
        poles = [known.nodes[j].inputs[0] if j in self._roots else j for j in poles]
        targets: list[Polynomial] = [
            {(j,): Fraction(-margin / 100 / self._v[j])} for j in poles[:_MOST_TRIES]
        ]

        def prove(target: Polynomial) -> bool:
            bound_below(writer, target, chosen, self._v)
            if target:
                writer.propagate()
            return writer.is_refuted

        order = [{}, *targets] if total.get(()) else [*targets, {}]
        return any(writer.attempt(partial(prove, target)) for target in order)


def in_atoms(known: Knowledge, p: Polynomial) -> tuple[Polynomial, list[Any]]:
    """p with each node that is a polynomial written out, and the terms that were subtracted."""
    return reduced(known, p, lambda j: leading(known, j) == (j,))


def stated_rows(writer: Writer) -> list[Multiple]:
    """The rows of the model on several columns, and the finite ends of the box."""
    known, found = writer.known, []
    for name, (p, equality) in known.facts.items():
        if name.startswith("r") and (len(columns_of([p])) > 1 or equality):
            found.append(Multiple(ONE, name, p, equality))
    for j, ends in known.box.items():
        for sign, end in zip((ONE, -ONE), ends, strict=True):
            if type(end) is not float:
                p = add({(j,): sign}, UNIT, -sign * end)
                found.append(Multiple(ONE, encoded(p), p))
    return found


def bound_below(
    writer: Writer, target: Polynomial, terms: list[Any], near: Array | None = None
) -> str:
    """Tighten by a bound on the target, which should exceed the terms by a convex quadratic."""
    rest, definitions = in_atoms(writer.known, add(target, writer.known.total(terms), -ONE))
    squares, centre = Completion(rest, near).terms()
    writer.run("row", name := writer.derive(target, terms + definitions + squares, centre))
    return name


def _penalties(known: Knowledge, p: Polynomial, equalities: list[Multiple]) -> list[Any]:
    """Minus the squares of linear equalities, weighted so that p less these is definite."""
    curved = {m: c for m, c in p.items() if m[1:]}
    size, chosen = max(map(abs, curved.values()), default=ZERO), list[Multiple]()
    for penalty in _PENALTIES if equalities and curved else ():
        total = add(curved, expand((add({}, t.form, t.weight), t.form) for t in chosen))
        completion = Completion(total)
        if completion.is_definite and columns_of([total]).issubset(completion.columns):
            break
        largest = (max(abs(c) for m, c in t.form.items() if m) for t in equalities)
        weights = (Fraction(penalty * float(size / c**2)) for c in largest)
        chosen = [t._replace(weight=w) for t, w in zip(equalities, weights, strict=True)]
    return [[encoded(add({}, known.facts[t.factor][0], -t.weight)), t.factor] for t in chosen]


def by_s_lemma(writer: Writer, target: Polynomial) -> bool:
    """Refute the branch, in which the target is negative, by at most one quadratic row."""
    known = writer.known

    def prove(row: Multiple | None) -> bool:
        if row is not None:
            row = row._replace(weight=_best_multiplier(goal, row, in_atoms(known, row.form)[0]))
        bound_below(writer, target, [] if row is None else [row.encoded()])
        return writer.is_refuted

    goal = in_atoms(known, target)[0]
    if any(len(m) > 2 for m in goal):
        return False
    if bool(target) and writer.attempt(partial(prove, None)):
        return True
    rows = [t for t in stated_rows(writer) if columns_of([t.form]) & known.nodes.keys()]
    rows = [t for t in rows if columns_of([t.form]) != columns_of([target])]
    rows.sort(key=lambda t: not t.form.get(()))
    curved = (t for t in rows if max(map(len, in_atoms(known, t.form)[0]), default=0) == 2)
    return any(
        writer.attempt(partial(prove, t)) for t, _ in zip(curved, range(_MOST_TRIES), strict=False)
    )


def _best_multiplier(goal: Polynomial, row: Multiple, form: Polynomial) -> Fraction:
    """The y that makes the least eigenvalue of goal - y form largest, as a form in (x, 1)."""
    columns, matrices = sorted(columns_of([goal, form])), []
    for p in (goal, form):
        A, b = coefficients(p, columns)
        matrices.append(np.block([[A, b[:, None] / 2], [b / 2, float(p.get((), ZERO))]]))
    sizes = [abs(M).max() or 1.0 for M in matrices]
    units = np.sqrt(sum(abs(M.diagonal()) / size for M, size in zip(matrices, sizes, strict=True)))
    units[units == 0] = 1.0
    P, Q = (M / size / units / units[:, None] for M, size in zip(matrices, sizes, strict=True))

    def loss(t: float) -> float:
        return -float(eigvalsh((1 - abs(t)) * P - t * Q, subset_by_index=(0, 0))[0])

    spans = [(0.0, 1.0), (-1.0, 0.0)][: 1 + row.equality]
    t = min(
        (minimize_scalar(loss, bounds=span, options={"xatol": 1e-10}).x for span in spans), key=loss
    )
    return Fraction(t / (1 - abs(t)) * sizes[0] / sizes[1])


def _with_value(terms: list[Multiple], v: Array, value: float, columns: set[int]) -> list[Multiple]:
    """Change one row's weight so that the sum has this value at v, where the norm is zero.

    For an active row that moves the margin between the sum's constant and the norm's weight.
    """
    at = [value_at(term.form, v) for term in terms]
    places = [k for k, t in enumerate(terms) if at[k] and columns.issuperset(columns_of([t.form]))]
    if not places:
        return terms
    k = max(places, key=lambda k: (terms[k].equality, abs(terms[k].weight * at[k])))
    change = (value - sum(float(t.weight) * each for t, each in zip(terms, at, strict=True))) / at[
        k
    ]
    weight = Fraction(float(terms[k].weight) + change)
    weight = weight if terms[k].equality else max(weight, ZERO)
    return [*terms[:k], terms[k]._replace(weight=weight), *terms[k + 1 :]]


def _negated(terms: list[Any]) -> list[Any]:
    """Multiples of equalities with the other sign."""
    return [
        [[[c[1:] if c[0] == "-" else "-" + c, *m] for c, *m in multiplier], name]
        for multiplier, name in terms
    ]
