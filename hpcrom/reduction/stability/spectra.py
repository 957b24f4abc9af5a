"""The full-order spectra of a run, and which of them train the eigenproblem of each cluster.

Nothing here is collective.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from hpcrom.continuation.results import Spectrum
from hpcrom.errors import ConvergenceError
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.reduction.stability.projection import EigenproblemTask, SpectrumVectors
from hpcrom.study.domain import Array, Indices

_NEAREST = 4
"""Each snapshot of a cluster brings so many of the nearest spectra on its branch."""
_FALL = 0.3
"""The weight of those spectra falls by this factor from the nearest one to the next."""
_VECTORS_PER_SIZE = 7
"""A basis is made from at most so many modes for each of its vectors. A group holds them all."""
_LEAST_SIZE = 32
_SIZE_PER_RATE = 4
_SIZE_PER_PARAMETER = 4
"""A basis may have the first number of vectors, or the second for each rate if that is more, and
the third for each further parameter."""
_SHARE_OF_BASIS = 0.55
"""A cluster whose states vary widely may have this share of the size of their basis."""
_ENLARGEMENT = 1.5
"""The limit grows by this factor in each round in which a basis at its limit misses by far."""
_TIE_DIGITS = 5
"""Distances that agree to so many digits are equal. Those of mirror images differ by the tolerance
of continuation, in a way that depends on the partition."""


@dataclass(frozen=True)
class ExaminedState:
    """A full-order `spectrum`, at a scaled point of branch number `branch`.

    It is `regular` unless that point is a bifurcation.
    """

    spectrum: Spectrum
    branch: int
    scaled: Array
    regular: bool = True

    @property
    def rates(self) -> np.ndarray:
        """Its refined rates, by falling real part, with one of each complex pair."""
        return np.array([complex(*rate) for rate in self.spectrum.refined])


def spectrum_weights(
    snapshots: SnapshotSet, core: Indices, branches: Indices, places: Array
) -> Array:
    """Returns the weights of the spectra at these scaled `places` of these `branches`.

    They are for the cluster of the snapshots `core`. Most are zero.
    """
    weights = np.zeros(len(branches))
    for branch in np.unique(snapshots.branches[core]).tolist():
        own = np.flatnonzero(branches == branch)
        if not len(own):
            raise ConvergenceError(
                f"no growth rate could be computed on branch {list(snapshots.regions)[branch]}; "
                "a smaller stability.eigenvalues, or another solver.linear, may converge"
            )
        scaled = snapshots.scaled[core[snapshots.branches[core] == branch]]
        distances = cdist(scaled, places[own]).round(_TIE_DIGITS)
        nearest = own[np.argsort(distances, axis=1, kind="stable")[:, :_NEAREST]]
        for rank, column in enumerate(nearest.T):
            weights[column] = np.maximum(weights[column], _FALL**rank)
    return weights


def eigenproblem_task(
    snapshots: SnapshotSet,
    core: Indices,
    examined: list[ExaminedState],
    *,
    projection: str,
    size: int,
    count: int,
    enlarged: int = 0,
) -> EigenproblemTask:
    """Returns the task for the cluster of the snapshots `core`. Each branch needs a spectrum.

    Its basis has the key `projection`, and its reduced states have this `size`. An answer is to
    have `count` rates. The limit of the eigenproblem's size has been `enlarged` so many times.
    """
    branches = np.array([state.branch for state in examined])
    places = np.array([state.scaled for state in examined])
    weights = spectrum_weights(snapshots, core, branches, places)
    max_size = max(_LEAST_SIZE, _SIZE_PER_RATE * count)
    max_size += _SIZE_PER_PARAMETER * (len(snapshots.domain) - 1)
    max_size = max(max_size, round(_SHARE_OF_BASIS * size))
    max_size = round(max_size * _ENLARGEMENT**enlarged)
    spectra: dict[str, SpectrumVectors] = {}
    sizes = []
    growth = 0.0
    for i in by_need(weights, branches, places):
        spectrum = examined[i].spectrum
        held = sum(len(own.owners) for own in spectra.values())
        if spectra and held + len(spectrum.owners) > _VECTORS_PER_SIZE * max_size:
            break
        vectors = SpectrumVectors(spectrum.key, spectrum.owners, weight=float(weights[i]))
        spectra.setdefault(spectrum.key, vectors)
        sizes += np.abs(examined[i].rates).tolist()
        growth = max(growth, examined[i].rates.real.max(initial=0))
    # One digit, so that round-off does not change the name under which the result is stored.
    shift = float(f"{max(2 * growth, float(np.median(sizes or [1.0]))):.1e}")
    scales = _typical_scales([examined[i].spectrum.scales for i in np.flatnonzero(weights)])
    return EigenproblemTask(projection, list(spectra.values()), shift, count, max_size, scales)


def _typical_scales(balanced: list[list[float]]) -> list[float]:
    """Returns each field's median scale among these balancings, to one digit.

    No single one will do, since it is extreme wherever a coupling between the fields vanishes.
    """
    scales = np.array(balanced)
    present = scales[0] > 0
    logs = np.log(scales[:, present])
    typical = np.zeros(len(present))
    typical[present] = np.exp(np.median(logs - logs.mean(axis=1, keepdims=True), axis=0))
    return [float(f"{scale:.0e}") for scale in typical]


def by_need(weights: Array, branches: Indices, places: Array) -> list[int]:
    """Orders the spectra that have a weight, so that any leading ones are heavy and far apart.

    Those of two branches have other modes even at one point, so they count as far apart.
    """
    left = np.flatnonzero(weights)
    distances = np.ones(len(left))
    order = []
    while len(left):
        needs = weights[left] * distances
        best = int((needs >= needs.max() - 10.0**-_TIE_DIGITS).argmax())
        order.append(int(left[best]))
        from_best = np.linalg.norm(places[left] - places[left[best]], axis=1)
        alike = branches[left] == branches[left[best]]
        distances[alike] = np.minimum(distances, from_best)[alike]
        left = np.delete(left, best)
        distances = np.delete(distances, best)
    return order
