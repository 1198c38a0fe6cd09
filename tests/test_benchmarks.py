"""The baselines are honest: each finds the optimum. Nothing here is timed."""

import importlib.util

import pytest

from examples.benchmarks import batches, paper, peers, ratios, speed, sums


@pytest.mark.parametrize("homogeneous", [False, True])
def test_the_papers_method_as_printed_agrees(homogeneous):
    for data in paper.valid_draws(30, 3, homogeneous)[0]:
        x, residuals = paper.as_printed(data)
        q1, q2, q3 = (paper.value_at(part, x) for part in data)
        assert q1 / q2 == pytest.approx(paper.model(data).solve(), rel=1e-9)
        assert q3 <= 1e-9
        assert residuals[-1] < 1e-6 < residuals[-2]


@pytest.mark.parametrize("name", speed.PEERS)
def test_each_peer_solves_a_small_problem(name):
    method, _, package = speed.PEERS[name]
    if not importlib.util.find_spec(package):
        pytest.skip("needs the peers extra")
    (data,), _ = paper.valid_draws(2, 1)
    x = method(data, 2) if method is peers.scip else method(data)
    value = paper.value_at(data[0], x) / paper.value_at(data[1], x)
    assert value == pytest.approx(paper.model(data).solve(), rel=1e-4)


def test_the_benchmark_runs_every_section(capsys, tmp_path):
    speed.main(["--quick", "--plot", str(tmp_path / "speed.png")])
    assert set(speed.SECTIONS) <= set(capsys.readouterr().out.splitlines())
    assert (tmp_path / "speed.png").stat().st_size


def test_the_batch_benchmark_runs(capsys):
    batches.main(quick=True)
    assert "stacked eigh" in capsys.readouterr().out


def test_the_hand_made_cone_programs_and_bisections_agree(capsys):
    ratios.main(["--quick"])
    differences = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[1:]]
    assert len(differences) == 3 and max(differences) < 1e-5


def test_the_sums_benchmark_agrees_with_its_yardsticks():
    data = *sums.scatters(30), 3
    assert sums.trace_ratio(*data) == pytest.approx(sums.newton_over_eigh(*data), rel=1e-8)
    G = sums.channel(2, 0)
    assert sums.sum_rate(G).value == pytest.approx(sums.wmmse(G), rel=1e-6)
    if importlib.util.find_spec("pyscipopt"):
        assert sums.scip(G)[0] == pytest.approx(sums.wmmse(G), rel=1e-5)
