"""Other solvers than the default: what is accepted of them, and how their failures are named."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc
from ranks import on_ranks
from scipy import sparse

from hpcrom.errors import ConvergenceError, HpcromError, InputError
from hpcrom.solvers.linear.backward_error import BackwardError
from hpcrom.solvers.linear.equilibration import scaled, sinkhorn_knopp
from hpcrom.solvers.linear.interface import Meter, SingularError
from hpcrom.solvers.linear.matrix import MatrixSolver
from hpcrom.solvers.linear.options import SolverOptions, solver_digest
from hpcrom.study.loader import load_study

PRECONDITIONERS = ["bjacobi", "ilu", "gamg", "sor", "jacobi", "none"]
BOTH = pytest.mark.parametrize("transpose", [False, True])


def aij(values):
    """Its rows are shared among the ranks."""
    rows, comm = sparse.csr_array(values, dtype=float), MPI.COMM_WORLD
    own = rows[owned(rows.shape[0])]
    arrays = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ(((own.shape[0], rows.shape[0]),) * 2, csr=arrays, comm=comm)


def owned(size):
    comm = MPI.COMM_WORLD
    return slice(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)


def transport(side=10):
    """Convection and diffusion on a square grid. It is far from its transpose."""
    line = sparse.diags_array([-1.5, 2.0, -0.5], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(line, line))


def saddle(side=10):
    """With the zeros of the diagonal stored, as an assembled matrix has them."""
    count = side**2 // 2
    coupling = sparse.kron(sparse.eye_array(count), [[1.0, -1.0]])
    blocks = [[transport(side), coupling.T], [coupling, sparse.eye_array(count)]]
    values = sparse.block_array(blocks, format="csr")
    values.setdiag(np.r_[transport(side).diagonal(), np.zeros(count)])
    return values


def rescaled(values, decades):
    """The matrix in other units, with the factors of its rows and its columns."""
    rows, columns = 10 ** np.random.default_rng(1).uniform(-decades, decades, (2, values.shape[0]))
    return sparse.diags_array(rows) @ values @ sparse.diags_array(columns), rows, columns


def solver(values, options):
    linear = MatrixSolver(aij(values), options, Meter())
    linear.factorize()
    return linear


def solve_error(values, options, transpose=False):
    """The largest error in a solution whose entries lie between 1 and 2."""
    exact, own = np.random.default_rng(0).uniform(1, 2, values.shape[0]), owned(values.shape[0])
    right = (values.T if transpose else values) @ exact
    solution = solver(values, options).solve(right[own], transpose=transpose)
    return MPI.COMM_WORLD.allreduce(np.abs(solution - exact[own]).max(), MPI.MAX)


def backward_error(values, solution, right, transpose=False):
    backward = BackwardError(aij(values), transpose=transpose)
    return backward.of(np.array(solution, float), np.array(right, float))


@pytest.mark.parametrize(
    ("values", "solution", "right", "expected"),
    [
        ([[2, -1], [3, 4]], [1, 2], [0, 11], 0),
        ([[2, -1], [3, 4]], [1, 2], [1, 11], 1 / (2 + 2 + 1)),
        ([[2, -1], [3, 4]], [1, 2], [0, -1], 12 / (3 + 8 + 1)),
        ([[2, -1], [3, 4]], [1, 2], [0, 13], 2 / (3 + 8 + 13)),
        # The constraint x_0 = 0 also counts x_0 as (2 + 2 + 4) / 2, by its own equation.
        ([[2, 1], [1, 0]], [1, 2], [4, 0], 1 / (1 + 4)),
        ([[2, -1], [3, 4]], [1, np.nan], [0, 11], np.inf),
        ([[2, -1], [3, 4]], [0, 0], [0, 0], np.inf),
    ],
)
def test_backward_errors_worked_by_hand(values, solution, right, expected):
    values, expected = np.array(values), pytest.approx(expected, rel=1e-15, abs=0)
    assert backward_error(values, solution, right) == expected
    assert backward_error(values.T, solution, right, transpose=True) == expected


@BOTH
@pytest.mark.parametrize("values", [transport(), saddle()], ids=["transport", "saddle"])
def test_the_backward_error_ignores_units(values, transpose):
    random = np.random.default_rng(0)
    solution = random.normal(size=values.shape[0])
    right = values @ solution + 1e-4 * random.normal(size=len(solution))
    expected = backward_error(values, solution, right)
    other, rows, columns = rescaled(values, 12)
    other = other.T if transpose else other
    assert 1e-6 < expected < 1e-3
    found = backward_error(other, solution / columns, right * rows, transpose)
    assert found == pytest.approx(expected, rel=1e-9)


def test_equilibration_takes_out_units_and_is_undone_exactly():
    matrix = aij(rescaled(saddle(4), 12)[0])
    before = matrix[:, :]
    with scaled(matrix, *sinkhorn_knopp(matrix)):
        sizes = np.abs(matrix[:, :])
    sums = np.r_[sizes.sum(axis=0), sizes.sum(axis=1)]
    assert np.abs(np.log2(sums)).max() < np.log2(2 * 1.1)  # Two roundings to a power of two.
    assert np.array_equal(matrix[:, :], before)


@BOTH
@pytest.mark.parametrize("name", PRECONDITIONERS)
def test_a_preconditioner_alone_gives_an_accurate_solver(name, transpose):
    assert solve_error(transport(), {"pc_type": name}, transpose) < 1e-12


def test_the_defaults_of_lu_stay_with_lu():
    lu, ilu = (SolverOptions({"pc_type": name}, 1) for name in ("lu", "ilu"))
    assert (lu.name, ilu.name) == ("lu by mumps", "fgmres with ilu")
    assert [key for key in ilu.values if "mumps" in key or "factor" in key] == []


@BOTH
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "jacobi", "ksp_rtol": 1e-2},
        {"pc_type": "ilu", "ksp_type": "preonly", "pc_factor_levels": 3},
        {"pc_type": "jacobi", "ksp_initial_guess_nonzero": True},
        {"pc_factor_mat_solver_type": "superlu_dist"},
    ],
    ids=str,
)
def test_rough_solves_are_refined_to_round_off(options, transpose):
    assert solve_error(transport(), options, transpose) < 1e-12


@pytest.mark.parametrize("size", [0, 1e-200, 1e200])
def test_an_iteration_takes_a_load_of_any_size(size):
    values = transport()
    solution = solver(values, {"pc_type": "sor"}).solve(values @ np.full(100, size))
    assert solution == pytest.approx(np.full(100, size), rel=1e-12, abs=0)


@BOTH
def test_lu_solves_a_saddle_point_in_any_units(transpose):
    values, exact = saddle(), np.random.default_rng(0).uniform(1, 2, 150)
    other, rows, columns = rescaled(values, 12)
    linear = solver(other.T if transpose else other, {})
    solution = linear.solve(rows * (values @ exact), transpose=transpose)
    assert solution * columns == pytest.approx(exact, rel=1e-8)


def test_a_transposed_solve_follows_a_new_matrix():
    linear, right = solver(transport(), {"pc_type": "sor"}), np.ones(100)
    before = linear.solve(right, transpose=True)
    linear.matrix.scale(4.0)
    linear.factorize()
    assert linear.solve(right, transpose=True) == pytest.approx(before / 4, rel=1e-12)


@BOTH
@pytest.mark.parametrize("name", ["none", "jacobi", "bjacobi"])
def test_one_pass_of_a_preconditioner_is_refused(name, transpose):
    with pytest.raises(InputError, match=rf"\(preonly with {name}\) is not accurate"):
        solve_error(transport(30), {"pc_type": name, "ksp_type": "preonly"}, transpose)


def test_a_limit_on_iterations_fails_the_solve_alone():
    linear = solver(transport(), {"pc_type": "jacobi", "ksp_max_it": 2})
    with pytest.raises(ConvergenceError, match=r"did not converge.*ksp_max_it = 2$"):
        linear.solve(np.ones(100))


@pytest.mark.parametrize(
    "options", [{"pc_type": "sor"}, {"pc_type": "jacobi", "ksp_gmres_restart": 1}], ids=str
)
def test_a_failure_on_a_saddle_point_says_so(options):
    with pytest.raises(InputError, match=r"^solver.petsc: .*saddle point"):
        solve_error(saddle(), options)


def failure(values, options):
    with pytest.raises(HpcromError) as caught:
        solve_error(values, options)
    return caught.value


@pytest.mark.parametrize(("values", "code"), [([[1, 0], [1, 0]], -6), ([[1, 2], [2, 4]], -10)])
def test_mumps_finds_a_singular_matrix(values, code):
    linear = MatrixSolver(aij(values), {"mat_mumps_icntl_6": 1}, Meter())
    with pytest.raises(SingularError, match="the Jacobian is singular"):
        linear.factorize()
    assert linear._ksp.mumps_code == code


def mumps_failures(absent):
    options = {
        -19: {"mat_mumps_icntl_23": 1},
        -90: {"mat_mumps_icntl_22": 1, "mat_mumps_ooc_tmpdir": absent},
    }
    for ordering, package in enumerate(("ptscotch", "parmetis"), 1):
        if not PETSc.Sys.hasExternalPackage(package):
            options[-38] = {"mat_mumps_icntl_28": 2, "mat_mumps_icntl_29": ordering}
    return {code: failure(transport(120), chosen) for code, chosen in options.items()}


def assert_named(errors):
    causes = {-19: "mat_mumps_icntl_23", -38: "PT-Scotch or ParMETIS", -90: "out-of-core files"}
    for code, error in errors.items():
        # Continuation would answer a ConvergenceError with a shorter step.
        assert isinstance(error, InputError)
        assert str(error).endswith(f"(MUMPS error {code})")
        assert causes[code] in str(error)
        assert "singular" not in str(error)


def test_other_failures_of_mumps_are_not_called_singular(tmp_path):
    assert_named(mumps_failures(str(tmp_path / "absent")))


@pytest.mark.parametrize(
    ("options", "unused"),
    [
        ({"pc_type": "sor", "pc_sor_omgea": 1.2}, "pc_sor_omgea"),
        ({"pc_type": "jacobi", "mat_mumps_icntl_14": 50}, "mat_mumps_icntl_14"),
        ({"pc_type": "bjacobi", "sub_pc_factor_levels": 1, "sub_pc_typ": "lu"}, "sub_pc_typ"),
    ],
)
def test_an_option_without_effect_is_refused(options, unused):
    with pytest.raises(InputError, match=f"has no option {unused}$"):
        solve_error(transport(), options)


@pytest.mark.parametrize("key", ["ksp_diagonal_scale", "sub_ksp_diagonal_scale"])
def test_an_option_that_overwrites_the_matrix_is_refused(key):
    with pytest.raises(InputError, match=f"cannot take {key}"):
        solve_error(transport(), {"pc_type": "bjacobi", key: True}, transpose=True)


def shared_solves(absent):
    options = [{"pc_type": name} for name in ("bjacobi", "gamg", "sor")]
    options.append({"pc_factor_mat_solver_type": "superlu_dist"})
    errors = [solve_error(transport(), o, transpose) for o in options for transpose in (0, 1)]
    # Only the last rank has zeros on its diagonal.
    assert "saddle point" in str(failure(saddle(), {"pc_type": "sor"}))
    return max(errors), failure(transport(), {"pc_type": "ilu"}), mumps_failures(absent)


def test_two_ranks_solve_and_fail_together(tmp_path):
    error, refusal, failures = on_ranks(2, shared_solves, str(tmp_path / "absent"))
    assert error < 1e-12
    assert isinstance(refusal, InputError)
    assert 'one rank only; for 2 ranks per solve, use pc_type = "bjacobi"' in str(refusal)
    assert_named(failures)


def test_the_digest_sees_all_of_each_value():
    study, database = load_study(Path("jet")), PETSc.Options()
    values = ["1e-8", "1e-4", "-1", "-2", '"a b"', '"a c"', ""]
    digests = {solver_digest(study)}
    for value in values:
        database.insertString(f"-hpcrom_any {value}")  # As PETSc reads PETSC_OPTIONS.
        try:
            digests.add(solver_digest(study))
        finally:
            del database["hpcrom_any"]
    assert len(digests) == len(values) + 1
