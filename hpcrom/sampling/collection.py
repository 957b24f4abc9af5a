"""From the stored snapshots of a diagram to their `SnapshotSet`."""

import numpy as np

from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import SPARE_HARMONICS, Node, Orbit, finest
from hpcrom.continuation.segments import Segment
from hpcrom.parallel.groups import Groups
from hpcrom.parallel.store import Store
from hpcrom.reduction.coordinates import stored_coordinates
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.data import CriticalStates
from hpcrom.sampling.samples import Sample, claimed
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.scales import EPSILON
from hpcrom.study.domain import Array


def collect(
    groups: Groups,
    store: Store,
    system: FullOrderSystem,
    diagram: BifurcationDiagram,
    samples: list[Sample],
    *,
    euclidean: bool,
    family: str | None = None,
) -> SnapshotSet:
    """Collective. In order of branch and point; with `euclidean`, in that product too.

    They are the steady states, or the orbits of one of the diagram's `families`.
    """
    domain, names = system.domain, diagram.families[family]
    samples = [sample for sample in samples if sample.branch in names]
    segments = [segment for segment in diagram.segments if segment.name in names]
    orbit = finest(node for segment in segments for node in segment.nodes)
    orbit = orbit and Orbit(orbit.phase, orbit.harmonics + SPARE_HARMONICS)
    everywhere = domain.to_scaled(np.array([sample.point for sample in samples]))
    regions = {name: claimed(diagram, name, samples, everywhere) for name in names}
    good = [sample for sample in samples if sample.failure is None]
    good.sort(key=lambda sample: (names.index(sample.branch), sample.point[::-1]))
    keys, points = [sample.key for sample in good], np.array([sample.point for sample in good])
    critical, nodes = _critical_states(diagram, names)
    vectors = [(key, "state") for key in keys] + [(node.key, node.role) for node in nodes]
    noise, fields = _noise(segments), len(system.unknowns.counted)
    if orbit is None:
        noise, harmonics = noise + np.zeros(fields), None
    else:  # An orbit's is that of each field's mean, of each field's swing, and of omega.
        by_field = np.hypot(noise[:fields], noise[fields:-1])
        noise, harmonics = np.append(by_field, noise[-1]), orbit.harmonics
    coordinates = stored_coordinates(
        groups, store, system, vectors, len(good), noise, harmonics, euclidean=euclidean
    )
    branches, clearances = np.array([names.index(s.branch) for s in good]), np.empty((len(good), 2))
    for number, name in enumerate(names):
        mine = branches == number
        clearances[mine] = diagram.clearances(name, domain.to_scaled(points[mine]))
    return SnapshotSet(
        domain,
        regions,
        points,
        branches=branches,
        slices=np.array([sample.slice_index for sample in good]),
        coordinates=coordinates,
        clearances=clearances,
        critical=critical,
        bifurcations=diagram.bifurcations,
        keys=keys,
        surfaces=diagram.surfaces,
        orbit=orbit,
    )


def _noise(segments: list[Segment]) -> Array:
    """By field, on the worst segment: the median over its nodes, as a bifurcation magnifies it.

    What is left of a field that died away in the search for a branch counts as round-off too.
    """
    noise = np.zeros(1)
    for segment in segments:
        noise = np.maximum(noise, np.median([node.noise for node in segment.nodes], axis=0))
        noise = np.maximum(noise, EPSILON * np.array(segment.nodes[0].variations))
    return noise


def _critical_states(
    diagram: BifurcationDiagram, names: list[str]
) -> tuple[CriticalStates, list[Node]]:
    nodes, owners = [], []
    for number, name in enumerate(names):
        for index, segment in enumerate(diagram.branches[name]):
            for node in segment.nodes:
                if node.singular and segment.extent[0] <= node.lam <= segment.extent[1]:
                    nodes.append(node)
                    owners.append((number, index))
    scaled = np.array([[node.lam, *node.fixed] for node in nodes])
    branches, slices = np.array(owners, dtype=np.int64).reshape(-1, 2).T
    return CriticalStates(scaled.reshape(-1, diagram.slices.shape[1] + 1), branches, slices), nodes
