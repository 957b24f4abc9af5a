"""Checks of a study that span several keys and need no mesh. Each fault raises a KeyedError."""

from collections.abc import Iterable

import numpy as np

from hpcrom.errors import InputError, KeyedError, blaming, unknown
from hpcrom.study.designs import check_finite, probe_points
from hpcrom.study.domain import Domain
from hpcrom.study.schema import STATE, Boundary, BranchSection, Study
from hpcrom.study.text import meant
from hpcrom.study.values import FREE, SHEAR_RATE
from hpcrom.symbolic.expressions import COORDINATES, Expression
from hpcrom.symbolic.parser import RESERVED

MAX_SLICES = 300
_WITH_SNAPSHOTS = {"name", "parameters", "snapshots", "outputs", "clustering", "basis", "online"}
"""The sections that a study of another solver's snapshots may have."""


def check_study(study: Study) -> None:
    """Make all checks that the schema cannot make on one table alone."""
    for name in study.parameters:
        if not name.isidentifier() or name in {*RESERVED, *COORDINATES, FREE}:
            raise KeyedError(("parameters", name), "this name cannot stand in an expression")
    if study.snapshots is not None:
        _check_imported(study)
    elif study.script is not None:
        _check_script(study)
    elif study.mesh is None:
        raise KeyedError(("mesh",), "this is missing")
    _check_materials(study)
    _check_formulas(study)
    check_conditions(study)
    _check_branches(study)
    _check_points(study)
    _check_methods(study)


def coefficient(source: str | float, domain: Domain) -> Expression:
    """Parse an expression that may hold only parameters, and must be finite over the domain."""
    expression = _expression(source, domain.names)
    check_finite(expression, domain)
    return expression


def check_conditions(study: Study) -> None:
    """Check that each boundary has a condition, and no two that contradict each other."""
    partners = {
        name: meant(boundary.periodic, study.boundary)
        for name, boundary in study.boundary.items()
        if boundary.periodic
    }
    for name, boundary in study.boundary.items():
        with blaming("boundary", name):
            if partners.get(name) == name:
                raise InputError("it cannot be periodic with itself; name the opposite boundary")
            periodic = name in partners or name in partners.values()
            _check_boundary(boundary, periodic=periodic, fluid=study.fluid is not None)


def _check_boundary(boundary: Boundary, *, periodic: bool, fluid: bool) -> None:
    """Check the conditions of one boundary. Only for a fluid is a `pressure` a load."""
    pressure = fluid and "pressure" in boundary.values
    velocity = boundary.values.get("velocity")
    if not (boundary.values or boundary.traction or boundary.natural or boundary.slip or periodic):
        raise InputError("give a condition, such as velocity or traction")
    if periodic and (boundary.slip or pressure or boundary.traction):
        raise InputError(
            "a periodic boundary takes no slip, pressure or traction; drive the flow by a force"
        )
    if pressure and (boundary.slip or boundary.traction):
        raise InputError("a pressure does not go with slip or a traction")
    if velocity and boundary.slip:
        raise InputError("its velocity leaves no room for slip")
    if velocity and pressure and FREE not in velocity:
        raise InputError("its velocity leaves no room for a pressure")


def _expression(source: str | float, known: Iterable[str]) -> Expression:
    """Parse an expression that may hold only the `known` names."""
    expression = Expression.parse(source)
    strangers = expression.names.difference(known)
    if strangers:
        raise unknown("name", min(strangers), known)
    return expression


def _check_imported(study: Study) -> None:
    """Refuse what needs equations or a mesh in a study of another solver's snapshots."""
    unused: list[tuple[str, ...]] = [
        (section,) for section in sorted(study.model_fields_set - _WITH_SNAPSHOTS)
    ]
    for key in sorted(study.basis.model_fields_set & {"kind", "product", "projection"}):
        unused.append(("basis", key))
    if unused:
        raise KeyedError(unused[0], "this has no use with the [snapshots] of another solver")
    for name, output in study.outputs.items():
        at_index = output.at is not None and len(output.at) == 1 and output.at[0] % 1 == 0
        is_probe = output.probe == STATE and at_index and not output.minus
        if not (is_probe or output.norm == STATE):
            forms = f'{{ norm = "{STATE}" }} or {{ probe = "{STATE}", at = [INDEX] }}'
            raise KeyedError(("outputs", name), f"with [snapshots], write {forms}")


def _check_script(study: Study) -> None:
    """Refuse what a script states itself, and a second output of the same name."""
    assert study.script is not None
    given = {
        "mesh": study.mesh,
        "elements": study.elements.model_fields_set,
        "boundary": study.boundary,
        "materials": study.materials,
    }
    for section, content in given.items():
        if content:
            raise KeyedError((section,), "a script states this itself; change it in the script")
    for name in study.outputs:
        if name in study.script.outputs:
            raise KeyedError(("outputs", name), "the script has an output of this name; rename one")


def _check_materials(study: Study) -> None:
    """Check that all materials have the same properties, with names that a formula can hold."""
    taken = {*RESERVED, *COORDINATES, *study.parameters}
    for name, material in study.materials.items():
        for key in material.values:
            if not key.isidentifier() or key in taken:
                raise KeyedError(("materials", name, key), "this name is taken, or is no word")
        for key in study.properties:
            if key not in material.values:
                raise KeyedError(("materials", name), f"it lacks a value of {key}")


def _check_formulas(study: Study) -> None:
    """Check the names in each formula, and that its factors in the parameters are finite."""
    domain = study.domain
    with_properties = COORDINATES + study.properties

    def check(
        key: tuple[str, ...], sources: Iterable[str | float], spatial: tuple[str, ...]
    ) -> None:
        """Check the formulas of one key, which may hold the parameters and the `spatial` names."""
        with blaming(*key):
            for source in sources:
                expression = _expression(source, domain.names + spatial)
                for factor in expression.separated(spatial) or {}:
                    check_finite(factor, domain)

    if study.fluid is not None:
        with blaming("fluid", "viscosity"):
            _check_viscosity(study, study.fluid.viscosity)
        check(("fluid", "force"), study.fluid.force or [], with_properties)
    if study.equations is not None:
        for field, source in study.equations.time_factor.items():
            check(("equations", "time_factor", field), [source], with_properties)
    if study.mesh is not None:
        check(("mesh", "map"), study.mesh.map or [], COORDINATES)
    for name, material in study.materials.items():
        for key, source in material.values.items():
            check(("materials", name, key), [source], COORDINATES)
    for name, boundary in study.boundary.items():
        check(("boundary", name, "traction"), boundary.traction or [], COORDINATES)
        for field, values in boundary.values.items():
            check(("boundary", name, field), [v for v in values if v != FREE], COORDINATES)
    for section in ("materials", "boundary"):
        for name, part in getattr(study, section).items():
            if part.where is not None:
                with blaming(section, name, "where"):
                    _expression(part.where, COORDINATES)
    for name, output in study.outputs.items():
        with blaming("outputs", name):
            coefficient(output.scale, domain)
    for name, conserved in study.conserved.items():
        with blaming("conserved", name, "value"):
            coefficient(conserved.value, domain)


def _check_viscosity(study: Study, source: str | float) -> None:
    """Check that the viscosity of the fluid at rest is finite and positive over the domain.

    One that varies in space needs the mesh, and is checked later.
    """
    domain = study.domain
    spatial = COORDINATES + study.properties
    viscosity = _expression(source, (*domain.names, *spatial, SHEAR_RATE))
    at_rest = ""
    if SHEAR_RATE in viscosity.names.difference(domain.names):
        viscosity = viscosity.substituted({SHEAR_RATE: 0.0})
        at_rest = f", {SHEAR_RATE}=0; a Carreau law, for one, has a plateau there"
    if not viscosity.names.isdisjoint(spatial):
        return
    points = probe_points(domain)
    values = domain.evaluate([viscosity], points)[:, 0]
    if not np.isfinite(values).all():
        where = domain.describe(points[~np.isfinite(values)][0])
        raise InputError(f"it has no finite value at {where}{at_rest}")
    if values.min() <= 0:
        where = domain.describe(points[values.argmin()])
        raise InputError(f"it must be positive, but is {values.min():g} at {where}{at_rest}")


def _check_branches(study: Study) -> None:
    """Check each named branch, and what continuation needs of the rest of the study."""
    for section, names in (("outputs", study.output_names), ("parameters", study.parameters)):
        if study.branches.orbits and "period" in names:
            raise KeyedError((section, "period"), "with orbits this name is that of their period")
    earlier: list[str] = []
    for name, branch in study.branches.named.items():
        with blaming("branches", name):
            _check_branch(study, branch, earlier)
        earlier.append(name)
    if (study.sampling.lines or 1) ** (len(study.domain) - 1) > MAX_SLICES:
        raise KeyedError(("sampling", "lines"), f"this gives more than {MAX_SLICES} lines in all")


def _check_branch(study: Study, branch: BranchSection, earlier: list[str]) -> None:
    """Check a branch's range and start, and the names in its origin and guess."""
    parameter = study.domain.parameters[0]
    low, high = branch.range or (parameter.low, parameter.high)
    start = low if branch.start is None else branch.start
    if max(low, parameter.low) >= min(high, parameter.high):
        raise InputError(f"its range lies outside that of {parameter.name}")
    if branch.range and not low <= start <= high:
        raise InputError(f"start lies outside the range {low:g} to {high:g}")
    if parameter.log and min(low, start) <= 0:
        raise InputError(f"its range must be positive, as {parameter.name} is on a log scale")
    if branch.parent is not None and branch.parent not in earlier:
        raise unknown("earlier branch", branch.parent, earlier)
    for output in branch.sign or {}:
        if output not in study.output_names:
            raise unknown("output", output, study.output_names)
    for sources in (branch.guess or {}).values():
        for source in sources:
            _expression(source, study.domain.names + COORDINATES)


def _check_points(study: Study) -> None:
    """Check that the listed points of sampling and validation lie in the domain."""
    domain = study.domain
    for section in ("sampling", "validation"):
        with blaming(section, "points"):
            for point in getattr(study, section).points or []:
                if len(point) != len(domain):
                    raise InputError(f"each point needs a value for {', '.join(domain.names)}")
                if not domain.contains(np.array(point)):
                    raise InputError(f"{domain.describe(point)} lies outside the parameter ranges")


def _check_methods(study: Study) -> None:
    """Check that the elements and the solver suit the equations."""
    if study.fluid is not None and study.elements.order < 2:
        raise KeyedError(("elements", "order"), "Taylor-Hood elements need order 2 or more")
    if study.equations is not None and study.equations.weighted and not study.axisymmetric:
        raise KeyedError(("equations", "weighted"), "this needs mesh.axisymmetric = true")
    if study.solver.method == "ipcs" and (study.fluid is None or not study.solver.time_step):
        raise KeyedError(("solver", "method"), "ipcs needs a [fluid] and solver.time_step")
    if study.solver.method == "ipcs" and study.solver.linear == "iterative":
        raise KeyedError(("solver", "linear"), 'ipcs has no iterative solver; use "newton"')
