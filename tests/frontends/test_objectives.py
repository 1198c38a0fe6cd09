"""Every way to write a ratio in CVXPY, and the objectives that are not one."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fracmodel import DataError, Maximize, Minimize, ModelError, NotQuadraticError, Problem, ratio
from tests.frontends.support import model_of, move_to, read

RNG = np.random.default_rng(0)
C = RNG.standard_normal((3, 3))
S, P, c = C + C.T, C @ C.T, RNG.standard_normal(3)
K = C + 1j * RNG.standard_normal((3, 3))
H = K @ K.conj().T
x, z = cp.Variable(3, name="x"), cp.Variable(3, complex=True, name="z")
q1, q2 = cp.quad_form(x, S) + c @ x - 1, 1 + cp.sum_squares(x)
affine = 20 + c @ x

# Each with the flags (root_numerator, root_denominator) that it must get.
OBJECTIVES = {
    "ratio": (ratio(q1, q2), (False, False)),
    "division": (q1 / q2, (False, False)),
    "inv_pos": (q1 * cp.inv_pos(q2), (False, False)),
    "inverse first": (2 * q2**-1 * q1, (False, False)),
    "factors": (cp.inv_pos(q2) * x[0] * (x[1] - 1), (False, False)),
    "scaled and shifted": (3 - (2 * q1 / q2 + 1) / 4, (False, False)),
    "one denominator": (q1 / q2 - 2 * x[0] / (1 + cp.sum_squares(x)), (False, False)),
    "reciprocal": (ratio(2, q2), (False, False)),
    "reshaped": (cp.sum(cp.reshape(q1 / q2, (1, 1), order="F")), (False, False)),
    "quad_over_lin": (cp.quad_over_lin(C @ x - c, affine), (False, False)),
    "plain": (q1, (False, False)),
    "zero times a norm": (0 * cp.norm(x) + 2, (False, False)),
    "squared norms": ((2 * cp.norm(C @ x) / cp.norm(x)) ** 2, (False, False)),
    "inverse square": (q1 * cp.norm(x) ** -2, (False, False)),
    "hermitian": (ratio(z.H @ H @ z, 1 + z.H @ z), (False, False)),
    "hermitian, divided": (z.H @ H @ z / (z.H @ z), (False, False)),
    "real part": (cp.real(z.H @ K @ z / (z.H @ H @ z)), (False, False)),
    "beam": (cp.abs(cp.vdot(K[0], z)) ** 2 / cp.quad_form(z, H), (False, False)),
    "norms": (1 - cp.norm(C @ x - c) / (3 * cp.norm(x)), (True, True)),
    "root of a ratio": (cp.sqrt(4 * cp.quad_form(x, P) / q2), (True, True)),
    "cosine": (cp.abs(c @ x / cp.norm(x)), (True, True)),
    "sharpe": ((c @ x - 0.1) / cp.sqrt(cp.quad_form(x, P)), (False, True)),
    "sharpe by std": (cp.mean(C @ x) / cp.std(C @ x), (False, True)),
    "sharpe by power": (c @ x * cp.quad_form(x, P) ** -0.5, (False, True)),
    "norm over affine": (-cp.norm(x - c) / affine, (True, False)),
    "norm": (2 * cp.norm(x - c) - 1, (True, False)),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_objectives_match_their_values(name):
    expression, flags = OBJECTIVES[name]
    model = model_of(expression)
    program = model.read()
    point, origin = np.random.default_rng(1).standard_normal((2, program.size))
    move_to(model, point)
    expected = np.real(expression.value).item()
    assert program.objective(point) == pytest.approx(expected, rel=1e-12)
    assert model.read(origin).objective(point - origin) == pytest.approx(expected, rel=1e-12)
    assert (program.root_numerator, program.root_denominator) == flags
    assert any(flags) or (program.scale, program.offset) == (1, 0)
    assert program.conic is None


def test_coefficients_are_the_ones_written():
    found = Problem(Maximize(ratio(q1, q2)), [cp.quad_form(x, P) <= 2]).coefficients()
    forms = [found.numerator, found.denominator, *found.constraints]
    written = [(S, c, -1), (np.eye(3), np.zeros(3), 1), (P, np.zeros(3), -2)]
    for q, (A, f, constant) in zip(forms, written, strict=True):
        assert_allclose(q.A, A, rtol=1e-15)
        assert (q.f.tolist(), q.c) == (f.tolist(), constant)


def test_either_library_takes_the_objective_of_the_other():
    assert Problem(cp.Maximize(ratio(z.H @ H @ z, z.H @ z)))._model.read().maximize
    assert cp.Problem(Maximize(-q2)).solve() == pytest.approx(-1)


@pytest.mark.parametrize(
    "objective",
    [
        ratio(z.H @ K @ z, q2),
        ratio(q1, z.H @ K @ z),
        q1 / (z.H @ K @ z),
        z.H @ K @ z / q2,
        ratio(z.H @ H @ z + c @ z, q2),
        ratio(z.H @ H @ z + 1e-3j, q2),
        ratio(1j, q2),
    ],
)
def test_a_complex_value_is_not_silently_made_real(objective):
    with pytest.raises(ModelError, match="not real in value"):
        read(objective)


@pytest.mark.parametrize(("dtype", "error"), [(np.complex128, 1e-15), (np.complex64, 1e-7)])
def test_the_rounding_of_a_hermitian_matrix_is_forgiven(dtype, error):
    rounded = (H + error * abs(H).max() * K).astype(dtype)
    shifted = z - 1e3 * K[0]
    program = read(ratio(shifted.H @ rounded @ shifted, 1))
    assert_allclose(program.numerator.A[:3, :3], H.real, atol=1e-5)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (x[0] / (q1 / q2), "ratio inside a ratio"),
        (cp.square(cp.inv_pos(x[0])) * x[1], "not a quadratic"),
        (x[0] ** -2 * x[1], "not a quadratic"),
        (q1 * cp.inv_pos(q2) * x[0], "degree above two"),
        (cp.log(affine) / q2, r"log\(.*is not a quadratic"),
        (q1 / (1 + x[0] * cp.exp(x[1])), r"exp\(x\[1\]\) is not a quadratic"),
        (cp.norm(cp.Variable((2, 2))) ** 2 * x[0], '"fro"'),
    ],
)
def test_other_objectives_are_refused_with_the_reason(objective, message):
    with pytest.raises(NotQuadraticError, match=message):
        read(objective)


def test_dcp_parts_are_handed_on_whole():
    top, bottom, turnover = c @ x - cp.norm1(x), 1 + cp.norm(x), cp.norm1(x - c) <= 1
    problem = Problem(Maximize(2 * (top / bottom) + 1), [x >= 0, turnover])
    program = problem._model.read()
    conic, nodes = program.conic, program.conic.written.nodes
    assert nodes[conic.numerator] is top
    assert nodes[conic.denominator] is bottom
    assert [id(nodes[k]) for k in conic.constraints] == [id(turnover)]
    assert (program.scale, program.offset, program.row_count) == (2, 1, 3)
    with pytest.raises(NotQuadraticError, match=r"norm1\(x\)"):
        problem.coefficients()


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: ratio(x, q2), ModelError, r"numerator must be a scalar.*\(3,\)"),
        (lambda: Minimize(x), ModelError, "must be a scalar"),
        (lambda: Minimize(q2 <= 1), ModelError, "not a constraint"),
        (lambda: Minimize("x"), ModelError, "not a str"),
        (lambda: Problem(q1 / q2), ModelError, r"must be Minimize\(...\)"),
        (lambda: Problem(Minimize(q1), q2 <= 1), ModelError, "in a list"),
        (lambda: Problem(Minimize(q1), [[q2 <= 1]]), ModelError, "itself a list"),
        (lambda: Problem(Minimize(q1), [q2]), ModelError, "not a comparison"),
        (lambda: Problem(Minimize(q1), [np.float64(3) <= 2]), ModelError, "just False"),
        (lambda: read(1.0), ModelError, "no variables"),
        (lambda: read(cp.Constant(1.0)), ModelError, "no variables"),
        (lambda: read(ratio(q1, 0)), DataError, "divides by zero"),
    ],
)
def test_a_malformed_problem_is_explained(build, error, message):
    with pytest.raises(error, match=message):
        build()
