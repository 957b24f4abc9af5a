"""Checks of a study that span several keys and need no mesh."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from hpcrom.errors import InputError, KeyedError, blaming, unknown
from hpcrom.study import designs
from hpcrom.study.designs import probe_points
from hpcrom.study.domain import Array, Domain
from hpcrom.study.schema import FREE, SHEAR_RATE, STATE, Study
from hpcrom.study.text import meant
from hpcrom.symbolic.expressions import COORDINATES, Expression
from hpcrom.symbolic.parser import RESERVED

MAX_LINES = 300


def check_study(study: Study) -> None:
    for name in study.parameters:
        if not name.isidentifier() or name in {*RESERVED, *COORDINATES, FREE}:
            raise KeyedError(("parameters", name), "this name cannot stand in an expression")
    if study.snapshots is not None:
        _check_external(study)
    elif study.script is not None:
        _check_script(study)
    elif study.mesh is None:
        raise KeyedError(("mesh",), "this is missing")
    _check_formulas(study)
    check_conditions(study)
    _check_branches(study)
    _check_points(study)
    if study.fluid is not None and study.elements.order < 2:
        raise KeyedError(("elements", "order"), "Taylor-Hood elements need order 2 or more")
    if study.equations is not None and study.equations.weighted and not study.axisymmetric:
        raise KeyedError(("equations", "weighted"), "this needs mesh.axisymmetric = true")
    if study.solver.method == "ipcs" and (study.fluid is None or not study.solver.time_step):
        raise KeyedError(("solver", "method"), "ipcs needs a [fluid] and solver.time_step")
    if study.solver.method == "ipcs" and study.solver.linear == "iterative":
        raise KeyedError(("solver", "linear"), 'ipcs has no iterative solver; use "newton"')


def spread_points(study: Study, count: int, seed: int = 0) -> Array:
    return designs.spread_points(study.reach, count, seed)


def in_reach(study: Study, shares: Array) -> Array:
    return study.reach.from_scaled(shares)


def coefficient(source: str | float, domain: Domain) -> Expression:
    """An expression in the parameters alone, finite over the domain."""
    expression = _expression(source, domain.names)
    check_finite(expression, domain)
    return expression


def _expression(source: str | float, known: Iterable[str]) -> Expression:
    expression = Expression.parse(source)
    for name in sorted(expression.names - set(known)):
        raise unknown("name", name, known)
    return expression


def check_finite(expression: Expression, domain: Domain) -> None:
    points = probe_points(domain)
    bad = ~np.isfinite(domain.evaluate([expression], points)[:, 0])
    if bad.any():
        raise InputError(f"it has no finite value at {domain.describe(points[bad][0])}")


def _check_external(study: Study) -> None:
    used = {"name", "parameters", "snapshots", "outputs", "clustering", "basis", "online"}
    idle = [(key,) for key in sorted(study.model_fields_set - used)]
    basis = study.basis.model_fields_set & {"kind", "product", "projection"}
    for key in [*idle, *(("basis", key) for key in sorted(basis))]:
        raise KeyedError(key, "this has no use with the [snapshots] of another solver")
    for name, output in study.outputs.items():
        whole = len(output.at or []) == 1 and float((output.at or [0])[0]).is_integer()
        if not (output.norm == STATE or (output.probe == STATE and whole and not output.minus)):
            forms = f'{{ norm = "{STATE}" }} or {{ probe = "{STATE}", at = [INDEX] }}'
            raise KeyedError(("outputs", name), f"with [snapshots], write {forms}")


def _check_script(study: Study) -> None:
    """Refuse what a script states itself, and a second output of the same name."""
    assert study.script is not None
    for section in ("mesh", "elements", "boundary", "materials"):
        if study.settings(section) or (section == "elements" and study.elements.model_fields_set):
            raise KeyedError((section,), "a script states this itself; change it in the script")
    for name in study.outputs:
        if name in study.script.outputs:
            raise KeyedError(("outputs", name), "the script has an output of this name; rename one")


def _check_formulas(study: Study) -> None:
    domain, properties = study.domain, study.properties
    data: dict[tuple[str, ...], list[Any] | None] = {}
    if study.mesh is not None:
        data["mesh", "map"] = study.mesh.map
    for name, material in study.materials.items():
        for key, source in material.values.items():
            if not key.isidentifier() or key in {*RESERVED, *COORDINATES, *domain.names}:
                raise KeyedError(("materials", name, key), "this name is taken, or is no word")
            data["materials", name, key] = [source]
        for key in (key for key in properties if key not in material.values):
            raise KeyedError(("materials", name), f"it lacks a value of {key}")
    for name, boundary in study.boundary.items():
        data["boundary", name, "traction"] = boundary.traction
        for field, formulas in boundary.values.items():
            data["boundary", name, field] = [f for f in formulas if f != FREE]
    if study.fluid is not None:
        data["fluid", "force"] = study.fluid.force
        with blaming("fluid", "viscosity"):
            _check_viscosity(study, study.fluid.viscosity)
    for field, source in study.equations.time_factor.items() if study.equations else []:
        data["equations", "time_factor", field] = [source]

    for place, sources in data.items():
        spatial = COORDINATES + (properties if place[0] in ("fluid", "equations") else ())
        with blaming(*place):
            for source in sources or []:
                for factor in _expression(source, domain.names + spatial).separated(spatial) or {}:
                    check_finite(factor, domain)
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
    """That of the fluid at rest. Where it varies in space, the mesh is needed to check it."""
    domain, spatial = study.domain, COORDINATES + study.properties
    viscosity, at_rest = _expression(source, (*domain.names, *spatial, SHEAR_RATE)), ""
    if SHEAR_RATE in viscosity.names - set(domain.names):
        viscosity = viscosity.substituted({SHEAR_RATE: 0.0})
        at_rest = f", {SHEAR_RATE}=0; a Carreau law, for one, has a plateau there"
    if viscosity.names.isdisjoint(spatial):
        points = probe_points(domain)
        values = domain.evaluate([viscosity], points)[:, 0]
        for i in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(f"it has no finite value at {domain.describe(points[i])}{at_rest}")
        if values.min() <= 0:
            where = domain.describe(points[values.argmin()])
            raise InputError(f"it must be positive, but is {values.min():g} at {where}{at_rest}")


def check_conditions(study: Study) -> None:
    """Each boundary has a condition, and no two that contradict each other."""
    partners = {meant(b.periodic, study.boundary) for b in study.boundary.values() if b.periodic}
    for name, boundary in study.boundary.items():
        periodic, slip = name in partners or bool(boundary.periodic), boundary.slip is True
        pressure = study.fluid is not None and "pressure" in boundary.values
        with blaming("boundary", name):
            if not (boundary.values or boundary.traction or boundary.natural or periodic or slip):
                raise InputError("give a condition, such as velocity or traction")
            if boundary.periodic and meant(boundary.periodic, study.boundary) == name:
                raise InputError("it cannot be periodic with itself; name the opposite boundary")
            if periodic and (slip or pressure or boundary.traction):
                raise InputError(
                    "a periodic boundary takes no slip, pressure or traction; "
                    "drive the flow by a force"
                )
            if pressure and (slip or boundary.traction):
                raise InputError("a pressure does not go with slip or a traction")
            velocity = boundary.values.get("velocity")
            if (slip and velocity) or (pressure and velocity and FREE not in velocity):
                raise InputError(
                    f"its velocity leaves no room for {'slip' if slip else 'a pressure'}"
                )


def _check_branches(study: Study) -> None:
    for section, names in (("outputs", study.output_names), ("parameters", study.parameters)):
        if study.branches.orbits and "period" in names:
            raise KeyedError((section, "period"), "with orbits this name is that of their period")
    described, lead = study.branches.described, study.domain.parameters[0]
    for position, (name, branch) in enumerate(described.items()):
        with blaming("branches", name):
            low, high = branch.range or (lead.low, lead.high)
            if max(low, lead.low) >= min(high, lead.high):
                raise InputError(f"its range lies outside that of {lead.name}")
            if branch.range and branch.start is not None and not low <= branch.start <= high:
                raise InputError(f"start lies outside the range {low:g} to {high:g}")
            if lead.log and min(low, low if branch.start is None else branch.start) <= 0:
                raise InputError(f"its range must be positive, as {lead.name} is on a log scale")
            if branch.parent is not None and branch.parent not in list(described)[:position]:
                raise unknown("earlier branch", branch.parent, list(described)[:position])
            for output in branch.sign or {}:
                if output not in study.output_names:
                    raise unknown("output", output, study.output_names)
            for sources in (branch.guess or {}).values():
                for source in sources:
                    _expression(source, study.domain.names + COORDINATES)
    if (study.sampling.lines or 1) ** (len(study.domain) - 1) > MAX_LINES:
        raise KeyedError(("sampling", "lines"), f"this gives more than {MAX_LINES} lines in all")


def _check_points(study: Study) -> None:
    domain = study.domain
    for section in ("sampling", "validation"):
        with blaming(section, "points"):
            for point in getattr(study, section).points or []:
                if len(point) != len(domain):
                    raise InputError(f"each point needs a value for {', '.join(domain.names)}")
                if not domain.contains(np.array(point)):
                    raise InputError(f"{domain.describe(point)} lies outside the parameter ranges")
