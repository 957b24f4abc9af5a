"""The stability chart: which branches exist and are stable in a plane of two parameters."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from hpcrom.report.figures import style
from hpcrom.report.figures.curves import critical_points
from hpcrom.report.figures.style import GREY, INK, critical_mark, kind_name
from hpcrom.rom.model import Model
from hpcrom.rom.stability.crossings import held_on
from hpcrom.study.domain import Array, Parameter

_TINTS = ("#dbe9f6", "#fde7c2", "#d7eedb", "#e9def3", "#f8d9d6", "#e9e9c8", "#d3eeee", "#e5dcd5")
_COLUMNS, _ROWS = 400, 200
_REMARKS = {1: "", 2: " (unstable)", 3: " (stability not known)"}
_DASHES = {"fold": "-", "pitchfork": "-", "transcritical": "-.", "hopf": "--", "multiple": ":"}
_ON_ORBITS = (0, (5, 1.5, 1, 1.5, 1, 1.5))


@dataclass(frozen=True)
class Plane:
    """The parameters `across` and `up`, over these ranges, with all others as in `point`."""

    model: Model
    across: Parameter
    up: Parameter
    point: dict[str, float]

    def grid(self, x: Array, y: Array) -> Array:
        """Scaled coordinates, (len(y) len(x), parameters), at these shares of the two ranges."""
        domain, (columns, rows) = self.model.data.domain, np.meshgrid(x, y)
        values = {
            self.across.name: self.across.from_scaled(columns),
            self.up.name: self.up.from_scaled(rows),
        }
        arrays = np.broadcast_arrays(*domain.ordered(self.point | values))
        return domain.to_scaled(np.stack(arrays, axis=-1).reshape(-1, len(domain)))


def draw_plane(axes: Axes, plane: Plane, more: tuple[style.Entry, ...] = ()) -> None:
    """`more` are further entries for its key."""
    entries = _shade(axes, plane)
    if not plane.model.interpolates:
        entries += _critical_curves(axes, plane) + _located(axes, plane)
    style.parameter_axis(axes, plane.across)
    style.parameter_axis(axes, plane.up, "y")
    axes.grid(False)
    axes.set_title("Branches that exist, and their stability")
    style.legend(axes, [*entries, *more], loc="upper left", bbox_to_anchor=(0, -0.16), ncols=2)


def _shade(axes: Axes, plane: Plane) -> list[style.Entry]:
    """One tint for each set of coexisting branches, since mirror images cover each other."""
    data = plane.model.data
    x, y = np.linspace(0, 1, _COLUMNS + 1), np.linspace(0, 1, _ROWS + 1)
    scaled = plane.grid((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2)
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
    edges = plane.across.from_scaled(x), plane.up.from_scaled(y)
    colours, cells = ListedColormap(tints), sets.reshape(_ROWS, _COLUMNS)
    axes.pcolormesh(*edges, cells, cmap=colours, vmin=-0.5, vmax=len(tints) - 0.5, rasterized=True)
    return entries


def _critical_curves(axes: Axes, plane: Plane) -> list[style.Entry]:
    """Where the plane cuts each critical surface."""
    model, entries = plane.model, {}
    x, y = np.linspace(0, 1, _COLUMNS + 1), np.linspace(0, 1, _ROWS + 1)
    scaled = plane.grid(x, y)
    fixed, rows = np.unique(scaled[:, 1:], axis=0, return_inverse=True)
    lams, held = held_on(model.data, model.surfaces, fixed)
    for k, kind in enumerate(model.surfaces.kinds):
        heights = np.where(held[:, k], lams[:, k], np.nan)[rows.ravel()] - scaled[:, 0]
        if not (heights > 0).any() or not (heights < 0).any():
            continue
        contours = axes.contour(x, y, heights.reshape(len(y), len(x)), [0.0])
        look: style.PlotOptions = {"color": INK, "lw": 1.4, "ls": _DASHES.get(kind, _ON_ORBITS)}
        for across, up in (line.T for line in contours.allsegs[0]):
            axes.plot(plane.across.from_scaled(across), plane.up.from_scaled(up), gid=kind, **look)
            entries[kind] = style.key(kind_name(kind), **look)
        contours.remove()
    return list(entries.values())


def _located(axes: Axes, plane: Plane) -> list[style.Entry]:
    """The points that the full-order model has confirmed in this plane."""
    domain, points = plane.model.data.domain, critical_points(plane.model)
    drawn = [domain.names.index(span.name) for span in (plane.across, plane.up)]
    offsets = np.delete(
        domain.to_scaled(points) - plane.grid(np.zeros(1), np.zeros(1)), drawn, axis=1
    )
    kinds = {}
    for found, point, offset in zip(plane.model.data.bifurcations, points, offsets, strict=True):
        if np.allclose(offset, 0):
            kinds[found.kind] = style.key(
                f"{kind_name(found.kind)}, located", **critical_mark(found.kind)
            )
            axes.plot(*point[drawn], **critical_mark(found.kind))
    return list(kinds.values())
