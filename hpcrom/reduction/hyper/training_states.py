"""The states on which a cluster's quadrature is trained. They lie between its snapshots."""

from dataclasses import dataclass

import numpy as np

from hpcrom.reduction.bases import LocalBasis
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.query.guess import Piecewise
from hpcrom.rom.query.splines import Interpolation, stretches
from hpcrom.study.domain import Array, Indices

_SMALLEST = 1e-5
"""No state counts as smaller than this share of the largest, as in the POD."""


@dataclass(frozen=True)
class TrainingStates:
    """Arrays have a row for each.

    Attributes:
        amplitudes, multipliers: those of the modes and of the multipliers' modes, each after a 1.
        sizes: the length of each state, as a share of the largest snapshot's.
        directions: random changes of the amplitudes, each as long as its state.
    """

    points: Array
    amplitudes: Array
    multipliers: Array
    sizes: Array
    directions: Array

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice | Indices) -> "TrainingStates":
        return TrainingStates(*(array[rows] for array in vars(self).values()))


def training_states(snapshots: SnapshotSet, basis: LocalBasis, count: int) -> TrainingStates:
    """About so many, in random order. They are interpolated as first guesses are."""
    coordinates, members, chance = snapshots.coordinates, basis.members, np.random.default_rng(0)
    tables = coordinates.l2[:, members], coordinates.multipliers[:, members]
    modes = tables[0] @ basis.coefficients, tables[1] @ basis.multiplier_coefficients
    known = np.vstack([np.linalg.pinv(v, 1e-15) @ u for v, u in zip(modes, tables, strict=True)]).T
    scaled, values = [], []
    for number, region in enumerate(snapshots.regions.values()):
        if (mine := snapshots.branches[members] == number).sum() > 1:
            places, between = _between(
                snapshots.places[members[mine]], known[mine], int(count * mine.mean()) + 1, chance
            )
            scaled.append(region.unchart(places[:, 0], places[:, 1:]))
            values.append(between)
        else:
            scaled.append(snapshots.scaled[members[mine]])
            values.append(known[mine])
    order = chance.permutation(sum(map(len, values)))
    amplitudes, multipliers = np.split(np.vstack(values)[order], [basis.size], axis=1)

    largest = np.linalg.norm(coordinates.l2, axis=0).max() or 1.0
    sizes = np.maximum(np.linalg.norm(amplitudes @ modes[0].T, axis=1) / largest, _SMALLEST)
    # The signs of the modes are arbitrary; those of these directions are not.
    signs = np.sign(np.sin(1.0 + np.arange(len(basis.coefficients))) @ basis.coefficients)
    # A late mode is stiff, and so has a large response, but it never moves far.
    spreads = basis.singular_values[: basis.size] ** (1 / 3)
    directions = chance.normal(size=amplitudes.shape) * signs * spreads
    lengths = np.linalg.norm(directions @ modes[0].T, axis=1)
    directions *= (sizes * largest / np.where(lengths > 0, lengths, 1))[:, None]
    return TrainingStates(
        snapshots.domain.from_scaled(np.vstack(scaled)[order]),
        np.insert(amplitudes, 0, 1.0, axis=1),
        np.insert(multipliers, 0, 1.0, axis=1),
        sizes,
        np.insert(directions, 0, 0.0, axis=1),
    )


def _between(
    places: Array, values: Array, count: int, chance: np.random.Generator
) -> tuple[Array, Array]:
    """Places among these and a little beyond, as crowded as they are, and the values there."""
    if places.shape[1] == 1:
        knots = np.sort(places[:, 0])
        knots = np.clip(
            [1.5 * knots[0] - 0.5 * knots[1], *knots, 1.5 * knots[-1] - 0.5 * knots[-2]], 0, 1
        )
        shares = (np.arange(count) + 0.5) / count * (len(knots) - 1)
        new = np.interp(shares, np.arange(len(knots)), knots)
        return new[:, None], Piecewise.through(places[:, 0], values)(new)[0]
    stretch = stretches(places, values)
    distances = np.linalg.norm((places[:, None] - places) * stretch, axis=2).round(9)
    near = np.argsort(distances, axis=1, kind="stable")[:, 1 : 1 + 4 * places.shape[1]]
    origins = np.arange(count) % len(places)
    new = places[origins]
    for _ in range(2):
        others = near[origins, chance.integers(near.shape[1], size=count)]
        new = new + chance.uniform(-0.4, 0.6, (count, 1)) * (places[others] - places[origins])
    new = new.clip(0, 1)
    return new, Interpolation(places, stretch).through(values)(new)
