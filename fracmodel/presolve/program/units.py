"""Natural units for the variables of a program, from its coefficients and from its feasible set.

Both estimates follow any change of units or of a row's scale. Neither is relied on for a proof.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve
from scipy.sparse.linalg import cg

from fracmodel.linalg.arrays import Array, Matrix
from fracmodel.linalg.definite import Factor
from fracmodel.linalg.symmetric import Dense, Symmetric, symmetric
from fracmodel.model.program import Program
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.rows import Rows

# An entry more than this many powers of two from the fit is an outlier, and counts for less.
_OUTLIER = 3.0
_REWEIGHTINGS = 4
# Picks the least scales among equally good ones, without moving the fit.
_RIDGE = 1e-10
# A larger fit may have dense factors, so it takes some steps of conjugate gradients instead.
_LARGEST_FIT, _STEPS = 10_000, 100
# Bounds are often loose, so all of them together get this share of one row's say.
SAY_OF_BOUNDS = 0.05
# A constant below this fraction of what its row's variables contribute on the feasible set is just
# a number near zero. A fit gives it the second weight, so it sets a unit if nothing else does.
NEGLIGIBLE, LAST_RESORT = 1e-3, 1e-6
# The extent of a larger ellipsoid would cost more than it is worth.
_LARGEST_ELLIPSOID = 1500


def fit_scales(design: Matrix, entries: Array, weights: Array) -> Array:
    """Exponents s that bring each `entries * 2**(design @ s)` near one (Curtis and Reid, 1972)."""
    logs, exponents = np.log2(abs(entries)), np.zeros(design.shape[1])
    trust = weights
    for _ in range(_REWEIGHTINGS):
        weighted = design.T @ sp.diags_array(trust)
        normal = sp.csr_array(weighted @ design)
        diagonal = np.where(normal.diagonal() > 0, normal.diagonal(), 1)
        pull = weighted @ (logs + design @ exponents)
        if diagonal.size > _LARGEST_FIT:
            exponents -= cg(normal, pull, maxiter=_STEPS, M=sp.diags_array(1 / diagonal))[0]
        else:
            factor = symmetric(normal).factorise(_RIDGE * diagonal)
            assert isinstance(factor, Factor)
            exponents -= factor.solve(pull)
        misfit = abs(logs + design @ exponents)
        if (misfit <= _OUTLIER).all():
            break
        trust = weights / np.maximum(misfit / _OUTLIER, 1.0)
    return exponents


def incidence(size: int, *places: Array) -> Matrix:
    """The matrix whose row k has a one in column `place[k]` for each of `places`, summed."""
    count = places[0].size
    where = np.tile(np.arange(count), len(places)), np.concatenate(places)
    return sp.csr_array((np.ones(where[0].size), where), (count, size))


def natural_units(program: Program, rows: Rows) -> Array:
    """The units in which the coefficients of each row, and of each side of the ratio, are alike."""
    n, m = program.size, rows.h.size
    forms = dict(enumerate(program.sides, m))
    linear = sp.vstack([rows.G, sp.csr_array([q.f for q in forms.values()])])
    constants = np.append(rows.h, [q.c for q in forms.values()])
    affine = sp.hstack([linear, sp.csr_array(constants[:, None])], format="coo")
    # Each term is a row, two variables and a coefficient. Variable n is the constant 1.
    terms = [(affine.row, affine.col, np.full(affine.nnz, n), affine.data)]
    for index, q in (rows.curved | forms).items():
        i, j, entries = _telling_entries(q.matrix)
        terms.append((np.full(i.size, index), i, j, entries))
    row, first, second, entries = map(np.concatenate, zip(*terms, strict=True))
    degree = 3 * row + (first < n) + (second < n)
    bounds = np.append(rows.variable >= 0, [False] * len(forms))
    weights = np.where(bounds[row], SAY_OF_BOUNDS / n, 1.0) / np.bincount(degree)[degree]
    count = n + 1 + m + len(forms)
    design = incidence(count, first, second, n + 1 + row)[:, np.delete(np.arange(count), n)]

    def fitted(ignored: Array) -> Array:
        """The units if the constants of the `ignored` rows are only a last resort."""
        is_ignored = (first == n) & np.append(ignored, [False] * len(forms))[row]
        trust = np.where(is_ignored, LAST_RESORT * weights, weights)
        return np.asarray(np.exp2(fit_scales(design, entries, trust)[:n]))

    sizes = abs(rows.h[rows.h != 0])
    if not sizes.size or sizes.min() > NEGLIGIBLE * sizes.max():
        return fitted(np.zeros(m, bool))
    proportions = fitted(rows.is_linear)
    contributions = least_reach(rows, proportions) * (abs(rows.G) @ proportions)
    return fitted(rows.is_linear & (abs(rows.h) < NEGLIGIBLE * contributions))


def least_reach(rows: Rows, units: Array) -> float:
    """A lower bound on max |x / units| over the feasible set, from the linear rows that 0 violates.

    Such a row needs `abs(G) @ abs(x) >= abs(h)`.
    """
    missed = np.where(rows.equality, abs(rows.h), rows.h) * rows.is_linear
    slopes = abs(rows.G) @ units
    distances = np.divide(missed, slopes, out=np.zeros(missed.size), where=slopes > 0)
    return float(distances.max(initial=0))


def _telling_entries(A: Symmetric) -> tuple[Array, Array, Array]:
    """The diagonal, and the rows in which it is zero."""
    diagonal = A.diagonal_sizes
    full, empty = np.flatnonzero(diagonal), np.flatnonzero(diagonal == 0)
    rest = sp.coo_array(A.entries[empty])
    rest.eliminate_zeros()
    return (
        np.append(full, empty[rest.row]),
        np.append(full, rest.col),
        np.append(diagonal[full], rest.data),
    )


def enclosure(rows: Rows) -> tuple[Array, Array]:
    """A box around the feasible set, from its bounds, ellipsoids and linear rows."""
    lower, upper = rows.lower.copy(), rows.upper.copy()
    for index, q in rows.curved.items():
        ellipsoid = _ellipsoid(q) or (_ellipsoid(-q) if rows.equality[index] else None)
        if ellipsoid is not None:
            support, centre, radii = ellipsoid
            lower[support] = np.maximum(lower[support], centre - radii)
            upper[support] = np.minimum(upper[support], centre + radii)
    general = rows.is_linear & (rows.variable < 0)
    both = general & rows.equality
    G = sp.vstack([rows.G[general], -rows.G[both]], format="coo")
    h = np.append(rows.h[general], -rows.h[both])
    least = G.data * np.where(G.data > 0, lower[G.col], upper[G.col])
    endless = np.isinf(least)
    least[endless] = 0.0
    others = (h + np.bincount(G.row, least, h.size))[G.row] - least
    limited = np.bincount(G.row, endless, h.size)[G.row] == endless
    for tighten, side, sign in ((np.maximum, lower, -1), (np.minimum, upper, 1)):
        chosen = limited & (sign * G.data > 0)
        tighten.at(side, G.col[chosen], -others[chosen] / G.data[chosen])
    return lower, upper


def _ellipsoid(q: Quadratic) -> tuple[Array, Array, Array] | None:
    """The variables of q, and the centre and half-widths of q <= 0 if that is an ellipsoid."""
    support = np.flatnonzero((q.matrix.absolute.dot(np.ones(q.f.size)) > 0) | (q.f != 0))
    if not 0 < support.size <= _LARGEST_ELLIPSOID:
        return None
    A = q.matrix.submatrix(support)
    factor = Dense(A).factorise()
    if not (isinstance(factor, Factor) and factor.is_regular(A.diagonal())):
        return None
    centre = factor.solve(q.f[support]) / -2
    radius_sq = max(-q.c - centre @ q.f[support] / 2, 0.0)
    inverse = cho_solve((factor.lower, True), np.eye(support.size))
    return support, centre, np.sqrt(radius_sq * inverse.diagonal())
