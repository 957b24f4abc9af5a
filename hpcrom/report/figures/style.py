"""What all figures share: colours, text that stays as typed, and saving."""

import colorsys
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import AutoLocator, LogLocator, NullLocator

from hpcrom._files import write_bytes
from hpcrom.errors import InputError
from hpcrom.study.domain import Parameter

INK = "#1f2933"
GREY = "#6b7480"
FAINT = "#e6e9ed"
PlotOptions = Mapping[str, Any]
"""Keyword arguments of matplotlib's `plot`."""
Entry = tuple[Artist, str]
"""Of a legend."""
FORMATS = ("png", "svg", "pdf")
DPI = 150
_COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#d55e00", "#8456b8", "#3fb0e6"),
    *("#cc5f9f", "#7f8c1f", "#8c564b", "#1b3a6b", "#b2182b", "#12b5b0"),
)
_MARKERS = {
    "pitchfork": "D",
    "transcritical": "s",
    "fold": "^",
    "hopf": "p",
    "period-doubling": "v",
    "torus": "o",
    "branch-point": "P",
}
_SETTINGS: dict[Any, Any] = {
    "font.size": 10,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.offset_threshold": 7,
    "grid.color": FAINT,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "svg.hashsalt": "hpcrom",
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save inside this block, or decorate with it. A user's matplotlibrc is set aside."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        # A letter that the font lacks shows as a box, which says as much as the warning.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def colour(number: int) -> str:
    """A colour for each number, never the same for two."""
    if number < len(_COLOURS):
        return _COLOURS[number]
    return to_hex(colorsys.hsv_to_rgb(number * 0.618034 % 1, 0.75, 0.55 + 0.15 * (number % 3)))


def critical_mark(kind: str) -> PlotOptions:
    """How to draw a bifurcation of this kind."""
    shape = {"marker": _MARKERS.get(kind, "X"), "markersize": 8, "markeredgecolor": "white"}
    return shape | {"color": INK, "linestyle": "", "zorder": 5, "clip_on": False}


def kind_name(kind: str) -> str:
    return "Hopf" if kind == "hopf" else kind


def literal(text: str, most: int = 48) -> str:
    """A name as Matplotlib must get it to show it as typed, cut to `most` letters."""
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def new_figure(width: float = 7.5, height: float = 4.2) -> Figure:
    return Figure((width, height), dpi=DPI, layout="constrained")


def _ticks_around_focus(parameter: Parameter) -> list[float]:
    """Round numbers that lie about evenly on its scale."""
    ticks = set()
    for scaled in np.linspace(0, 1, 7).tolist():
        spacing = 0.1 * parameter.slope(scaled)
        ticks.add(round(float(parameter.from_scaled(scaled)), -int(np.floor(np.log10(spacing)))))
    return sorted(tick for tick in ticks if parameter.low <= tick <= parameter.high)


def parameter_axis(axes: Axes, parameter: Parameter, axis: str = "x", margin: float = 0.02) -> None:
    """Give the axis "x" or "y" the parameter's name, scale and range."""
    limits = parameter.from_scaled(-margin), parameter.from_scaled(1 + margin)
    axes.set(**{f"{axis}scale": "log" if parameter.log else "linear"})
    axes.set(**{f"{axis}label": literal(parameter.name), f"{axis}lim": limits})
    if parameter.focus is not None:
        stretch = parameter.to_scaled, parameter.from_scaled
        getattr(axes, f"set_{axis}scale")("function", functions=stretch)
        ticks = _ticks_around_focus(parameter)
        getattr(axes, f"set_{axis}ticks")(ticks, [f"{tick:g}" for tick in ticks])
    if parameter.log and parameter.high < 100 * parameter.low:
        # Powers of ten alone would leave so short an axis almost bare.
        ruler = getattr(axes, f"{axis}axis")
        wide = parameter.high > 8 * parameter.low
        ruler.set_major_locator(LogLocator(subs=(1, 2, 5)) if wide else AutoLocator())
        ruler.set_major_formatter("{x:g}")
        ruler.set_minor_locator(NullLocator())


def key(label: str, **options: Any) -> Entry:
    """A line or a mark for a legend."""
    return Line2D([], [], **options), label


def legend(owner: Axes | Figure, entries: Sequence[Entry], **options: Any) -> Legend:
    """Of (handle, plain text) pairs. A figure's legend stands to its right, unless told."""
    if isinstance(owner, Figure):
        options = {"loc": "outside right upper", "ncols": 1 + (len(entries) - 1) // 20} | options
    # The texts go in afterwards, since Matplotlib drops those that start with an underscore.
    result = owner.legend([handle for handle, _ in entries], ["-" for _ in entries], **options)
    for text, (_, label) in zip(result.get_texts(), entries, strict=True):
        text.set_text(literal(label, 64))
    return result


def image_format(path: Path) -> str:
    """The one of the `FORMATS` that a file's name asks for."""
    kind = path.suffix[1:].lower()
    if kind not in FORMATS:
        raise InputError(f"cannot write {path}: a picture's name ends in .png, .svg or .pdf")
    return kind


def render(figure: Figure, kind: str = "png") -> bytes:
    """The content of a file of this format."""
    buffer = io.BytesIO()
    with styled():
        figure.savefig(buffer, format=kind, dpi=DPI)
    return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    """In the format that the suffix names. The file appears whole or not at all."""
    write_bytes(path, render(figure, image_format(path)))
