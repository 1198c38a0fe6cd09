"""Choose an origin and axes in which a model's terms do not cancel.

No proof relies on the choice: a poor one can only lower a status.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from fracmodel.certify.points import row_terms, row_values
from fracmodel.certify.reading import Reading, local_size
from fracmodel.linalg.arrays import ROUNDING, Array, Matrix, power_of_two, scatter, times
from fracmodel.linalg.conjugacy import conjugate_axes, modulus
from fracmodel.linalg.definite import MAX_CONDITION, Factor
from fracmodel.linalg.symmetric import DENSE_ORDER, Dense, Symmetric
from fracmodel.linalg.twofold import Twofold
from fracmodel.model.context import Context
from fracmodel.model.factored import AffineFactor, Factored, WeightedProduct
from fracmodel.model.interface import Model
from fracmodel.model.program import Program
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.rows import Rows
from fracmodel.model.tolerances import CANCELLED, SLACK
from fracmodel.presolve.program.axes import ChangeOfAxes, along, sources_of
from fracmodel.presolve.program.units import enclosure

# New axes are dense. They may cost this many operations a round, and this many entries.
_MOST_WORK, _MOST_ENTRIES = 1.2e10, 5e7
# A round resolves twelve orders of curvature, or finds a flat axis to twelve digits.
_ROUNDS = 6
# A following form tilts the axes by less than this. Along an axis that the leading form ignores,
# the tilt would pass for that form's whole size, so it is dropped.
_RESIDUE = 1e-24
# The origin moves if it is this many local units from the point.
_FAR = 8.0
# A distance below this share of a computed centre's size may be the error of that centre.
_THROUGH = 1e-12
# From one priority to the next a form's weight falls so far that it only chooses among flat axes.
_FOLLOWING = 1e-32
# The scale of a form that vanishes at a point, with its slope. Dividing by it must not overflow.
_LEAST_SCALE = 1e-150
# A centre comes from a dense system of at most this order, and from this many forms.
_CENTRE_ORDER, _CENTRE_FORMS = 500, 8


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates y with x = origin + T y, where `axes` holds T.

    The point that they were chosen about is within `reach` of the origin, axis by axis.
    """

    origin: Array
    axes: ChangeOfAxes | None = None
    reach: Array | None = None

    @property
    def is_plain(self) -> bool:
        """Whether these are the user's own coordinates."""
        return self.axes is None and not self.origin.any()

    def point(self, y: Array) -> Array:
        """The x that y stands for."""
        return self.origin + (y if self.axes is None else times(self.axes.T, y))


def about_a_point(reading: Reading, home: Array, turn: bool) -> Frame:
    """A frame in which each form changes by about its local size over one unit from the point.

    The origin stays at `home` if that is near enough. The axes change only if they may `turn`.
    """
    program, x, count = reading.program, reading.x, len(reading.program.sides)

    def scales(forms: Sequence[Quadratic], reach: Array) -> Array:
        values = np.array([abs(q.c) for q in program.forms])
        pairs = zip(values, forms, strict=True)
        sizes = np.array([local_size(c, q.f, q.matrix.diagonal_sizes, reach) for c, q in pairs])
        # A side needs the digits of its value, unless that is zero.
        counts = (np.arange(sizes.size) < count) & (values > SLACK * reading.errors)
        sizes = np.where(counts, np.minimum(sizes, SLACK * values), sizes)
        return np.asarray(np.maximum(sizes, np.maximum(reading.errors, _LEAST_SCALE)))

    axes, forms, reach = None, program.forms, reading.reach
    if turn and _can_turn(program):
        found = _axes(program, lambda forms, inverse: 1 / scales(forms, abs(inverse) @ reach), True)
        axes, forms = found or (None, forms)
    if axes is not None:
        reach = abs(axes.inverse) @ reach
    units = _units(forms, scales(forms, reach), count)
    is_set = np.isfinite(units)
    place = x - home if axes is None else axes.inverse @ (x - home)
    if np.linalg.norm(place[is_set] / units[is_set]) <= _FAR:
        return Frame(home, axes, _FAR * units)
    # Solvers take their scales from the constants, so the origin stays a little off the point.
    offsets = np.where(is_set, units / math.sqrt(x.size), 1.0)
    if axes is not None:
        return Frame(
            x - axes.T @ np.where(is_set, offsets * scatter(x.size), place), axes, _FAR * units
        )
    return Frame(_rounded_integers(program, np.where(is_set, _short_of(x, offsets), home)))


def common_centre(model: Model, program: Program) -> Array:
    """A point about which every form cancels, constraints among them; zero if there is none."""
    origin, curved = np.zeros(program.size), _curved(program)
    if not all(program.forms[k].c and program.forms[k].f.any() for k in curved):
        return origin
    centre, cancels = _centre(program, curved)
    near = abs(row_values(program, centre)) < CANCELLED * row_terms(program, centre)
    if not (cancels and all(cancels) and (len(curved) > 1 or near.any())):
        return origin
    # Solvers take their scales from the constants, so the origin stays a little off the centre.
    there = model.read(_rounded_integers(program, centre))
    rows, scaling = Rows(there), there.scaling
    slopes = np.sqrt((rows.G * rows.G) @ (1 / scaling.metric))
    # A row through the centre, to its rounding, gives no length. If none does, no origin is better.
    least = _THROUGH * scaling.norm(centre)
    distances = [abs(h) / s for h, s in zip(rows.h, slopes, strict=True) if abs(h) > least * s > 0]
    length = max(scaling.length, min(distances, default=0.0) if rows.is_linear.all() else 0.0)
    if length <= least:
        return origin
    return _rounded_integers(program, _short_of(centre, scaling.spread(length) / _FAR))


def led_by(model: Model, program: Program, home: Array, priorities: Sequence[int]) -> Frame:
    """A frame that suits the forms of priority 0 above all. `program` is about `home`."""
    curved = _curved(program)
    leading = [k for k in curved if priorities[k] == min(priorities[k] for k in curved)]
    centre, cancels = _centre(program, leading)
    origin = _rounded_integers(program, home + centre) if any(cancels) else home
    weights = _even_weights(program) * _FOLLOWING ** np.array(priorities)
    # The matrices alone show whether there is any turn to make, without a second reading.
    if not (_can_turn(program) and _axes(program, lambda forms, inverse: weights, False, 1)):
        return Frame(origin)
    if not _can_turn(program := model.read(origin)):
        return Frame(origin)
    found = _axes(program, lambda forms, inverse: weights, False)
    return Frame(origin, None if found is None else found[0])


def denominator_centre(program: Program, home: Array) -> Array | None:
    """Where a curved denominator is stationary, unless the program is too large to tell."""
    centre, found = _centre(program, [] if program.denominator.matrix.is_zero else [1])
    return _rounded_integers(program, home + centre) if found else None


def condition(program: Program, context: Context, unbounded_only: bool = False) -> float:
    """The worst condition number of a semidefinite side, if asked along unbounded axes alone."""

    def compute() -> float:
        if not _can_turn(program):
            return 0.0
        lower, upper = enclosure(Rows(program.without_operators()))
        free = np.isinf(upper - lower) | (not unbounded_only)
        return max(_condition(q.matrix, free) for q in program.sides)

    return context.memo.cached(("condition", program, unbounded_only), compute)


def _condition(A: Symmetric, free: Array) -> float:
    if not (used := np.flatnonzero(free & (A.diagonal_sizes > 0))).size:
        return 0.0
    sizes = A.diagonal_sizes[used]
    factor = Dense(A.submatrix(used)).factorise(ROUNDING * sizes)
    return factor.condition(sizes) if isinstance(factor, Factor) else 0.0


def can_move(program: Program) -> bool:
    """Whether reading the model about another origin can gain digits."""
    is_stored = not any(q.matrix.is_matrix_free for q in program.forms)
    return is_stored or program.size <= DENSE_ORDER


def _can_turn(program: Program) -> bool:
    n, forms = program.size, program.forms
    work = n**3 * sum(not q.matrix.is_zero for q in forms)
    products = (p for q in forms if q.factored for p in q.factored.products)
    entries = n * (program.row_count + max((p.weights.size for p in products), default=0))
    return program.features <= {"cones"} and 0 < work <= _MOST_WORK and entries <= _MOST_ENTRIES


def _rounded_integers(program: Program, origin: Array) -> Array:
    if program.integers is not None:
        origin[program.integers] = np.rint(origin[program.integers])
    return origin


def _short_of(x: Array, distances: Array) -> Array:
    """A point of few digits, about this far from x towards zero."""
    grid = power_of_two(distances)
    return np.asarray(np.trunc(x / grid - np.sign(x) / 2) * grid)


def _curved(program: Program) -> list[int]:
    return [k for k, q in enumerate(program.forms) if not q.matrix.is_zero]


def _even_weights(program: Program) -> Array:
    scaling = program.scaling
    return np.array([1 / ((sizes / scaling.metric).max() or 1.0) for sizes in scaling.sizes])


def _centre(program: Program, chosen: Sequence[int]) -> tuple[Array, list[bool]]:
    """Where some forms come closest to being stationary together, and whether each cancels."""
    forms, root, weights = program.forms, np.sqrt(program.scaling.metric), _even_weights(program)
    if not (chosen and program.size <= _CENTRE_ORDER and can_move(program)):
        return np.zeros(program.size), []
    used = chosen[:_CENTRE_FORMS]
    A = np.vstack([weights[k] * forms[k].matrix.toarray() / root / root[:, None] for k in used])
    b = np.concatenate([-weights[k] * forms[k].f / (2 * root) for k in used])
    x, cancels = scipy.linalg.lstsq(A, b, 1 / MAX_CONDITION, lapack_driver="gelsy")[0] / root, []
    for k in chosen:
        q, diagonal = forms[k], program.scaling.sizes[k]
        size = local_size(q(x), 2 * q.matrix.dot(x) + q.f, diagonal, abs(x))
        cancels.append(size < CANCELLED * q.magnitude(x))
    return x, cancels


def _units(forms: Sequence[Quadratic], scales: Array, count: int) -> Array:
    """The distance along each axis over which some form changes by its scale."""
    curvature = sum(q.matrix.diagonal_sizes / scale for q, scale in zip(forms, scales, strict=True))
    slopes = sum(abs(q.f) / scale for q, scale in zip(forms[:count], scales, strict=False))
    with np.errstate(divide="ignore"):
        return np.asarray(1 / np.maximum(np.sqrt(curvature), slopes / _FAR))


def _axes(
    program: Program,
    weigh: Callable[[Sequence[Quadratic], Array], Array],
    with_rows: bool,
    rounds: int = _ROUNDS,
) -> tuple[ChangeOfAxes, list[Quadratic]] | None:
    """Axes that make the weighted sum of the forms' moduli well conditioned, and the forms there.

    Each round forms that sum along the last one's axes, from the factors, and so sees further.
    """
    n, pairs, forms = program.size, program.complex_pairs, program.forms
    sources: list[tuple[Factored, Array]] = []
    weights, T, inverse = weigh(forms, np.eye(n)), np.eye(n), np.eye(n)
    diagonal = sum(w * sizes for w, sizes in zip(weights, program.scaling.sizes, strict=True))
    rows = _rows_as_squares(program, np.asarray(diagonal)) if with_rows else sp.csr_array((0, n))
    squares = AffineFactor(rows, np.arange(n), Twofold.of(np.zeros(rows.shape[0])))
    product = WeightedProduct(np.ones(rows.shape[0]), squares, squares)
    extra = Factored((product,), Twofold.of(np.zeros(n)), Twofold.of(np.zeros(1)))
    sizes = (rows * rows).sum(axis=0)
    units = 1 / power_of_two(np.sqrt(diagonal + sizes))
    if is_complex := pairs is not None and pairs.size == n:
        units[pairs] = units[pairs].min(axis=1, keepdims=True)
    root = np.sqrt(program.scaling.metric)
    for turns in range(rounds + 1):
        M = along(extra, sizes, T).matrix.toarray() if rows.nnz else np.zeros((n, n))
        for weight, q in zip(weights, forms, strict=True):
            M = M if q.matrix.is_zero else M + weight * modulus(q.matrix.toarray())
        turn = conjugate_axes(M * units * units[:, None], pairs)
        if turn is None or turns == rounds:
            break
        T = times(T * units, turn) / units
        T[abs(T) * root[:, None] < _RESIDUE * root] = 0.0
        inverse = scipy.linalg.inv(T * units / units[:, None]) * units[:, None] / units
        sources = sources or sources_of(program)
        forms = [along(factored, diagonal, T) for factored, diagonal in sources]
        weights = weigh(forms, inverse)
    return (ChangeOfAxes(T, inverse, is_complex), forms) if turns else None


def _rows_as_squares(program: Program, diagonal: Array) -> Matrix:
    """Linear rows whose squares stand for curvature: boxes, and equalities that hold flat axes."""
    rows = Rows(program)
    boxed = np.flatnonzero(np.isfinite(width := rows.upper - rows.lower) & (width > 0))
    boxes = sp.eye_array(program.size, format="csr")[boxed] / width[boxed, None]
    G, is_flat = rows.G[rows.equality & rows.is_linear], diagonal == 0
    spans = np.sqrt((G * G) @ np.divide(1, diagonal, out=np.zeros(G.shape[1]), where=~is_flat))
    linking = (spans > 0) & (abs(G) @ is_flat > 0)
    return sp.csr_array(sp.vstack([boxes, G[linking] / spans[linking, None]]))
