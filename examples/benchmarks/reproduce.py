"""Salahi and Fallahi's Tables 1 and 2 and Figures 1 and 2, on their generator.

    python -m examples.benchmarks.reproduce [--full]

"as printed" is the paper's diagonalisation method, "diagonalization" is fracmodel's, and
"sdp-newton" is the paper's comparison. fracmodel's times include parsing, checks and proof.
"""

import argparse
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from examples.benchmarks import paper
from examples.reporting import PLOTS, panels, save

METHODS = ("as printed", "diagonalization", "sdp-newton")


class Plan(NamedTuple):
    """The sizes, the draws of each, and the largest size for the SDP in each table."""

    sizes: tuple[int, ...]
    draws: int
    largest_sdp: tuple[int, int]


QUICK = Plan((10, 20, 50, 100, 200), 3, (50, 50))
FULL = Plan((*range(100, 1001, 100), 2000), 10, (400, 600))


class Run(NamedTuple):
    seconds: float
    value: float
    iterations: int
    residuals: list[float]


@dataclass
class Row:
    """One size: the draws skipped, and each method's run on each of the others."""

    size: int
    skipped: int
    runs: dict[str, list[Run]]

    @property
    def disagreement(self):
        """The largest relative difference between the methods' values on one draw."""
        values = np.array([[run.value for run in runs] for runs in self.runs.values()])
        return (np.ptp(values, axis=0) / abs(values).max(axis=0)).max()


def run(method, data):
    started = time.perf_counter()
    if method == "as printed":
        x, residuals = paper.as_printed(data)
        value = paper.value_at(data[0], x) / paper.value_at(data[1], x)
        return Run(time.perf_counter() - started, value, len(residuals), residuals)
    problem = paper.model(data)
    problem.solve(backend=method)
    seconds, result = time.perf_counter() - started, problem.result
    if result.status != "optimal":
        raise RuntimeError(f"a time without an optimum would mislead: {result}")
    # The last entry of "sdp-newton" is its final gap, and not a value of F.
    steps = result.history[:-1] if method == "sdp-newton" else result.history
    return Run(seconds, result.value, result.iterations, [step.residual for step in steps])


def measure(plan, homogeneous):
    rows = []
    name = "homogeneous" if homogeneous else "general"
    with tqdm(total=len(plan.sizes) * plan.draws, desc=name, unit="draw", leave=False) as bar:
        for size in plan.sizes:
            draws, skipped = paper.valid_draws(size, plan.draws, homogeneous)
            methods = METHODS if size <= plan.largest_sdp[homogeneous] else METHODS[:2]
            rows.append(Row(size, skipped, {method: [] for method in methods}))
            for data in draws:
                for method in methods:
                    rows[-1].runs[method].append(run(method, data))
                bar.update()
    return rows


def print_table(title, rows):
    print(f"\n{title}\n{'':5}" + "".join(f"{method:>26}" for method in METHODS))
    print(" size" + f"{'min':>10}{'mean':>8}{'max':>8}" * 3 + "  skipped  values differ by")
    for row in rows:
        line = f"{row.size:>5}"
        for method in METHODS:
            times = [run.seconds for run in row.runs.get(method, ())]
            cells = (f"{f(times):.3f}" if times else "*" for f in (min, np.mean, max))
            line += "{:>10}{:>8}{:>8}".format(*cells)
        print(f"{line}{row.skipped:>9}{row.disagreement:>18.0e}")


def plot_iterations(rows, folder):
    figure, ax = panels(1, width=6)
    for method in METHODS:
        ran = [row for row in rows if method in row.runs]
        means = [np.mean([run.iterations for run in row.runs[method]]) for row in ran]
        ax.plot([row.size for row in ran], means, "o-", label=method)
    ax.set(xlabel="size", ylabel="mean iterations", ylim=0, title="Figure 1")
    ax.legend()
    save(figure, folder, "paper_figure_1")


def plot_residuals(rows, folder):
    """The first draw at the largest size, and at the smallest, where every method runs."""
    figure, axes = panels(2)
    for ax, row in zip(axes, (rows[-1], rows[0]), strict=True):
        for method, (first, *_) in row.runs.items():
            logs = np.log10(np.maximum(first.residuals, np.finfo(float).eps))
            ax.plot(np.arange(1, logs.size + 1), logs, "o-", label=method)
        ax.set(xlabel="iteration", ylabel="log10 |F(alpha)|", title=f"Figure 2, size {row.size}")
        ax.locator_params(axis="x", integer=True)
        ax.legend()
    save(figure, folder, "paper_figure_2")


def main(plan=QUICK, folder=PLOTS):
    for method in METHODS:  # so that no first call is timed
        run(method, paper.valid_draws(5, 1)[0][0])
    general = measure(plan, homogeneous=False)
    print_table(f"Table 1, the general case: seconds, over {plan.draws} draws", general)
    homogeneous = measure(plan, homogeneous=True)
    print_table(f"Table 2, the homogeneous case: seconds, over {plan.draws} draws", homogeneous)
    print("\n* not run. A draw is skipped if its denominator is not positive on the feasible set.")
    plot_iterations(general, folder)
    plot_residuals(general, folder)
    return general, homogeneous


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="the paper's sizes, 100 to 2000")
    main(FULL if parser.parse_args().full else QUICK)
