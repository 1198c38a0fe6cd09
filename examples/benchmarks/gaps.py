"""How often the gap closes on random problems with several constraints, by kind.

    python -m examples.benchmarks.gaps [--quick]

Each answer is also held against a many-start local search that shares no code with fracmodel.
"""

import argparse
import time
import warnings
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize

from fracmodel import FracModelWarning, Minimize, Problem, Quadratic, ratio

KINDS = ("box", "simplex", "ellipsoids", "ball and indefinite", "box and indefinite")
# The local search's points may be this far outside, and so its values about this much too low.
INFEASIBILITY, SLACK = 1e-9, 1e-7


@dataclass
class Instance:
    """Minimise top / bottom with `below` <= 0 and `zero` == 0. Each quadratic is (A, f, c)."""

    top: tuple
    bottom: tuple
    below: list = field(default_factory=list)
    zero: list = field(default_factory=list)

    def problem(self):
        constraints = [Quadratic(*q) <= 0 for q in self.below]
        constraints += [Quadratic(*q) == 0 for q in self.zero]
        objective = Minimize(ratio(Quadratic(*self.top), Quadratic(*self.bottom)))
        return Problem(objective, constraints)

    def violation(self, x):
        return max([value(q, x) for q in self.below] + [abs(value(q, x)) for q in self.zero])


def value(q, x):
    return x @ q[0] @ x + q[1] @ x + q[2]


def gradient(q, x):
    return 2 * q[0] @ x + q[1]


def draw(kind, seed, largest=15):
    """An indefinite numerator over a positive denominator, on a set with an interior."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    n = int(rng.integers(3, largest + 1))
    flat, identity = np.zeros((n, n)), np.eye(n)

    def indefinite(c):
        B = rng.standard_normal((n, n))
        return (B + B.T) / 2, rng.standard_normal(n), c

    def bowl(c):
        B, centre = rng.standard_normal((n, n)), rng.standard_normal(n) / np.sqrt(n) / 2
        A = B @ B.T / n + identity / 10
        return A, -2 * A @ centre, c

    A, f, _ = bowl(0.0)
    instance = Instance(
        indefinite(rng.standard_normal()), (A, f, 1 + f @ np.linalg.solve(A, f) / 4)
    )
    count = int(rng.integers(2, 6))
    if kind.startswith("box"):
        instance.below += [(flat, side * e, -1.0) for e in identity for side in (1, -1)]
    if kind == "simplex":
        instance.below += [(flat, -e, 0.0) for e in identity]
        instance.zero += [(flat, np.ones(n), -1.0)]
    if kind == "ellipsoids":
        instance.below += [bowl(-1.0) for _ in range(count)]
    if kind.startswith("ball"):
        instance.below += [(identity, np.zeros(n), -float(n))]
        count -= 1
    if kind.endswith("indefinite"):
        instance.below += [indefinite(-rng.uniform(0.1, 1)) for _ in range(count)]
    return instance


def local_search(instance, starts):
    """The least value that SLSQP reaches from random starts."""
    top, bottom = instance.top, instance.bottom

    def objective(x):
        level = value(top, x) / value(bottom, x)
        return level, (gradient(top, x) - level * gradient(bottom, x)) / value(bottom, x)

    def stacked(kind, forms):
        A, f, c = map(np.array, zip(*forms, strict=True))
        return {
            "type": kind,
            "fun": lambda x: -(A @ x + f) @ x - c,
            "jac": lambda x: -2 * A @ x - f,
        }

    groups = ("ineq", instance.below), ("eq", instance.zero)
    constraints = [stacked(kind, forms) for kind, forms in groups if forms]
    best = np.inf
    for start in np.random.default_rng(0).uniform(-1, 1, (starts, top[1].size)):
        found = minimize(
            objective, start, jac=True, method="SLSQP", constraints=constraints, tol=1e-12
        )
        if instance.violation(found.x) <= INFEASIBILITY:
            best = min(best, objective(found.x)[0])
    return best


def is_beaten(result, rival):
    """Whether a feasible value refutes the bound, or an answer marked optimal."""
    claim = result.value - 1e-6 * abs(result.value) if result.status == "optimal" else -np.inf
    return rival < max(result.bound, claim) - SLACK * max(abs(rival), 1)


def pieces(certificate):
    """Into how many pieces the proof cuts the feasible set."""
    while hasattr(certificate, "proof"):  # under the reductions
        certificate = certificate.proof
    return len(getattr(certificate, "leaves", [certificate]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="10 small problems in place of 200")
    each, largest, starts = (2, 6, 5) if parser.parse_args().quick else (40, 15, 30)
    warnings.simplefilter("ignore", FracModelWarning)
    print(
        f"{'kind':<22}{'problems':>9}{'uncut':>7}{'closed':>8}{'beaten':>8}{'verified':>10}"
        f"{'median s':>10}{'worst s':>9}"
    )
    for kind in KINDS:
        uncut = closed = beaten = verified = 0
        seconds = []
        for seed in range(each):
            instance = draw(kind, seed, largest)
            problem, start = instance.problem(), time.perf_counter()
            problem.solve()
            seconds.append(time.perf_counter() - start)
            closed += problem.status == "optimal"
            uncut += problem.status == "optimal" and pieces(problem.result.certificate) == 1
            beaten += is_beaten(problem.result, local_search(instance, starts))
            verified += problem.result.certificate.verify()
        print(
            f"{kind:<22}{each:>9}{uncut:>7}{closed:>8}{beaten:>8}{verified:>10}"
            f"{np.median(seconds):>10.2f}{max(seconds):>9.2f}"
        )


if __name__ == "__main__":
    main()
