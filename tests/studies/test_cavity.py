"""The cavity with its three kinds of roll, against values from an independent solver."""

import json
import re
import shutil

import numpy as np
import pytest
from commands import hpcrom, run_study, summary_of

from hpcrom import load
from hpcrom.parallel.store import Store
from hpcrom.rom.file import read_layouts
from hpcrom.studies import builtin_studies

pytestmark = pytest.mark.slow

RANGES = {"one-roll": (10e3, 22e3), "two-roll": (30e3, 90e3), "three-roll": (92e3, 98e3)}
REFERENCE = [
    ("one-roll", 12e3, -43.387, 104.456),
    ("one-roll", 20e3, -60.752, 151.213),
    ("two-roll", 32e3, -103.30, 207.356),
    ("two-roll", 52e3, -139.8, 295.558),
    ("two-roll", 75e3, -166.5, 389.97),
    ("three-roll", 97e3, -377.25, 561.375),
]


@pytest.fixture(scope="module")
def cavity(finished):
    return finished("cavity")


@pytest.mark.parametrize(("branch", "grashof", "ux", "norm"), REFERENCE)
def test_reference_table(cavity, branch, grashof, ux, norm):
    solution = load(cavity).solve({"Gr": grashof})
    assert solution.branch == branch
    assert solution.outputs["ux"] == pytest.approx(ux, rel=2e-3)
    assert solution.outputs["norm"] == pytest.approx(norm, rel=2e-3)


def test_error_over_each_range_with_its_ends(cavity):
    shares = np.array([0, 0.01, 0.04, 0.13, 0.14, 0.31, 0.5, 0.77, 0.96, 0.99, 1])
    points = np.concatenate([low + (high - low) * shares for low, high in RANGES.values()])
    done = hpcrom("validate", cavity, *(f"--at=Gr={p}" for p in points), "--json", ranks=2)
    checks = json.loads(done.stdout)
    assert [check["branch"] for check in checks] == np.repeat([*RANGES], len(shares)).tolist()
    assert max(check["error"] for check in checks) <= 1e-5


def test_three_rolls_turn_stable_at_the_known_point(cavity):
    model = load(cavity)
    (bifurcation,) = model.bifurcations
    assert bifurcation["branch"] == "three-roll"
    assert bifurcation["parameters"]["Gr"] == pytest.approx(92.8e3, abs=100)
    assert [model.solve({"Gr": gr}).stable for gr in (92.5e3, 93e3)] == [False, True]


def test_three_clusters_separate_the_kinds_of_roll(cavity):
    clusters = summary_of(cavity)["clusters"]
    assert [cluster["branches"] for cluster in clusters] == [[name] for name in RANGES]


@pytest.mark.parametrize("grashof", [13e3, 55e3, 96e3])
def test_pressure_has_zero_mean(cavity, grashof):
    model = load(cavity)
    pressure = model.solve({"Gr": grashof}).fields()["pressure"]
    layout = read_layouts(cavity / "model.h5", model.data.identity)[1]
    # The weights at the nodes of a cell that integrate its polynomials exactly.
    powers = np.indices((layout.degree + 1,) * 2).reshape(2, -1).T
    monomials = (layout.reference ** powers[:, None]).prod(axis=2)
    weights = np.linalg.solve(monomials, 1 / (powers + 1).prod(axis=1))
    areas = np.ptp(layout.points[layout.cells], axis=1).prod(axis=1)
    assert areas.sum() == pytest.approx(4)
    assert np.abs(pressure).max() > grashof / 2
    assert abs(areas @ pressure[layout.cells] @ weights) < 1e-9 * np.abs(pressure).max()


def test_oseen_iteration_freezes_the_wind(cavity, tmp_path):
    """Convection by a fixed wind does no work, so its Galerkin matrix is skew."""
    folder = shutil.copytree(cavity, tmp_path / "run")
    run_study("cavity", folder, "basis.projection=galerkin", "basis.size=4", "validation.count=0")
    system = load(folder).data.clusters[1].operator
    viscous = system.rows.linear[0, : system.equations, 1:]
    frozen = system.rows.quadratic[0, : system.equations, 1:, 1:].sum(axis=1)
    # Divided by the viscous matrix, however the rows are scaled, it has imaginary eigenvalues.
    values = np.linalg.eigvals(np.linalg.solve(viscous, frozen))
    assert np.abs(values.real).max() < 1e-2 * np.abs(values.imag).max()


def test_time_marching_gives_newtons_snapshots(tmp_path):
    text = builtin_studies()["cavity"].read_text()
    study = tmp_path / "one-roll.toml"
    study.write_text(re.sub(r"(?s)\[branches\.two-roll\].*(?=\[sampling\])", "", text))
    small = ("mesh.refine=0.5", "elements.order=3", "sampling.count=6", "clustering.count=1")
    marching = ("solver.method=ipcs", "solver.time_step=1e-3", "solver.tolerance=1e-9")
    states = {}
    for name, settings in (("newton", ()), ("ipcs", marching)):
        summary = run_study(study, tmp_path / name, *small, *settings, "stability.search=near")
        assert not summary["failed_samples"]
        assert summary["validation"]["max_error"] < 1e-4
        store = Store(tmp_path / name)
        records = [store.read(key, "state") for key in store.keys("snapshots")]
        records.sort(key=lambda record: record.facts["point"])
        states[name] = np.array([record.arrays["state"] for record in records])
    # Not zero: these are other iterates, stopped by the increment rule.
    assert (
        0 < np.abs(states["ipcs"] - states["newton"]).max() < 1e-6 * np.abs(states["newton"]).max()
    )
