"""Growth rates from the modes of a coarse mesh, against dense eigenvalues of the fine one."""

from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
from scipy.linalg import eigvals
from scipy.sparse import csr_matrix
from strips import strip

from hpcrom.equations.build import build_problem
from hpcrom.fom.forms.terms import multiply
from hpcrom.fom.mesh_transfer import interpolation_matrix
from hpcrom.solvers.coarse_copy import CoarseCopy
from hpcrom.solvers.eigen import from_coarse
from hpcrom.solvers.eigen.training import training_modes
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.study.loader import load_study

MU = np.array([1.0])


def system_of(folder, terms, cells):
    study = strip(folder, dict.fromkeys("abc", 0), terms, (0, 2), cells=cells)["study"]
    return FullOrderSystem(build_problem(load_study(study), MPI.COMM_SELF))


def terms(*, frequency=4.0, of_c=60.0, unit=1.0):
    """A drifting pair that oscillates, and a third field that decays at this further rate."""
    return (
        f'("p", stiffness(a, ta) + (2 * a.dx(0) + {frequency / unit} * b) * ta), '
        f"(1, stiffness(b, tb) + (2 * b.dx(0) - {frequency * unit} * a) * tb), "
        f"(1, stiffness(c, tc) + {of_c} * c * tc)"
    )


def rates(folder, fine_terms, coarse_terms, *, wide=False):
    """The modes that are found, their refined rates, and all exact rates by size."""
    fine = system_of(folder, fine_terms, 40)
    coarse = system_of(folder, coarse_terms, 4)
    spaces = coarse.model.space, fine.model.space
    maps = [partial(multiply, interpolation_matrix(*pair)) for pair in (spaces, spaces[::-1])]
    state = np.zeros(fine.model.space.owned)
    fine.solver.factorize(state, MU)
    found = from_coarse.rates_from_coarse(fine, CoarseCopy(coarse, *maps), state, MU, 4, wide=wide)
    free = np.ix_(fine.model.free, fine.model.free)
    jacobian, inertia = (
        csr_matrix(matrix.getValuesCSR()[::-1]).toarray()[free]
        for matrix in (fine.solver.matrix, fine.model.inertia(MU))
    )
    exact = -eigvals(jacobian, inertia)
    exact = exact[exact.imag > -1e-9]
    return found, training_modes(fine, state, MU, found).rates, exact[np.argsort(np.abs(exact))]


@pytest.fixture
def no_search(monkeypatch):
    """The search from a random start may run on the coarse mesh alone."""
    search = from_coarse.growth_rates

    def on_coarse_mesh(system, state, *arguments, **options):
        assert len(state) < 100
        return search(system, state, *arguments, **options)

    monkeypatch.setattr(from_coarse, "growth_rates", on_coarse_mesh)


@pytest.mark.parametrize("unit", [1.0, 1e7])
def test_the_rates_are_those_of_the_fine_mesh(tmp_path, no_search, unit):
    found, refined, _ = rates(tmp_path, terms(unit=unit), terms(unit=unit), wide=True)
    exact = -((np.pi * np.array([1, 2])) ** 2) - 1 + 4j
    assert found.settled
    assert refined[:2] == pytest.approx(exact.tolist(), rel=2e-6)


def test_a_growing_mode_that_was_not_proposed_is_found(tmp_path, no_search):
    found, refined, exact = rates(tmp_path, terms(of_c=-15.0), terms(of_c=500.0), wide=True)
    assert refined[0] == pytest.approx(exact[0], rel=1e-6)
    assert refined[0] == pytest.approx(15 - np.pi**2, rel=1e-5)
    assert not found.settled  # The meshes disagree, so the coarse one's wide search says nothing.


def test_a_fast_mode_of_the_coarse_mesh_calls_for_the_wide_search(tmp_path):
    fast = terms(frequency=3000.0)
    assert not rates(tmp_path, fast, fast, wide=True)[0].settled
