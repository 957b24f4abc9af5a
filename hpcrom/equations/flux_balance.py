"""Checks that the boundary values carry the fluxes that the study means.

A pressure with no outlet has a *floating mode*: its level is free. There is then a steady state
only if what enters also leaves, and a study that breaks this is refused with the cause.

The flux through a facet is *stated* by the study's formula, and *imposed* by the nodal values that
the model holds. The two differ by the error of interpolation, and at *corners*, where another
boundary's value overrules the formula. A corner that changes a flux noticeably gets a warning.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcrom.equations.facet_fluxes import Fluxes, boundary_fluxes
from hpcrom.errors import KeyedError
from hpcrom.fom.conditions.dirichlet import Prescribed
from hpcrom.fom.conditions.pressure_level import Floating
from hpcrom.fom.model import FullModel
from hpcrom.fom.nullspaces.conservation import unbalanced
from hpcrom.fom.space import Space
from hpcrom.mesh.facets import describe_box
from hpcrom.parallel.groups import allreduce, on_root
from hpcrom.parallel.noise import random_signs
from hpcrom.study.designs import probe_points
from hpcrom.study.domain import Array, Mask
from hpcrom.study.schema import Study
from hpcrom.symbolic.expressions import ONE, Expression

_IMBALANCE = 0.01
"""A net flux up to this share of inflow plus outflow is taken for an error of interpolation."""
_NOTICEABLE = 1e-3
"""This share of a flux shows in its third digit."""
_ROUND_OFF_OF_FLUX = 1e-12
"""A flux counts as zero below this share of the integral of the speed."""
_ROUND_OFF_OF_SOURCES = 1e-8
"""This share of all that cancels in a sum of sources is a generous bound on what is left of it."""
_TIE_DECIMALS = 6
"""Changes of a flux are equal if they agree to so many decimals. The first is then reported."""
_SHAPES = 12
"""On a mesh that moves, this many shapes are checked."""
_CORNER_CURE = "give a profile that vanishes at the walls, or refine the mesh at the corners"
_OUTLET_CURE = "give an outlet a traction"


def check_balance(model: FullModel, study: Study, imposed: Prescribed) -> list[str]:
    """Collective. Refuse an enclosed flow that is out of balance, and return warnings of corners.

    On a mesh that moves, the warnings are those of the first shape that has any.
    """
    if not model.moves:
        fluxes = boundary_fluxes(model.space, study, imposed)
        return _check_at(model, study, fluxes, probe_points(study.domain))
    warnings: list[str] = []
    for mu in model.deformation.samples[:_SHAPES]:
        fluxes = boundary_fluxes(model.space_at(mu), study, _frozen(model, study, imposed, mu))
        of_shape = _check_at(model, study, fluxes, mu[None])
        warnings = warnings or of_shape
    return warnings


def sealed_chambers(model: FullModel) -> list[str]:
    """A warning for each floating mode of only a part of the mesh, whose level is easily missed."""
    mesh = model.space.data
    return [
        f"walls seal off the chamber at {describe_box(mesh, mesh.cells[mode.cells])}; "
        f"nothing sets the level of {mode.field} there, so its mean is held at zero"
        for mode in model.floating
        if not (mode.cells.all() or model.space.fields[mode.field].vector)
    ]


def _frozen(model: FullModel, study: Study, imposed: Prescribed, mu: Array) -> Prescribed:
    """The boundary values at mu, as if they did not depend on the parameters."""
    boundaries = list(study.boundary.values())
    profiles = dict(imposed.profiles)
    for number, field, component in imposed.profiles:
        formula = Expression.parse(boundaries[number].values[field][component])
        frozen = formula.substituted(study.domain.named(mu))
        profiles[number, field, component] = {} if formula.is_zero else {ONE: frozen}
    return replace(imposed, values=[(ONE, model.theta(mu) @ model.boundary)], profiles=profiles)


def _check_at(model: FullModel, study: Study, fluxes: Fluxes | None, points: Array) -> list[str]:
    """Collective. As `check_balance`, at these points of the domain, (points, parameters).

    `fluxes` is None if no boundary has a velocity other than zero.
    """
    space = model.space
    sources = [_sources(model, number, points) for number in range(len(model.floating))]
    has_flow = any(field.vector and not field.constraint for field in space.fields.values())

    def check() -> list[str]:
        for mode, (net, gross) in zip(model.floating, sources, strict=True):
            failing = np.flatnonzero(np.abs(net) > _IMBALANCE * gross)
            if not len(failing):
                continue
            point = points[failing[0]]
            if has_flow and not space.fields[mode.field].vector:
                excess = abs(net[failing[0]])
                message = _not_leaving(space, study, mode, fluxes, point=point, excess=excess)
            else:
                message = unbalanced(mode.name, study.domain, point)
            raise KeyedError(("boundary",), message)
        if fluxes is None:
            return []
        return _corner_warnings(space, study, fluxes, points)

    return on_root(model.comm, check)


def _sources(model: FullModel, number: int, points: Array) -> tuple[Array, Array]:
    """Collective. The sources that drive the floating mode with this number, at each point.

    Returns their sum, which for a pressure is the net flux, and the sum of their magnitudes.
    """
    by_coefficient = model.imbalances[number]
    theta = model.domain.evaluate(list(by_coefficient), points)
    sums, magnitudes = np.array(list(by_coefficient.values())).T
    net = theta @ sums
    gross = np.abs(theta) @ magnitudes
    if not model.moves:
        return net, gross

    # On a mesh that moves, the divergence may be no sum of products, or one whose terms cancel. So
    # the equations are evaluated. The model has taken the sums above off them already.
    mode = model.floating[number].vector
    signs = random_signs(model.space.ordering.positions, 0)
    for i, mu in enumerate(points):
        given = model.theta(mu) @ model.boundary
        load = model.reaction(model.expanded(given), mu) * mode
        uncancelled = model.reaction(given * signs, mu) * mode
        round_off = _ROUND_OFF_OF_SOURCES * np.abs(uncancelled).sum()
        net[i] += allreduce(model.comm, load.sum())
        gross[i] = allreduce(model.comm, np.abs(load).sum() + round_off)
    return net, gross


def _not_leaving(
    space: Space,
    study: Study,
    mode: Floating,
    fluxes: Fluxes | None,
    *,
    point: Array,
    excess: float,
) -> str:
    """The message for an enclosed flow whose net flux at this point has the magnitude `excess`."""
    mesh = space.data
    sources = f"the equation of {mode.field}, with its sources, is off by {excess:.4g}"
    if fluxes is None:
        cause = sources
        cure = _OUTLET_CURE
    else:
        facets = mode.cells[fluxes.cell]
        theta = study.domain.evaluate(fluxes.coefficients, point)
        cause, cure = _cause_and_cure(fluxes, theta, facets)
        net_flux = abs((theta @ fluxes.imposed[:, facets]).sum())
        if abs(net_flux - excess) > _IMBALANCE * excess:  # There are sources, or a weighted flux.
            cause += f", and {sources}"
    if any(boundary.periodic for boundary in study.boundary.values()) or mesh.motions:
        cure = f"make the values agree where periodic boundaries meet, or {cure}"
    enclosed = "the flow is enclosed"
    if not mode.cells.all():
        box = describe_box(mesh, mesh.cells[mode.cells])
        enclosed = f"the part of the mesh at {box} shares no facets with the rest and is enclosed"
    where = study.domain.describe(point)
    return f"{enclosed}, but what enters does not leave, at {where}: {cause}; {cure}"


def _cause_and_cure(fluxes: Fluxes, theta: Array, facets: Mask) -> tuple[str, str]:
    """Say what passes through these facets for the coefficients theta, why, and what to do.

    The fault lies with a source if the imposed fluxes balance, and with the formulas if the stated
    ones do not. Otherwise it lies with the corners or with the interpolation.
    """
    imposed = theta @ fluxes.imposed[:, facets]
    imposed_in, imposed_out = _inflow_and_outflow(imposed)
    stated_in, stated_out = _inflow_and_outflow(theta @ fluxes.stated[:, facets])
    round_off = _ROUND_OFF_OF_FLUX * np.abs(theta @ fluxes.speed[:, facets]).sum()
    cause = f"{imposed_in:.4g} enters and {imposed_out:.4g} leaves"
    if abs(imposed_in - imposed_out) <= _NOTICEABLE * (imposed_in + imposed_out) + round_off:
        return cause, _OUTLET_CURE

    noticeable = _NOTICEABLE * (stated_in + stated_out)
    if abs(stated_in - stated_out) > noticeable + round_off:
        if abs(imposed_in - stated_in) + abs(imposed_out - stated_out) > noticeable:
            cause += f" (by the formulas, {stated_in:.4g} and {stated_out:.4g})"
        return cause, _OUTLET_CURE

    each_way = stated_in if stated_in > round_off else 0.0
    cause += f". The formulas balance, with {each_way:.4g} each way, but "
    at_corners = (theta @ fluxes.corners[:, facets]).sum()
    if abs(at_corners) < abs(imposed.sum()) / 2:
        return cause + "the mesh is too coarse for them", f"refine it, or {_OUTLET_CURE}"
    return cause + "the corners where boundaries meet take the difference", _CORNER_CURE


def _inflow_and_outflow(fluxes: Array) -> tuple[float, float]:
    """The total inflow and the total outflow, both positive, of these outward fluxes by facet."""
    return float(np.abs(fluxes[fluxes < 0].sum())), float(fluxes[fluxes > 0].sum())


class _CornerEffect(NamedTuple):
    """At a `point` of the domain, the corners change a boundary's flux by a `share` of it.

    The `kind` of the flux is "inflow" or "outflow", and `stated` is its magnitude by the formula.
    """

    share: float
    kind: str
    stated: float
    point: Array


def _corner_warnings(space: Space, study: Study, fluxes: Fluxes, points: Array) -> list[str]:
    """A warning for each boundary whose inflow or outflow the corners change noticeably.

    It is about the one of the points at which the change is largest.
    """
    names = list(study.boundary)
    warnings = []
    for number in np.unique(fluxes.boundary[fluxes.corners.any(axis=0)]):
        facets = fluxes.boundary == number
        effects = _corner_effects(study, fluxes, facets, points)
        if not effects:
            continue
        share, kind, stated, point = max(effects, key=lambda e: round(abs(e.share), _TIE_DECIMALS))
        if not abs(share) > _NOTICEABLE:
            continue
        others = [
            f"'{names[other]}'"
            for other in _boundaries_at(space, fluxes.overruled[facets])
            if other != number and other < len(names)  # An axis or a seam has no name.
        ]
        decimals = 0 if abs(share) >= 0.01 else 1
        percent = f"{100 * abs(share):.{decimals}f}%"
        change = f"take {percent} of" if share < 0 else f"add {percent} to"
        warnings.append(
            f"boundary.{names[number]}: the corners shared with {', '.join(others)} {change} "
            f"the {kind}, which is {1 + share:.3f} times what the formula gives "
            f"({stated * (1 + share):.4g} for {stated:.4g}, at "
            f"{study.domain.describe(point)}); {_CORNER_CURE}"
        )
    return warnings


def _corner_effects(
    study: Study, fluxes: Fluxes, facets: Mask, points: Array
) -> list[_CornerEffect]:
    """What the corners do to the inflow and to the outflow through these facets, at each point.

    A flux that is negligible beside the speed, as that of a sliding wall, is left out.
    """
    stated_terms = fluxes.stated[:, facets]
    corner_terms = fluxes.corners[:, facets]
    speed_terms = fluxes.speed[:, facets].sum(axis=1)
    thetas = study.domain.evaluate(fluxes.coefficients, points)
    effects = []
    for point, theta in zip(points, thetas, strict=True):
        stated = theta @ stated_terms
        changes = theta @ corner_terms
        for kind, of_kind in (("inflow", stated < 0), ("outflow", stated > 0)):
            total = stated[of_kind].sum()
            if abs(total) > _NOTICEABLE * np.abs(theta) @ speed_terms:
                share = changes[of_kind].sum() / total
                effects.append(_CornerEffect(share, kind, abs(total), point))
    return effects


def _boundaries_at(space: Space, vertices: np.ndarray) -> list[int]:
    """The numbers of the boundaries that touch any of these vertices of the boundary's cells."""
    marks = space.skin_marks.ravel()
    sides = np.flatnonzero(marks >= 0)
    touching = np.isin(space.data.vertices_of(sides), vertices).any(axis=1)
    return list(np.unique(marks[sides[touching]]))
