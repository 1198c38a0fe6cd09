"""Minimise z'Pz over unit vectors in a quadratic cone, z'Qz <= 0 for each Q of `sides`.

There is one side, or the two faces of a band, of which only one can bind. The dual is to maximise
the smallest eigenvalue of P + mu Q, a concave function of mu. Each step solves the problem exactly
in a plane, and the plane's multiplier is the next mu. The plane of the eigenvector and its
derivative gives a Newton-like step. The plane of the eigenvectors at the two ends of the bracket
lands on a kink, which is the hard case.

The matrices are tiny, so products use `dot`, which has half the overhead of `@`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fracmodel.linalg.arrays import EPS, Array
from fracmodel.linalg.clock import uninterruptible

# An eigenvalue's error, relative to the norm of its matrix.
NOISE = 8 * EPS
# The side's form counts as zero at a unit vector below this, relative to its terms' sizes.
_ON_BOUNDARY = 4 * EPS
# A plane's multiplier refines a converged one only if it moves the matrix by less than this.
_REFINEMENT = 1e-6
_FAST = 0.05
_MOST_STEPS = 100


class Lowest(NamedTuple):
    """A minimiser. `multiplier` is positive for the first side and negative for the second."""

    value: float
    z: Array
    multiplier: float
    abs_error: float


def eigh(A: Array) -> tuple[Array, Array]:
    """Eigenvalues, ascending, and eigenvectors, from the lower triangle, with little overhead."""
    values, vectors, failed = uninterruptible(("eigh", len(A)), lambda: lapack.dsyevd(A, lower=1))
    if failed or not math.isfinite(values[0]):
        raise np.linalg.LinAlgError("an eigenvalue computation overflowed")
    return values, vectors


def lowest(P: Array, sides: Sequence[Array], guess: float = 0.0, slack: float = 0.0) -> Lowest:
    """The minimum, to rounding or to the relative `slack`. Each side needs an interior point."""
    values, vectors = eigh(P)
    v = vectors[:, 0]
    for sign, Q in zip((1.0, -1.0), sides, strict=False):
        if v.dot(Q).dot(v) > 0:
            found = _on_boundary(P, Q, values, vectors, sign * guess, slack)
            return Lowest(found.value, found.z, sign * found.multiplier, found.abs_error)
    return Lowest(float(values[0]), v, 0.0, NOISE * max(-values[0], values[-1]))


def _on_boundary(
    P: Array, Q: Array, values: Array, vectors: Array, guess: float, slack: float
) -> Lowest:
    size, size_P = abs(Q), float(max(-values[0], values[-1]))
    size_Q = float(size.max())
    mu, low, high = 0.0, 0.0, math.inf
    left, right = vectors[:, 0], None
    best: tuple[float, Array, float] | None = None
    dual, dual_mu, abs_error, gap = -math.inf, 0.0, 0.0, math.inf
    for step in range(_MOST_STEPS):
        if step == 0 and guess > 0:
            mu = guess
        if mu > 0:
            values, vectors = eigh(P + mu * Q)
        v = vectors[:, 0]
        coupling = Q.dot(v).dot(vectors)
        least = values.item(0)
        level = NOISE * max(-least, values.item(-1), size_P)
        if least > dual:
            dual, dual_mu, abs_error = least, mu, level
        if abs(coupling[0]) <= _ON_BOUNDARY * abs(v).dot(size).dot(abs(v)):
            return Lowest(least, v, mu, level)
        if coupling[0] > 0:
            low, left = mu, v
        else:
            high, right = mu, v
        derivative = vectors[:, 1:].dot(coupling[1:] / (values[1:] - least + (level or EPS)))
        found = [_in_plane(P, Q, v, derivative)]
        # While the first plane closes the gap fast, there is no kink to look for.
        last_gap, gap = gap, math.inf if found[0] is None else found[0][0] - dual
        if gap > abs_error and gap >= _FAST * last_gap:
            if right is None and found[0] is None:
                right = eigh(Q)[1][:, 0]  # where the eigenvector ends as mu grows
            if right is not None:
                found.append(_in_plane(P, Q, left, right))
        latest = min(filter(None, found), key=lambda plane: plane[0], default=None)
        if latest is not None and (best is None or latest[0] <= best[0] + abs_error):
            best = latest
        if best is not None and best[0] - dual <= max(abs_error, slack * abs(dual)):
            break
        # The bracket has closed, or P is lost beside mu Q, as when Q is semidefinite.
        if (high < math.inf and high - low <= EPS * high) or low * size_Q * EPS**2 > size_P:
            break
        mu = _next_multiplier(latest[2] if latest and step % 8 != 7 else math.nan, low, high)
    if best is None:  # the cone is a subspace, to rounding
        z = eigh(Q)[1][:, 0]
        return Lowest(float(z @ P @ z), z, dual_mu, abs_error)
    near = abs(best[2] - dual_mu) * size_Q * NOISE <= _REFINEMENT * abs_error
    return Lowest(
        best[0], best[1], best[2] if near and low <= best[2] <= high else dual_mu, abs_error
    )


def _next_multiplier(proposed: float, low: float, high: float) -> float:
    if low < proposed < high:
        return proposed
    if high == math.inf:
        return 16 * low or 1.0
    return math.sqrt(low * high) if high > 4 * low > 0 else (low + high) / 2


def _in_plane(P: Array, Q: Array, a: Array, b: Array) -> tuple[float, Array, float] | None:
    """The value, point and multiplier on z'Qz = 0 in the span of the unit vector a, and b."""
    for _ in range(2):
        b = b - a.dot(b) * a
        if not (norm := math.sqrt(b.dot(b))):
            return None
        b = b / norm
    plane = np.array([a, b])
    (q11, q12), (_, q22) = plane.dot(Q).dot(plane.T).tolist()
    (p11, p12), (_, p22) = plane.dot(P).dot(plane.T).tolist()
    if (discriminant := q12 * q12 - q11 * q22) <= 0:
        return None
    pivot = -q12 - math.copysign(math.sqrt(discriminant), q12)
    roots = []
    for c, s in ((pivot, q11), (q22, pivot)):
        norm = math.hypot(c, s)
        c, s = c / norm, s / norm
        roots.append((p11 * c * c + 2 * p12 * c * s + p22 * s * s, c, s))
    value, c, s = min(roots)
    turn_p = (p22 - p11) * c * s + p12 * (c * c - s * s)
    turn_q = (q22 - q11) * c * s + q12 * (c * c - s * s)
    return value, c * a + s * b, -turn_p / turn_q if turn_q else math.nan
