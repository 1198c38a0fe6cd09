"""Regularised total least squares on Longley's US employment data, by two methods.

python examples/quickstart.py
"""

import cvxpy as cp
from statsmodels.datasets import longley

from fracmodel import Minimize, Problem, ratio


def main():
    data = longley.load_pandas().data
    data = (data - data.mean()) / data.std()
    b, predictors = data["TOTEMP"].to_numpy(), data.drop(columns="TOTEMP")
    A = predictors.to_numpy()

    # The least squared change to A and b together that makes Ax = b hold, for a short x.
    x = cp.Variable(A.shape[1])
    correction = ratio(cp.sum_squares(A @ x - b), 1 + cp.sum_squares(x))
    problem = Problem(Minimize(correction), [cp.norm(x) <= 1])

    results = []
    print(f"{'backend':<17}{'status':<9}{'value':<14}{'bound':<14}{'verified':<10}seconds")
    for backend in ("diagonalization", "sdp"):
        problem.solve(backend=backend, warm_start=False)
        results.append(result := problem.result)
        print(
            f"{backend:<17}{result.status:<9}{result.value:<14.10f}{result.bound:<14.10f}"
            f"{result.certificate.verify()!s:<10}{result.solve_time:.3f}"
        )
    print("\nEmployment against each predictor, in standard deviations:")
    for name, coefficient in zip(predictors, x.value, strict=True):
        print(f"  {name:<9}{coefficient:7.3f}")
    return A, b, results


if __name__ == "__main__":
    main()
