"""pandas data mean the same in any order."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from fracmodel import FracModelWarning, Maximize, Problem, Quadratic

NAMES, SHUFFLED = list("abcd"), list("cadb")
RNG = np.random.default_rng(0)
S, MU, POINT = np.cov(RNG.standard_normal((4, 9))), *RNG.standard_normal((2, 4))
COV, MEAN = pd.DataFrame(S, NAMES, NAMES), pd.Series(MU, NAMES)
VALUE = POINT @ S @ POINT + MU @ POINT


@pytest.mark.parametrize(
    "build",
    [
        lambda: Quadratic(COV.loc[SHUFFLED], MEAN),
        lambda: Quadratic(COV, MEAN[SHUFFLED]),
        lambda: Quadratic(COV, MEAN[SHUFFLED].to_frame()),
        lambda: Quadratic(COV, MEAN[SHUFFLED].to_frame().T),
        lambda: Quadratic(COV) + Quadratic(None, MEAN[SHUFFLED]),
        lambda: (2 * Quadratic(None, MEAN) + 1 + 2 * Quadratic(COV[SHUFFLED]) - 1) / 2,
        lambda: Quadratic(pd.DataFrame(S).iloc[::-1], pd.Series(MU).iloc[[1, 0, 3, 2]]),
        lambda: Quadratic(pd.DataFrame(S, index=NAMES), MEAN[SHUFFLED]),
        lambda: Quadratic(COV, pd.Series(MU)),
    ],
)
def test_the_same_labels_are_aligned(build):
    assert build()(POINT) == pytest.approx(VALUE)


@pytest.mark.parametrize("storage", [np.array, sp.csr_array, aslinearoperator])
def test_a_matrix_follows_the_labels_of_its_vector(storage):
    other = Quadratic(storage(COV.loc[SHUFFLED, SHUFFLED].to_numpy()), MEAN[SHUFFLED])
    assert (Quadratic(0 * COV) + other)(POINT) == pytest.approx(VALUE)
    assert other(pd.Series(POINT, NAMES)) == pytest.approx(VALUE)


def test_a_problem_takes_the_order_of_its_first_labels():
    problem = Problem(Maximize(Quadratic(None, MEAN)), [Quadratic(COV[SHUFFLED]) <= 1])
    best = np.linalg.solve(S, MU)
    assert problem.solve() == pytest.approx(np.sqrt(MU @ best))
    assert_allclose(problem.result.x, best / problem.value, rtol=1e-6)
    assert problem.coefficients().constraints[0].labels == tuple(NAMES)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Quadratic(COV.set_axis(list("abcx")), MU),
        lambda: Quadratic(COV, MEAN.set_axis(list("aabc"))),
        lambda: Quadratic(COV) + Quadratic(None, MEAN.set_axis(list("wxyz"))),
    ],
)
def test_other_labels_are_read_by_position_with_a_warning(build):
    with pytest.warns(FracModelWarning, match="by position"):
        assert build()(POINT) == pytest.approx(VALUE)
