import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc
from ranks import mpiexec, on_ranks

from hpcrom.equations.build import build_problem
from hpcrom.errors import ConvergenceError, InputError
from hpcrom.fom.forms.terms import multiply
from hpcrom.parallel.noise import random_signs
from hpcrom.solvers.linear.interface import Meter, SingularError
from hpcrom.solvers.linear.matrix import MatrixSolver
from hpcrom.solvers.linear.petsc import PetscSolver
from hpcrom.study.loader import load_study

ITERATIVE = {"ksp_type": "gmres", "pc_type": "bjacobi", "sub_pc_type": "ilu", "ksp_rtol": 1e-13}


def logistic(cells=4):
    study = load_study("logistic", [f"mesh.x.cells={cells}", f"mesh.y.cells={cells}"])
    return build_problem(study, MPI.COMM_WORLD).model


@pytest.fixture(scope="module")
def model():
    return logistic()


def rough(model, seed):
    return 0.1 * random_signs(model.space.ordering.positions, seed)


def factorized(model, options=None, growth=5.0):
    lu = PetscSolver(model, options or {}, Meter())
    lu.factorize(rough(model, 0), np.array([growth]))
    return lu


def dense(matrix):
    return matrix.getValues(range(matrix.size[0]), range(matrix.size[1]))


@pytest.mark.parametrize("options", [{}, ITERATIVE, {"-PC_factor_mat_solver_type": "petsc"}])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("rows", [(), (0,), (1,), (3,)])
def test_solves_match_dense_algebra(model, options, transpose, rows):
    lu = factorized(model, options)
    right = np.random.default_rng(0).normal(size=(*rows, model.space.owned))
    given, matrix = right.copy(), dense(lu.matrix)
    result = lu.solve(given, transpose=transpose)
    assert result @ (matrix if transpose else matrix.T) == pytest.approx(right, abs=1e-9)
    assert np.array_equal(given, right)


def test_the_sign_is_that_of_the_determinant(model):
    lu, signs = PetscSolver(model, {}, Meter()), []
    for growth in (5.0, 30.0, 60.0, 90.0):
        lu.factorize(rough(model, 0), np.array([growth]))
        assert lu.sign == np.linalg.slogdet(dense(lu.matrix))[0]
        signs.append(lu.sign)
    assert signs == [1, -1, -1, 1]
    assert factorized(model, ITERATIVE).sign == 0


def test_a_complex_shift_has_the_same_options_and_meter(model, monkeypatch):
    lu, checks, margins = factorized(model, {"mat_mumps_icntl_14": 77}), [], []
    lu.meter.checkpoint = lambda: checks.append(1)
    shifted = dense(lu.matrix) + (2 + 3j) * dense(model.inertia(np.ones(1)))
    right = np.random.default_rng(0).normal(size=2 * len(shifted)).view(complex)
    destroy = MatrixSolver.destroy

    def noting(solver):
        margins.append(solver._ksp.mumps().getMumpsIcntl(14))
        destroy(solver)

    monkeypatch.setattr(MatrixSolver, "destroy", noting)
    arguments = rough(model, 0), np.array([5.0]), 2 + 3j
    with lu.meter.counting("stability"), lu.complex_shift(*arguments) as solve:
        assert shifted @ solve(right) == pytest.approx(right, abs=1e-9)
    lu.release()
    assert (lu.meter.counts, len(checks), margins) == ({"solve": 1, "stability": 1}, 2, [77, 77])


def shift_after_shift():
    """The largest residual of several complex shifts, and how many sets of factors they took."""
    model = logistic()
    lu = factorized(model)
    mu = np.array([5.0])
    right = rough(model, 1) + 1j * rough(model, 2)
    residuals = []
    factors = set()
    # At first some entries are zero, which must not narrow the pattern.
    for state, shift in [(0 * right.real, 2 + 0j), (right.real, 3j), (right.imag, 1 - 40j)]:
        with lu.complex_shift(state, mu, shift) as solve:
            x = solve(right)
        factors.add(lu._complex._ksp.mumps().handle)
        lu.factorize(state, mu)
        parts = np.array([x.real, x.imag])
        real, imaginary = multiply(lu.matrix, parts) + shift * multiply(model.inertia(mu), parts)
        residuals.append(np.abs(real + 1j * imaginary - right).max())
    lu.release()
    return model.comm.allreduce(max(residuals), MPI.MAX), len(factors)


def test_complex_shifts_share_one_analysis():
    assert shift_after_shift() == (pytest.approx(0, abs=1e-10), 1)
    assert tuple(on_ranks(2, shift_after_shift)) == (pytest.approx(0, abs=1e-10), 1)


def fail_and_recover():
    model = logistic()
    lu, right, mu = factorized(model), rough(model, 1), np.array([5.0])
    spoilt = right * (np.nan if model.comm.rank == 0 else 1)
    with pytest.raises(ConvergenceError, match="linear solve failed"):
        lu.solve(spoilt)
    with pytest.raises(ConvergenceError, match="not finite"):
        lu.factorize(spoilt, mu)
    lu.matrix.zeroEntries()
    with pytest.raises(SingularError, match="the Jacobian is singular"):
        lu._solver.factorize()
    stingy = factorized(model, ITERATIVE | {"ksp_max_it": 1})
    for rights in (right, np.array([right, 0 * right])):
        with pytest.raises(ConvergenceError, match="linear solve failed"):
            stingy.solve(rights)
    with pytest.raises(InputError, match="PETSc refuses"):
        factorized(model, {"pc_type": "nothing"})
    with pytest.raises(InputError, match="no option"):
        factorized(model, {"pc_typ": "lu"}).solve(right)
    lu.factorize(right, mu)
    error = lu.multiply(lu.solve(right)) - right
    return model.l2_norm(error, model.space.primal) / model.l2_norm(right, model.space.primal)


def test_failures_raise_on_every_rank_and_leave_the_solver_usable():
    assert fail_and_recover() < 1e-12
    assert on_ranks(2, fail_and_recover) < 1e-12


def test_a_factorization_short_of_workspace_is_tried_again():
    model = logistic(24)
    lu, right = factorized(model, {"mat_mumps_icntl_14": -60}), rough(model, 1)
    assert lu._solver._ksp.mumps().getMumpsIcntl(14) > -60
    assert multiply(lu.matrix, lu.solve(right)) == pytest.approx(right, abs=1e-10)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"ksp_type": "fastest"}, "fastest"),
        ({"pc_factor_mat_solver_type": "fastest"}, "fastest"),
        (ITERATIVE | {"ksp_rtol": "tiny"}, "tiny"),
        ({"mat_mumps_icntl_14": "much"}, "much"),
        (ITERATIVE | {"sub_pc_type": "fastest"}, "fastest"),
        ({"pc_type": "fieldsplit", "fieldsplit_presure_pc_type": "lu"}, "no option fieldsplit_"),
        ({"ksp_tpye": "gmres"}, "no option ksp_tpye"),
        ({"ksp type": "gmres"}, "not the name"),
    ],
)
def test_bad_options_give_one_line(model, options, reason, capfd):
    with pytest.raises(InputError, match=f"^solver.petsc: .*{reason}.*$"):
        factorized(model, options).solve(rough(model, 1))
    assert capfd.readouterr() == ("", "")
    assert not [key for key in PETSc.Options().getAll() if key.startswith("hpcrom_")]


def test_options_from_the_environment_apply_and_none_is_reported_as_left():
    script = f"""
import runpy
tests = runpy.run_path({str(Path(__file__))!r})
model = tests["logistic"]()
tests["PetscSolver"](model, {{}}, tests["Meter"]())
print(tests["factorized"](model).sign, tests["factorized"](model, {{"pc_type": "lu"}}).sign)
"""
    env = {"PETSC_OPTIONS": "-hpcrom_pc_type jacobi", "PYTHONPATH": Path(__file__).parents[1]}
    done = mpiexec(1, sys.executable, "-c", script, env=env)
    assert (done.stdout, done.stderr) == ("0 1\n", "")
