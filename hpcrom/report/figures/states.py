"""A picture of one state on each branch: streamlines over a colour map."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcrom.errors import unknown
from hpcrom.report.figures import style
from hpcrom.report.figures.curves import Section
from hpcrom.report.figures.style import literal
from hpcrom.report.raster import Raster, rasterize
from hpcrom.rom.answers import Solution, deformed_layouts
from hpcrom.rom.file import Layout
from hpcrom.rom.model import Model
from hpcrom.study.domain import Array

FLOW = "velocity"
_ROUND_OFF = 1e-9
_MOST_STRETCH = 10
_SOLID = "#b9bec5"  # Outside the mesh; white would pass for a value of zero.


@dataclass(frozen=True)
class Portrait:
    """`shade` is what the colours show; `flow` is the velocity in the plane, if there is any."""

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
    layouts = model.queries.fields.layouts.items()
    return {name: part for name, part in layouts if part.cells.size}


def typical_states(cut: Section) -> list[Solution]:
    return [s for name in cut.model.branches if (s := _typical(cut.model, name, cut.fixed))]


def portraits(cut: Section, field: str) -> list[Portrait]:
    """One for each branch that answers. They share a colour scale."""
    layouts, solutions = drawable(cut.model), typical_states(cut)
    names = [name for name in layouts if name in (field, FLOW)]
    states = [solution.fields(0) for solution in solutions]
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
        Portrait(solution, raster, quantity, shade, limits, flow)
        for solution, raster, shade, flow in zip(solutions, rasters, shades, flows, strict=True)
    ]


@style.styled()
def state_figure(portrait: Portrait) -> Figure:
    raster, (low, high) = portrait.raster, portrait.limits
    x, y = raster.x, raster.y
    dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    true_shape = float((len(y) * dy) / (len(x) * dx))
    shape = float(np.clip(true_shape, 1 / _MOST_STRETCH, _MOST_STRETCH))
    height = min(8 * shape, 4)
    figure = style.new_figure(max(height / shape + 1.8, 5.4), height + 1)
    axes = figure.add_subplot(facecolor=_SOLID)
    signed = low < -0.05 * high and high > -0.05 * low
    reach = max(-low, high)
    colours, extent = (
        "RdBu_r" if signed else "YlGnBu",
        (x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy),
    )
    image = axes.imshow(portrait.shade, _softened(colours), origin="lower", extent=extent)
    image.set(clim=(-reach, reach) if signed else (low, high), interpolation="nearest")
    axes.set_aspect(shape / true_shape)
    beside = axes.inset_axes((1 + 0.15 * shape / height, 0, 0.13 * shape / height, 1))
    bar = figure.colorbar(image, cax=beside)
    bar.set_label(literal(portrait.quantity, 24))
    bar.locator = MaxNLocator(4)
    if portrait.flow is not None:
        _streamlines(axes, raster, portrait.flow, height / shape, height)
    axes.grid(False)
    axes.spines[:].set_visible(True)
    axes.set(xlabel="xyz"[raster.axes[0]], ylabel="xyz"[raster.axes[1]])
    axes.set_title(literal(describe(portrait), 80))
    return figure


def describe(portrait: Portrait) -> str:
    plane = portrait.raster.plane
    cut = f", in the plane {'xyz'[plane[0]]} = {plane[1]:.4g}" if plane else ""
    return label(portrait.solution) + ", at phase 0" * (portrait.solution.period is not None) + cut


def label(solution: Solution) -> str:
    where = ", ".join(f"{name} = {value:.4g}" for name, value in solution.parameters.items())
    stability = {True: " (stable)", False: " (unstable)", None: ""}[solution.stable]
    return f"{solution.branch} at {where}{stability}"


def _softened(name: str) -> Colormap:
    """Paler, so that streamlines show on its dark end."""
    return ListedColormap(0.2 + 0.8 * colormaps[name](np.linspace(0, 1, 256))[:, :3])


def _streamlines(axes: Axes, raster: Raster, flow: Array, width: float, height: float) -> None:
    limits = axes.get_xlim(), axes.get_ylim()
    u, v = np.ma.masked_invalid(np.moveaxis(flow, 2, 0))
    density = max(0.4 * width, 0.5), max(0.4 * height, 0.5) if height < 2 else 0.35 * height
    axes.streamplot(raster.x, raster.y, u, v, density, 0.6, style.INK, arrowsize=0.6)
    axes.set(xlim=limits[0], ylim=limits[1])


def _flows(rasters: list[Raster], fastest: float) -> list[Array | None]:
    """None for a fluid at rest, whose round-off has streamlines too."""
    flows: list[Array | None] = []
    for raster in rasters:
        flow = raster.fields.get(FLOW)
        if flow is not None and flow.shape[2:] == (2 + (raster.plane is not None),):
            flow = flow[:, :, raster.axes]
            flows.append(flow if np.nanmax(np.abs(flow)) > _ROUND_OFF * fastest else None)
        else:
            flows.append(None)
    return flows


def _typical(model: Model, branch: str, fixed: Mapping[str, float]) -> Solution | None:
    """In the middle of where most branches coexist, so that the pictures can be compared."""
    data = model.data
    lead, held = data.domain.parameters[0], list(fixed.values())
    grid = [float(f"{value:.3g}") for value in lead.from_scaled(np.linspace(0, 1, 41)[1:-1])]
    points = np.column_stack([grid, np.tile(held, (len(grid), 1))])
    present = np.array([b.region.contains(data.domain.to_scaled(points)) for b in data.branches])
    number = model.branches.index(branch)
    company = present.sum(axis=0) * present[number]
    # A branch that is short, or lies off the section, is shown at a snapshot.
    own = data.snapshots.points[data.snapshots.branches == number]
    for candidates in points[(company == company.max()) & (company > 0)], own:
        answers = model.solve_many(candidates, branch)
        if len(good := candidates[answers.converged]):
            solution = model.solve(data.domain.named(good[len(good) // 2]), branch)
            if solution.converged:
                return solution
    return None
