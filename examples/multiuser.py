"""Multi-user beamforming: the fairest beams for a budget, and the least power for an SINR floor.

    python examples/multiuser.py

A base station sends a beam to each user, who hears the other beams as interference. The model is
typed in watts, with path gains of about -120 dB and noise at -100 dBm.
"""

import cvxpy as cp
import numpy as np
from beamforming import steering
from reporting import PLOTS, panels, save, show

from fracmodel import Maximize, Minimize, Problem

DIRECTIONS, GAINS = np.array([-40, -5, 5, 45]), 1e-6 * np.array([1.0, 0.6, 1.5, 0.8])
NOISE, BUDGET, FLOORS = 1e-13, 1.0, np.arange(-10, 21, 3)


def decibels(power):
    return 10 * np.log10(power)


def main(antennas=6, floors=FLOORS, folder=PLOTS):
    H = GAINS[:, None] * steering(DIRECTIONS, antennas)
    W, floor = cp.Variable((antennas, len(H)), complex=True), cp.Parameter(nonneg=True)
    heard = cp.abs(H @ W) ** 2
    sinr = cp.diag(heard) / (cp.sum(heard, axis=1) - cp.diag(heard) + NOISE)
    power = cp.sum_squares(W)

    fair = Problem(Maximize(cp.min(sinr)), [power <= BUDGET])
    fair.solve()
    show("max-min SINR", fair.result)
    figure, (left, right) = panels(2)
    angles = np.linspace(-90, 90, 721)
    left.plot(angles, decibels(abs(steering(angles, antennas) @ W.value) ** 2))
    left.vlines(DIRECTIONS, -40, 8, [f"C{k}" for k in range(len(H))], "dotted")
    left.set(xlabel="direction (degrees)", ylabel="power (dBW)", ylim=(-40, 8))
    left.set_title("Each fair beam avoids the other users")

    cheapest, results = Problem(Minimize(power), [sinr >= floor]), []
    for floor.value in 10 ** (floors / 10):
        cheapest.solve()
        results.append(cheapest.result)
    show(f"least power for {floors[-1]} dB", results[-1])
    zero_forcing = NOISE * np.linalg.norm(np.linalg.pinv(H)) ** 2
    right.plot(floors, floors + decibels(zero_forcing), "k--", label="zero forcing")
    right.plot(floors, decibels([result.value for result in results]), "k.-", label="least power")
    right.plot(decibels(fair.value), decibels(BUDGET), "r*", markersize=12, label="max-min SINR")
    right.set(xlabel="SINR of every user (dB)", ylabel="transmit power (dBW)")
    right.set_title("The two problems trace one curve")
    right.legend()
    save(figure, folder, "multiuser")
    return H, fair.result, results


if __name__ == "__main__":
    main()
