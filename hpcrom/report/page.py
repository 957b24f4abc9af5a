"""The report of a run: one HTML page that holds all its figures, and the same figures as files."""

import json
from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path

from matplotlib.figure import Figure

from hpcrom._files import write_bytes, writing
from hpcrom.errors import InputError, unknown
from hpcrom.formats.summary import Summary
from hpcrom.report import markup, tables
from hpcrom.report.figures import charts, modes, profiles, spectrum, states, style
from hpcrom.report.figures.curves import ModelSlice, slice_of
from hpcrom.report.figures.diagram import diagram
from hpcrom.report.filenames import distinct_stems
from hpcrom.rom.model import Model, load

PAGE = "report.html"
FIGURES = "figures"
_CAPTIONS = {
    "diagram": "The bifurcation diagram. Curves are answers of the reduced model, in the colour "
    "of the cluster that gave them; rings are full-order snapshots.",
    "spectrum": "The real parts of the leading growth rates along each branch, and the rates in "
    "the complex plane at any critical points. A stable state has only negative real parts.",
    "clusters": "The snapshots of each branch in parameter space, coloured by cluster.",
    "variance": "The sum of squared distances from the snapshots to their cluster means. "
    "At the elbow it first falls by at most {percent:g}% of its fall from K = 2 to 3.",
    "singular-values": "The singular values of each cluster's snapshots, in its colour.",
    "errors": "Marks are errors against full-order solves at validation points. Curves are the "
    "estimate, which is no bound. Values under {round_off:g} are drawn there.",
    "time": "Wall time of each stage. After a resumed run, that of its last part only.",
}


def write_report(
    folder: str | PathLike[str],
    destination: str | PathLike[str] | None = None,
    *,
    show: str | None = None,
    at: Mapping[str, float] | None = None,
    field: str | None = None,
    image_format: str = "png",
) -> Path:
    """Write `report.html` and `figures/`, and return the path of the page.

    Args:
        folder: a run folder, or a model file. Without a `summary.json` beside the model, the
            page has only what the model holds.
        destination: the folder to write to; by default that of the model.
        show: the output in the diagram; by default the one that best tells the branches apart.
        at: values at which to hold the parameters after the first.
        field: the one that colours the pictures of states. On intervals, it is the top curve.
        image_format: "png", "svg" or "pdf", for the files in `figures/`.
    """
    if image_format not in style.FORMATS:
        raise unknown("image format", image_format, style.FORMATS)
    model = load(folder)
    source = Path(folder)
    home = source if source.is_dir() else source.parent
    target = home if destination is None else Path(destination)
    if target.exists() and not target.is_dir():
        raise InputError(f"{target} is a file; name a folder for the report")
    view = slice_of(model, at)
    field = states.shaded_field(model, field)
    summary = _summary(home / "summary.json", model)
    album = _Album(image_format)
    sections = _sections(view, summary, album, output=show, field=field)
    page = markup.document(model.name or "hpcrom", tables.overview(model, summary), sections)
    with writing(target / FIGURES):
        (target / FIGURES).mkdir(parents=True, exist_ok=True)
    for name, content in album.files.items():
        write_bytes(target / FIGURES / name, content)
    _remove_outdated(target, album)
    write_bytes(target / PAGE, page.encode(errors="replace"))
    return target / PAGE


class _Album:
    """Holds the files until all are drawn, so that bad input leaves nothing behind."""

    def __init__(self, kind: str) -> None:
        self.files: dict[str, bytes] = {}
        self._kind = kind

    def add(self, stem: str, figure: Figure | None, caption: str) -> str:
        """Keeps the figure's file, and returns its HTML. Without a figure there is neither."""
        if figure is None:
            return ""
        png = style.render(figure)
        content = png if self._kind == "png" else style.render(figure, self._kind)
        self.files[f"{stem}.{self._kind}"] = content
        return markup.picture(stem, png, caption)


def _remove_outdated(target: Path, album: _Album) -> None:
    """Deletes the figures of the last page that this one lacks. Other files are a user's."""
    with suppress(OSError):
        before = markup.picture_keys((target / PAGE).read_text("utf-8", "replace"))
        for stem in before - {Path(name).stem for name in album.files}:
            for kind in style.FORMATS:
                (target / FIGURES / f"{stem}.{kind}").unlink(missing_ok=True)


def _sections(
    view: ModelSlice, summary: Summary, album: _Album, *, output: str | None, field: str | None
) -> dict[str, list[str]]:
    """Draws all figures into the album, and returns the parts of the page under each heading."""
    model = view.model
    checks = summary.validation.points
    fraction = summary.elbow_fraction
    variances = {row.clusters: row.variance for row in summary.variances}
    bend = charts.elbow(variances, fraction)
    tolerance = summary.estimate.tolerance if summary.estimate else None

    def picture(stem: str, figure: Figure | None) -> str:
        caption = _CAPTIONS[stem].format(percent=100 * fraction, round_off=charts.ROUND_OFF)
        return album.add(stem, figure, caption)

    branches = [picture("diagram", diagram(view, output)), tables.branches(model, view.fixed)]
    steady = len(model.steady_clusters)
    clusters = [
        picture("clusters", charts.cluster_figure(model)),
        picture("variance", charts.variance_figure(variances, steady, bend)),
        picture("singular-values", charts.singular_value_figure(model)),
    ]
    errors = picture("errors", charts.error_figure(view, checks, tolerance))
    critical = spectrum.critical_states(view)
    stability = [picture("spectrum", spectrum.spectrum_figure(view, critical))]
    if field is not None:
        stability += _modes(model, critical, field, album)
    return {
        "Warnings": [markup.bullets(summary.warnings)],
        "Branches": [*branches, tables.bifurcations(model)],
        "States": [] if field is None else _states(view, field, album),
        "Stability": stability,
        "Orbits": _signals(view, album),
        "Clusters": [*clusters, tables.clusters(model)],
        "Errors": [errors, tables.validation(checks)],
        "Time": [picture("time", charts.time_figure(summary.seconds))],
    }


def _states(view: ModelSlice, field: str, album: _Album) -> list[str]:
    """A picture of one state on each branch, coloured by this field."""
    if profiles.on_intervals(view.model):
        return _profiles(view, field, album)
    found = states.portraits(view, field)
    stems = distinct_stems(f"state-{portrait.solution.branch}" for portrait in found)
    parts = []
    for stem, portrait in zip(stems, found, strict=True):
        caption = f"{states.describe(portrait)}: {portrait.quantity}"
        if portrait.flow is not None:
            caption += " and streamlines"
        parts.append(album.add(stem, states.state_figure(portrait), f"{caption}."))
    return parts


def _profiles(view: ModelSlice, field: str, album: _Album) -> list[str]:
    """The same on a mesh of intervals, with this field on top."""
    found = profiles.profiles(view, field)
    stems = distinct_stems(f"state-{profile.solution.branch}" for profile in found)
    parts = []
    for stem, profile in zip(stems, found, strict=True):
        caption = f"{states.label(profile.solution)}: {', '.join(profile.fields)}."
        parts.append(album.add(stem, profiles.profile_figure(profile), caption))
    return parts


def _modes(
    model: Model, critical: list[spectrum.CriticalState], field: str, album: _Album
) -> list[str]:
    """A picture of the mode at each of these critical states."""
    parts = []
    for number, state in enumerate(critical, 1):
        caption = f"{modes.mode_title(state)}. Its largest value is 1."
        parts.append(album.add(f"mode-{number}", modes.mode_figure(model, state, field), caption))
    return parts


def _signals(view: ModelSlice, album: _Album) -> list[str]:
    """A picture of the outputs over one period, for each branch of orbits."""
    found = states.typical_states(view, view.model.orbits)
    stems = distinct_stems(f"signal-{orbit.branch}" for orbit in found)
    parts = []
    for stem, orbit in zip(stems, found, strict=True):
        caption = f"{states.label(orbit)}: the outputs over one period, and their means."
        parts.append(album.add(stem, profiles.signal_figure(orbit), caption))
    return parts


def _summary(path: Path, model: Model) -> Summary:
    """The run's summary. It is empty without a file, and only a warning if of another model."""
    try:
        stored = json.loads(path.read_bytes())
        own = stored["snapshots"] == len(model.data.snapshots.points)
        own &= [c["modes"] for c in stored["clusters"]] == [c.modes for c in model.data.clusters]
        summary = Summary.from_json(stored)
        for check in summary.validation.points:
            own &= check.branch in model.branches and set(check.parameters) == set(model.parameters)
    except FileNotFoundError:
        return Summary()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged; delete it, or run the study again") from None
    other = Summary(warnings=[f"{path.name} is of another model, and is left out"])
    return summary if own else other
