"""Transmit beamforming with complex weights, under a power budget and under per-antenna caps.

    python examples/beamforming.py

With weights w, a receiver whose steering vector is a gets the power |a^H w|^2. The aim is the most
power at the user for each unit of noise and of power leaked to the other receivers.
"""

import cvxpy as cp
import numpy as np
from reporting import PLOTS, panels, save, show

from fracmodel import Maximize, Problem, ratio

USER, OTHERS, NOISE = 10, [-35, 22, 50], 0.1


def steering(degrees, antennas):
    """A row a^H for each direction, for a line of antennas half a wavelength apart."""
    return np.exp(-1j * np.pi * np.outer(np.sin(np.radians(degrees)), np.arange(antennas)))


def main(antennas=8, folder=PLOTS):
    w = cp.Variable(antennas, complex=True)
    signal = cp.sum_squares(steering(USER, antennas) @ w)
    leakage = cp.sum_squares(steering(OTHERS, antennas) @ w)
    objective = Maximize(ratio(signal, NOISE + leakage))
    problems = {
        "total power budget": Problem(objective, [cp.sum_squares(w) <= 1]),
        "per-antenna caps": Problem(objective, [cp.abs(w) ** 2 <= 1 / antennas]),
    }

    figure, (left, right) = panels(2)
    angles, weights = np.linspace(-90, 90, 721), {}
    for offset, (name, problem) in zip((-0.2, 0.2), problems.items(), strict=True):
        problem.solve()
        show(name, problem.result)
        weights[name] = w.value
        pattern = 20 * np.log10(abs(steering(angles, antennas) @ w.value))
        left.plot(angles, pattern, label=name)
        right.bar(np.arange(1, antennas + 1) + offset, abs(w.value) ** 2, 0.4)
    left.vlines(USER, -45, 12, "green", "dashed", label="user")
    left.vlines(OTHERS, -45, 12, "red", "dotted", label="other receivers")
    left.set(xlabel="direction (degrees)", ylabel="power (dB)", ylim=(-45, 12))
    left.set_title("Both beams put nulls on the other receivers")
    right.axhline(1 / antennas, color="k", linewidth=1, label="cap")
    right.set(xlabel="antenna", ylabel="power", title="Under a budget, some antennas pass the cap")
    figure.legend(loc="outside lower center", ncols=5)
    save(figure, folder, "beamforming")
    return [problem.result for problem in problems.values()], list(weights.values())


if __name__ == "__main__":
    main()
