"""SINR floors and max-min SINR as typed, against the cone programs that an expert writes in CVXPY.

    python -m examples.benchmarks.ratios [--quick]

Both timings include building the model. The hand-made ones divide the channels by the noise, fix
each beam's phase, and bisect to the same gap of 1e-6 on a `Parameter`, so CVXPY compiles once.
"""

import argparse
from functools import partial

import cvxpy as cp
import numpy as np

from examples.benchmarks.parsing import seconds
from fracmodel import Maximize, Minimize, Problem

NOISE, FLOOR, BUDGET, CAP, GAP = 1e-13, 10.0, 1.0, 0.2, 1e-6


def channels(users, antennas):
    rng = np.random.default_rng(0)
    return 1e-6 * (rng.standard_normal((users, antennas, 2)) @ [1, 1j]) / np.sqrt(2)


def gains(links):
    """The power gain of each link, and those between the links."""
    rng = np.random.default_rng(0)
    cross = 3e-11 / links * rng.exponential(size=(links, links)) * (1 - np.eye(links))
    return 1e-10 * rng.uniform(0.5, 2, links), cross


def downlink(H):
    """The transmit power and each user's SINR."""
    W = cp.Variable(H.T.shape, complex=True)
    heard = cp.abs(H @ W) ** 2
    interference = cp.sum(cp.multiply(1 - np.eye(len(H)), heard), axis=1)
    return cp.sum_squares(W), cp.diag(heard) / (interference + NOISE)


def least_power(H):
    power, sinr = downlink(H)
    return Problem(Minimize(power), [sinr >= FLOOR]).solve()


def fair_beams(H):
    power, sinr = downlink(H)
    return Problem(Maximize(cp.min(sinr)), [power <= BUDGET]).solve()


def fair_powers(direct, cross):
    p = cp.Variable(direct.size, nonneg=True)
    sinr = cp.multiply(direct, p) / (cross @ p + NOISE)
    return Problem(Maximize(cp.min(sinr)), [p <= CAP]).solve()


def cone_program(H, slope):
    """The least norm of beams whose SINRs are at least slope**-2."""
    W = cp.Variable(H.T.shape, complex=True)
    heard = H / np.sqrt(NOISE) @ W
    others = cp.multiply(1 - np.eye(len(H)), heard)
    rest = cp.hstack([cp.real(others), cp.imag(others), np.ones((len(H), 1))])
    floors = cp.norm(rest, axis=1) <= slope * cp.real(cp.diag(heard))
    return cp.Problem(cp.Minimize(cp.norm(W, "fro")), [floors])


def bisected(is_reached, high):
    low = 0.0
    while high - low > GAP * high:
        middle = (low + high) / 2
        low, high = (middle, high) if is_reached(middle) else (low, middle)
    return low


def least_power_by_hand(H):
    return cone_program(H, FLOOR**-0.5).solve("CLARABEL") ** 2


def fair_beams_by_hand(H):
    problem = cone_program(H, slope := cp.Parameter(nonneg=True))

    def is_reached(level):
        slope.value = level**-0.5
        return problem.solve("CLARABEL") ** 2 <= BUDGET

    return bisected(is_reached, BUDGET * (abs(H) ** 2).sum(axis=1).min() / NOISE)


def fair_powers_by_hand(direct, cross):
    p, level = cp.Variable(direct.size, nonneg=True), cp.Parameter(nonneg=True)
    floors = cp.multiply(direct / NOISE, p) >= level * (cross / NOISE @ p + 1)
    problem = cp.Problem(cp.Minimize(0), [floors, p <= CAP])

    def is_reached(value):
        level.value = value
        return problem.solve("HIGHS") == 0

    return bisected(is_reached, CAP * direct.min() / NOISE)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small sizes, timed once")
    quick = parser.parse_args(arguments).quick
    users, antennas, links, repeats = (2, 3, 4, 1) if quick else (8, 16, 50, 5)
    H, size = channels(users, antennas), f"{antennas} antennas, {users} users"
    rows = {
        f"least power, {size}": (least_power, least_power_by_hand, [H]),
        f"max-min SINR, {size}": (fair_beams, fair_beams_by_hand, [H]),
        f"power control, {links} links": (fair_powers, fair_powers_by_hand, gains(links)),
    }
    print(f"{'':<38}{'as typed s':>12}{'by hand s':>11}{'ratio':>7}{'values differ by':>18}")
    for name, (typed, by_hand, data) in rows.items():
        differ = abs(typed(*data) / by_hand(*data) - 1)
        ours, theirs = (seconds(partial(f, *data), repeats) for f in (typed, by_hand))
        print(f"{name:<38}{ours:>12.3f}{theirs:>11.3f}{ours / theirs:>7.2f}{differ:>18.1e}")


if __name__ == "__main__":
    main()
