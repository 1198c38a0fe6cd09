"""Whole solves, each beside its peers or a yardstick from the same run.

python -m examples.benchmarks.speed [SECTION ...] [--quick] [--plot FILE]
"""

import argparse
import compileall
import importlib.resources
import importlib.util
import multiprocessing
import re
import subprocess
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from examples.benchmarks import large, paper, peers
from fracmodel import Minimize, Problem, ratio

# Each peer, the largest size at which it is tried, and the package that it needs.
PEERS = {
    "paper's method": (lambda data: paper.as_printed(data)[0], 4000, "scipy"),
    "GALAHAD TRS": (peers.galahad, 4000, "galahad"),
    "CVXPY SDP": (peers.cvxpy_sdp, 200, "scs"),
    "SCIP": (peers.scip, 10, "pyscipopt"),
    "SLSQP (local)": (peers.slsqp, 2000, "scipy"),
}
# Seconds after which a peer gets no more draws of one size.
PATIENCE = 45


def timed(work, *arguments, **options):
    start = time.perf_counter()
    answer = work(*arguments, **options)
    return time.perf_counter() - start, answer


def solve_time(problem, **options):
    """The time of a whole solve, which must end in a proof."""
    seconds, _ = timed(problem.solve, **options)
    assert problem.status == "optimal", problem.status
    return seconds


def show(case, seconds, yardstick, reference, note=""):
    print(
        f"{case:<34}{seconds:>9.3g} s   {yardstick:<30}{reference:>9.3g} s"
        f"   ratio {seconds / reference:<7.3g} {note}",
        flush=True,
    )


def against_peers(quick):
    """Median time and worst error on the paper's generator. Returns times by method and size."""
    times = {name: {} for name in ("fracmodel", *PEERS)}
    print("    n  method          draws   seconds  slower by  value error    excess")
    for n in (10, 30) if quick else (10, 100, 200, 500, 1000, 2000, 4000):
        draws, _ = paper.valid_draws(n, 1 if quick else 15 if n <= 200 else 5)
        problems = [paper.model(data) for data in draws]
        ours = [solve_time(problem) for problem in problems]
        times["fracmodel"][n] = np.median(ours)
        print(f"{n:>5}  {'fracmodel':<16}{len(draws):>5}{np.median(ours):>10.3g}")
        for name, (method, largest, package) in PEERS.items():
            if n > largest or not importlib.util.find_spec(package) or (quick and name == "SCIP"):
                continue
            seconds, errors, excesses = np.transpose(list(peer_runs(method, draws, problems)))
            times[name][n] = np.median(seconds)
            print(
                f"{n:>5}  {name:<16}{seconds.size:>5}{np.median(seconds):>10.3g}"
                f"{np.median(seconds / ours[: seconds.size]):>11.1f}"
                f"{errors.max():>13.0e}{excesses.max():>10.0e}",
                flush=True,
            )
    return times


def peer_runs(method, draws, problems):
    """Seconds, relative error and relative violation on each draw, until patience runs out."""
    spent = 0
    for data, problem in zip(draws, problems, strict=True):
        seconds, x = timed(method, data)
        q1, q2, q3 = (paper.value_at(part, x) for part in data)
        yield seconds, abs(q1 / q2 / problem.value - 1), max(q3, 0) / -data[2][2]
        if (spent := spent + seconds) > PATIENCE:
            return


def backends(quick):
    n = 80 if quick else 1000
    draws, _ = paper.valid_draws(n, 1 if quick else 5)
    ours = np.median([solve_time(paper.model(d), backend="diagonalization") for d in draws])
    theirs = np.median([timed(paper.as_printed, data)[0] for data in draws])
    show(f"diagonalization, n = {n}", ours, "the paper's method", theirs)
    for n, count in [(10, 1)] if quick else [(100, 5), (400, 1)]:
        draws, _ = paper.valid_draws(n, count)
        ours = np.median([solve_time(paper.model(data), backend="sdp") for data in draws])
        theirs = np.median([timed(peers.cvxpy_sdp, data)[0] for data in draws])
        show(f"sdp, n = {n}", ours, "a CVXPY SDP on SCS", theirs)


def small(quick):
    def convex(data):
        x = cp.Variable(10)
        q2, q3 = (cp.quad_form(x, A) + f @ x + c for A, f, c in data[1:])
        return cp.Problem(cp.Minimize(q2), [q3 <= 0])

    draws, _ = paper.valid_draws(10, 3 if quick else 100)
    pairs = [
        (solve_time(paper.model(data)), timed(convex(data).solve, solver="CLARABEL")[0])
        for data in draws
    ]
    ours, theirs = np.median(pairs, axis=0)
    show("n = 10", ours, "a convex problem on Clarabel", theirs)


def singles(quick):
    """One problem: by its coefficients, again after a `Parameter` has changed, and in CVXPY."""
    for n, count in [(10, 2)] if quick else [(10, 200), (100, 50)]:
        runs = []
        for data in paper.valid_draws(n, count)[0]:
            problems = paper.by_coefficients(data), paper.solved_before(data), paper.model(data)
            runs.append([*map(solve_time, problems), timed(paper.as_printed, data)[0]])
        *ours, theirs = np.median(runs, axis=0)
        for name, seconds in zip(("Quadratics", "a re-solve", "CVXPY"), ours, strict=True):
            show(f"n = {n}, {name}", seconds, "the paper's method", theirs)


def dense(quick):
    """A loop of new problems, and the peak memory of a solve beyond its model's matrices."""
    n = 150 if quick else 2000
    draws = paper.valid_draws(n, 1 if quick else 7)[0]
    for name, build, copies in ("Quadratics", paper.by_coefficients, 0), ("CVXPY", paper.model, 3):
        runs = [
            (solve_time(build(data)), timed(scipy.linalg.cholesky, data[2][0])[0])
            for data in 2 * draws
        ]
        problem = build(draws[0])
        tracemalloc.start()
        problem.solve()
        peak = tracemalloc.get_traced_memory()[1] / (8 * n * n) - copies  # reading copies the data
        tracemalloc.stop()
        ours, theirs = np.median(runs, axis=0)
        show(f"n = {n}, {name}", ours, "one Cholesky factorisation", theirs, f"{peak:.1f} matrices")


_IMPORTS = """
from time import perf_counter as now
start = now()
import cvxpy
middle = now()
import fracmodel
print(now() - middle, middle - start)
"""


def imports(quick):
    """In new processes, from bytecode, as after an installation."""
    if not quick:
        compileall.compile_dir(importlib.resources.files("fracmodel"), quiet=1)
    command = [sys.executable, "-c", _IMPORTS]
    runs = [subprocess.check_output(command).split() for _ in range(1 if quick else 8)]
    ours, theirs = np.median(np.array(runs, float), axis=0)
    show("import fracmodel", ours, "import cvxpy, before it", theirs)


def shapes(quick):
    """The paper's numerator and constraint matrix, over a denominator positive everywhere."""
    n, rows = 70 if quick else 1000, {}
    for seed in range(1 if quick else 5):
        (A1, f1, c1), (A2, _, c2), (A3, f3, c3) = paper.draw(n, seed)
        x, B = cp.Variable(n), A2 + np.eye(n)
        q1, q2 = cp.quad_form(x, A1) + f1 @ x + c1, cp.quad_form(x, B) + c2
        half = scipy.linalg.cholesky(A3)[: n // 2]
        q3, singular, indefinite = (
            cp.quad_form(x, A) + f3 @ x + c3 for A in (A3, half.T @ half, A3 - 2 * half.T @ half)
        )
        tube = cp.quad_form(x, half.T @ half) + c3
        cases = {
            "ellipsoid": [q3 <= 0],
            "ellipsoid surface": [q3 == 0],
            "shell": [q3 <= 0, q3 >= c3],
            "outside an ellipsoid": [q3 >= 0],
            "cylinder": [tube <= 0],
            "paraboloid": [singular <= 0],
            "indefinite": [indefinite <= 0],
            "half-space": [f3 @ x + c3 <= 0],
            "no constraint": [],
            "ellipsoid and 10 equalities": [q3 <= 0, A1[:10] @ x == 0],
        }
        Problem(Minimize(ratio(q1, q2))).solve()  # the first is slow, and would flatter the rest
        for name, constraints in cases.items():
            problem = Problem(Minimize(ratio(q1, q2)), constraints)
            with warnings.catch_warnings(action="ignore"):  # a half-space's optimum may be a limit
                seconds, _ = timed(problem.solve)
            assert problem.status in ("optimal", "unattained"), (name, problem.status)
            rows.setdefault(name, []).append(seconds)
        quotient = Problem(Minimize(ratio(cp.quad_form(x, A1), cp.quad_form(x, B))))
        rows.setdefault("Rayleigh quotient", []).append(solve_time(quotient))
        rows.setdefault("eigh", []).append(timed(scipy.linalg.eigh, A1, B)[0])
    medians = {name: np.median(seconds) for name, seconds in rows.items()}
    for name in list(cases)[1:]:
        show(f"{name}, n = {n}", medians[name], "the ellipsoid", medians["ellipsoid"])
    show(f"Rayleigh quotient, n = {n}", medians["Rayleigh quotient"], "eigh(A, B)", medians["eigh"])


def sweep(quick):
    n, pairs = 70 if quick else 1000, []
    for seed in range(1 if quick else 3):
        (A1, f1, c1), (A2, _, c2), (A3, _, _) = paper.draw(n, seed)
        x, radius = cp.Variable(n), cp.Parameter(nonneg=True)
        objective = Minimize(ratio(cp.quad_form(x, A1) + f1 @ x + c1, cp.quad_form(x, A2) + c2))
        constraints = [cp.quad_form(x, A3) <= radius**2]
        problem, warm, cold = Problem(objective, constraints), 0, 0
        for radius.value in np.geomspace(0.3, 30, 5 if quick else 50):
            warm += solve_time(problem)
            cold += solve_time(Problem(objective, constraints))
        pairs.append((warm, cold))
    warm, cold = np.median(pairs, axis=0)
    show(f"a sweep of radii, n = {n}", warm, "cold solves", cold)


def in_a_new_process(work, *arguments):
    """So that the peak memory is that of this work alone."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_gigabytes():
    """From Linux, or NaN. `getrusage` would count the parent's peak as this process's own."""
    status = Path("/proc/self/status")
    found = status.exists() and re.search(r"VmHWM:\s*(\d+)", status.read_text())
    return int(found[1]) * 1024 / 1e9 if found else np.nan


def one_grid(side, dimensions, seed, factorise):
    top, bottom, q3 = large.on_a_grid(side, seed, dimensions)
    problem = Problem(Minimize(top / bottom), [q3 <= 0])
    seconds, peak = solve_time(problem), peak_gigabytes()
    assert problem.status == "optimal" and not problem.result.certificate.probabilistic
    once = timed(qdldl.Solver, sp.triu(q3.A, format="csc"), upper=True)[0] if factorise else np.nan
    return seconds, once, peak


def sparse(quick):
    grids = [(20, 2, 1)] if quick else [(316, 2, 3), (1000, 2, 1), (30, 3, 3), (100, 3, 1)]
    for side, dimensions, seeds in grids:
        fits = (side, dimensions) != (100, 3)  # that factor has over a billion entries
        runs = [in_a_new_process(one_grid, side, dimensions, seed, fits) for seed in range(seeds)]
        seconds, once, peak = np.median(runs, axis=0)
        name = "grid, " + " x ".join(dimensions * [str(side)])
        show(name, seconds, "one QDLDL factorisation", once, f"peak {peak:.2f} GB")


def one_deblurring(side, seed):
    misfit, length, roughness, blur = large.deblurring(side, seed)
    problem = Problem(Minimize(misfit / length), [roughness <= 0])
    blur.products = 0
    seconds, products = solve_time(problem), blur.products
    final = misfit - problem.value * length + problem.result.certificate.multipliers[0] * roughness
    blur.products = 0
    cg(final.A, -final.f / 2, rtol=1e-8)
    return seconds, products, blur.products, peak_gigabytes()


def matrix_free(quick):
    side = 24 if quick else 512
    runs = [in_a_new_process(one_deblurring, side, seed) for seed in range(1 if quick else 3)]
    seconds, ours, theirs, peak = np.median(runs, axis=0)
    print(
        f"deblurring, {side} x {side}: {seconds:.3g} s, {ours:.0f} products; CG to 1e-8 takes "
        f"{theirs:.0f}; ratio {ours / theirs:.3g}, peak {peak:.2f} GB"
    )


def plot(times, path):
    from matplotlib.figure import Figure

    axes = Figure(figsize=(7.6, 4), layout="constrained").subplots()
    for name, by_size in times.items():
        width = 3 if name == "fracmodel" else 1.2
        axes.loglog(list(by_size), list(by_size.values()), "o-", label=name, lw=width)
    axes.set(xlabel="variables", ylabel="seconds, median", title="The paper's test problems")
    axes.grid(alpha=0.3)
    axes.figure.legend(loc="outside right upper")
    axes.figure.savefig(path, dpi=110)


SECTIONS = {
    "peers": against_peers,
    "backends": backends,
    "small": small,
    "singles": singles,
    "dense": dense,
    "import": imports,
    "shapes": shapes,
    "sweep": sweep,
    "sparse": sparse,
    "matrix-free": matrix_free,
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--plot", metavar="FILE", help="draw the times of the peers section")
    options = parser.parse_args(arguments)
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}")
    for name in options.sections or SECTIONS:
        print(f"\n{name}")
        times = SECTIONS[name](options.quick)
        if name == "peers" and options.plot:
            plot(times, options.plot)


if __name__ == "__main__":
    main()
