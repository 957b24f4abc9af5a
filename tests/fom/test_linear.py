import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc
from ranks import mpiexec, on_ranks
from scipy.sparse import csr_array

from hpcrom.errors import ConvergenceError, InputError
from hpcrom.solvers.matrix import Factorization, SingularError
from hpcrom.fom.problem import build_problem
from hpcrom.fom.terms import multiply
from hpcrom.study.loader import load_study

ITERATIVE = {"ksp_type": "gmres", "pc_type": "bjacobi", "sub_pc_type": "ilu", "ksp_rtol": 1e-13}


def logistic(cells=4):
    study = load_study("logistic", [f"mesh.x.cells={cells}", f"mesh.y.cells={cells}"])
    return build_problem(study, MPI.COMM_WORLD).model


@pytest.fixture(scope="module")
def model():
    return logistic()


def factorized(model, options=None, growth=5.0):
    lu = Factorization(model, options)
    lu.at(model.noise(0), model.theta(np.array([growth])))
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
    lu, signs = Factorization(model), []
    for growth in (5.0, 30.0, 60.0, 90.0):
        lu.at(model.noise(0), model.theta(np.array([growth])))
        assert lu.sign == np.linalg.slogdet(dense(lu.matrix))[0]
        signs.append(lu.sign)
    assert signs == [1, -1, -1, 1]
    assert factorized(model, ITERATIVE).sign == 0


def test_a_sibling_solves_another_matrix_and_shares_the_counts(model):
    lu, checks = factorized(model, {"mat_mumps_icntl_14": 77}), []
    lu.check = lambda: checks.append(1)
    jacobian, mass = dense(lu.matrix), 3 * dense(model.inertia)
    values = np.block([[jacobian, -mass], [mass, jacobian]])
    rows = csr_array(values)
    matrix = PETSc.Mat().createAIJ(values.shape, csr=(rows.indptr, rows.indices, rows.data))
    with lu.counting("stability"):
        sibling = lu.sibling(matrix)
    sibling.factorize()
    right = np.random.default_rng(0).normal(size=(2, len(values)))
    assert sibling.solve(right) @ values.T == pytest.approx(right, abs=1e-9)
    assert (lu.counts, len(checks)) == ({"solve": 1, "stability": 1}, 2)
    assert sibling._mumps().getMumpsIcntl(14) == 77
    sibling.destroy()


def fail_and_recover():
    model = logistic()
    lu, right, theta = factorized(model), model.noise(1), model.theta(np.array([5.0]))
    spoilt = right * (np.nan if model.comm.rank == 0 else 1)
    with pytest.raises(ConvergenceError, match="linear solve failed"):
        lu.solve(spoilt)
    with pytest.raises(ConvergenceError, match="not finite"):
        lu.at(spoilt, theta)
    lu.matrix.zeroEntries()
    with pytest.raises(SingularError, match="the Jacobian is singular"):
        lu.factorize()
    stingy = factorized(model, ITERATIVE | {"ksp_max_it": 1})
    for rights in (right, np.array([right, 0 * right])):
        with pytest.raises(ConvergenceError, match="linear solve failed"):
            stingy.solve(rights)
    with pytest.raises(InputError, match="PETSc refuses"):
        factorized(model, {"pc_type": "nothing"})
    with pytest.raises(InputError, match="no option"):
        factorized(model, {"pc_typ": "lu"}).solve(right)
    lu.at(right, theta)
    return model.norm(multiply(lu.matrix, lu.solve(right)) - right) / model.norm(right)


def test_failures_raise_on_every_rank_and_leave_the_solver_usable():
    assert fail_and_recover() < 1e-12
    assert on_ranks(2, fail_and_recover) < 1e-12


def test_a_factorization_short_of_workspace_is_tried_again():
    model = logistic(24)
    lu, right = factorized(model, {"mat_mumps_icntl_14": -60}), model.noise(1)
    assert lu._mumps().getMumpsIcntl(14) > -60
    assert multiply(lu.matrix, lu.solve(right)) == pytest.approx(right, abs=1e-10)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"ksp_type": "fastest"}, "fastest"),
        ({"pc_factor_mat_solver_type": "fastest"}, "fastest"),
        (ITERATIVE | {"ksp_rtol": "tiny"}, "tiny"),
        ({"mat_mumps_icntl_14": "much"}, "much"),
        (ITERATIVE | {"sub_pc_type": "fastest"}, "fastest"),
        ({"pc_type": "fieldsplit"}, "fields"),
        ({"ksp_tpye": "gmres"}, "no option ksp_tpye"),
        ({"ksp type": "gmres"}, "not the name"),
    ],
)
def test_bad_options_give_one_line(model, options, reason, capfd):
    with pytest.raises(InputError, match=f"^solver.petsc: .*{reason}.*$"):
        factorized(model, options).solve(model.noise(1))
    assert capfd.readouterr() == ("", "")
    assert not [key for key in PETSc.Options().getAll() if key.startswith("hpcrom_")]


def test_options_from_the_environment_apply_and_none_is_reported_as_left():
    script = f"""
import runpy
tests = runpy.run_path({str(Path(__file__))!r})
model = tests["logistic"]()
tests["Factorization"](model)
print(tests["factorized"](model).sign, tests["factorized"](model, {{"pc_type": "lu"}}).sign)
"""
    env = {"PETSC_OPTIONS": "-hpcrom_pc_type jacobi", "PYTHONPATH": Path(__file__).parents[1]}
    done = mpiexec(1, sys.executable, "-c", script, env=env)
    assert (done.stdout, done.stderr) == ("0 1\n", "")
