"""Where the branches exist and are stable, in the plane of the first two parameters."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from hpcrom.report import style
from hpcrom.report.curves import Section, critical_points
from hpcrom.report.style import GREY, INK, critical_mark, kind_name
from hpcrom.rom.regions import Region, features
from hpcrom.study.domain import Array

_TINTS = ("#dbe9f6", "#fde7c2", "#d7eedb", "#e9def3", "#f8d9d6", "#e9e9c8", "#d3eeee", "#e5dcd5")
_COLUMNS, _ROWS = 400, 200
_ON_CURVE = 5e-3
_REMARKS = {1: "", 2: " (unstable)", 3: " (stability not known)"}


def draw_plane(axes: Axes, cut: Section) -> None:
    """Any further parameters keep the values that they have in the section."""
    domain = cut.model.data.domain
    lead, second, *rest = domain.parameters
    held = [float(p.to_scaled(cut.fixed[p.name])) for p in rest]
    entries = _shade(axes, cut, held)
    fixed = np.column_stack([np.linspace(0, 1, _ROWS), np.tile(held, (_ROWS, 1))])
    curves = [c for b in cut.model.data.branches for c in _critical_curves(b.region, fixed)]
    for curve in curves:
        axes.plot(lead.from_scaled(curve), second.from_scaled(fixed[:, 0]), color=INK, lw=1.4)
    entries += _mark(axes, cut, held, np.array(curves).reshape(-1, _ROWS))
    axes.axhline(cut.fixed[second.name], color=GREY, lw=1, ls=":")
    entries.append(style.key("the section above", color=GREY, lw=1, ls=":"))
    style.parameter_axis(axes, lead)
    style.parameter_axis(axes, second, "y")
    axes.grid(False)
    axes.set_title("Branches that exist")
    style.legend(axes, entries, loc="upper left", bbox_to_anchor=(0, -0.16), ncols=2)


def _shade(axes: Axes, cut: Section, held: list[float]) -> list[style.Entry]:
    """One tint for each set of coexisting branches, since mirror images cover each other."""
    data = cut.model.data
    x, y = np.linspace(0, 1, _COLUMNS + 1), np.linspace(0, 1, _ROWS + 1)
    centres = np.meshgrid((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2)
    scaled = np.column_stack([*(c.ravel() for c in centres), np.tile(held, (centres[0].size, 1))])
    states, sets = [], np.zeros(len(scaled), dtype=np.int64)
    for region in (branch.region for branch in data.branches):
        unstable = region.settled(scaled) & ~region.stable(scaled)
        states.append(region.contains(scaled) * (1 + unstable + 2 * region.is_unsettled(scaled)))
        sets = np.unique(4 * sets + states[-1], return_inverse=True)[1]
    _, examples, areas = np.unique(sets, return_index=True, return_counts=True)
    entries: list[style.Entry] = []
    tints = ["white"] * len(areas)
    for number in np.argsort(-areas, kind="stable"):
        here = [(b.name, s[examples[number]]) for b, s in zip(data.branches, states, strict=True)]
        names = [name + _REMARKS[state] for name, state in here if state]
        if names:
            tints[number] = style.FAINT
        # Slivers lie between two fits of one curve.
        if names and len(entries) < len(_TINTS) and areas[number] > 2e-3 * len(scaled):
            tints[number] = _TINTS[len(entries)]
            label = ", ".join(names)
            label = label if len(label) <= 56 else f"{len(names)} branches: {label[:42]}…"
            entries.append((Patch(facecolor=tints[number], edgecolor=GREY, lw=0.5), label))
    edges = data.domain.parameters[0].from_scaled(x), data.domain.parameters[1].from_scaled(y)
    colours, cells = ListedColormap(tints), sets.reshape(_ROWS, _COLUMNS)
    axes.pcolormesh(*edges, cells, cmap=colours, vmin=-0.5, vmax=len(tints) - 0.5, rasterized=True)
    return entries


def _critical_curves(region: Region, fixed: Array) -> list[Array]:
    """The lam of the singular ends and the changes of stability, or NaN."""
    table, (low, high) = features(fixed, region.degree), region.extent(fixed)
    curves = [table @ end for end, kept in zip(region.ends, region.singular, strict=True) if kept]
    if region.starts_stable:
        nearest = np.linalg.norm(fixed[:, None] - region.slices, axis=2).argmin(axis=1)
        # Each slice's curves hold up to the next one's first row, so that they join.
        for index in np.unique(nearest):
            near = (nearest == index) | (np.append(nearest[0], nearest[:-1]) == index)
            for change in region.changes[index] @ table.T:
                # The edge of an unsettled stretch is no bifurcation.
                known = near & region.settled(np.column_stack([change, fixed]))
                curves.append(np.where(known, change, np.nan))
    return [np.where((c >= low - 1e-9) & (c <= high + 1e-9), c, np.nan) for c in curves]


def _mark(axes: Axes, cut: Section, held: list[float], curves: Array) -> list[style.Entry]:
    """The located points. Those on no fitted curve are joined from slice to slice."""
    points = critical_points(cut.model)
    scaled = cut.model.data.domain.to_scaled(points)
    kinds = {}
    loose: dict[tuple[str, str], dict[float, list[Array]]] = defaultdict(lambda: defaultdict(list))
    for found, point, place in zip(cut.model.data.bifurcations, points, scaled, strict=True):
        if np.allclose(place[2:], held):
            kinds[found.kind] = style.key(kind_name(found.kind), **critical_mark(found.kind))
            axes.plot(point[0], point[1], **critical_mark(found.kind))
            if not (np.abs(curves[:, round(place[1] * (_ROWS - 1))] - place[0]) < _ON_CURVE).any():
                loose[found.branch, found.kind][round(place[1], 9)].append(point[:2])
    for slices in loose.values():
        for below, above in pairwise(sorted(slices[key], key=tuple) for key in sorted(slices)):
            for pair in zip(below, above, strict=True) if len(below) == len(above) else []:
                axes.plot(*np.transpose(pair), color=INK, lw=0.8)
    return list(kinds.values())
