"""The iterative solvers, against exact answers and against LU."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from ranks import on_ranks

from hpcrom.continuation.stepping.natural import homotopy_from_rest
from hpcrom.equations.build import build_problem
from hpcrom.errors import ConvergenceError, InputError
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.linear.fgmres import fgmres
from hpcrom.solvers.nonlinear.chord import accuracy_weights, solve_together
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.study.loader import load_study

CASES = {
    "jet": (["mesh.refine=0.4"], 20.0),
    "duct": (["mesh.refine=0.4"], 15.0),
    "cavity": (["mesh.refine=0.4"], 1e4),
    "boussinesq": (["mesh.refine=0.5"], 2000.0),
    "logistic": (["mesh.refine=0.5"], 30.0),
}
# Diffusion that is held to the flux by a multiplier, beside a field in units of its own.
UNLIKE = """
import basix.ufl
from ufl import dot, grad

constraints = ["force"]

def spaces(cell, dimension, order):
    return {name: basix.ufl.element("Lagrange", cell, k) for name, k in
            (("u", 2), ("w", 1), ("force", 1))[:%d]}

def terms(state, test, mesh):
    u, w, v, s = state["u"], state["w"] * %g, test["u"], test["w"] * %g
    form = dot(grad(u), grad(v)) + (u * w - 1) * v + dot(grad(w), grad(s)) + (w - u) * s
    if "force" in state:
        form += state["force"] * s + (w - mesh.x[0]) * test["force"]
    return [(1, form * mesh.dx), ("lambda", 0.01 * u * v * mesh.dx)]
"""


def systems(name, overrides, *methods):
    study = load_study(Path(name), overrides)
    problem = build_problem(study, MPI.COMM_WORLD)
    return [FullOrderSystem(problem, None, method, settings=study.solver) for method in methods]


def worst(system, found, exact):
    pairs = zip(np.atleast_2d(found), np.atleast_2d(exact), strict=True)
    norms = system.unknowns.norms
    return max((norms(np.abs(a - b)) / norms(np.abs(b))).max() for a, b in pairs)


def against_lu(name, overrides, value, method):
    """The largest error in a field: of exact solves, of rough ones, and of complex ones."""
    mu = np.array([value])
    exact, tried = systems(name, overrides, "lu", method)
    state = homotopy_from_rest(exact, mu)
    loads = np.array([exact.unknowns.signs(seed) for seed in range(2)])
    errors = {0.0: 0.0, 1e-6: 0.0}
    for shift in (0.0, 2.0):
        for system in (exact, tried):
            system.solver.factorize(state, mu, shift)
        sizes = exact.unknowns.norms(exact.solver.solve(exact.mass_action(mu, loads[0])))
        rights = np.array([exact.solver.multiply(v * sizes[exact.unknowns.field]) for v in loads])
        for transpose, tolerance in ((False, 0.0), (True, 0.0), (False, 1e-6)):
            given = exact.mass_action(mu, 1 + loads) if tolerance or transpose else rights
            found = tried.solver.solve(given, transpose=transpose, tolerance=tolerance)
            error = worst(exact, found, exact.solver.solve(given, transpose=transpose))
            errors[tolerance] = max(errors[tolerance], error)
    assert worst(exact, tried.solver.multiply(loads[0]), exact.solver.multiply(loads[0])) < 1e-12
    load, results = exact.mass_action(mu, 1 + loads[0]) + 1j * exact.mass_action(mu, loads[1]), []
    for system in (exact, tried):
        with system.solver.complex_shift(state, mu, 0.1 + 1j) as solve:
            results.append([solve(load), solve(load.real)])
    assert not tried.solver.meter.counts["fallback"]
    return errors[0.0], errors[1e-6], worst(exact, *results[::-1])


@pytest.mark.parametrize("method", ["single-lu", "multigrid"])
@pytest.mark.parametrize("name", ["jet", "boussinesq", "logistic"])
def test_each_solver_gives_what_lu_gives(name, method):
    exact, *rough = against_lu(name, *CASES[name], method)
    assert exact < 1e-8
    assert max(rough) < 1e-4


def on_each_case():
    return [against_lu(name, *CASES[name], m) for name in CASES for m in ("lean-lu", "multigrid")]


@pytest.mark.slow
def test_on_two_ranks_and_on_all_cases():
    assert (np.max(on_ranks(2, on_each_case, timeout=600), axis=0) < [1e-8, 1e-4, 1e-4]).all()


@pytest.mark.parametrize("fields", [2, 3])
@pytest.mark.parametrize(("unit", "factor"), [(1, 1), (1e12, 1e-9), (1e-12, 1e15)])
def test_other_equations_in_any_units(tmp_path, fields, unit, factor):
    (tmp_path / "unlike.py").write_text(UNLIKE % (fields, unit, factor))
    if fields == 2:
        text = (tmp_path / "unlike.py").read_text()
        (tmp_path / "unlike.py").write_text(text.replace('constraints = ["force"]', ""))
    overrides = ["mesh.refine=0.5", f"equations.file={tmp_path / 'unlike.py'}"]
    exact, tried = systems("logistic", overrides, "lu", "multigrid")
    mu = np.array([10.0])
    found, wanted = (newton(system, system.rest(mu), mu, 1e-11) for system in (tried, exact))
    assert worst(exact, found, wanted) < 1e-9


def iterations(name, refine, value, *overrides):
    """Those of five solves with one matrix, each for another load."""
    (exact,) = systems(name, [f"mesh.refine={refine}"], "lu")
    (tried,) = systems(name, [f"mesh.refine={refine}", *overrides], "multigrid")
    mu, counts = np.array([value]), []
    state = newton(exact, exact.rest(mu), mu, 1e-6)
    tried.solver.factorize(state, mu)
    for seed in range(5):
        before = tried.solver.iterations
        load = tried.mass_action(
            mu, exact.solver.solve(exact.unknowns.random(seed) * exact.unknowns.free)
        )
        tried.solver.solve(load, tolerance=1e-6)
        counts.append(tried.solver.iterations - before)
    return counts


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value", "most"), [("jet", 10.0, 45), ("logistic", 10.0, 10)])
def test_iterations_do_not_grow_with_the_mesh_and_fall_from_solve_to_solve(name, value, most):
    coarse, fine = (iterations(name, refine, value) for refine in (0.5, 1.5))
    assert fine[0] <= min(1.3 * coarse[0] + 1, most)
    assert coarse[-1] <= max(0.6 * coarse[0], 4)
    # On the fine mesh the default cycle cannot reach 0.6: the jet goes from 39 iterations to 26.
    # Recycling removes the few outlying eigenvalues of the Schur complement, but three smoothing
    # steps leave an error on stretched cells that is spread over all of the spectrum. Five steps
    # remove that too. They are not the default, as they make a solve in 3D some 10% slower.
    assert fine[-1] <= max(0.7 * fine[0], 4)
    block = "velocity" if name == "jet" else "u"
    smoother = f"solver.petsc={{fieldsplit_{block}_mg_levels_ksp_max_it = 5}}"
    smoothed = iterations(name, 1.5, value, smoother)
    assert smoothed[-1] <= max(0.6 * smoothed[0], 4)


def test_newton_renews_a_jacobian_that_costs_little():
    exact, *tried = systems("logistic", ["mesh.refine=0.5"], "lu", "multigrid", "multigrid")
    tried[1].solver.quick_to_prepare = False
    mu = np.array([60.0])
    wanted, *found = (newton(s, s.rest(mu) + 200.0, mu, 1e-11) for s in (exact, *tried))
    assert worst(exact, found, [wanted] * 2) < 1e-10
    assert tried[0].solver.iterations < tried[1].solver.iterations


def test_a_guess_with_a_poor_pressure_converges_as_it_does_on_lu():
    both, mu = systems("jet", ["mesh.refine=0.4"], "lu", "multigrid"), np.array([10.0])
    state, unknowns = newton(both[0], both[0].rest(mu), mu, 1e-12), both[0].unknowns
    guess = state * np.where(unknowns.carried, 1 + 1e-9 * unknowns.free, 1.01)
    weights = accuracy_weights(unknowns, 1e-11 * unknowns.variation(state), np.zeros(2))
    for system in both:
        system.solver.factorize(state, 1.2 * mu)
        found, converged = solve_together(system, guess[None], mu[None], weights[None])
        assert converged == [True]
        assert worst(system, found, state) < 1e-10


def test_factors_are_kept_for_a_matrix_nearby_and_not_for_one_far_off():
    (system,) = systems("jet", ["mesh.refine=0.4"], "single-lu")
    mu, counts = np.array([20.0]), system.solver.meter.counts
    state = newton(system, system.rest(mu), mu, 1e-8)
    system.solver.factorize(state, mu)
    system.solver.factorize(state, mu, 5.0)
    before = counts["solve"]
    for value, shift, new in ((20.001, 0, 0), (20.0, 5.001, 0), (60.0, 0, 1)):
        system.solver.factorize(state, np.array([value]), shift)
        assert counts["solve"] - before == new
    system.solver.release()
    system.solver.factorize(state, mu, 5.0)
    assert counts["solve"] - before == 2


def test_where_multigrid_fails_the_block_is_factorized_and_counted():
    mu = np.array([3000.0])
    exact, tried = systems("jet", ["mesh.refine=0.3"], "lu", "multigrid")
    state, found = newton(exact, exact.rest(mu), np.array([20.0]), 1e-8), []
    for system in (exact, tried):
        system.solver.factorize(state, mu)
        found.append(system.solver.solve(system.mass_action(mu, state)))
    assert worst(exact, *found) < 1e-7
    assert tried.solver.meter.counts == {"solve": 1, "fallback": 1}


@pytest.mark.slow
def test_with_no_memory_for_that_the_solve_fails_with_advice():
    (exact,) = systems("jet", ["mesh.refine=0.3"], "lu")
    tried = FullOrderSystem(exact.problem, None, "multigrid", spare=False)
    state = newton(exact, exact.rest(np.ones(1)), np.array([20.0]), 1e-8)
    tried.solver.factorize(state, np.array([3e4]))
    with pytest.raises(ConvergenceError, match=r'try solver\.linear = "direct"'):
        tried.solver.solve(tried.mass_action(np.array([3e4]), state))


def test_a_field_that_nothing_drives_stays_zero_and_any_size_of_load_will_do(tmp_path):
    text = (UNLIKE % (2, 1, 1)).replace('constraints = ["force"]', "")
    (tmp_path / "unlike.py").write_text(text)
    overrides = ["mesh.refine=0.5", f"equations.file={tmp_path / 'unlike.py'}"]
    both = systems("logistic", overrides, "lu", "multigrid")
    (exact, tried), mu, u = both, np.array([10.0]), both[0].model.space.mask("u")
    for system in both:
        system.solver.factorize(system.rest(mu), mu)  # There w does not stand in u's equation.
    tried.solver.solve(1.0 * u)
    for size in (1e-200, 1e200):
        found = tried.solver.solve(size * ~u) / size
        assert not found[u].any()
        assert found == pytest.approx(exact.solver.solve(1.0 * ~u), rel=1e-9)
    assert not tried.solver.meter.counts["fallback"]


def first_step(petsc, method="multigrid", name="jet"):
    (system,) = systems(name, [*CASES[name][0], f"solver.petsc={petsc}"], method)
    mu = np.array([CASES[name][1]])
    system.solver.factorize(system.rest(mu), mu)
    return system, system.solver.solve(system.mass_action(mu, system.unknowns.signs(0)))


@pytest.mark.parametrize(
    ("name", "block"), [("jet", "velocity"), ("boussinesq", "velocity_temperature")]
)
def test_an_expert_may_name_the_fields(name, block):
    system, exact = first_step("{}", "lu", name)
    own = f'{{fieldsplit_{block}_pc_type = "lu"}}'
    schur = (
        '{pc_type = "fieldsplit", pc_fieldsplit_type = "schur", '
        'pc_fieldsplit_schur_precondition = "selfp", fieldsplit_pressure_pc_type = "lu", '
        f'fieldsplit_{block}_ksp_type = "preonly", fieldsplit_{block}_pc_type = "lu"}}'
    )
    for options, method in ((own, "multigrid"), (schur, "petsc")):
        assert worst(system, first_step(options, method, name)[1], exact) < 1e-8


@pytest.mark.parametrize(
    ("petsc", "error", "words"),
    [
        ("{ksp_max_it = 3}", ConvergenceError, "did not converge in 3 iterations"),
        ("{ksp_max_it = 0}", InputError, "whole number"),
        ("{ksp_rtl = 0.1}", InputError, "no option ksp_rtl"),
        ("{fieldsplit_velocity_pc_tpe = 'lu'}", InputError, "no option fieldsplit_velocity_pc_tpe"),
    ],
)
def test_a_limit_or_a_wrong_option_gives_one_error(petsc, error, words):
    with pytest.raises(error, match=words):
        first_step(petsc)


@pytest.mark.parametrize("kind", [float, complex])
def test_gmres_needs_as_many_steps_as_the_matrix_has_eigenvalues(kind):
    rng, steps = np.random.default_rng(0), []
    vectors = rng.normal(size=(30, 30))
    values = np.resize(np.array([1, -2, 3, 5]) * (1 + 1j if kind is complex else 1), 30)
    matrix = vectors * values @ np.linalg.inv(vectors)
    wanted = np.vstack([rng.normal(size=30), vectors[:, 0], np.zeros(30)]).astype(kind)
    rights, weights = wanted @ matrix.T, rng.uniform(1e7, 1e8, (3, 30))

    def precondition(rows):
        steps.append(len(rows))
        return rows * len(steps)  # It may change from step to step.

    arguments = rights, weights, 20, rights, lambda _: None
    found = fgmres(MPI.COMM_SELF, lambda rows: rows @ matrix.T, precondition, *arguments)
    assert found == pytest.approx(wanted, abs=1e-9)
    assert steps == [1, 1, 1]
