import csv
import json
import tracemalloc

import numpy as np
import pytest
from scipy import stats
from variants import pitchfork, with_broken_cluster, with_gap, without_stability

import hpcrom
from hpcrom.analysis.statistics import REPLICATES, Tally
from hpcrom.cli.distributions import read_distribution
from hpcrom.cli.main import main
from hpcrom.report.figures.histograms import histogram_figure
from hpcrom.report.figures.style import render

NORMAL = stats.norm(36, 3)


@pytest.fixture(scope="module")
def model(jet):
    return hpcrom.load(jet)


def near(estimate, truth):
    return abs(estimate.value - truth) <= 5 * estimate.error


def test_an_asymmetric_state_exists_with_the_normal_tail_at_the_pitchfork(model):
    tracemalloc.start()
    result = hpcrom.uq(model, {"Re": NORMAL}, branch="lower", samples=10**6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    tail, lower = NORMAL.sf(pitchfork(model)), result.branches["lower"]
    assert (result.samples, result.outside) == (2**20, 0)
    for estimate in (lower.exists, lower.stable, result.several_stable):
        assert near(estimate, tail) and estimate.error < 1e-5
    assert result.any_stable.value == 1
    assert lower.answered + lower.failures == lower.exists.value * result.samples
    assert peak < 64 * 2**20


def test_statistics_match_quadrature_and_branches_stay_apart(model):
    result = hpcrom.uq(model, {"Re": stats.uniform(45, 15)}, samples=4096, quantiles=[0.9, 0.1])
    nodes, weights = np.polynomial.legendre.leggauss(200)
    for name in ("lower", "upper"):
        values = model.solve_many(52.5 + 7.5 * nodes, name).outputs["uy"]
        mean, found = weights @ values / 2, result.branches[name].outputs["uy"]
        assert near(found.mean, mean) and found.mean.error < 1e-5 * abs(mean)
        assert near(found.std, np.sqrt(weights @ (values - mean) ** 2 / 2))
        assert sum(found.histogram.shares) == pytest.approx(1)
    rising = result.branches["upper"].outputs["uy"]
    for level, estimate in rising.quantiles.items():
        assert near(estimate, model.solve({"Re": 45 + 15 * level}, "upper").outputs["uy"])
    assert result.branches["symmetric"].stable.value == 0


@pytest.mark.slow
def test_sampling_errors_match_the_scatter_between_seeds(two_parameters):
    model = hpcrom.load(two_parameters)
    over = {"nu": stats.loguniform(0.005, 0.01), "speed": stats.uniform(0.9, 0.3)}
    runs = [hpcrom.uq(model, over, branch="lower", samples=1024, seed=seed) for seed in range(16)]
    rows = [
        [lower.exists, uy.mean, uy.std, uy.quantiles[0.5]]
        for lower in (run.branches["lower"] for run in runs)
        for uy in [lower.outputs["uy"]]
    ]
    for column in zip(*rows, strict=True):
        ratio = np.std([e.value for e in column], ddof=1) / np.mean([e.error for e in column])
        assert 0.5 < ratio < 2
    again = hpcrom.uq(model, over, branch="lower", samples=1024, seed=0)
    assert again.to_dict() == runs[0].to_dict() != runs[1].to_dict()


def test_samples_outside_are_counted_and_probabilities_conditional(model):
    wide = stats.norm(36, 40)
    result = hpcrom.uq(model, {"Re": wide}, samples=8192)
    inside = wide.cdf(100) - wide.cdf(5)
    assert result.outside / result.samples == pytest.approx(1 - inside, abs=1e-3)
    assert result.branches["symmetric"].exists.value == 1
    assert near(
        result.branches["lower"].exists, (wide.sf(pitchfork(model)) - wide.sf(100)) / inside
    )


def test_failed_solves_and_gaps_are_counted(model):
    cluster, over = model.solve({"Re": 95}, "lower").cluster, {"Re": stats.uniform(40, 60)}
    share = np.mean(model.solve_many(np.linspace(40, 100, 2001), "lower").cluster == cluster)
    result = hpcrom.uq(with_broken_cluster(model, cluster), over, branch="lower", samples=2048)
    lower = result.branches["lower"]
    assert lower.exists.value == 1 and lower.answered + lower.failures == 2048
    assert lower.failures / 2048 == pytest.approx(share, abs=0.01)
    assert np.isfinite(lower.outputs["uy"].mean.value)
    lower = hpcrom.uq(with_gap(model, "lower", [55], [70]), over, samples=2048).branches["lower"]
    assert (lower.in_gaps, lower.exists.value) == (512, 0.75)


def test_stable_narrows_the_outputs_but_not_the_probabilities(model):
    result = hpcrom.uq(model, {"Re": NORMAL}, stable=True, samples=1024)
    symmetric = result.branches["symmetric"]
    assert symmetric.exists.value == 1 and "stable" in result.given["outputs"]
    assert symmetric.answered + symmetric.failures == symmetric.stable.value * 1024 < 600
    at_pitchfork = model.solve({"Re": pitchfork(model) + 0.1}, "symmetric").outputs["ux"]
    assert symmetric.outputs["ux"].histogram.edges[-1] < at_pitchfork


def test_what_is_not_known_is_null(model):
    unsure = without_stability(model)
    result = hpcrom.uq(unsure, {"Re": stats.uniform(10, 10)}, samples=32)
    plain = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert plain["any_stable"] is plain["branches"]["symmetric"]["stable"] is None
    assert plain["branches"]["lower"]["outputs"]["uy"]["mean"] == {"value": None, "error": None}
    assert plain["branches"]["symmetric"]["outputs"]["ux"]["quantiles"]["0.05"]["error"] is None
    assert b"no samples" in render(histogram_figure(unsure, result), "svg")
    with pytest.raises(hpcrom.InputError, match="does not know"):
        hpcrom.uq(unsure, {"Re": NORMAL}, stable=True)


def test_a_small_spread_keeps_its_digits_and_unkept_values_count_in_the_moments():
    values, tally = 1e6 + 1e-4 * np.random.default_rng(0).normal(size=(REPLICATES, 2, 50)), Tally()
    for replicate, (first, second) in enumerate(values):
        tally.add(replicate, first, keep=True)
        tally.add(replicate, second, keep=False)
    found = tally.statistics([0.5])
    assert found.std.value == pytest.approx(values.std(), rel=1e-6)
    assert found.quantiles[0.5].value == pytest.approx(np.median(values[:, 0]), abs=1e-9, rel=0)


@pytest.mark.parametrize(
    ("wish", "options", "words"),
    [
        (36, {}, "at least one"),
        (200, {}, "trained range"),
        ((30, 40), {}, "frozen"),
        (stats.norm, {}, "frozen"),
        (stats.norm([36, 37], 3), {}, "frozen"),
        (stats.norm(36, -3), {}, "cannot take"),
        (stats.norm(500, 3), {"samples": 64}, "all 64 samples"),
        (NORMAL, {"samples": 0}, "samples"),
        (NORMAL, {"samples": 1e30}, "samples"),
        (NORMAL, {"seed": -1}, "seed"),
        (NORMAL, {"quantiles": [5, 95]}, "between 0 and 1"),
    ],
)
def test_bad_input(model, wish, options, words):
    with pytest.raises(hpcrom.InputError, match=words):
        hpcrom.uq(model, {"Re": wish}, **options)


@pytest.mark.parametrize(
    ("text", "level", "value"),
    [
        ("Normal (36, 3)", stats.norm.cdf(1), 39),
        ("uniform(30,40)", 0.9, 39),
        ("lognormal(36,0.1)", stats.norm.cdf(1), 36 * np.exp(0.1)),
        ("loguniform(10,1e3)", 0.5, 100),
        ("triangular(30,32,40)", 0.2, 32),
        ("truncnormal(36,3,36,1000)", 2 * stats.norm.cdf(1) - 1, 39),
    ],
)
def test_distributions_mean_what_the_manual_says(text, level, value):
    assert read_distribution(text).ppf(level) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        "normal(36)",
        "normal(36,0)",
        "normal(36,inf)",
        "normal(6*6,3)",
        "print(1)",
        "uniform(4,3)",
        "",
    ],
)
def test_bad_distributions(jet, text, capsys):
    assert main(["uq", str(jet), "--over", f"Re={text}"]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_the_command(two_parameters, tmp_path, capsys):
    table, picture = tmp_path / "uq.csv", tmp_path / "uq.png"
    words = [
        "uq",
        str(two_parameters),
        "--samples",
        "1e3",
        "--over",
        "NU=normal(0.006,0.002),speed=1",
    ]
    assert main([*words, "--csv", str(table), "--plot", str(picture)]) == 0
    text, warnings = capsys.readouterr()
    assert "given that" in text and "outside the trained range" in warnings
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert main([*words, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    over = {"nu": stats.norm(0.006, 0.002), "speed": 1}
    assert found == hpcrom.uq(hpcrom.load(two_parameters), over, samples=1000).to_dict()
    rows = {tuple(row[:3]): row[3] for row in csv.reader(table.read_text().splitlines())}
    assert int(rows["", "", "outside"]) == found["outside"] > 0
    mean = found["branches"]["lower"]["outputs"]["uy"]["mean"]
    assert float(rows["lower", "uy", "mean"]) == mean["value"]
    assert main(["uq", str(two_parameters), "--over", "nu=uniform(0.005,0.006)"]) == 2
    assert "speed" in capsys.readouterr().err
