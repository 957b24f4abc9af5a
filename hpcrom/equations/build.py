"""From a study to its full-order model."""

from functools import cache, partial
from pathlib import Path

from hpcrom.equations.flux_balance import check_balance, sealed_chambers
from hpcrom.equations.loads import surface_loads
from hpcrom.equations.motion import deformation_of, key_of_motion, without_displacements
from hpcrom.equations.navier_stokes import NavierStokes
from hpcrom.equations.user_equations import UserEquations
from hpcrom.fom.conditions.conservation import first_states, held_integrals, typical_rate
from hpcrom.fom.conditions.dirichlet import boundary_values, interpolate, refuse_boundary_values
from hpcrom.fom.conditions.multipoint import multipoint_constraints
from hpcrom.fom.conditions.phase_condition import Sliding, sliding_periods
from hpcrom.fom.conditions.thin_walls import wall_ties
from hpcrom.fom.discrete_problem import DiscreteProblem
from hpcrom.fom.inertia import time_factors
from hpcrom.fom.model import FullModel
from hpcrom.fom.nullspaces.search import NullSearch
from hpcrom.fom.outputs import build_outputs
from hpcrom.fom.shape.distortion import Distortion, check_cells
from hpcrom.fom.shape.rigidity import check_rigid_parts
from hpcrom.fom.space import Space
from hpcrom.fom.symbols import Symbols
from hpcrom.mesh.boundaries import check_axisymmetric, ignored_facets, mark_boundaries, pairings
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.files.loading import load_mesh
from hpcrom.mesh.parts import check_parts
from hpcrom.mesh.skin import skin_of
from hpcrom.parallel.groups import Comm, on_root
from hpcrom.study.checks import KeyedError, blaming
from hpcrom.study.schema import FREE, Study
from hpcrom.symbolic.expressions import COORDINATES, ONE, Expression


def equations_of(study: Study) -> NavierStokes | UserEquations:
    if study.equations is not None:
        return UserEquations(study, Path(study.equations.file))
    return NavierStokes(study)


def build_problem(study: Study, comm: Comm, mesh: MeshData | None = None) -> DiscreteProblem:
    """Collective. Finds every fault of the study that needs the mesh, and solves nothing."""
    mesh = load_mesh(study, comm) if mesh is None else mesh.sliced(comm)
    data, equations, stated = skin_of(mesh), equations_of(study), study
    elements = equations.elements(data, study.elements.order)
    study, moving = without_displacements(study, elements, data)
    if study.axisymmetric:
        check_axisymmetric(data)
    # First, or the facets of a seam would be reported as lacking a condition.
    warnings = on_root(comm, lambda: check_parts(data, study.boundary))
    marks = on_root(
        comm, lambda: mark_boundaries(data, study.boundary, axisymmetric=study.axisymmetric)
    )
    warnings += on_root(comm, lambda: ignored_facets(data, study.boundary))
    periodic = on_root(comm, lambda: pairings(data, marks, study.boundary))
    space = Space(mesh, data, marks, elements, equations.constraints, study.axisymmetric)
    deformation, dragged = deformation_of(space, study, moving, marks, periodic)
    distortion, shaped = Distortion([], 1.0), space
    if deformation is not None:
        with blaming(*key_of_motion(moving)):
            distortion = check_cells(deformation)
            check_rigid_parts(deformation, study, periodic)
        shaped = deformation.space_at(study.domain.middle)
    warnings += dragged + distortion.warnings
    symbols = Symbols(space, study, deformation)
    time = time_factors(symbols, study)
    # The terms take longest, so they wait for all that can be checked without them.
    weak_form = cache(lambda: equations.terms(symbols, time))

    pressures = any("pressure" in boundary.values for boundary in study.boundary.values())
    pressures = pressures and "velocity" in space.fields and "pressure" in weak_form().saddles
    prescribed = boundary_values(space, study, ["pressure"] * pressures, deformation)
    loads = surface_loads(
        symbols, study, time.reciprocals.get("velocity", ONE), pressures=pressures
    )
    outputs = build_outputs(symbols, study, marks, loads)
    terms = weak_form()
    ties = wall_ties(space, study, marks, terms)
    multipoint = multipoint_constraints(space, study, periodic, ties, prescribed.fixed, shaped)
    refuse_boundary_values(study, set(terms.multipliers) - ({"pressure"} if pressures else set()))
    terms.constant += loads.constant
    terms.general += loads.general

    for name, branch in study.branches.described.items():
        with blaming("branches", name, "guess"):
            interpolate(shaped, branch.guess or {}, study.domain.named(study.domain.middle), 0.0)
    deflated = partial(FullModel, symbols, terms, prescribed, time, multipoint)
    model = deflated()
    if floating := NullSearch(model, study, *first_states(model, study)[0]).floating():
        model = deflated(floating)
    warnings += sealed_chambers(model) + equations.warnings
    warnings += check_balance(model, study, marks, prescribed)
    held, sliding = held_integrals(model, study), None
    warnings += held.warnings
    if len(periods := sliding_periods(symbols, marks, periodic, terms.axes | _axes_in(study))):
        rate = typical_rate(model, *first_states(model, study)[0])
        sliding = Sliding(symbols, periods, rate, model.free, time.shapes)
    model = deflated(floating, held.terms, sliding) if held.terms or sliding else model
    _check_methods(study, model)
    if study.branches.orbits:
        if not model.affine_inertia:
            cause = "on this moving mesh the cells' volumes are no short sum of products"
            raise KeyedError(("branches", "orbits"), f"{cause}, which reduced orbits need")
        model.add_coefficients(theta for theta, _ in model.affine_inertia)
    return DiscreteProblem(stated, model, outputs, warnings, distortion.least_volume)


def _axes_in(study: Study) -> set[int]:
    """The coordinates in its formulas of the problem."""
    formulas = [*((study.fluid and study.fluid.force) or [])]
    formulas += study.equations.time_factor.values() if study.equations else []
    for boundary in study.boundary.values():
        formulas += [*(boundary.traction or []), *(f for v in boundary.values.values() for f in v)]
    names = {name for f in formulas if f != FREE for name in Expression.parse(f).names}
    return {axis for axis, name in enumerate(COORDINATES) if name in names}


def _check_methods(study: Study, model: FullModel) -> None:
    if study.basis.galerkin and model.needs_adjoints:
        raise KeyedError(("basis",), f'{model.needs_adjoints} needs projection = "petrov-galerkin"')
    special = model.general or model.multipoint or model.conserved or model.deformation
    if study.solver.method == "ipcs" and (special or not NavierStokes(study).uniform):
        raise KeyedError(
            ("solver", "method"),
            "ipcs takes no slip, periodicity, conserved integral, varying viscosity or moving "
            'mesh, and only forces that are sums of products; use "newton"',
        )
