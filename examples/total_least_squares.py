"""Regularised total least squares, with the L-curve from a sweep of the radius.

    python examples/total_least_squares.py

When both A and b are measured with error, ask for the least change to them that makes the
equations hold: minimise |E|^2 + |r|^2 subject to (A + E) x = b + r. For a given x that change is
|Ax - b|^2 / (1 + |x|^2). Limiting the roughness |Lx| keeps an ill-posed fit from following noise.
"""

import cvxpy as cp
import numpy as np
from reporting import PLOTS, panels, save, show

from fracmodel import Minimize, Problem, ratio, solve_many


def measure(n, noise=0.3):
    """A signal, and 20 smeared readings an unknown. A and b are both off by the same noise."""
    rng = np.random.default_rng(0)
    t, places = np.linspace(0, 1, n), np.linspace(0, 1, 20 * n)
    truth = np.exp(-(((t - 0.3) / 0.12) ** 2)) + 0.6 * np.exp(-(((t - 0.72) / 0.1) ** 2))
    A = np.exp(-(((places[:, None] - t) / 0.05) ** 2))
    A, b = (exact + rng.normal(0, noise, exact.shape) for exact in (A, A @ truth))
    return t, truth, A, b


def main(n=40, steps=25, folder=PLOTS):
    t, truth, A, b = measure(n)
    L = np.diff(np.eye(n), 2, axis=0)

    x, radius = cp.Variable(n), cp.Parameter(nonneg=True)
    misfit, smooth = cp.sum_squares(A @ x - b), [cp.norm(L @ x) <= radius]
    total = Problem(Minimize(ratio(misfit, 1 + cp.sum_squares(x))), smooth)
    ordinary = Problem(Minimize(misfit), smooth)

    def sweep():
        for radius.value in radii:
            yield total

    radii = np.geomspace(0.01, 3, steps)
    curve = solve_many(sweep())
    values = np.array([result.value for result in curve])

    # The corner of the L-curve is where it lies furthest below the chord between its ends.
    corner = np.argmax(np.linspace(*np.log(values[[0, -1]]), steps) - np.log(values))
    radius.value = radii[corner]
    ordinary.solve()
    fits = {"total least squares": curve[corner], "ordinary least squares": ordinary.result}

    figure, (left, right) = panels(2)
    left.loglog(radii, values, ".-")
    left.loglog(radii[corner], values[corner], "o", label=f"corner, radius {radius.value:.2f}")
    left.set(xlabel="radius: limit on |Lx|", ylabel="least squared change to A and b")
    left.set_title("L-curve: each point is a global optimum")
    left.legend()
    right.plot(t, truth, "k:", label="truth")
    for name, result in fits.items():
        show(name, result)
        error = np.linalg.norm(result.x - truth) / np.linalg.norm(truth)
        print(f"  error against the true signal {error:.1%}")
        right.plot(t, result.x, label=f"{name}, error {error:.0%}")
    right.set(xlabel="position", ylabel="signal", ylim=(-0.25, 1.55))
    right.set_title("Noise in A shrinks the ordinary fit")
    right.legend()
    save(figure, folder, "total_least_squares")
    return radii, curve, fits


if __name__ == "__main__":
    main()
