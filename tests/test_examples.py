"""Each example at a small size, against an answer found without fracmodel."""

import importlib
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from matplotlib.image import imread
from scipy.optimize import brentq, nnls
from sklearn.datasets import load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from examples.benchmarks import paper, reproduce
from tests.ratios.support import Downlink

# The accuracy of the conic solver behind an oracle, and of a point whose value is within 1e-8.
CONIC, POINT = 1e-6, 1e-4


@pytest.fixture
def example(monkeypatch):
    """Import a script as Python runs it, with its own folder on the path."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    return importlib.import_module


def assert_proved(*results):
    for result in results:
        assert result.status == "optimal"
        assert result.certificate.verify()


def assert_plotted(folder, *names):
    assert sorted(path.stem for path in folder.iterdir()) == list(names)
    for path in folder.iterdir():
        assert imread(path).std() > 0


def total_least_squares(A, b, L, radius):
    """The lowest eigenvector of a matrix that depends on one multiplier."""
    data = np.column_stack([A, b])
    limit = scipy.linalg.block_diag(L.T @ L, -(radius**2))

    def lowest(multiplier):
        return scipy.linalg.eigh(data.T @ data + multiplier * limit, subset_by_index=(0, 0))[1][
            :, 0
        ]

    z = lowest(brentq(lambda m: lowest(m) @ limit @ lowest(m), 0, 1e8, xtol=1e-15))
    return np.sum((data @ z) ** 2), -z[:-1] / z[-1]


def test_quickstart(example, capsys):
    A, b, results = example("quickstart").main()
    value, x = total_least_squares(A, b, np.eye(6), 1)
    assert [result.backend for result in results] == ["diagonalization", "sdp"]
    assert_proved(*results)
    for result in results:
        assert result.value == pytest.approx(value, rel=1e-8)
        assert result.x == pytest.approx(x, abs=POINT)
    assert f"{value:.8f}"[:-1] in capsys.readouterr().out


def test_total_least_squares(example, tmp_path):
    script = example("total_least_squares")
    radii, curve, fits = script.main(n=20, steps=8, folder=tmp_path)
    _, truth, A, b = script.measure(20)
    L = np.diff(np.eye(20), 2, axis=0)
    assert_proved(*curve, *fits.values())
    expected = [total_least_squares(A, b, L, radius)[0] for radius in radii]
    assert [result.value for result in curve] == pytest.approx(expected, rel=1e-8)
    total, ordinary = (np.linalg.norm(fit.x - truth) for fit in fits.values())
    assert total < ordinary
    assert_plotted(tmp_path, "total_least_squares")


def test_deblurring(example, tmp_path):
    script = example("deblurring")
    problem, images = script.main(size=16, folder=tmp_path)
    truth, b, restored = images.values()
    K = script.blur(16, 1.4).todense()
    step = np.diff(np.eye(16), axis=0)
    D = np.vstack([np.kron(step, np.eye(16)), np.kron(np.eye(16), step)])
    value, _ = total_least_squares(K, b, D, 2 * np.linalg.norm(D @ b))
    assert_proved(problem.result)
    assert problem.result.certificate.probabilistic  # so no matrix was formed
    assert problem.value == pytest.approx(value, rel=1e-8)
    assert np.linalg.norm(restored - truth) < np.linalg.norm(b - truth)
    assert_plotted(tmp_path, "deblurring")


def test_beamforming(example, tmp_path):
    script, n = example("beamforming"), 6
    (budget, capped), (w_budget, w_capped) = script.main(antennas=n, folder=tmp_path)
    (user,), others = script.steering(script.USER, n), script.steering(script.OTHERS, n)
    noise = others.conj().T @ others + script.NOISE * np.eye(n)
    assert_proved(budget, capped)
    assert budget.value == pytest.approx(
        (user @ np.linalg.solve(noise, user.conj())).real, rel=1e-8
    )

    # With y = t w, the least noise and leakage for a unit of signal is a convex problem.
    y, t = cp.Variable(n, complex=True), cp.Variable()
    cost = script.NOISE * t**2 + cp.sum_squares(others @ y)
    least = cp.Problem(cp.Minimize(cost), [user @ y == 1, cp.abs(y) <= t / np.sqrt(n)])
    assert capped.value == pytest.approx(1 / least.solve(solver="CLARABEL"), rel=CONIC)
    assert max(abs(w_capped) ** 2) == pytest.approx(1 / n)
    assert max(abs(w_budget) ** 2) > 1.1 / n
    assert_plotted(tmp_path, "beamforming")


def test_multiuser(example, tmp_path):
    script = example("multiuser")
    H, fair, results = script.main(floors=np.array([0, 10]), folder=tmp_path)
    cell = Downlink(H, script.NOISE)
    assert_proved(fair, *results)
    assert fair.value == pytest.approx(cell.fairest(script.BUDGET), rel=CONIC)
    least = [cell.uplink_powers(floor).sum() for floor in (1, 10)]
    assert [result.value for result in results] == pytest.approx(least, rel=CONIC)
    assert_plotted(tmp_path, "multiuser")


def test_portfolios(example, tmp_path):
    script = example("portfolios")
    predictable, sharpe = script.main(folder=tmp_path)
    returns, factors = (frame.to_numpy() for frame in script.load())
    assert_proved(predictable, sharpe)

    # The greatest R^2 is the squared first canonical correlation.
    angle = scipy.linalg.subspace_angles(returns - returns.mean(0), factors - factors.mean(0)).min()
    assert predictable.value == pytest.approx(np.cos(angle) ** 2, rel=1e-8)

    # The long-only tangency portfolio is a non-negative regression of ones on the returns.
    w, _ = nnls(returns, np.ones(len(returns)))
    assert sharpe.value == pytest.approx(
        (returns @ w).mean() / (returns @ w).std(ddof=1), rel=CONIC
    )
    assert sharpe.x == pytest.approx(w / w.sum(), abs=POINT)
    assert_plotted(tmp_path, "portfolios")


def test_backtest(example, tmp_path):
    script = example("backtest")
    free, careful = script.main(folder=tmp_path, months=12).values()
    assert_proved(*(month[-1] for month in free + careful))
    assert sum((old == new).sum() for _, old, new, _ in careful) > 60

    # The last month, by Schaible's transformation.
    (_, returns, riskless), (_, old, new, result) = script.load(), careful[-1]
    past = (returns - riskless[:, None])[11 : 11 + script.WINDOW]
    y, t = cp.Variable(12, nonneg=True), cp.Variable()
    traded = cp.norm1(y - t * old)
    rows = [cp.sum(y) == t, y <= script.CAP * t, traded <= script.TURNOVER * t]
    gain = (past.mean(axis=0) + 0.005) / 2 @ y - script.COST / 12 * traded
    by_hand = cp.Problem(cp.Maximize(gain), [cp.quad_form(y, np.cov(past.T)) <= 1, *rows])
    assert result.value == pytest.approx(by_hand.solve(solver="CLARABEL"), rel=CONIC)
    assert new == pytest.approx(y.value / t.value, abs=10 * POINT)
    assert_plotted(tmp_path, "backtest")


def test_few_assets(example, tmp_path):
    (result,) = example("few_assets").main(folder=tmp_path, counts=(2,), least=0.0)
    returns = example("few_assets").load().to_numpy()
    pairs = (returns[:, [i, j]] for i in range(30) for j in range(i))
    earned = [R @ nnls(R, np.ones(len(R)))[0] for R in pairs]
    assert_proved(result)
    assert result.value == pytest.approx(max(e.mean() / e.std(ddof=1) for e in earned), rel=CONIC)
    assert_plotted(tmp_path, "few_assets")


def test_blending(example, tmp_path):
    data = example("blending")
    conflict, result = data.main(folder=tmp_path)
    assert [c.label for c in conflict.constraints] == ["octane", "sulphur"]
    assert conflict.entries == [[(2,)], [(2,)]]
    # Charnes and Cooper's program in y = t * tonnes, with `paid` for t * opened.
    y, t, opened = cp.Variable((10, 3), nonneg=True), cp.Variable(), cp.Variable(10, boolean=True)
    paid, made, used = cp.Variable(10, nonneg=True), cp.sum(y, axis=0), cp.sum(y, axis=1)
    rows = [
        cp.sum(y) == 1,
        made >= t * data.DEMAND,
        used <= t * data.SUPPLY,
        used <= opened,
        paid >= t - (1 - opened) / data.DEMAND.sum(),
        data.OCTANE @ y >= cp.multiply(data.LEAST_OCTANE, made),
        data.SULPHUR @ y <= cp.multiply([0.4, 0.35, 0.5], made),
    ]
    best = cp.Problem(cp.Minimize(data.PRICE @ used + data.OPENING @ paid), rows).solve(cp.HIGHS)
    assert_proved(result)
    assert result.bound <= best <= result.value * (1 + 1e-4) and result.gap <= 0.01 * result.value
    assert_plotted(tmp_path, "blending")


def test_discriminant(example, tmp_path):
    results = example("discriminant").main(folder=tmp_path)
    X, labels = load_wine(return_X_y=True)
    scores = LinearDiscriminantAnalysis().fit_transform(X, labels)
    assert_proved(*results)
    for result, theirs in zip(results, scores.T, strict=True):
        ours = X / X.std(axis=0) @ result.x
        assert abs(np.corrcoef(ours, theirs)[0, 1]) == pytest.approx(1, abs=1e-8)
    assert_plotted(tmp_path, "discriminant")


def test_trace_ratio(example, tmp_path):
    principal, best = example("trace_ratio").main(folder=tmp_path)
    X, _, between, within = example("trace_ratio").scatters()
    right = brentq(lambda t: np.linalg.eigvalsh(between - t * within)[-2:].sum(), 0, 1e3)
    assert_proved(principal, best)
    assert principal.value == pytest.approx((scipy.linalg.svdvals(X)[:2] ** 2).sum())
    assert best.value == pytest.approx(right)
    assert_plotted(tmp_path, "trace_ratio")


def test_local_trap(example, tmp_path):
    result, local = example("local_trap").main(folder=tmp_path)
    reach, angle = np.meshgrid(np.linspace(0, 1, 20), np.linspace(0, 2 * np.pi, 50_000))
    x, y = 1 + 3 * reach * np.cos(angle), 2 * reach * np.sin(angle)
    sampled = ((2 * y**2 - x**2 + x * y + x - y) / (2 + (x + 1) ** 2 / 4 + y**2)).min()
    assert_proved(result)
    assert result.value == pytest.approx(sampled, rel=1e-7)  # the grid's own error
    assert local.success
    assert local.fun > result.value + 1
    assert_plotted(tmp_path, "local_trap")


def least_denominator(n, seed):
    _, denominator, constraint = paper.draw(n, seed)
    x, _ = paper.as_printed([denominator, (np.zeros((n, n)), np.zeros(n), 1.0), constraint])
    return paper.value_at(denominator, x)


def test_the_papers_experiments(tmp_path, capsys):
    general, homogeneous = reproduce.main(reproduce.Plan((8, 20), 3, (8, 8)), tmp_path)
    for rows in (general, homogeneous):
        assert [len(row.runs) for row in rows] == [3, 2]
        assert max(row.disagreement for row in rows) < 1e-7
    assert {run.iterations for run in homogeneous[1].runs["diagonalization"]} == {1}
    assert [row.skipped for row in homogeneous] == [0, 0]  # x'RR'x + c is positive
    assert general[1].skipped == sum(least_denominator(20, seed) <= 0 for seed in range(4)) == 1
    printed = capsys.readouterr().out.splitlines()
    first_table = next(line.split() for line in printed if line.startswith("   20"))
    assert first_table[7:11] == ["*", "*", "*", "1"]
    assert_plotted(tmp_path, "paper_figure_1", "paper_figure_2")


def test_filter_bank(example, tmp_path):
    script = example("filter_bank")
    frequencies, designs = script.main(tmp_path, count=6)
    for i, (d, noise) in enumerate(zip(*script.acoustics(frequencies), strict=True)):

        def loaded(load, d=d, noise=noise):
            w = np.linalg.solve(noise + load * np.eye(d.size), d)
            return w / np.vdot(d, w)

        is_long = np.linalg.norm(loaded(0)) > 1
        load = brentq(lambda t: np.linalg.norm(loaded(t)) - 1, 0, 10) if is_long else 0
        for name, w in {"plain": loaded(0), "limited": loaded(load)}.items():
            assert designs[name].value[i] == pytest.approx(np.vdot(w, noise @ w).real, rel=1e-8)
            assert_proved(designs[name][i])
    assert_plotted(tmp_path, "filter_bank")
