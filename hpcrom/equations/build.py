"""From a study to its problem, and on to the full-order model. All is collective.

These functions find every fault of the study that needs the mesh, and solve nothing.
"""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcrom.equations.conditions import conditions_of, conserved_integrals, refuse_values_of
from hpcrom.equations.flux_balance import check_balance, sealed_chambers
from hpcrom.equations.loads import load_terms
from hpcrom.equations.motion import deformation_of, without_displacements
from hpcrom.equations.navier_stokes import NavierStokes
from hpcrom.equations.outputs import outputs_of
from hpcrom.equations.script import Script
from hpcrom.equations.user_equations import UserEquations
from hpcrom.errors import KeyedError, blaming
from hpcrom.fom.discrete_problem import DiscreteProblem, StatedGuess, discretize
from hpcrom.fom.forms.builder import couplings_of
from hpcrom.fom.forms.terms import WeakTerm
from hpcrom.fom.inertia import TimeFactors
from hpcrom.fom.model import FullModel
from hpcrom.fom.problem import Problem
from hpcrom.fom.space import Space
from hpcrom.fom.symbols import Symbols
from hpcrom.mesh.boundaries import check_axisymmetric, ignored_facets, mark_boundaries, pairings
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.files.loading import load_mesh
from hpcrom.mesh.parts import check_parts
from hpcrom.mesh.skin import skin_of
from hpcrom.parallel.groups import Comm, on_root
from hpcrom.study.schema import Study
from hpcrom.symbolic.expressions import ONE, Expression


def equations_of(study: Study) -> NavierStokes | UserEquations:
    """What gives the study's elements and its weak form. Not collective."""
    if study.equations is not None:
        return UserEquations(study, Path(study.equations.file))
    return NavierStokes(study)


def build_problem(study: Study, comm: Comm, mesh: MeshData | None = None) -> DiscreteProblem:
    """The assembled problem of a study, on its own mesh unless another is given."""
    if study.script is not None:
        problem, _ = Script.in_study(study.script).build(comm)
        return build_scripted(study, problem)
    mesh = load_mesh(study, comm) if mesh is None else mesh.sliced(comm)
    return _assembled(state_problem(study, mesh), study)


def build_scripted(study: Study, problem: Problem) -> DiscreteProblem:
    """The assembled problem of a script, with the study's ranges, outputs and integrals."""
    problem = copy.copy(problem)
    problem.symbols = problem.symbols.over(study.domain, study.reach)
    with blaming("parameters"):
        problem.time_factors.require_one_sign(study.domain)
    problem.outputs = problem.outputs | outputs_of(problem.symbols, study, loads=[])
    problem.conditions = replace(problem.conditions, conserved=conserved_integrals(study))
    return _assembled(problem, study)


def state_problem(study: Study, mesh: MeshData) -> Problem:
    """The problem that a study states by its [fluid] or its [equations]."""
    comm = mesh.comm
    skin = skin_of(mesh)
    equations = equations_of(study)
    elements = equations.elements(skin, study.elements.order)
    study, displacements = without_displacements(study, elements, skin)
    if study.axisymmetric:
        check_axisymmetric(skin)

    # First, or the facets of a seam would be reported as lacking a condition.
    warnings = on_root(comm, lambda: check_parts(skin, study.boundary))
    marks = on_root(
        comm, lambda: mark_boundaries(skin, study.boundary, axisymmetric=study.axisymmetric)
    )
    warnings += on_root(comm, lambda: ignored_facets(skin, study.boundary))
    periodic = on_root(comm, lambda: pairings(skin, marks, study.boundary))
    space = Space(mesh, skin, marks, elements, equations.constraints, study.axisymmetric)
    deformation, of_shape = deformation_of(space, study, displacements, periodic)
    materials = {name: material.values for name, material in study.materials.items()}
    symbols = Symbols(space, study.domain, deformation, reach=study.reach, materials=materials)

    time = _time_factors(symbols, study)
    weak_form = equations.weak_form(symbols)
    pressures = _pressures_are_loads(symbols, study, weak_form)
    conditions = conditions_of(symbols, study, periodic, pressures=pressures)
    loads = load_terms(symbols, study, time.reciprocals.get("velocity", ONE), pressures=pressures)
    return Problem.of(
        symbols,
        time.divided(symbols, weak_form) + loads,
        conditions=conditions,
        outputs=outputs_of(symbols, study, loads),
        time_factors=time,
        warnings=warnings + of_shape,
    )


def _assembled(problem: Problem, study: Study) -> DiscreteProblem:
    """Discretize the problem, and check it against what the study asks for."""
    discrete = discretize(problem, _guesses(study))
    model = discrete.model
    discrete.warnings.extend(sealed_chambers(model))
    discrete.warnings.extend(check_balance(model, study, problem.conditions.prescribed))
    _check_methods(study, model)
    if study.branches.orbits:
        if not model.affine_inertia:
            cause = "on this moving mesh the cells' volumes are no short sum of products"
            raise KeyedError(("branches", "orbits"), f"{cause}, which reduced orbits need")
        model.add_coefficients(theta for theta, _ in model.affine_inertia)
    return discrete


def _time_factors(symbols: Symbols, study: Study) -> TimeFactors:
    """Those of the study's table `equations.time_factor`."""
    factors = TimeFactors()
    for name, formula in study.equations.time_factor.items() if study.equations else []:
        with blaming("equations", "time_factor", name):
            factors.add_formula(symbols, name, Expression.parse(formula))
    return factors


def _pressures_are_loads(symbols: Symbols, study: Study, weak_form: list[WeakTerm]) -> bool:
    """Whether a boundary's key `pressure` stands for the traction -p n.

    It does if there is a velocity, and the pressure does not stand in its own equation. Any other
    boundary values of a multiplier are refused.
    """
    fields = symbols.space.fields
    given = {name for boundary in study.boundary.values() for name in boundary.values}
    if not any(name in given and field.constraint for name, field in fields.items()):
        return False
    couplings = couplings_of(symbols, weak_form)
    loads = "pressure" in given and "velocity" in fields and "pressure" in couplings.saddles
    refuse_values_of(study, [n for n in couplings.multipliers if not (loads and n == "pressure")])
    return loads


def _guesses(study: Study) -> list[StatedGuess]:
    """Those of the study's branches, each at its start and the middle of the other parameters."""
    return [
        StatedGuess(
            formulas=branch.guess,
            point=np.append(branch.start or 0.0, study.domain.middle[1:]),
            key=("branches", name, "guess"),
        )
        for name, branch in study.branches.named.items()
        if branch.guess is not None
    ]


def _check_methods(study: Study, model: FullModel) -> None:
    """Refuse a projection or a solver that cannot take this model."""
    if study.basis.galerkin and model.needs_adjoints:
        raise KeyedError(("basis",), f'{model.needs_adjoints} needs projection = "petrov-galerkin"')
    special = model.general or model.multipoint or model.conserved or model.moves
    if study.solver.method == "ipcs" and (special or not NavierStokes(study).uniform):
        raise KeyedError(
            ("solver", "method"),
            "ipcs takes no slip, periodicity, conserved integral, varying viscosity or moving "
            'mesh, and only forces that are sums of products; use "newton"',
        )
