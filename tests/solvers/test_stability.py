"""Arnoldi's method and the search for growth rates, against dense eigenvalues."""

import json

from mpi4py import MPI

import numpy as np
import pytest
from scipy.linalg import eigvals
from scipy.sparse import csr_matrix
from strips import strip

import hpcrom
from hpcrom.equations.build import build_problem
from hpcrom.solvers.balancing import Balancing, osborne
from hpcrom.solvers.eigen.arnoldi import Arnoldi
from hpcrom.solvers.eigen.growth_rates import growth_rates
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.unknowns import Unknowns
from hpcrom.study.loader import load_study


def process(matrix, start, steps):
    arnoldi = Arnoldi(lambda x: matrix @ x, start, MPI.COMM_SELF, steps)
    arnoldi.extend(steps)
    return arnoldi


def test_ritz_pairs_have_the_residuals_that_they_claim():
    rng = np.random.default_rng(0)
    matrix = np.triu(rng.normal(size=(60, 60)), 1) / 20 + np.diag(0.8 ** np.arange(60))
    arnoldi = process(matrix, rng.normal(size=60), 20)
    values, residuals, coordinates = arnoldi.ritz()
    vectors = arnoldi.combine(coordinates)
    true = np.linalg.norm(vectors @ matrix.T - values[:, None] * vectors, axis=1)
    assert residuals == pytest.approx(true, abs=1e-12)
    assert np.abs(values).max() == pytest.approx(1, abs=1e-6)


def test_an_invariant_space_ends_the_process():
    arnoldi = process(np.diag([3.0, 3, 2, 2, 2]), np.ones(5), 5)
    assert arnoldi.invariant and np.sort(arnoldi.ritz()[0].real) == pytest.approx([2, 3])


def test_no_eigenvalue_has_more_of_the_start_than_the_bound_allows():
    rng = np.random.default_rng(1)
    matrix, start = rng.normal(size=(80, 80)) / 9, rng.normal(size=80)
    values, left = np.linalg.eig(matrix.T)
    shares = np.abs(start @ left) / np.linalg.norm(start)
    bound = process(matrix, start, 30).christoffel()
    assert 0.5 < (shares * bound.gain(values)).max() <= 1 + 1e-9
    assert bound.gain(np.array([2.0 + 0j])) > 1e6


def test_balancing_undoes_any_units():
    plain, units = np.array([[2, 1, 0], [1, 3, 4], [0, 4, 1.0]]), np.array([1e-9, 1, 1e7])
    scales = osborne(plain * units[:, None] / units) / units
    assert scales == pytest.approx(scales[0], rel=1e-2)


@pytest.mark.parametrize("seed", range(6))
def test_the_wide_search_finds_every_growing_mode(tmp_path, seed):
    """Of two oscillating pairs and a slow field, with random rates, frequencies and drifts."""
    rng, terms = np.random.default_rng(seed), ['("p", stiffness(e, te))']
    for a, b in ("ab", "cd"):
        frequency = 10 ** rng.uniform(1, 5)
        diffusion = frequency * 10 ** rng.uniform(-4, -1.5)
        growth, drift = diffusion * rng.uniform(0, 70), diffusion * rng.uniform(0, 5)
        for u, other, sign in ((a, b, 1), (b, a, -1)):
            rest = f"{sign * frequency} * {other} - {growth} * {u} + {drift} * {u}.dx(0)"
            terms.append(f"(1, {diffusion} * stiffness({u}, t{u}) + ({rest}) * t{u})")
    study = strip(tmp_path, dict.fromkeys("abcde", 0), ", ".join(terms), (1e-3, 1))["study"]
    problem = build_problem(load_study(study), MPI.COMM_SELF)
    model, system = problem.model, FullOrderSystem(problem)
    state, mu = np.zeros(model.space.owned), np.array([1e-2])
    system.solver.factorize(state, mu)
    found = growth_rates(system, state, mu, 4, wide=True)
    system.solver.factorize(state, mu)
    jacobian, inertia = (
        csr_matrix(matrix.getValuesCSR()[::-1]).toarray()[np.ix_(model.free, model.free)]
        for matrix in (system.solver.matrix, model.inertia(mu))
    )
    exact = -eigvals(jacobian, inertia)
    exact = exact[(exact.real > 0) & (exact.imag >= 0)]
    growing = [mode.rate for mode in found.modes if mode.rate.real > 0]
    assert found.settled and len(exact)
    assert growing == pytest.approx(exact[np.argsort(-exact.real)].tolist(), rel=1e-5)


@pytest.mark.parametrize("count", range(2, 12))
def test_a_uniform_mode_does_not_upset_the_balance(count):
    """Beside a bifurcation the resolvent has rank one, and random signs may sum to zero in it."""
    everywhere = np.ones(2 * count, bool)
    unknowns = Unknowns(
        MPI.COMM_SELF,
        positions=np.arange(2 * count),
        field=np.repeat([0, 1], count),
        component=np.zeros(2 * count, int),
        weights=np.ones(2 * count),
        free=everywhere,
        dynamic=everywhere,
        counted=np.ones(2, bool),
    )
    scales = Balancing.of(unknowns, everywhere, lambda v: v.sum() + 1e-12 * v[::-1]).scales
    assert 0.03 < scales[0] / scales[1] < 30


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_coupling_that_is_round_off_leaves_each_field_on_its_own_size(unit):
    both = np.ones(2, bool)
    unknowns = Unknowns(
        MPI.COMM_SELF,
        positions=np.arange(2),
        field=np.arange(2),
        component=np.zeros(2, int),
        weights=np.ones(2),
        free=both,
        dynamic=both,
        counted=both,
    )
    matrix = np.array([[1, 0], [1e-14 * unit, 2]])
    scales = Balancing.of(unknowns, both, matrix.dot, sizes=np.array([1, unit])).scales
    assert scales[1] / scales[0] == pytest.approx(unit)


@pytest.mark.slow
def test_the_near_search_keeps_a_growing_mode_that_converges_after_the_damped_ones(tmp_path):
    """At Re = 74.2 the symmetric jet has the rates 2.8e-3 and -4.6e-4, and then a cluster."""
    hpcrom.run("jet", tmp_path, overrides=["mesh.refine=0.3", "sampling.count=5"])
    checks = json.loads((tmp_path / "summary.json").read_text())["validation"]["points"]
    (check,) = [own for own in checks if abs(own["parameters"]["Re"] - 74.2) < 0.1]
    assert check["full_growth_rates"][0] == pytest.approx([2.83e-3, 0], rel=1e-2)
