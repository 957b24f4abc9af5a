"""From a study's outputs to functionals of the state. All is collective."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from hpcrom.equations.conditions import slip_sides, slip_walls
from hpcrom.equations.navier_stokes import NavierStokes
from hpcrom.errors import InputError, blaming
from hpcrom.fom.forms.builder import general_terms, split_terms, vector_of
from hpcrom.fom.forms.terms import WeakTerm
from hpcrom.fom.outputs import Functional, integrals_of, l2_norm_of, probe
from hpcrom.fom.space import Field, Space
from hpcrom.fom.symbols import Symbols
from hpcrom.mesh.boundaries import INTERIOR
from hpcrom.mesh.surfaces import Surface, find_surface
from hpcrom.parallel.groups import allreduce, on_root
from hpcrom.study.domain import Array
from hpcrom.study.schema import Boundary, OutputSection, Study
from hpcrom.study.text import meant
from hpcrom.study.values import FREE
from hpcrom.symbolic.expressions import COORDINATES, ONE, Expression


def outputs_of(symbols: Symbols, study: Study, loads: Sequence[WeakTerm]) -> dict[str, Functional]:
    """Those of the study's table [outputs]. `loads` are the terms of its tractions."""
    outputs = {}
    for name, output in study.outputs.items():
        with blaming("outputs", name):
            if output.norm is not None:
                functional = l2_norm_of(symbols, *_part(symbols.space, output.norm))
            elif output.probe is not None:
                functional = _probe(symbols.space, output)
            elif output.flux is not None:
                functional = _flux(symbols, _surface(symbols.space, study, output.flux))
            elif output.force is not None:
                functional = _force(symbols, study, output, loads)
            else:
                functional = _integral(symbols, study, output)
            outputs[name] = replace(functional, scale=Expression.parse(output.scale))
    return outputs


def _part(space: Space, name: str) -> tuple[Field, int | None]:
    """The field of a name such as "u" or "velocity.y", and its component if it names one."""
    name, dot, axis = name.partition(".")
    field = space.field(name)
    if not dot:
        return field, None
    if not (field.vector and axis in COORDINATES[: field.components]):
        raise InputError(f"{name} has no component '{axis}'")
    return field, COORDINATES.index(axis)


def _surface(space: Space, study: Study, name: str, *, outer_only: bool = False) -> Surface:
    """The boundary, or the group of facets, that has this name."""
    names = list(study.boundary)
    return on_root(
        space.comm,
        lambda: find_surface(space.data, space.skin_marks, names, name, outer_only=outer_only),
    )


def _probe(space: Space, output: OutputSection) -> Functional:
    """The value at a point, or the difference of the values at two."""
    field, component = _part(space, str(output.probe))
    if component is None and field.vector:
        raise InputError(f"a probe needs one component, such as {field.name}.x")
    vector = probe(space, field, component or 0, output.at or [])
    if output.minus is not None:
        vector -= probe(space, field, component or 0, output.minus)
    return Functional(linear=[(ONE, vector)])


def _flux(symbols: Symbols, surface: Surface) -> Functional:
    """The integral of u . n over a surface."""
    space = symbols.space
    if not space.field("velocity").vector:
        raise InputError("a flux needs a velocity that is a vector")
    # The velocity is continuous, so one side of an inner facet gives its flux.
    facets = space.surface(space.on_own_cells(surface.sides))
    u = space.split(symbols.state)["velocity"]
    flux = _linear(symbols, [(ONE, [ufl.dot(u, ufl.FacetNormal(space.mesh)) * facets])])
    return replace(flux, fingerprint=surface.fingerprint)


def _integral(symbols: Symbols, study: Study, output: OutputSection) -> Functional:
    """The integral or the mean of a formula, over all cells, a material or a surface."""
    space = symbols.space
    over = output.over and meant(output.over, symbols.inside)
    weight = ufl.as_ufl(1.0)
    measure = ufl.dx(space.mesh)
    fingerprint = ""
    if over in symbols.inside:
        weight = symbols.inside[over]
    elif output.over is not None:
        surface = _surface(space, study, output.over)
        measure = space.surface(space.on_own_cells(surface.sides))
        fingerprint = surface.fingerprint
    names = symbols.of_state(on_facets=measure.integral_type() != "cell")
    integrand = symbols(str(output.integral if output.mean is None else output.mean), names)
    integrals = integrals_of(symbols, integrand * weight * measure)
    if output.mean is None:
        return Functional(fingerprint=fingerprint, integrals=integrals)

    ((whole, ones),) = integrals_of(symbols, weight * measure)
    volume = allreduce(space.comm, ones @ whole(ones, symbols.domain.middle))
    if not volume > 0:
        raise InputError("there is no mean over the axis, which has no area")
    # On a mesh that moves, the result is divided by the volume's ratio to this one, too.
    return Functional(
        fingerprint=fingerprint,
        integrals=[(term, vector / volume) for term, vector in integrals],
        powers=[(whole, ones / volume, -1.0)] if symbols.moves else [],
    )


def _force(
    symbols: Symbols, study: Study, output: OutputSection, loads: Sequence[WeakTerm]
) -> Functional:
    """One component of the fluid's force on a boundary, as -w . R(u) with corrections.

    R is the residual of the weak form, and w the function that is 1 in that component at the
    boundary's nodes, and 0 elsewhere. This has twice the order of an integral of the stress. But R
    also holds the stress on the neighbouring facets that w reaches, and all terms on the boundary.
    Those are taken off again.
    """
    space = symbols.space
    surface = _surface(space, study, str(output.force), outer_only=True)
    if study.fluid is None:
        raise InputError("a force needs the stress of a [fluid]")
    if space.axisymmetric and output.component != "x":
        raise InputError("the force on a body of revolution has only an x component")
    fluid = NavierStokes(study)
    velocity, axis = _part(space, f"velocity.{output.component}")
    own_sides = space.on_own_cells(surface.sides)
    weight = 1.0 * space.on_facets(velocity, axis or 0, own_sides)
    reached = space.ghosted(weight)[velocity.dofs].any(axis=(1, 2))[:, None]
    others = space.surface((space.marks != INTERIOR) & ~own_sides & space.off_axis() & reached)

    u, p = ufl.split(symbols.state)
    w, _ = ufl.split(symbols.test)
    normal = ufl.FacetNormal(space.mesh)
    viscous = [ufl.dot(ufl.grad(u) * normal, w) * others]
    pressure = [-p * ufl.dot(normal, w) * others]
    if slip_walls(study):
        bending, pushing = fluid.on_slip_walls(space, u, p, w)
        # On its own slip walls the reaction is the true stress. Adding div u there, which is zero
        # only in the limit, would halve the order.
        slipping = space.surface(slip_sides(space, study) & own_sides)
        viscous += [bending, space.div(u) * ufl.dot(normal, w) * slipping]
        pressure.append(pushing)

    linear = [(ONE, pressure)]
    nonlinear = []
    if fluid.uniform:
        # The stress's part grad(u)^T n vanishes on a wall at rest.
        resting = [number for number, wall in enumerate(study.boundary.values()) if _rests(wall)]
        moving = surface.sides & ~np.isin(space.skin_marks, resting)
        if moving.any():
            sides = space.surface(space.on_own_cells(moving))
            viscous.append(-ufl.dot(ufl.grad(u).T * normal, w) * sides)
        linear.insert(0, (fluid.viscosity, viscous))
    else:
        stress = 2 * fluid.varying_viscosity(symbols) * ufl.sym(ufl.grad(u))
        nonlinear = [ufl.dot(stress * normal, w) * others, *fluid.on_pressure_boundaries(symbols)]

    corrections = _linear(symbols, linear, weight)
    tractions = split_terms(symbols, loads)
    terms = [*tractions.general, *(t for form in nonlinear for t in general_terms(symbols, form))]
    integrals = [(term, weight) for term in terms] + corrections.integrals
    return Functional(
        linear=corrections.linear,
        test=-weight,
        constant=[(c, float(allreduce(space.comm, weight @ f))) for c, f in tractions.constant],
        fingerprint=surface.fingerprint,
        integrals=[pair for pair in integrals if allreduce(space.comm, pair[0].values_per_mode)],
    )


def _linear(
    symbols: Symbols, parts: list[tuple[Expression, list[ufl.Form]]], weight: Array | None = None
) -> Functional:
    """The sum of each coefficient times its forms, which are linear in the state.

    With a `weight` they hold the test function too, and that is given these values. On a fixed mesh
    each part is a vector. On one that moves, each form is a general term.
    """
    if symbols.moves:
        forms = [symbols(theta) * form for theta, own in parts for form in own]
        if weight is None:
            return Functional(integrals=[p for form in forms for p in integrals_of(symbols, form)])
        terms = [term for form in forms for term in general_terms(symbols, form)]
        return Functional(integrals=[(term, weight) for term in terms])
    transposed: dict[Any, Any] = {symbols.state: symbols.test}
    if weight is not None:
        transposed[symbols.test] = symbols.space.function(weight)
    vectors = [
        (theta, np.sum([vector_of(symbols, ufl.replace(form, transposed)) for form in own], axis=0))
        for theta, own in parts
    ]
    return Functional(linear=vectors)


def _rests(boundary: Boundary) -> bool:
    """Whether the boundary holds all components of the velocity at zero."""
    formulas = boundary.values.get("velocity", [FREE])
    return all(formula != FREE and Expression.parse(formula).is_zero for formula in formulas)
