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
_NEIGHBOURS_PER_AXIS = 4
_STEPS_TO_NEIGHBOURS = 2
_STEP_RANGE = (-0.4, 0.6)
"""With several parameters, a place is a snapshot's, moved by random shares in this range of the
ways to two of its nearest neighbours."""
_FARTHEST = 10.0
"""A state lies at most so many times the extent of its branch's snapshots from its own one."""


@dataclass(frozen=True)
class TrainingStates:
    """Reduced states, with a row for each in every array.

    Attributes:
        points: their parameters.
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
    """About so many states of a cluster, in random order. Every rank finds the same."""
    coordinates = snapshots.coordinates
    random = np.random.default_rng(0)
    of_fields = coordinates.l2[:, basis.members]
    of_multipliers = coordinates.multipliers[:, basis.members]
    modes = of_fields @ basis.coefficients
    multiplier_modes = of_multipliers @ basis.multiplier_coefficients
    known = np.vstack(
        [
            np.linalg.pinv(modes, 1e-15) @ of_fields,
            np.linalg.pinv(multiplier_modes, 1e-15) @ of_multipliers,
        ]
    ).T
    scaled, values = _on_branches(snapshots, basis.members, known, count, random)
    order = random.permutation(len(values))
    amplitudes, multipliers = np.split(values[order], [basis.size], axis=1)

    largest = np.linalg.norm(coordinates.l2, axis=0).max() or 1.0
    sizes = np.maximum(np.linalg.norm(amplitudes @ modes.T, axis=1) / largest, _SMALLEST)
    # The signs of the modes are arbitrary; those of these directions are not.
    signs = np.sign(np.sin(1.0 + np.arange(len(basis.coefficients))) @ basis.coefficients)
    # A late mode is stiff, and so has a large response, but it never moves far.
    spreads = basis.singular_values[: basis.size] ** (1 / 3)
    directions = random.normal(size=amplitudes.shape) * signs * spreads
    lengths = np.linalg.norm(directions @ modes.T, axis=1)
    directions *= (sizes * largest / np.where(lengths > 0, lengths, 1))[:, None]
    return TrainingStates(
        points=snapshots.domain.from_scaled(scaled[order]),
        amplitudes=np.insert(amplitudes, 0, 1.0, axis=1),
        multipliers=np.insert(multipliers, 0, 1.0, axis=1),
        sizes=sizes,
        directions=np.insert(directions, 0, 0.0, axis=1),
    )


def _on_branches(
    snapshots: SnapshotSet, members: Indices, known: Array, count: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """Scaled parameters near these snapshots, and their `known` values interpolated there.

    Each branch gets its share of the count, and is interpolated by itself, as first guesses are.
    """
    scaled = []
    values = []
    for number, region in enumerate(snapshots.regions.values()):
        mine = snapshots.branches[members] == number
        if mine.sum() <= 1:
            scaled.append(snapshots.scaled[members[mine]])
            values.append(known[mine])
            continue
        places = snapshots.places[members[mine]]
        share = int(count * mine.mean()) + 1
        if places.shape[1] == 1:
            new, interpolated = _along_one_axis(places[:, 0], known[mine], share)
        else:
            ends = bool((snapshots.clearances[members[mine], 0] < 1).any())
            states = snapshots.coordinates.l2[:, members[mine]].T if ends else None
            new, interpolated = _among_neighbours(places, known[mine], share, random, states)
        scaled.append(region.unchart(new[:, 0], new[:, 1:]))
        values.append(interpolated)
    return np.vstack(scaled), np.vstack(values)


def _along_one_axis(places: Array, values: Array, count: int) -> tuple[Array, Array]:
    """New places in [0, 1], as (count, 1), and the values there.

    They are as crowded as the given ones, and reach half an interval beyond the first and the last.
    """
    knots = np.sort(places)
    before = 1.5 * knots[0] - 0.5 * knots[1]
    after = 1.5 * knots[-1] - 0.5 * knots[-2]
    knots = np.clip([before, *knots, after], 0, 1)
    shares = (np.arange(count) + 0.5) / count * (len(knots) - 1)
    new = np.interp(shares, np.arange(len(knots)), knots)
    return new[:, None], Piecewise.through(places, values)(new)[0]


def _among_neighbours(
    places: Array, values: Array, count: int, random: np.random.Generator, states: Array | None
) -> tuple[Array, Array]:
    """New places in the unit cube, among these and a little beyond, and the values there.

    Beside the end of a sheet, the values are no smooth function of the parameters. The `states` are
    then given, and their amplitude along the critical mode serves as one more coordinate.
    """
    dimension = places.shape[1]
    if states is not None:
        places = np.column_stack([places, _critical_amplitudes(places, states)])
    stretch = stretches(places, values)
    distances = np.linalg.norm((places[:, None] - places) * stretch, axis=2).round(9)
    nearest = np.argsort(distances, axis=1, kind="stable")
    neighbours = nearest[:, 1 : 1 + _NEIGHBOURS_PER_AXIS * places.shape[1]]
    origins = np.arange(count) % len(places)
    new = places[origins]
    for _ in range(_STEPS_TO_NEIGHBOURS):
        others = neighbours[origins, random.integers(neighbours.shape[1], size=count)]
        new = new + random.uniform(*_STEP_RANGE, (count, 1)) * (places[others] - places[origins])
    new = new.clip(0, 1)
    interpolated = Interpolation(places, stretch).through(values)(new)

    # Snapshots that nearly lie on a line leave the interpolant free to run away beside it. One
    # such state would outweigh all others, so its snapshot takes its place.
    moves = np.linalg.norm(interpolated - values[origins], axis=1)
    astray = ~(moves <= _FARTHEST * np.linalg.norm(np.ptp(values, axis=0)))
    new[astray] = places[origins[astray]]
    interpolated[astray] = values[origins[astray]]
    return new[:, :dimension], interpolated


def _critical_amplitudes(places: Array, states: Array) -> Array:
    """The states' amplitudes, from 0 to 1, in the direction that an affine fit misses most."""
    terms = np.column_stack([np.ones(len(places)), places])
    misses = states - terms @ np.linalg.lstsq(terms, states, rcond=1e-6)[0]
    _, _, directions = np.linalg.svd(misses, full_matrices=False)
    amplitudes = (states - states[0]) @ directions[0]
    # The sign of a singular vector is arbitrary; that of the largest amplitude is not.
    amplitudes *= np.sign(amplitudes[np.abs(amplitudes).argmax()])
    return np.asarray((amplitudes - amplitudes.min()) / (np.ptp(amplitudes) or 1.0))
