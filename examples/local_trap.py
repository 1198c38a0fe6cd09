"""A small SymPy model on which a local solver stops at the wrong minimum.

    python examples/local_trap.py

The numerator is a saddle, so the ratio has two valleys that run out to the edge of the ellipse.
"""

import numpy as np
import sympy
from reporting import PLOTS, panels, save, show
from scipy.optimize import minimize

from fracmodel import Minimize, Problem


def main(folder=PLOTS):
    x, y = sympy.symbols("x y", real=True)
    objective = (2 * y**2 - x**2 + x * y + x - y) / (2 + (x + 1) ** 2 / 4 + y**2)
    ellipse = (x - 1) ** 2 / 9 + y**2 / 4

    problem = Problem(Minimize(objective), [ellipse <= 1])
    problem.solve()
    best = problem.result.values[x], problem.result.values[y]
    show("fracmodel", problem.result)

    f, g = (sympy.lambdify([(x, y)], expression) for expression in (objective, ellipse))
    start = (1, 1)
    inside = {"type": "ineq", "fun": lambda point: 1 - g(point)}
    local = minimize(f, start, method="SLSQP", constraints=inside)
    print(f"SciPy's SLSQP from {start}: {local.message}\n  value {local.fun:.10g}")

    figure, ax = panels(1, width=6.6, height=4.6)
    reach, angle = np.meshgrid(np.linspace(0, 1, 60), np.linspace(0, 2 * np.pi, 200))
    grid = 1 + 3 * reach * np.cos(angle), 2 * reach * np.sin(angle)
    figure.colorbar(ax.contourf(*grid, f(grid), 16, cmap="Blues_r"), label="objective")
    ax.plot(*start, "ko", label="local solver's start")
    ax.plot(*local.x, "X", color="tab:red", ms=12, label=f"where it stops: {local.fun:.2f}")
    ax.plot(*best, "*", color="orange", mec="k", ms=18, label=f"optimum: {problem.value:.2f}")
    ax.set(xlabel="x", ylabel="y", xlim=(-2.4, 4.4), ylim=(-2.3, 2.3))
    ax.set_title("Two local minima in the feasible ellipse")
    figure.legend(loc="outside lower center", ncols=3)
    save(figure, folder, "local_trap")
    return problem.result, local


if __name__ == "__main__":
    main()
