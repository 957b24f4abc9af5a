"""Both ways to the Floquet exponents, on a limit cycle whose exponents are known."""

from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from normal_forms import Ode
from ranks import on_ranks

from hpcrom.equations.build import build_problem
from hpcrom.orbits import floquet, krylov_monodromy
from hpcrom.orbits.floquet import floquet_exponents
from hpcrom.orbits.harmonic_balance import OrbitSystem
from hpcrom.orbits.harmonic_solver import Pool
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.study.loader import load_study

STUDY = Path(__file__).parents[2] / "benchmarks/problems/fast-floquet.toml"
MU = np.array([0.4])
ACCURACY = 1e-5


def rates(x, y, p, q, m, *, turning):
    """The orbit is a circle. Its exponents are -2 m, and m - 0.3 +- i turning."""
    s = x * x + y * y
    growth = s - 0.3
    return [(m - s) * x - y, (m - s) * y + x, growth * p - turning * q, growth * q + turning * p]


def exponents_of(steady):
    """Those of the orbit on which the first two fields are sqrt(m) (cos t, sin t)."""
    field = steady.unknowns.field
    first_harmonic = MU**0.5 * np.array([field == 0, field == 1])
    system = OrbitSystem(steady, 3, first_harmonic, Pool(steady))
    state = system.join(np.vstack([0 * field, first_harmonic]), 1.0)
    system.expect(system.unknowns.variation(state))
    found = floquet_exponents(system, state, MU, ACCURACY)
    assert found.settled
    return [mode.rate for mode in found.modes]


@pytest.mark.parametrize("turning", [0.3, 50.3, 5000.3])
def test_the_whole_monodromy_has_a_disturbance_of_any_frequency(turning):
    found = exponents_of(Ode(partial(rates, turning=turning), 4, m=(0, 1)))
    assert found == pytest.approx([0.1 + 0.3j, -0.8], abs=ACCURACY)


@pytest.mark.parametrize("kept_bytes", [0, 1e7])
def test_arnoldis_method_gives_the_same(monkeypatch, kept_bytes):
    monkeypatch.setattr(floquet, "_BREAK_EVEN", 0.1)
    monkeypatch.setattr(krylov_monodromy, "_KEPT_BYTES", kept_bytes)
    found = exponents_of(Ode(partial(rates, turning=0.3), 4, m=(0, 1)))
    assert found == pytest.approx([0.1 + 0.3j, -0.8], abs=ACCURACY)


def of_finite_elements():
    return exponents_of(FullOrderSystem(build_problem(load_study(STUDY, []), MPI.COMM_WORLD)))


def test_a_double_multiplier_is_real_on_any_partition():
    # The disturbance turns a whole number of times in a period.
    assert of_finite_elements() == pytest.approx([0.1, 0.1, -0.8], abs=ACCURACY)
    assert on_ranks(2, of_finite_elements) == pytest.approx([0.1, 0.1, -0.8], abs=ACCURACY)
