"""Checks that the boundary values carry the fluxes that the study means."""

from dataclasses import replace

import numpy as np

from hpcrom.equations.facet_fluxes import Fluxes, boundary_fluxes
from hpcrom.fom.conditions.dirichlet import Prescribed
from hpcrom.fom.conditions.pressure_level import Floating
from hpcrom.fom.model import FullModel
from hpcrom.fom.nullspaces.conservation import unbalanced
from hpcrom.mesh.cells import MeshData
from hpcrom.mesh.facets import describe_box
from hpcrom.parallel.groups import allreduce, on_root
from hpcrom.parallel.noise import random_signs
from hpcrom.study.checks import KeyedError
from hpcrom.study.designs import probe_points
from hpcrom.study.domain import Array, Indices, Mask
from hpcrom.study.schema import Study
from hpcrom.symbolic.expressions import ONE, Expression

_IMBALANCE = 0.01
"""Of inflow plus outflow: up to this, a net flux is taken for an error of interpolation."""
_NOTICEABLE = 1e-3
"""A share of a flux that shows in its third digit."""
_SHAPES = 12
"""On a mesh that moves, so many are checked."""
_CURE = "give a profile that vanishes at the walls, or refine the mesh at the corners"
_OUTLET = "give an outlet a traction"


def check_balance(model: FullModel, study: Study, imposed: Prescribed) -> list[str]:
    """Collective. Refuses an enclosed flow that is out of balance, and returns warnings."""
    marks = model.space.skin_marks
    if not model.moves:
        fluxes = boundary_fluxes(model.space, study, imposed)
        return _checked(model, study, marks, fluxes, probe_points(study.domain))
    warnings: list[str] = []
    for mu in model.deformation.samples[:_SHAPES]:
        fluxes = boundary_fluxes(model.space_at(mu), study, _frozen(model, study, imposed, mu))
        found = _checked(model, study, marks, fluxes, mu[None])
        warnings = warnings or found
    return warnings


def _frozen(model: FullModel, study: Study, imposed: Prescribed, mu: Array) -> Prescribed:
    """The values at one point of the domain, as if they held for all."""
    boundaries, profiles = list(study.boundary.values()), dict(imposed.profiles)
    for index, key, component in imposed.profiles:
        formula = Expression.parse(boundaries[index].values[key][component])
        frozen = formula.substituted(study.domain.named(mu))
        profiles[index, key, component] = {} if formula.is_zero else {ONE: frozen}
    return replace(imposed, values=[(ONE, model.theta(mu) @ model.boundary)], profiles=profiles)


def _checked(
    model: FullModel, study: Study, marks: Indices, fluxes: Fluxes | None, points: Array
) -> list[str]:
    """Collective. At these points of the domain."""
    mesh = model.space.data
    imbalances = [_imbalance(model, number, points) for number in range(len(model.floating))]
    flows = any(field.vector and not field.constraint for field in model.space.fields.values())

    def check() -> list[str]:
        for mode, (net, gross) in zip(model.floating, imbalances, strict=True):
            for i in np.flatnonzero(np.abs(net) > _IMBALANCE * gross)[:1]:
                if flows and not model.space.fields[mode.field].vector:
                    raise _not_leaving(mesh, study, mode, fluxes, points[i], abs(net[i]))
                raise KeyedError(("boundary",), unbalanced(mode.name, study.domain, points[i]))
        if fluxes is None:
            return []
        return _corner_warnings(mesh, study, marks, fluxes, points)

    return on_root(model.comm, check)


def sealed_chambers(model: FullModel) -> list[str]:
    """A warning for each floating mode of only a part of the mesh, whose level is easily missed."""
    mesh = model.space.data
    return [
        f"walls seal off the chamber at {describe_box(mesh, mesh.cells[mode.cells])}; "
        f"nothing sets the level of {mode.field} there, so its mean is held at zero"
        for mode in model.floating
        if not (mode.cells.all() or model.space.fields[mode.field].vector)
    ]


def _imbalance(model: FullModel, number: int, points: Array) -> tuple[Array, Array]:
    """Collective. The sources that drive the floating mode with this number, at each point.

    Returns their sum, and the sum of their magnitudes.
    """
    sources = model.imbalances[number]
    mode = model.floating[number].vector
    theta = model.domain.evaluate(list(sources), points)
    nets, sizes = np.array(list(sources.values())).T
    net = theta @ nets
    gross = np.abs(theta) @ sizes
    if not model.moves:
        return net, gross
    # The divergence may be a general term, and the sizes of the exact ones may cancel.
    signs = random_signs(model.space.ordering.positions, 0)
    for i, mu in enumerate(points):
        given = model.theta(mu) @ model.boundary
        load = model.reaction(model.expanded(given), mu) * mode
        uncancelled = model.reaction(given * signs, mu) * mode
        net[i] += allreduce(model.comm, load.sum())
        gross[i] = allreduce(model.comm, np.abs(load).sum() + 1e-8 * np.abs(uncancelled).sum())
    return net, gross


def _in_and_out(fluxes: Array) -> tuple[float, float]:
    return float(np.abs(fluxes[fluxes < 0].sum())), float(fluxes[fluxes > 0].sum())


def _lost(study: Study, point: Array) -> str:
    return f"what enters does not leave, at {study.domain.describe(point)}"


def _not_leaving(
    mesh: MeshData, study: Study, mode: Floating, fluxes: Fluxes | None, point: Array, excess: float
) -> KeyedError:
    """For an enclosed flow with this net flux. An outlet in another part is of no use to it."""
    sources = f"the equation of {mode.field}, with its sources, is off by {excess:.4g}"
    cause, advice = f"{_lost(study, point)}: {sources}", _OUTLET
    if fluxes is not None:
        facets = mode.cells[fluxes.cell]
        cause, advice = _explain(study, fluxes, point, facets)
        imposed = study.domain.evaluate(fluxes.coefficients, point) @ fluxes.imposed[:, facets]
        # Other equations may have sources, or weigh the flux.
        if abs(abs(imposed.sum()) - excess) > _IMBALANCE * excess:
            cause += f", and {sources}"
    if any(b.periodic for b in study.boundary.values()) or mesh.motions:
        advice = f"make the values agree where periodic boundaries meet, or {advice}"
    enclosed = "the flow is enclosed"
    if not mode.cells.all():
        box = describe_box(mesh, mesh.cells[mode.cells])
        enclosed = f"the part of the mesh at {box} shares no facets with the rest and is enclosed"
    return KeyedError(("boundary",), f"{enclosed}, but {cause}; {advice}")


def _explain(study: Study, fluxes: Fluxes, point: Array, facets: Mask) -> tuple[str, str]:
    """The imbalance of these facets with its cause, and the cure."""
    theta = study.domain.evaluate(fluxes.coefficients, point)
    imposed, stated, corners, speed = (
        theta @ integrals[:, facets]
        for integrals in (fluxes.imposed, fluxes.stated, fluxes.corners, fluxes.speed)
    )
    entering, leaving = _in_and_out(imposed)
    cause = f"{_lost(study, point)}: {entering:.4g} enters and {leaving:.4g} leaves"
    inflow, outflow = _in_and_out(stated)
    round_off = 1e-12 * np.abs(speed).sum()
    if abs(entering - leaving) <= _NOTICEABLE * (entering + leaving) + round_off:
        return cause, _OUTLET  # The fault lies with a source.
    if abs(inflow - outflow) > _NOTICEABLE * (inflow + outflow) + round_off:
        if abs(entering - inflow) + abs(leaving - outflow) > _NOTICEABLE * (inflow + outflow):
            cause += f" (by the formulas, {inflow:.4g} and {outflow:.4g})"
        return cause, _OUTLET
    cause += f". The formulas balance, with {inflow * (inflow > round_off):.4g} each way, but "
    if abs(corners.sum()) < abs(imposed.sum()) / 2:
        return cause + "the mesh is too coarse for them", f"refine it, or {_OUTLET}"
    return cause + "the corners where boundaries meet take the difference", _CURE


def _corner_warnings(
    mesh: MeshData, study: Study, marks: Indices, fluxes: Fluxes, points: Array
) -> list[str]:
    """One for each boundary whose inflow or outflow the corners change, at its worst point."""
    names, warnings = list(study.boundary), []
    thetas = study.domain.evaluate(fluxes.coefficients, points)
    for index in np.unique(fluxes.boundary[fluxes.corners.any(axis=0)]):
        mine = fluxes.boundary == index
        stated, corners = fluxes.stated[:, mine], fluxes.corners[:, mine]
        speed, cases = fluxes.speed[:, mine].sum(axis=1), []
        for point, theta in zip(points, thetas, strict=True):
            flux, change = theta @ stated, theta @ corners
            for kind, facets in (("inflow", flux < 0), ("outflow", flux > 0)):
                wanted = flux[facets].sum()
                if abs(wanted) > _NOTICEABLE * np.abs(theta) @ speed:  # Or it is a sliding wall.
                    cases.append((change[facets].sum() / wanted, kind, abs(wanted), point))
        if not cases:
            continue
        share, kind, wanted, point = max(cases, key=lambda case: round(abs(case[0]), 6))
        if abs(share) > _NOTICEABLE:
            touching = np.isin(mesh.vertices_of(np.flatnonzero(marks >= 0)), fluxes.overruled[mine])
            others = [
                names[k]
                for k in np.unique(marks[marks >= 0][touching.any(axis=1)])
                if k < len(names)
            ]
            others = [f"'{name}'" for name in others if name != names[index]]
            percent = f"{100 * abs(share):.{0 if abs(share) >= 0.01 else 1}f}%"
            effect = f"take {percent} of" if share < 0 else f"add {percent} to"
            warnings.append(
                f"boundary.{names[index]}: the corners shared with {', '.join(others)} {effect} "
                f"the {kind}, which is {1 + share:.3f} times what the formula gives "
                f"({wanted * (1 + share):.4g} for {wanted:.4g}, at "
                f"{study.domain.describe(point)}); {_CURE}"
            )
    return warnings
