"""Branch and bound beside Gurobi and SCIP, where `gurobipy` and `pyscipopt` are installed.

    python -m examples.benchmarks.search [--quick] [--seconds 4] [--draws 2]

Each peer runs on one thread to a gap of 1e-6, in each formulation that suits the model, and the
fastest counts: Dinkelbach's steps, an auxiliary variable for a ratio, and for a Sharpe ratio the
convex program with big-M rows or the perspective. Times are processor seconds, and include building
the model. One after ">" is that of a search that was left open, and "-" is a model too large for
the peer's licence.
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


# Each model gives a numerator to minimise, a denominator and constraints, in any of the languages.
def box(m, seed, n=40):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((2, n, n))
    x = m.variables(np.full(n, -1.0), np.full(n, 1.0))
    top = m.form(x, (A + A.T) / 2) + m.dot(rng.standard_normal(n), x)
    return top, m.form(x, B @ B.T / n**2) + 1, []


def market(seed, n, hedging):
    """Means and covariances in percent: of 500 days with one factor, or of five of either sign."""
    rng = np.random.default_rng(seed)
    if hedging:
        loadings, own = rng.normal(0, 1, (n, 5)), rng.uniform(0.8, 2.5, n)
        return rng.normal(0.05, 0.03, n), loadings @ loadings.T + np.diag(own**2)
    returns = 0.1 + rng.normal(0, 1, (500, 1)) * rng.uniform(0.5, 1.5, n)
    returns += rng.standard_normal((500, n)) * rng.uniform(0.8, 2.5, n)
    return returns.mean(0), np.cov(returns.T)


def sharpe(m, seed, least=0.0, n=60, most=10, hedging=False):
    mu, S = market(seed, n, hedging)
    w, held = m.variables(np.zeros(n), np.ones(n)), m.booleans(n)
    rows = [m.dot(np.ones(n), w) == 1, m.dot(np.ones(n), held) <= most, *m.below(w, 1.0, held)]
    rows += m.below(held, 1 / least, w) if least else []
    return m.dot(-mu, w), m.norm(w, S), rows


def convex_sharpe(m, perspective, seed, least=0.0, n=60, most=10, hedging=False):
    """For a peer: the least y'Sy with mu'y fixed, scaled so that the best single asset has one."""
    mu, S = market(seed, n, hedging)
    mu, precision = mu / (mu / np.sqrt(S.diagonal())).max(), np.linalg.inv(S)
    largest = np.sqrt(precision.diagonal())  # where y'Sy <= 1
    y, held = m.variables(np.zeros(n), largest), m.booleans(n)
    rows = [m.dot(mu, y) == 1, m.dot(np.ones(n), held) <= most]
    rows += [y[i] <= largest[i] * held[i] for i in range(n)]
    if least:
        (total,) = m.variables([0], [M := np.sort(largest)[-most:].sum()])
        rows.append(total == m.dot(np.ones(n), y))
        rows += [y[i] >= least * (total - M * (1 - held[i])) for i in range(n)]
    if not perspective:
        return m.form(y, S), None, rows
    d = 0.99 / largest**2 / np.linalg.eigvalsh(precision / np.outer(largest, largest))[-1]
    squares = m.variables(np.zeros(n), largest**2)
    rows += [y[i] * y[i] <= squares[i] * held[i] for i in range(n)]
    return m.form(y, S - np.diag(d)) + m.dot(d, squares), None, rows


def linear_ratios(m, seed, n=20, count=5):
    rng = np.random.default_rng(seed)
    x, A = m.variables(np.zeros(n), np.ones(n)), rng.uniform(0, 1, (n // 2, n))
    rows = [m.dot(a, x) <= 0.4 * a.sum() for a in A]
    tops, bottoms = rng.uniform(-1, 1, (count, n)), rng.uniform(0, 1, (count, n))
    return sum(m.ratio(a, b, x, rows) for a, b in zip(tops, bottoms, strict=True)), None, rows


def integer_bilinear(m, seed, n=16):
    """Two halves of digits, with products between them in the objective and in a row."""
    rng, half = np.random.default_rng(seed), n // 2
    x, (A, B) = m.integers(n, 9), np.zeros((2, n, n))
    for M in (A, B):
        M[:half, half:] = rng.integers(-9, 10, (half, half)) * (rng.random((half, half)) < 0.5)
    rows = [m.dot(a, x) <= 4 * a.sum() for a in rng.integers(1, 10, (3, n))]
    rows.append(m.form(x, (B + B.T) / 2) == 100)
    return m.form(x, (A + A.T) / 2) + m.dot(rng.integers(-20, 21, n), x), None, rows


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

    def integers(self, n, most):
        return cp.Variable(n, integer=True, bounds=[0, most])

    def ratio(self, a, b, x, rows):
        return (a @ x + 1) / (b @ x + 1)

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

    def integers(self, n, most):
        return [self.model.addVar(vtype="I", lb=0, ub=most) for _ in range(n)]

    def ratio(self, a, b, x, rows):
        """(a'x + 1) / (b'x + 1) on the unit cube, for b >= 0, as one bounded product."""
        ends = min(1 + a[a < 0].sum(), 0), 1 + a[a > 0].sum()
        value, bottom = self.variables([ends[0], 1], [ends[1], 1 + b.sum()])
        rows += [bottom == self.dot(b, x) + 1, value * bottom == self.dot(a, x) + 1]
        return value

    def dot(self, a, x):
        return self.api.quicksum(float(c) * v for c, v in zip(a, x, strict=True) if c)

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

    def by_steps(self, gap=GAP):
        if self.bottom is None:
            return self.minimise([self.top], gap, 0.0)[0], self.is_proved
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


def formulations(peer, model):
    """Ways for a peer to solve a model within some seconds, the likeliest to be fastest first."""
    if getattr(model, "func", None) is sharpe:
        mu, S = market(*(model.keywords[name] for name in ("seed", "n", "hedging")))

        def convex(perspective, seconds):
            rewritten = partial(convex_sharpe, perspective=perspective, **model.keywords)
            variance, is_proved = peer(rewritten, seconds).by_steps(2 * GAP)
            return -(mu / np.sqrt(S.diagonal())).max() / np.sqrt(variance), is_proved

        yield from (partial(convex, perspective) for perspective in (False, True))
    yield lambda seconds: peer(model, seconds).by_steps()
    if model(Cvxpy())[1] is not None:
        yield lambda seconds: peer(model, seconds).by_auxiliary()


def by_peer(peer, model, seconds):
    """The fastest formulation, or None. Each gets no longer than the best before it took."""
    best = None
    for solve in formulations(peer, model):
        try:
            run = timed(partial(solve, min(seconds, best[0]) if best and best[2] else seconds))
        except Exception as error:
            if "size-limited" not in str(error):
                raise
            continue
        if best is None or (run[2] and (run[0] < best[0] or not best[2])):
            best = run
    return best


PEERS = {"Gurobi": ("gurobipy", Gurobi), "SCIP": ("pyscipopt", Scip)}


def models(draws, quick):
    for model in (hs23,) if quick else (hs106, hs116):
        yield f"Hock and Schittkowski {model.__name__[2:]}", model
    small, few = ({"n": 6}, {"n": 8, "most": 3}) if quick else ({}, {})
    assets = partial(sharpe, **{"n": 60, "hedging": False, **few})
    kinds = {
        "5 linear ratios of 20": partial(linear_ratios, **small),
        "bilinear, 16 integers": partial(integer_bilinear, **small),
        "Sharpe, 10 of 60": assets,
        "  with least positions": partial(assets, least=0.07),
        "Sharpe, 10 of 200, hedging": partial(assets, **{"n": 200, "hedging": True, **few}),
        "ratio over a box of 40": partial(box, **small),
    }
    for name, model in kinds.items():
        for seed in range(draws):
            yield f"{name}, draw {seed}", partial(model, seed=seed)


def node_milliseconds(model, seconds):
    """The time of a search beyond that of its root, for each further node."""
    root, whole = problem(model), problem(model)
    first = timed(lambda: (root.solve("tree", max_iters=1), True))[0]
    total = timed(lambda: (whole.solve("tree", time_limit=seconds), True))[0]
    return 1e3 * (total - first) / max(whole.result.iterations - 1, 1)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny problems, to try the script")
    parser.add_argument("--seconds", type=float, default=4.0, help="the limit of each solve")
    parser.add_argument("--draws", type=int, default=2, help="random problems of each kind")
    options = parser.parse_args(arguments)
    peers = {name: p for name, (package, p) in PEERS.items() if importlib.util.find_spec(package)}
    for solve in (ours, *(partial(by_peer, peer) for peer in peers.values())):
        solve(hs23, options.seconds)  # so that no import is timed
    print(f"{'seconds':<36}{'value':>14}", *(f"{name:>10}" for name in ("fracmodel", *peers)))
    with warnings.catch_warnings(action="ignore", category=FracModelWarning):
        for name, model in models(1 if options.quick else options.draws, options.quick):
            runs = [timed(partial(ours, model, options.seconds))]
            runs += [by_peer(peer, model, options.seconds) for peer in peers.values()]
            times = (f"{'' if r[2] else '>'}{r[0]:.3f}" if r else "-" for r in runs)
            values = [run[1] for run in runs if run and run[2]]
            differ = values and np.ptp(values) > 100 * GAP * abs(values[0])
            cells = [f"{name:<36}{runs[0][1]:>14.8g}", *(each.rjust(10) for each in times)]
            print(*cells, *["values differ:", values] * bool(differ), flush=True)
        if not options.quick:
            for name, model in ("106", hs106), ("16 integers", partial(integer_bilinear, seed=0)):
                print(f"a linear node, {name}: {node_milliseconds(model, options.seconds):.2f} ms")


if __name__ == "__main__":
    main()
