"""Other ways to solve the paper's problem, each written as a competent user would write it.

Each takes the three (A, f, c) and returns a point. GALAHAD and SCIP need the `peers` extra.
"""

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.optimize

from examples.benchmarks import paper


def in_the_unit_ball(data):
    """The same problem in u, where x = centre + Tu and the constraint is |u| <= 1; and that map."""
    A3, f3, c3 = data[2]
    L = scipy.linalg.cholesky(A3, lower=True)
    centre = -scipy.linalg.cho_solve((L, True), f3) / 2
    L = L / np.sqrt(-c3 - f3 @ centre / 2)
    whitened = []
    for part in data[:2]:
        C = np.tril(scipy.linalg.lapack.dsygst(part[0], L, lower=1)[0])
        f = scipy.linalg.solve_triangular(L, part[1] + 2 * part[0] @ centre, lower=True)
        whitened.append((C + np.tril(C, -1).T, f, paper.value_at(part, centre)))

    def undo(u):
        return centre + scipy.linalg.solve_triangular(L, u, lower=True, trans="T")

    return [*whitened, (np.eye(len(L)), 0 * f3, -1.0)], undo


def galahad(data):
    """Newton steps over TRS. It needs a diagonally dominant norm, so the problem is whitened once.

    Its dense Cholesky solver is several times faster here than its default, a sparse one. The
    warnings that it prints about OpenMP concern only that default.
    """
    from galahad import trs

    ball, undo = in_the_unit_ball(data)
    n, lower = len(data[0][1]), np.tril_indices(len(data[0][1]))
    options = trs.initialize()
    # The names are Fortran strings, and are not recognised without their padding.
    options.update(definite_linear_solver=f"{'potr':30}", symmetric_linear_solver=f"{'sytr':30}")
    trs.load(n, "dense", lower[0].size, None, None, None, options)

    def subproblem(A, f):
        return trs.solve_problem(n, 1.0, 0.0, f, lower[0].size, 2 * A[lower])

    try:
        return undo(paper.newton(ball, subproblem)[0])
    finally:
        trs.terminate()


def cvxpy_sdp(data):
    """One relaxation of the whole ratio on SCS, and its leading eigenvector."""
    M1, M2, M3 = (np.block([[A, f[:, None] / 2], [f / 2, c]]) for A, f, c in data)
    Z = cp.Variable(M1.shape, PSD=True)
    inner = [cp.sum(cp.multiply(M, Z)) for M in (M1, M2, M3)]
    cp.Problem(cp.Minimize(inner[0]), [inner[1] == 1, inner[2] <= 0]).solve(solver="SCS")
    z = np.linalg.eigh(Z.value)[1][:, -1]
    return z[:-1] / z[-1]


def slsqp(data):
    """A local method with exact gradients, from the origin, which is feasible."""

    def objective(x):
        (top, up), (bottom, down) = (value_and_slope(part, x) for part in data[:2])
        return top / bottom, (up - top / bottom * down) / bottom

    def value_and_slope(part, x):
        Ax = part[0] @ x
        return x @ (Ax + part[1]) + part[2], 2 * Ax + part[1]

    inside = {
        "type": "ineq",
        "fun": lambda x: -paper.value_at(data[2], x),
        "jac": lambda x: -value_and_slope(data[2], x)[1],
    }
    options = {"ftol": 1e-9, "maxiter": 500}
    start = np.zeros(len(data[0][1]))
    return scipy.optimize.minimize(
        objective, start, jac=True, method="SLSQP", constraints=inside, options=options
    ).x


def scip(data, seconds=20):
    """Spatial branch and bound on q1 <= t q2, whitened so that the variables have bounds."""
    import pyscipopt

    ball, undo = in_the_unit_ball(data)
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/time": seconds, "limits/gap": 1e-6})
    u = [model.addVar(lb=-1, ub=1) for _ in data[0][1]]
    q1, q2, q3 = (
        pyscipopt.quicksum(A[i, j] * u[i] * u[j] for i, j in zip(*A.nonzero(), strict=True))
        + pyscipopt.quicksum(a * b for a, b in zip(f, u, strict=True))
        + c
        for A, f, c in ball
    )
    t = model.addVar(lb=None, ub=ball[0][2] / ball[1][2])  # the value at the centre
    model.addCons(q1 <= t * q2)
    model.addCons(q3 <= 0)
    model.setObjective(t)
    model.optimize()
    return undo(np.array([model.getVal(v) for v in u]))
