"""The integrals of a term over the instants of an orbit, against the assembled vectors."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from hpcrom.equations.build import build_problem
from hpcrom.fom.forms.projected import ProjectedPoints
from hpcrom.reduction.hyper import integrals
from hpcrom.reduction.hyper.integrals import TermIntegrals
from hpcrom.study.loader import load_study

STUDY = Path(__file__).parents[2] / "benchmarks/problems/reactor.toml"


@pytest.mark.parametrize("values_at_once", [1, 300, 10**6])
def test_the_points_of_all_instants_give_the_sums_and_each_instants_own_rows(
    monkeypatch, values_at_once
):
    monkeypatch.setattr(integrals, "_VALUES_AT_ONCE", values_at_once)
    model = build_problem(load_study(STUDY, ["mesh.x.cells=4"]), MPI.COMM_SELF).model
    (term,) = model.general
    random = np.random.default_rng(0)
    tests = random.normal(size=(5, 4, model.space.owned))
    modes = 1 + 0.05 * random.normal(size=(5, 2, model.space.owned))
    x = np.array([0.4, 0.6])
    mu = np.array([0.2])
    rows = np.array([w @ term(x @ v, mu) for w, v in zip(tests, modes, strict=True)])

    found = TermIntegrals(term, lambda: zip(tests, modes, strict=True), instants=5, summed=2)
    points = ProjectedPoints.joined(list(found.patches()))
    fluxes = term.integrand.program(points.inputs(x, model.domain.named(mu)))
    assert points.matrix @ np.ravel(fluxes) == pytest.approx(
        np.append(rows[:, :2].sum(axis=0), rows[:, 2:])
    )
    assert len(set(points.numbers)) == len(points)
