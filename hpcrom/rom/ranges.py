"""Finds the intervals of the first parameter that a branch covers, and puts them into messages.

Scaled coordinates (lam, p) have each parameter mapped to [0, 1], and lam is the first. A slice is a
line along lam at fixed p. A branch's region is the set on which the model holds the branch. It is
low(p) <= lam <= high(p), less some boxes (holes), and perhaps cut by half-spaces (faces). The
branch is unsettled where it exists but its stability could not be determined.
"""

from collections.abc import Callable, Mapping

import numpy as np

from hpcrom.errors import OutOfRangeError
from hpcrom.rom.data import ModelData
from hpcrom.study.domain import Domain, describe

_PARALLEL = 1e-12
"""A face whose normal has a smaller first component does not cut a slice."""


def covered_intervals(
    data: ModelData, branch: str, fixed: Mapping[str, float], *, unsettled: bool = False
) -> list[tuple[float, float]]:
    """Return the intervals (low, high) of the first parameter on which the branch exists.

    `fixed` gives the other parameters by name, and any value for the first is ignored. It and the
    result are in the user's units. With `unsettled`, the intervals are those on which the branch is
    unsettled.

    The slice is cut wherever the answer may change, and the middle of each piece is tested.
    Adjacent pieces that pass are merged.
    """
    first = data.domain.parameters[0]
    region = data.branches[data.number(branch)].region
    point = data.domain.ordered({**fixed, first.name: first.low})
    with np.errstate(all="ignore"):
        others = data.domain.to_scaled(np.array([point]))[:, 1:]

    # The cuts are values of lam: the branch's ends, and the sides of its holes and unsettled boxes.
    (low,), (high,) = region.extent(others)
    cuts = np.array([low, high, *region.borders(0)])
    if unsettled:
        # These are the lam of the bifurcations on the slice, with NaN for those that it lacks.
        (critical,) = region.marks(others)
        cuts = np.append(cuts, critical[~np.isnan(critical)])
    if region.faces is not None:  # Each row has the normal and then the offset of a plane.
        faces = region.faces[np.abs(region.faces[:, 0]) > _PARALLEL]
        cuts = np.append(cuts, -(faces[:, 1:-1] @ others[0] + faces[:, -1]) / faces[:, 0])
    cuts = np.unique(np.clip(cuts, low, max(low, high)))

    middles = np.column_stack([(cuts[1:] + cuts[:-1]) / 2, others.repeat(len(cuts) - 1, axis=0)])
    inside = region.contains(middles)
    if unsettled:
        inside &= region.is_unsettled(middles)
    changes = np.flatnonzero(np.diff(inside, prepend=0, append=0))
    ends = first.from_scaled(cuts[changes]).tolist()
    return list(zip(ends[::2], ends[1::2], strict=True))


def in_words(intervals: list[tuple[float, float]]) -> str:
    """Return the intervals as text, such as "1 to 2 and 3 to 4"."""
    return " and ".join(f"{low:.8g} to {high:.8g}" for low, high in intervals)


def trained_range(domain: Domain) -> str:
    """Return the range of each parameter as text, such as "Re 15 to 70, U 1 to 2"."""
    return ", ".join(f"{p.name} {p.low:g} to {p.high:g}" for p in domain.parameters)


def outside(
    data: ModelData,
    point: list[float],
    branch: str | None,
    intervals_of: Callable[[str, list[float]], list[tuple[float, float]]],
    without: str = "",
) -> OutOfRangeError:
    """Return the error for a point that lies outside this branch or, with None, outside all.

    If the point is outside the trained range, the message gives that range. Otherwise it gives the
    intervals that the branch, or each branch, covers on the point's slice, as `intervals_of` gives
    them. The parameter named `without` is left out of the point's description, since the user did
    not give its value.
    """
    domain = data.domain
    where = describe({name: v for name, v in domain.named(point).items() if name != without})
    if not domain.contains(np.array(point)):
        return OutOfRangeError(f"{where} lies outside the trained range, {trained_range(domain)}")
    held = []
    for name in [branch] if branch else [known.name for known in data.branches]:
        intervals = intervals_of(name, point)
        cover = f"{domain.names[0]} {in_words(intervals)}" if intervals else "nothing here"
        held.append(f"{name} covers {cover}")
    subject = f"branch {branch}" if branch else "every branch"
    return OutOfRangeError(f"{where} lies outside {subject}: {'; '.join(held)}")
