"""Plan three fuels from ten stocks: find a conflict, mend it, and improve last week's plan.

    python examples/blending.py

Each fuel's octane and sulphur are averages over its stocks, and so ratios. A stock that is opened
has a fixed cost, and the aim is the least cost for each tonne sold. The data are made up.
"""

import cvxpy as cp
import numpy as np
from reporting import PLOTS, panels, save, show

from fracmodel import Minimize, Problem

OCTANE = np.array([84, 86, 88, 90, 91, 93, 95, 96, 98, 101])
SULPHUR = np.array([0.1, 0.5, 0.2, 0.6, 0.15, 0.7, 0.35, 0.9, 0.5, 0.8])
PRICE = np.array([520, 480, 560, 510, 620, 540, 690, 560, 730, 700])
SUPPLY = np.array([40, 60, 50, 45, 30, 55, 35, 60, 30, 25])
OPENING = np.array([900, 1500, 700, 1300, 600, 1400, 800, 1600, 500, 900])
LEAST_OCTANE, DEMAND = np.array([87, 91, 96]), np.array([60, 40, 20])
LAST_WEEK = np.array([1, 1, 1, 0, 1, 0, 1, 0, 1, 1])


def main(folder=PLOTS):
    tonnes = cp.Variable((10, 3), "tonnes", nonneg=True)
    opened = cp.Variable(10, "opened", boolean=True)
    most_sulphur = cp.Parameter(3, "most_sulphur", value=[0.4, 0.35, 0.3])
    made, used = cp.sum(tonnes, axis=0), cp.sum(tonnes, axis=1)
    constraints = [
        (made >= DEMAND).set_label("demand"),
        (used <= cp.multiply(SUPPLY, opened)).set_label("supply"),
        (OCTANE @ tonnes / made >= LEAST_OCTANE).set_label("octane"),
        (SULPHUR @ tonnes / made <= most_sulphur).set_label("sulphur"),
    ]
    problem = Problem(Minimize((PRICE @ used + OPENING @ opened) / cp.sum(made)), constraints)
    problem.solve()
    conflict = problem.conflict()
    print(f"{problem.status}. {conflict}")

    most_sulphur.value = [0.4, 0.35, 0.5]  # the third fuel cannot be both strong and clean
    opened.value = LAST_WEEK  # a start for the booleans alone is completed
    steps = []
    problem.solve(tol=0.01, callback=steps.append)
    show("Cost of a tonne, to 1%", problem.result)
    print("  stocks opened:", *opened.value.nonzero()[0])

    figure, ax = panels(1, width=6)
    for name in ("value", "bound"):
        ax.step([s.step for s in steps], [getattr(s, name) for s in steps], "o-", label=name)
    ax.set(xlabel="nodes", ylabel="cost of a tonne")
    ax.legend()
    save(figure, folder, "blending")
    return conflict, problem.result


if __name__ == "__main__":
    main()
