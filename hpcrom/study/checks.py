"""Checks of a study that span several keys and need no mesh."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hpcrom.errors import InputError, unknown
from hpcrom.study.algebra import separate
from hpcrom.study.designs import product
from hpcrom.study.domain import Array, Domain
from hpcrom.study.expressions import COORDINATES, Expression
from hpcrom.study.parser import RESERVED
from hpcrom.study.schema import FREE, STATE, Study

MAX_LINES = 300


class KeyedError(InputError):
    """A fault of one key of the study; the loader adds the file and line."""

    def __init__(self, key: tuple[str | int, ...], cause: str) -> None:
        super().__init__(key, cause)
        self.key, self.cause = key, cause

    def __str__(self) -> str:
        key = ".".join(map(str, self.key))
        return f"{key}: {self.cause}" if key else self.cause


@contextmanager
def blaming(*key: str | int) -> Iterator[None]:
    """Attribute any input error of the block to this key."""
    try:
        yield
    except KeyedError:
        raise
    except InputError as error:
        raise KeyedError(key, str(error)) from None


def check_study(study: Study) -> None:
    for name in study.parameters:
        if not name.isidentifier() or name in {*RESERVED, *COORDINATES, FREE}:
            raise KeyedError(("parameters", name), "this name cannot stand in an expression")
    if study.snapshots is not None:
        _check_external(study)
    elif study.mesh is None:
        raise KeyedError(("mesh",), "this is missing")
    _check_formulas(study)
    _check_branches(study)
    _check_points(study)
    if study.fluid is not None and study.elements.order < 2:
        raise KeyedError(("elements", "order"), "Taylor-Hood elements need order 2 or more")
    if study.solver.method == "ipcs" and (study.fluid is None or not study.solver.time_step):
        raise KeyedError(("solver", "method"), "ipcs needs a [fluid] and solver.time_step")
    if study.solver.method == "ipcs" and study.solver.linear == "iterative":
        raise KeyedError(("solver", "linear"), 'ipcs has no iterative solver; use "newton"')


def probe_points(domain: Domain) -> Array:
    """A grid over the domain, on which to try a coefficient."""
    side = {1: 201, 2: 21, 3: 9}.get(len(domain), 3 if len(domain) < 9 else 2)
    return domain.from_scaled(product(np.linspace(0, 1, side), len(domain)))


def coefficient(source: str | float, domain: Domain) -> Expression:
    """An expression in the parameters alone, finite over the domain."""
    expression = _expression(source, domain.names)
    _finite(expression, domain)
    return expression


def _expression(source: str | float, known: Iterable[str]) -> Expression:
    expression = Expression.parse(source)
    for name in sorted(expression.names - set(known)):
        raise unknown("name", name, known)
    return expression


def _finite(expression: Expression, domain: Domain) -> None:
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


def _check_formulas(study: Study) -> None:
    domain = study.domain
    data: dict[tuple[str, ...], list[Any] | None] = {}
    if study.fluid is not None:
        data["fluid", "force"] = study.fluid.force
        with blaming("fluid", "viscosity"):
            points = probe_points(domain)
            values = domain.evaluate([coefficient(study.fluid.viscosity, domain)], points)[:, 0]
            if values.min() <= 0:
                where = domain.describe(points[values.argmin()])
                raise InputError(f"it must be positive, but is {values.min():g} at {where}")
    for name, boundary in study.boundary.items():
        data["boundary", name, "traction"] = boundary.traction
        for field, formulas in boundary.values.items():
            data["boundary", name, field] = [f for f in formulas if f != FREE]
        if boundary.where is not None:
            with blaming("boundary", name, "where"):
                _expression(boundary.where, COORDINATES)
        if not (boundary.values or boundary.traction or boundary.natural):
            raise KeyedError(("boundary", name), "give a condition, such as velocity or traction")
    for key, sources in data.items():
        with blaming(*key):
            for source in sources or []:
                for factor in separate(_expression(source, domain.names + COORDINATES)):
                    _finite(factor, domain)
    for name, output in study.outputs.items():
        with blaming("outputs", name):
            coefficient(output.scale, domain)


def _check_branches(study: Study) -> None:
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
                if output not in study.outputs:
                    raise unknown("output", output, study.outputs)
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
