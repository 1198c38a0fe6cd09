"""A beamformer for each frequency of a microphone array, all in one batch.

    python examples/filter_bank.py

Each filter passes the talker unchanged and minimises the noise. The plain minimiser amplifies the
microphones' own hiss at low frequencies, so the length of the filter is limited too.
"""

import cvxpy as cp
import numpy as np
from reporting import PLOTS, panels, save, show

from fracmodel import Minimize, Problem, solve_batch

MICROPHONES, SPACING, SOUND_SPEED = 6, 0.03, 343.0


def acoustics(frequencies):
    """For each frequency: the response to a talker in line with the array, and diffuse noise."""
    delays = np.arange(MICROPHONES) * SPACING / SOUND_SPEED
    steering = np.exp(-2j * np.pi * np.outer(frequencies, delays))
    coherence = np.sinc(2 * frequencies[:, None, None] * np.subtract.outer(delays, delays))
    return steering, coherence + 1e-4 * np.eye(MICROPHONES)


def main(folder=PLOTS, count=513):
    frequencies = np.linspace(100, 4000, count)
    steering, coherence = acoustics(frequencies)

    w = cp.Variable(MICROPHONES, complex=True)
    d = cp.Parameter(MICROPHONES, complex=True)
    noise = cp.Parameter((MICROPHONES, MICROPHONES), PSD=True)
    objective, unchanged = Minimize(cp.quad_form(w, noise)), d.H @ w == 1
    stacks = {d: steering, noise: coherence}
    designs = {
        "plain": solve_batch(Problem(objective, [unchanged]), stacks),
        "limited": solve_batch(Problem(objective, [unchanged, cp.norm(w) <= 1]), stacks),
    }

    figure, (left, right) = panels(2)
    for name, answers in designs.items():
        print(f"{name}: {answers} in {answers.solve_time:.2f} s")
        show(f"{name}, at {frequencies[0]:.0f} Hz", answers[0])
        left.plot(frequencies, -10 * np.log10(answers.value), label=name)
        right.plot(frequencies, 20 * np.log10(np.linalg.norm(answers.values[w], axis=1)))
    left.set(xlabel="frequency, Hz", ylabel="dB", title="Diffuse noise removed")
    right.set(xlabel="frequency, Hz", ylabel="dB", title="Hiss added")
    left.legend()
    save(figure, folder, "filter_bank")
    return frequencies, designs


if __name__ == "__main__":
    main()
