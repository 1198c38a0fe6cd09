"""`solve_batch` beside loops and NumPy's stacked eigh. Times include building the model.

python -m examples.benchmarks.batches [--quick]
"""

import sys
import time
import tracemalloc

import cvxpy as cp
import numpy as np

from examples.benchmarks import paper
from examples.benchmarks.speed import show
from fracmodel import BatchError, Maximize, Minimize, Problem, Quadratic, ratio, solve_batch


def least_time(work, *arguments, repeats=3):
    """The least processor time of a few runs, and the answer."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        answer = work(*arguments)
        seconds.append(time.process_time() - start)
    return min(seconds), answer


def stacked(draws):
    """The paper's (A, f, c) triples, with the draws along a new first axis."""
    return [[np.array(part) for part in zip(*q, strict=True)] for q in zip(*draws, strict=True)]


def as_a_batch(stacks):
    q1, q2, q3 = (Quadratic(*parts) for parts in stacks)
    return solve_batch(Problem(Minimize(q1 / q2), [q3 <= 0]))


def valid_stacks(n, count):
    """Draws whose denominator is positive, and the same as stacks."""
    draws = [paper.draw(n, seed) for seed in range(2 * count + 5)]
    try:
        answers = as_a_batch(stacked(draws))
    except BatchError as error:
        answers = error.results
    draws = [draws[i] for i in np.flatnonzero(answers.status == "optimal")[:count]]
    return draws, stacked(draws)


def papers_problems(count):
    draws, stacks = valid_stacks(10, count)
    ours, answers = least_time(as_a_batch, stacks)
    theirs, points = least_time(lambda: [paper.as_printed(data)[0] for data in draws], repeats=1)
    pairs = zip(draws, points, strict=True)
    values = [paper.value_at(data[0], x) / paper.value_at(data[1], x) for data, x in pairs]
    note = f"values agree to {abs(values / answers.value - 1).max():.0e}"
    show(f"{len(draws)} problems, n = 10", ours, "the paper's method", theirs, note)
    larger = [[np.concatenate([part] * 10) for part in q] for q in stacks]
    note = f"memory {peak_bytes(larger) / peak_bytes(stacks):.1f} times"
    show("ten times as many", least_time(as_a_batch, larger)[0], "that batch", ours, note)


def peak_bytes(stacks):
    tracemalloc.start()
    as_a_batch(stacks)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def quotients(count, n=6):
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((2, count, n, 2 * n, 2)) @ [1, 1j]
    signal, noise = factors @ factors.conj().mT

    def model(outer=lambda sinr: sinr):
        w = cp.Variable(n, complex=True)
        S, N = (cp.Parameter((n, n), hermitian=True) for _ in "SN")
        return Problem(Maximize(outer(ratio(cp.quad_form(w, S), cp.quad_form(w, N))))), S, N

    def batch(*outer):
        problem, S, N = model(*outer)
        return solve_batch(problem, {S: signal, N: noise}).value

    def loop():
        problem, S, N = model()
        return [problem.solve() for S.value, N.value in zip(signal, noise, strict=True)]

    def eigh():
        W = np.linalg.inv(np.linalg.cholesky(noise))
        values, vectors = np.linalg.eigh(W @ signal @ W.conj().mT)
        return values[:, -1], W.conj().mT @ vectors[:, :, -1:]

    (ours, values), (bare, (exact, _)) = least_time(batch), least_time(eigh)
    case, note = f"{count} complex quotients, n = {n}", f"to {abs(values / exact - 1).max():.0e}"
    show(case, ours, "a loop of solve()", least_time(loop, repeats=1)[0])
    show(case, ours, "stacked eigh, with no proof", bare, f"values agree {note}")
    logged, rates = least_time(batch, cp.log1p)
    note = f"values agree to {abs(rates / np.log1p(exact) - 1).max():.0e}"
    show("log(1 + each of those)", logged, "the bare quotients", ours, note)


def main(quick=False):
    papers_problems(10 if quick else 2000)
    quotients(5 if quick else 513)


if __name__ == "__main__":
    main("--quick" in sys.argv)
