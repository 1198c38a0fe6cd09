"""Branch and bound beside Gurobi and SCIP, where `gurobipy` and `pyscipopt` are installed.

    python -m examples.benchmarks.search [--quick] [--seconds 10] [--draws 2]

Each peer runs on one thread to a gap of 1e-6, by Dinkelbach's steps and with an auxiliary variable
for the ratio, and the faster counts. A time after ">" is that of a search that was left open.
"""

import argparse
import importlib.util
import time
import warnings
from functools import partial

import cvxpy as cp
import numpy as np

from fracmodel import FracModelWarning, Minimize, Problem

GAP = 1e-6
# The first draws of `box` whose relaxation leaves a gap at the root.
BRANCHING_DRAWS = (0, 1, 2, 3)


# Each model gives a numerator to minimise, a denominator and constraints, in any of the languages.
def box(m, seed, n=40):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((2, n, n))
    x = m.variables(np.full(n, -1.0), np.full(n, 1.0))
    top = m.form(x, (A + A.T) / 2) + m.dot(rng.standard_normal(n), x)
    return top, m.form(x, B @ B.T / n**2) + 1, []


def sharpe(m, seed, least=0.0, n=60, most=10):
    rng = np.random.default_rng(seed)  # 500 days of a market with one factor
    returns = 1e-3 + rng.normal(0, 0.01, (500, 1)) * rng.uniform(0.5, 1.5, n)
    returns += rng.standard_normal((500, n)) * rng.uniform(0.008, 0.025, n)
    w, held = m.variables(np.zeros(n), np.ones(n)), m.booleans(n)
    rows = [m.dot(np.ones(n), w) == 1, m.dot(np.ones(n), held) <= most, *m.below(w, 1.0, held)]
    rows += m.below(held, 1 / least, w) if least else []
    return m.dot(-100 * returns.mean(0), w), m.norm(w, 1e4 * np.cov(returns.T)), rows


def hs23(m):
    x = m.variables([-50, -50], [50, 50])
    a, b = x[0] * x[0], x[1] * x[1]
    return a + b, None, [x[0] + x[1] >= 1, a + b >= 1, 9 * a + b >= 9, a >= x[1], b >= x[0]]


def hs106(m):
    v = m.variables([100, 1000, 1000, *[10] * 5], [*[10_000] * 3, *[1000] * 5])
    x = [None, *(v[i] for i in range(8))]
    rows = [
        x[4] + x[6] <= 400,
        x[5] + x[7] - x[4] <= 400,
        x[8] - x[5] <= 100,
        x[1] * x[6] - 833.33252 * x[4] - 100 * x[1] + 83333.333 >= 0,
        x[2] * x[7] - 1250 * x[5] - x[2] * x[4] + 1250 * x[4] >= 0,
        x[3] * x[8] - 1_250_000 - x[3] * x[5] + 2500 * x[5] >= 0,
    ]
    return x[1] + x[2] + x[3], None, rows


def hs116(m):
    v = m.variables(
        [0.1, 0.1, 0.1, 1e-4, 0.1, 0.1, 0.1, 0.1, 500, 0.1, 1, 1e-4, 1e-4],
        [1, 1, 1, 0.1, 0.9, 0.9, 1000, 1000, 1000, 500, 150, 150, 150],
    )
    x = [None, *(v[i] for i in range(13))]
    area = x[11] + x[12] + x[13]
    rows = [
        x[3] >= x[2],
        x[2] >= x[1],
        x[7] - x[8] <= 500,
        area >= 50,
        area <= 250,
        x[5] * x[7] - x[1] * x[8] - x[4] * x[7] + x[4] * x[8] >= 0,
        0.002 * (x[2] * x[9] + x[5] * x[8] - x[1] * x[8] - x[6] * x[9]) + x[5] + x[6] <= 1,
        x[2] * x[9] - x[3] * x[10] - x[6] * x[9] - 500 * x[2] + 500 * x[6] + x[2] * x[10] >= 0,
        x[2] - 0.002 * (x[2] * x[10] - x[3] * x[10]) >= 0.9,
    ]
    for i in (1, 2, 3):
        rows.append(
            x[i + 3] - 0.03475 * x[i] - 0.975 * x[i] * x[i + 3] + 0.00975 * x[i] * x[i] >= 0
        )
        rows.append(x[i + 10] - 1.262626 * x[i + 7] + 1.231059 * x[i] * x[i + 7] >= 0)
    return area, None, rows


class Cvxpy:
    def variables(self, lower, upper):
        return cp.Variable(len(lower), bounds=[np.array(lower, float), np.array(upper, float)])

    def booleans(self, n):
        return cp.Variable(n, boolean=True)

    def dot(self, a, x):
        return a @ x

    def form(self, x, A):
        return cp.quad_form(x, A)

    def norm(self, x, A):
        return cp.sqrt(cp.quad_form(x, A))

    def below(self, x, factor, y):
        return [x <= factor * y]


def problem(model):
    top, bottom, rows = model(Cvxpy())
    return Problem(Minimize(top if bottom is None else top / bottom), rows)


def ours(model, seconds):
    """The value, and whether it was proved."""
    result = (built := problem(model)).solve(time_limit=seconds)
    return result, built.status == "optimal"


class Peer:
    """What Gurobi's and SCIP's modelling layers share."""

    def __init__(self, model, seconds):
        self.deadline, self.is_proved = time.perf_counter() + seconds, True
        self.start()
        self.top, self.bottom, rows = model(self)
        for row in rows:
            self.require(row)

    def variables(self, lower, upper):
        return [self.model.addVar(lb=a, ub=b) for a, b in zip(lower, upper, strict=True)]

    def booleans(self, n):
        return [self.model.addVar(vtype="B") for _ in range(n)]

    def dot(self, a, x):
        return self.api.quicksum(float(c) * v for c, v in zip(a, x, strict=True))

    def form(self, x, A):
        return self.api.quicksum(v * self.dot(row, x) for v, row in zip(x, A, strict=True))

    def norm(self, x, A):
        length, *images = self.variables([0] + [-1e3] * len(x), [1e3] * (len(x) + 1))
        for image, row in zip(images, np.linalg.cholesky(A).T, strict=True):
            self.require(image == self.dot(row, x))
        self.require(self.api.quicksum(v * v for v in images) <= length * length)
        return length

    def below(self, x, factor, y):
        return [a <= factor * b for a, b in zip(x, y, strict=True)]

    def by_steps(self):
        if self.bottom is None:
            return self.minimise([self.top], GAP, 0.0)[0], self.is_proved
        # A rough first step finds a point. Later ones need only show that none is better.
        level, size, gaps = 0.0, None, (0.1, 0.0)
        while True:
            _, top, bottom = self.minimise(
                [self.top - level * self.bottom, self.top, self.bottom], *gaps
            )
            if not self.is_proved or (size and top / bottom >= level - GAP * abs(level)):
                return min(level, top / bottom), self.is_proved
            level, size = top / bottom, abs(top)
            gaps = 0.1, GAP * size

    def by_auxiliary(self):
        level, bottom = self.variables([-1e3, 0], [0, 1e3])
        self.require(bottom >= self.bottom)
        self.require(self.top <= level * bottom)
        return self.minimise([level], GAP, 0.0)[0], self.is_proved

    @property
    def seconds_left(self):
        return max(self.deadline - time.perf_counter(), 0.05)


class Gurobi(Peer):
    def start(self):
        import gurobipy

        self.api = gurobipy
        self.model = gurobipy.Model(env=gurobipy.Env(params={"OutputFlag": 0, "Threads": 1}))

    def require(self, row):
        self.model.addConstr(row)

    def minimise(self, expressions, gap, absolute):
        """Minimise the first expression, and give the values of all."""
        model, limits = self.model, self.model.Params
        limits.MIPGap, limits.MIPGapAbs, limits.TimeLimit = gap, absolute, self.seconds_left
        model.setObjective(expressions[0])
        model.optimize()
        self.is_proved &= model.Status == self.api.GRB.OPTIMAL
        return [(e + 0).getValue() if model.SolCount else np.nan for e in expressions]


class Scip(Peer):
    def start(self):
        import pyscipopt

        self.api, self.model = pyscipopt, pyscipopt.Model()
        self.model.hideOutput()

    def require(self, row):
        return self.model.addCons(row)

    def minimise(self, expressions, gap, absolute):
        model, cost = self.model, self.model.addVar(lb=None)  # its objective must be linear
        row = self.require(cost >= expressions[0])
        model.setObjective(cost)
        model.setParams(
            {"limits/gap": gap, "limits/absgap": absolute, "limits/time": self.seconds_left}
        )
        model.optimize()
        self.is_proved &= model.getStatus() in ("optimal", "gaplimit")
        values = [model.getVal(e) if model.getNSols() else np.nan for e in expressions]
        model.freeTransform()
        model.delCons(row)
        return values


def timed(solve):
    """The processor time, the value, and whether it was proved."""
    start = time.process_time()
    value, is_proved = solve()
    return time.process_time() - start, value, is_proved


def by_peer(peer, model, seconds):
    """The better of the two ways. The second gets no longer than the first took."""
    first = timed(lambda: peer(model, seconds).by_steps())
    if peer(model, 0).bottom is None:
        return first
    second = timed(lambda: peer(model, min(seconds, first[0])).by_auxiliary())
    return second if second[2] and (second[0] < first[0] or not first[2]) else first


PEERS = {"Gurobi": ("gurobipy", Gurobi), "SCIP": ("pyscipopt", Scip)}


def models(draws, quick):
    small = {"n": 8} if quick else {}
    for seed in BRANCHING_DRAWS[:draws]:
        yield f"ratio over a box, draw {seed}", partial(box, seed=seed, **small)
    small |= {"most": 3} if quick else {}
    for seed in range(draws):
        yield f"Sharpe, few assets, draw {seed}", partial(sharpe, seed=seed, **small)
        yield "  with least positions", partial(sharpe, seed=seed, least=0.07, **small)
    for model in (hs23,) if quick else (hs23, hs106, hs116):
        yield f"Hock and Schittkowski {model.__name__[2:]}", model


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny problems, to try the script")
    parser.add_argument("--seconds", type=float, default=8.0, help="the limit of each solve")
    parser.add_argument("--draws", type=int, default=2, help="random problems of each kind")
    options = parser.parse_args(arguments)
    peers = {name: p for name, (package, p) in PEERS.items() if importlib.util.find_spec(package)}
    print(f"{'seconds':<32}{'value':>14}", *(f"{name:>10}" for name in ("fracmodel", *peers)))
    for name, model in models(1 if options.quick else options.draws, options.quick):
        with warnings.catch_warnings(action="ignore", category=FracModelWarning):
            runs = [timed(partial(ours, model, options.seconds))]
        runs += [by_peer(peer, model, options.seconds) for peer in peers.values()]
        times = (f"{'' if proved else '>'}{seconds:.2f}".rjust(10) for seconds, _, proved in runs)
        values = [value for _, value, proved in runs if proved]
        differ = values and np.ptp(values) > 100 * GAP * abs(values[0])
        print(f"{name:<32}{runs[0][1]:>14.8g}", *times, *["values differ:", values] * bool(differ))


if __name__ == "__main__":
    main()
