"""A picture of one state on each branch: streamlines over a colour map."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcrom.analysis.sheet_slice import slice_through
from hpcrom.errors import unknown
from hpcrom.report.figures import style
from hpcrom.report.figures.curves import ModelSlice
from hpcrom.report.figures.style import literal
from hpcrom.report.raster import Raster, rasterize
from hpcrom.rom.answers import Solution, deformed_layouts
from hpcrom.rom.file import Layout
from hpcrom.rom.model import Model
from hpcrom.study.domain import Array

FLOW = "velocity"
_ROUND_OFF = 1e-9
"""A flow below this share of the fastest one is at rest."""
_MOST_STRETCH = 10
"""A picture's sides differ by this factor at most. A longer domain is drawn out of scale."""
_SOLID = "#b9bec5"  # Outside the mesh; white would pass for a value of zero.


@dataclass(frozen=True)
class Portrait:
    """One state, ready to draw.

    Attributes:
        quantity, shade: the name and the values, (y, x), of what the colours show.
        limits: the least and the greatest of those values, in the portraits of all branches.
        flow: the velocity in the plane, (y, x, 2), if there is any.
    """

    solution: Solution
    raster: Raster
    quantity: str
    shade: Array
    limits: tuple[float, float]
    flow: Array | None


def shaded_field(model: Model, asked: str | None = None) -> str | None:
    """The field to colour by; None if the model holds no mesh to draw on."""
    layouts = drawable(model)
    if asked is not None and asked not in layouts:
        raise unknown("field", asked, layouts)
    # The streamlines show the velocity already.
    ranked = sorted(layouts, key=lambda name: (layouts[name].constraint, name == FLOW))
    return asked or next(iter(ranked), None)


def drawable(model: Model) -> dict[str, Layout]:
    """The fields that have cells, which those of another solver may lack."""
    layouts = model.queries.fields.layouts.items()
    return {name: part for name, part in layouts if part.cells.size}


def typical_states(view: ModelSlice, branches: list[str]) -> list[Solution]:
    """One answer for each of these branches that gives any."""
    found = [_typical(view.model, name, view.fixed) for name in branches]
    return [solution for solution in found if solution is not None]


def portraits(view: ModelSlice, field: str) -> list[Portrait]:
    """One for each branch that answers. They share a colour scale."""
    solutions = typical_states(view, view.model.branches)
    return portraits_of(view.model, solutions, [own.fields(0) for own in solutions], field)


def portraits_of(
    model: Model, solutions: list[Solution], states: list[dict[str, Array]], field: str
) -> list[Portrait]:
    """Those of the fields in `states`, each on the mesh of its solution."""
    layouts = drawable(model)
    names = [name for name in layouts if name in (field, FLOW)]
    rasters = [
        rasterize(deformed_layouts(solution), {name: state[name] for name in names})
        for solution, state in zip(solutions, states, strict=True)
    ]
    shades = [raster.fields[field] for raster in rasters]
    shades = [np.linalg.norm(shade, axis=2) if shade.ndim == 3 else shade for shade in shades]
    values = np.concatenate([np.empty(0), *(shade.ravel() for shade in shades)])
    if not np.isfinite(values).any():
        return []
    limits = float(np.nanmin(values)), float(np.nanmax(values))
    flows = _flows(rasters, max(np.abs(state.get(FLOW, 0)).max() for state in states))
    quantity = f"|{field}|" if layouts[field].components else field
    return [
        Portrait(solution, raster, quantity=quantity, shade=shade, limits=limits, flow=flow)
        for solution, raster, shade, flow in zip(solutions, rasters, shades, flows, strict=True)
    ]


@style.styled()
def state_figure(portrait: Portrait, title: str | None = None) -> Figure:
    """The colours of one state, with its streamlines if it has any."""
    raster = portrait.raster
    x = raster.x
    y = raster.y
    dx = (x[1] - x[0]) / 2
    dy = (y[1] - y[0]) / 2
    # A shape is a height over a width.
    true_shape = float((len(y) * dy) / (len(x) * dx))
    shape = float(np.clip(true_shape, 1 / _MOST_STRETCH, _MOST_STRETCH))
    height = min(8 * shape, 4)
    figure = style.new_figure(max(height / shape + 1.8, 5.4), height + 1)
    axes = figure.add_subplot(facecolor=_SOLID)

    low, high = portrait.limits
    colours = "YlGnBu"
    if low < -0.05 * high and high > -0.05 * low:  # Both signs count, so zero is in the middle.
        colours = "RdBu_r"
        high = max(-low, high)
        low = -high
    extent = x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy
    image = axes.imshow(portrait.shade, _softened(colours), origin="lower", extent=extent)
    image.set(clim=(low, high), interpolation="nearest")
    axes.set_aspect(shape / true_shape)
    beside = axes.inset_axes((1 + 0.15 * shape / height, 0, 0.13 * shape / height, 1))
    bar = figure.colorbar(image, cax=beside)
    bar.set_label(literal(portrait.quantity, 24))
    bar.locator = MaxNLocator(4)
    if portrait.flow is not None:
        _streamlines(axes, raster, portrait.flow, width=height / shape, height=height)
    axes.grid(False)
    axes.spines[:].set_visible(True)
    axes.set(xlabel="xyz"[raster.axes[0]], ylabel="xyz"[raster.axes[1]])
    axes.set_title(literal(title + _cut(portrait) if title else describe(portrait), 80))
    return figure


def describe(portrait: Portrait) -> str:
    """Which state a portrait shows, and on which plane."""
    text = label(portrait.solution)
    if portrait.solution.period is not None:
        text += ", at phase 0"
    return text + _cut(portrait)


def _cut(portrait: Portrait) -> str:
    """The end of a title, which names the plane in which a 3D mesh is cut."""
    if portrait.raster.plane is None:
        return ""
    normal, level = portrait.raster.plane
    return f", in the plane {'xyz'[normal]} = {level:.4g}"


def label(solution: Solution) -> str:
    """Such as "lower at Re = 40 (stable)"."""
    where = ", ".join(f"{name} = {value:.4g}" for name, value in solution.parameters.items())
    stability = {True: " (stable)", False: " (unstable)", None: ""}[solution.stable]
    return f"{solution.branch} at {where}{stability}"


def _softened(name: str) -> Colormap:
    """Paler, so that streamlines show on its dark end."""
    return ListedColormap(0.2 + 0.8 * colormaps[name](np.linspace(0, 1, 256))[:, :3])


def _streamlines(axes: Axes, raster: Raster, flow: Array, *, width: float, height: float) -> None:
    """Draws them about equally dense in axes of any width and height, which are in inches."""
    limits = axes.get_xlim(), axes.get_ylim()
    u, v = np.ma.masked_invalid(np.moveaxis(flow, 2, 0))
    across = max(0.4 * width, 0.5)
    up = max(0.4 * height, 0.5) if height < 2 else 0.35 * height
    axes.streamplot(
        raster.x,
        raster.y,
        u,
        v,
        density=(across, up),
        linewidth=0.6,
        color=style.INK,
        arrowsize=0.6,
    )
    axes.set(xlim=limits[0], ylim=limits[1])


def _flows(rasters: list[Raster], fastest: float) -> list[Array | None]:
    """The velocity in the plane of each raster. It is None at rest, where round-off would show."""
    flows: list[Array | None] = []
    for raster in rasters:
        flow = raster.fields.get(FLOW)
        dimension = 2 if raster.plane is None else 3
        if flow is not None and flow.shape[2:] == (dimension,):
            flow = flow[:, :, raster.axes]
            flows.append(flow if np.nanmax(np.abs(flow)) > _ROUND_OFF * fastest else None)
        else:
            flows.append(None)
    return flows


def _typical(model: Model, branch: str, fixed: Mapping[str, float]) -> Solution | None:
    """An answer in the middle of where most branches coexist, so that pictures can be compared."""
    data = model.data
    values = data.domain.parameters[0].from_scaled(np.linspace(0, 1, 41)[1:-1])
    grid = [float(f"{value:.3g}") for value in values]
    points = np.column_stack([grid, np.tile(list(fixed.values()), (len(grid), 1))])
    slices = [slice_through(model, name, points[0], 0) for name in model.branches]
    present = np.array([own.presence(points[:, 0]).exists for own in slices])
    number = model.branches.index(branch)
    company = present.sum(axis=0) * present[number]
    # A branch that is short, or lies off the slice, is shown at a snapshot.
    own = data.snapshots.points[data.snapshots.branches == number]
    for candidates in points[(company == company.max()) & (company > 0)], own:
        good = candidates[model.solve_many(candidates, branch).converged]
        if len(good):
            solution = model.solve(data.domain.named(good[len(good) // 2]), branch)
            if solution.converged:
                return solution
    return None
