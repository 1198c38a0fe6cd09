"""Bound propagation keeps every feasible point, and finds the bounds that intervals imply."""

import numpy as np
import pytest

from fracmodel.linalg.propagation import Box, Inequalities, shrink_products


@pytest.mark.parametrize("seed", range(20))
def test_no_feasible_point_is_lost(seed):
    rng = np.random.default_rng(seed)
    first, second = np.triu_indices(3)
    x = rng.integers(-3, 4, 3) * rng.random(3)
    v = np.append(x, x[first] * x[second])
    box = Box(*(v + side * rng.choice([0, 0.5, 4, np.inf], v.size) for side in (-1, 1)))
    G = rng.integers(-1, 2, (4, v.size)) * rng.random((4, v.size))
    rows = Inequalities(G, rng.choice([0, 1.0], 4) - G @ v)
    with np.errstate(all="ignore"):
        for _ in range(5):
            shrink_products(box, first, second, np.arange(3, v.size))
            rows.shrink(box)
    assert (box.lower <= v).all() and (v <= box.upper).all()


def test_a_row_and_a_product_bound_their_variables():
    box = Box(np.array([0.0, 0, 3]), np.full(3, np.inf))
    Inequalities(np.array([[-1.0, -2, 0]]), np.array([6.0])).shrink(box)
    with np.errstate(all="ignore"):
        shrink_products(box, *np.arange(3)[:, None])
    assert box.upper == pytest.approx([6, 3, 18])
    assert box.lower[0] == pytest.approx(1) and box.lower[1] == pytest.approx(0.5)
