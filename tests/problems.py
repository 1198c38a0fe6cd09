"""One table of problems with closed-form answers, between them run by every solver.

Each is written in `u`, which is a variable less a centre. `room` is 1 in the problem itself: with
less the optimum is worse, and with more it is better.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from fracmodel import Maximize, Minimize, Problem


@dataclass(frozen=True)
class Known:
    write: Callable
    value: float
    backends: tuple = ("auto",)
    shape: tuple = (2,)
    integer: bool = False
    can_move: bool = True

    def problem(self, room=1.0, centre=0.0, idle=False):
        u = cp.Variable(self.shape, integer=self.integer)
        u = u - centre if centre else u
        objective, constraints = self.write(u, room)
        return Problem(objective, [*constraints, *([u[1] >= -50] if idle else [])])


def saddle(u):
    return (-2 * u[0] ** 2 + u[1] ** 2 + 0.3 * u[0]) / (1 + cp.sum_squares(u))


def ball(u, room):
    return Minimize(saddle(u)), [cp.sum_squares(u) <= room]


def ball_and_idle_cone(u, room):
    return Minimize(saddle(u)), [cp.sum_squares(u) <= room, cp.norm1(u) <= 5]


def capped_sharpe(u, room):
    rows = [cp.sum(u) == 1, u >= 0, u <= 0.3 + 0.2 * room]
    return Maximize(np.array([3, 1, 1]) @ u / cp.norm(u)), rows


def nearest_in_a_diamond(u, room):
    return Minimize(cp.sum_squares(u - np.array([2, 0.5]))), [cp.norm1(u) <= room]


def box(u, room):
    return Minimize((u[0] * u[1] - u[0] ** 2) / (3 + u[1])), [u >= -room, u <= room]


def lattice(u, room):
    top = cp.sum_squares(u - np.array([0.4, 2.6]))
    return Minimize(top / (5 + u[0])), [u >= -3, u <= math.floor(2 * room)]


def ratio_floor(u, room):
    return Minimize(cp.sum_squares(u)), [(u[0] + 1) / (u[1] ** 2 + 1) >= 3 / room]


def ratio_floor_in_a_cone(u, room):
    objective, rows = ratio_floor(u, room)
    return objective, [*rows, cp.norm1(u) <= 9]


def fairness(u, room):
    return Maximize(cp.minimum(u[0] / (1 + u[1]), u[1] / (1 + u[0]))), [u >= 0, u <= room]


def fairness_in_a_cone(u, room):
    return fairness(u, room)[0], [u >= 0, cp.norm1(u) <= 2 * room]


def rate(u, room):
    return Maximize(cp.log(1 + u[0] ** 2 / (1 + u[1] ** 2))), [cp.sum_squares(u) <= room]


def two_ratios(u, room):
    return Maximize(u[0] / (1 + u[0]) + u[1] / (1 + u[1])), [u >= 0, cp.sum(u) <= 2 * room]


def trace(V, room):
    gram = V.T @ V
    return Maximize(cp.trace(V.T @ np.diag([3 * room, 2, 1]) @ V)), [gram == np.eye(2)]


def direction(u, room):
    top = cp.quad_form(u, np.array([[2, -room], [-room, 2]]))
    return Minimize(top / cp.sum_squares(u)), [cp.norm1(u) == 1]


def fair_direction(u, room):
    shares = cp.hstack([room * u[0], room * u[1]]) / cp.norm(u)
    return Maximize(cp.min(shares)), [cp.norm1(u) == 1]


def two_quotients(u, room):
    first, second = u[0] ** 2, u[1] ** 2
    total = first / (room * (first + 2 * second)) + second / (room * (2 * first + second))
    return Minimize(total), [cp.norm1(u) == 1]


def parabola(u, room):
    """No parabola that keeps below `room` is nearer to 2 than the constant."""
    return Minimize(cp.sum_squares(u - 2) / u.size), [cp.diff(u, 3) == 0, u <= room]


def skewed_fit(u, room):
    """The residuals are s, s + e d - 1 and 1 / room, in coordinates s and d."""
    F = np.array([[1, 1], [1, 1 + 2.0**-30], [0, 0]])
    return Minimize(cp.sum_squares(F @ u - np.array([0, 1, 1 / room]))), []


ONE_CONSTRAINT = "auto", "diagonalization", "subspace", "sdp", "sdp-newton"
TABLE = [
    Known(ball, -1.15, ONE_CONSTRAINT),
    Known(ball_and_idle_cone, -1.15),
    Known(capped_sharpe, 2 / math.sqrt(0.375), ("auto", "convex"), (3,)),
    Known(nearest_in_a_diamond, 1.25, ("auto", "convex")),
    Known(box, -1, ("auto", "sdp", "tree")),
    Known(lattice, 0.104, ("auto", "tree"), integer=True),
    Known(ratio_floor, 4),
    Known(ratio_floor_in_a_cone, 4),
    Known(fairness, 0.5),
    Known(fairness_in_a_cone, 0.5),
    Known(rate, math.log(2)),
    Known(two_ratios, 1),
    Known(trace, 5, shape=(3, 2), can_move=False),
    Known(direction, 1, can_move=False),
    Known(fair_direction, math.sqrt(0.5), can_move=False),
    Known(two_quotients, 2 / 3, can_move=False),
    Known(parabola, 1, shape=(150,)),
    Known(skewed_fit, 1),
]
RUNS = {
    f"{known.write.__name__}-{backend}": (known, backend)
    for known in TABLE
    for backend in known.backends
}
