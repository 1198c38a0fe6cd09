"""How long the front ends take to read a model, each beside a yardstick from the same run.

python -m examples.benchmarks.parsing [--quick]
"""

import argparse
import time
import tracemalloc

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import sympy
from sympy.core.cache import clear_cache

from fracmodel import Minimize, Problem, ratio


def seconds(work, repeats=3):
    """The best of a few runs."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - start)
    return best


def parse(numerator, denominator, constraints):
    return Problem(Minimize(ratio(numerator, denominator)), constraints).coefficients()


def show(case, measured, yardstick, reference, unit="s"):
    print(
        f"{case:<40}{measured:>9.3g} {unit:<3} {yardstick:<28}{reference:>9.3g} {unit:<3}"
        f"{measured / reference:>8.2f}"
    )


def dense(n, repeats=3):
    rng = np.random.default_rng(0)
    data = [(B + B.T, rng.standard_normal(n)) for B in rng.standard_normal((3, n, n))]
    x = cp.Variable(n)

    def build():
        return [cp.quad_form(x, A) + f @ x + 1 for A, f in data]

    q1, q2, q3 = build()
    constraints = [q3 <= 0]
    parsing = seconds(lambda: parse(q1, q2, constraints), repeats)
    show(f"three dense quad_forms, n = {n}", parsing, "building them", seconds(build, repeats))


def reread(n):
    F = np.random.default_rng(0).standard_normal((n, n))
    x, radius = cp.Variable(n), cp.Parameter(value=1.0)
    objective = Minimize(ratio(cp.sum_squares(F @ x - 1), 1 + cp.sum_squares(x)))
    problem = Problem(objective, [cp.norm(F.T @ x) <= radius])
    first = seconds(problem.coefficients, repeats=1)

    def again():
        radius.value += 1
        problem.coefficients()

    show(f"a new Parameter value, n = {n}", seconds(again), "the first read", first)


def sparse(n):
    A = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    x = cp.Variable(n)
    parts = cp.quad_form(x, A), 1 + cp.sum_squares(x), [cp.sum_squares(cp.diff(x)) <= 1]
    tracemalloc.start()
    found = parse(*parts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    forms = found.numerator, found.denominator, found.constraints[0]
    held = sum(a.nbytes for q in forms for a in (q.A.data, q.A.indices, q.A.indptr, q.f))
    show(f"sparse, n = {n}: peak memory", peak / 1e6, "the coefficients", held / 1e6, "MB")


def loop(terms):
    def timed(n):
        x = cp.Variable(n + 1)
        total = sum((k + 1.0) * x[k] * x[k + 1] for k in range(n))
        return seconds(lambda: parse(total, 1, []))

    show(
        f"a loop of {terms} scalar terms", timed(terms), f"{terms // 10} terms", timed(terms // 10)
    )


def ratios(count):
    def timed(n):
        x = cp.Variable(n + 1, bounds=[1, 2])
        total = Minimize(cp.sum(x[:-1] / (1 + x[1:])))
        return seconds(lambda: Problem(total)._model.graph())

    few = count // 10
    show(f"the graph of {count} ratios", timed(count), f"{few} ratios", timed(few))


def symbolic(n):
    x = sympy.symbols(f"x:{n}")
    rows = np.random.default_rng(0).standard_normal((n, n)).tolist()
    sums = (sympy.Add(*(a * v for a, v in zip(row, x, strict=True))) for row in rows)
    q = sympy.Add(*(u * total for u, total in zip(x, sums, strict=True)))
    clear_cache()
    expanding = seconds(q.expand, repeats=1)
    show(f"SymPy, dense, {n} symbols", seconds(lambda: parse(q, 1, [])), "sympy.expand", expanding)


def main(quick=False):
    print(f"{'reading':<40}{'':>13} {'against':<28}{'':>13}{'ratio':>8}")
    dense(10, repeats=50)
    dense(200 if quick else 2000)
    reread(200 if quick else 2000)
    sparse(10_000 if quick else 1_000_000)
    loop(500 if quick else 10_000)
    ratios(500 if quick else 10_000)
    symbolic(15 if quick else 100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, a few seconds")
    main(parser.parse_args().quick)
