"""Random members of each shape in the single-constraint class."""

import numpy as np

from fracmodel import Quadratic


def symmetric(rng, n):
    R = rng.standard_normal((n, n))
    return (R + R.T) / 2


def gram(rng, n, rank=None):
    """A positive semidefinite matrix, well conditioned unless `rank` is below n."""
    R = rng.standard_normal((rank or 2 * n, n))
    return R.T @ R / len(R)


def about(A, centre, c):
    """(x - centre)'A(x - centre) + c."""
    return Quadratic(A, -2 * A @ centre, centre @ A @ centre + c)


def indefinite(rng, n):
    return Quadratic(symmetric(rng, n), rng.standard_normal(n), rng.standard_normal())


def positive(rng, n):
    return about(gram(rng, n), rng.standard_normal(n) / np.sqrt(n), rng.uniform(0.1, 2))


def ball(rng, n):
    return about(gram(rng, n), rng.standard_normal(n), -rng.uniform(0.5, 4))


def rows(rng, n, count, through=None):
    """Linear equalities, which hold at `through`."""
    G = rng.standard_normal((count, n))
    h = G @ (rng.standard_normal(n) if through is None else through)
    return [Quadratic(None, g, -c) == 0 for g, c in zip(G, h, strict=True)]


def ellipsoid(rng, n):
    """The denominator is indefinite, and positive only because of the constraint."""
    q3 = ball(rng, n)
    return indefinite(rng, n), positive(rng, n) - rng.uniform(0, 3) * q3, [q3 <= 0]


def homogeneous(rng, n):
    top = Quadratic(symmetric(rng, n), None, rng.standard_normal())
    return top, Quadratic(gram(rng, n), None, 1), [Quadratic(gram(rng, n)) <= 2]


def trust_region(rng, n):
    return indefinite(rng, n), Quadratic(None, np.zeros(n), 1), [ball(rng, n) <= 0]


def sphere(rng, n):
    q3 = ball(rng, n)
    return indefinite(rng, n), positive(rng, n) + rng.uniform(-2, 2) * q3, [q3 == 0]


def shell(rng, n):
    q3 = ball(rng, n)
    return positive(rng, n), positive(rng, n), [3 * q3 >= 0, q3 <= rng.uniform(0.1, 3)]


def outside(rng, n):
    return indefinite(rng, n), positive(rng, n), [ball(rng, n) >= 0]


def cylinder(rng, n):
    q3 = about(gram(rng, n, max(n // 2, 1)), rng.standard_normal(n), -0.5)
    return indefinite(rng, n), positive(rng, n), [q3 <= 0]


def paraboloid(rng, n):
    q3 = Quadratic(gram(rng, n, max(n - 1, 1)), rng.standard_normal(n), rng.standard_normal())
    return indefinite(rng, n), positive(rng, n), [q3 <= 0]


def half_space(rng, n):
    """The numerator dips near the boundary, or the best points might run off to infinity."""
    normal, bottom = rng.standard_normal(n), positive(rng, n)
    top = about(gram(rng, n), 0.1 * normal / (normal @ normal), -0.1) + Quadratic(bottom.A * 0.1)
    return top, bottom, [Quadratic(None, normal) <= -0.05]


def slab(rng, n):
    q3 = Quadratic(None, rng.standard_normal(n))
    return indefinite(rng, n), positive(rng, n), [q3 <= 2, q3 >= 1]


def _saddle(rng, n):
    axes = np.linalg.qr(rng.standard_normal((n, n)))[0]
    A = axes * (rng.uniform(0.2, 2, n) * (-1) ** np.arange(n)) @ axes.T
    return Quadratic(A, rng.standard_normal(n), 3 * rng.standard_normal())


def hyperboloid(rng, n):
    q3 = _saddle(rng, n)
    return indefinite(rng, n), positive(rng, n) - rng.uniform(0, 2) * q3, [q3 <= 0]


def saddle_surface(rng, n):
    return indefinite(rng, n), positive(rng, n), [_saddle(rng, n) == 0]


def projection(rng, n):
    """The nearest point of a quadric: the denominator is constant, so zero at infinity."""
    return positive(rng, n), Quadratic(None, np.zeros(n), 1), [_saddle(rng, n) == 0]


def free(rng, n):
    return indefinite(rng, n), positive(rng, n), []


def rayleigh(rng, n):
    return Quadratic(symmetric(rng, n)), Quadratic(gram(rng, n)), []


def rayleigh_in_ball(rng, n):
    return *rayleigh(rng, n)[:2], [Quadratic(gram(rng, n)) <= 1]


def rayleigh_on_sphere(rng, n):
    return *rayleigh(rng, n)[:2], [Quadratic(gram(rng, n)) == 1]


def rayleigh_with_budget(rng, n):
    return *rayleigh(rng, n)[:2], [Quadratic(None, np.ones(n)) == 1]


def shared_null_space(rng, n):
    rank = max(n // 2, 1)
    R = rng.standard_normal((rank, n))
    return Quadratic(R.T @ symmetric(rng, rank) @ R), Quadratic(R.T @ R), []


def harmless_poles(rng, n):
    """The denominator vanishes on a subspace that crosses the ball; the numerator does not."""
    q3 = Quadratic(gram(rng, n), rng.standard_normal(n), -1)
    return positive(rng, n), Quadratic(gram(rng, n, max(n // 2, 1))), [q3 <= 0]


def ball_and_equalities(rng, n):
    centre = rng.standard_normal(n)
    constraints = [about(gram(rng, n), centre, -2) <= 0, *rows(rng, n, min(n - 1, 3), centre)]
    return indefinite(rng, n), positive(rng, n), constraints


ELLIPSOIDS = [
    ellipsoid,
    homogeneous,
    trust_region,
    sphere,
    shell,
    rayleigh_in_ball,
    rayleigh_on_sphere,
    harmless_poles,
    ball_and_equalities,
]
OTHERS = [
    outside,
    cylinder,
    paraboloid,
    half_space,
    slab,
    hyperboloid,
    saddle_surface,
    projection,
    free,
    rayleigh,
    rayleigh_with_budget,
    shared_null_space,
]
