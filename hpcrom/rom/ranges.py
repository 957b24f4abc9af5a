"""The stretches of the continuation parameter that a branch covers, as numbers and in words."""

from collections.abc import Mapping

import numpy as np

from hpcrom.errors import OutOfRangeError
from hpcrom.rom.data import ModelData
from hpcrom.study.domain import describe


def stretches(
    data: ModelData, branch: str, fixed: Mapping[str, float], *, unsettled: bool = False
) -> list[tuple[float, float]]:
    """At these values of the fixed parameters. If `unsettled`, those of unknown stability."""
    lead, region = data.domain.parameters[0], data.branches[data.number(branch)].region
    point = data.domain.ordered({**fixed, lead.name: lead.low})
    with np.errstate(all="ignore"):
        rest = data.domain.to_scaled(np.array([point]))[:, 1:]
    (low,), (high,) = region.extent(rest)
    marks = region.marks(rest)[0] if unsettled else np.empty(0)
    cuts = np.array([low, high, *region.borders(0), *marks[~np.isnan(marks)]])
    if region.faces is not None:
        faces = region.faces[np.abs(region.faces[:, 0]) > 1e-12]
        cuts = np.append(cuts, -(faces[:, 1:-1] @ rest[0] + faces[:, -1]) / faces[:, 0])
    cuts = np.unique(np.clip(cuts, low, max(low, high)))
    middles = np.column_stack([cuts[1:] + cuts[:-1], 2 * rest.repeat(len(cuts) - 1, 0)]) / 2
    inside = region.contains(middles) & (region.is_unsettled(middles) if unsettled else True)
    edges = lead.from_scaled(cuts[np.flatnonzero(np.diff(inside, prepend=0, append=0))]).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def in_words(spans: list[tuple[float, float]]) -> str:
    return " and ".join(f"{low:.8g} to {high:.8g}" for low, high in spans)


def outside(
    data: ModelData, point: list[float], branch: str | None, without: str = ""
) -> OutOfRangeError:
    """The error for a point that lies outside this branch or, with None, outside all.

    It does not name the parameter that is `without` a value of the user's.
    """
    domain = data.domain
    where = describe({name: v for name, v in domain.named(point).items() if name != without})
    if not domain.contains(np.array(point)):
        box = ", ".join(f"{p.name} {p.low:g} to {p.high:g}" for p in domain.parameters)
        return OutOfRangeError(f"{where} lies outside the trained range, {box}")
    held = []
    for name in [branch] if branch else [known.name for known in data.branches]:
        spans = stretches(data, name, domain.named(point))
        cover = f"{domain.names[0]} {in_words(spans)}" if spans else "nothing here"
        held.append(f"{name} covers {cover}")
    subject = f"branch {branch}" if branch else "every branch"
    return OutOfRangeError(f"{where} lies outside {subject}: {'; '.join(held)}")
