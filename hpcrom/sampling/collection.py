"""From the stored snapshots of a diagram to their `SnapshotSet`."""

import numpy as np

from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.diagram import BifurcationDiagram
from hpcrom.continuation.nodes import SPARE_HARMONICS, Node
from hpcrom.continuation.segments import Segment
from hpcrom.parallel.groups import Groups
from hpcrom.parallel.store import Store
from hpcrom.reduction.coordinates import stored_coordinates
from hpcrom.reduction.snapshot_set import SnapshotSet
from hpcrom.rom.data import CriticalStates
from hpcrom.sampling.kinds import common_orbit
from hpcrom.sampling.samples import Sample, claimed
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.scales import EPSILON
from hpcrom.study.domain import Array


def collect(
    groups: Groups,
    store: Store,
    context: SolverContext,
    diagram: BifurcationDiagram,
    samples: list[Sample],
    *,
    euclidean: bool,
    family: str | None = None,
) -> SnapshotSet:
    """Collective. Reads the steady snapshots, or the orbits of one of the diagram's `families`.

    They are put in order of branch and point. They get coordinates in the L2 product and, with
    `euclidean`, in that product too.
    """
    system = context.system
    assert isinstance(system, FullOrderSystem)
    domain = system.domain
    names = diagram.families[family]
    segments = [segment for segment in diagram.segments if segment.name in names]
    samples = [sample for sample in samples if sample.branch in names]
    scaled = domain.to_scaled(np.array([sample.point for sample in samples]))
    regions = {name: claimed(diagram, name, samples, scaled) for name in names}

    solved = [sample for sample in samples if sample.failure is None]
    solved.sort(key=lambda sample: (names.index(sample.branch), sample.point[::-1]))
    keys = [sample.key for sample in solved]
    points = np.array([sample.point for sample in solved])
    branches = np.array([names.index(sample.branch) for sample in solved])
    clearances = np.empty((len(solved), 2))
    for number, name in enumerate(names):
        on_branch = branches == number
        clearances[on_branch] = diagram.clearances(name, domain.to_scaled(points[on_branch]))

    orbit = common_orbit((node for segment in segments for node in segment.nodes), SPARE_HARMONICS)
    critical, critical_nodes = _critical_states(diagram, names)
    coordinates = stored_coordinates(
        groups,
        store,
        system,
        snapshots=[(key, "state") for key in keys],
        critical=[(node.key, node.role) for node in critical_nodes],
        noise=_noise(context.of(orbit), segments),
        harmonics=orbit.harmonics if orbit else 0,
        euclidean=euclidean,
    )
    return SnapshotSet(
        domain,
        regions,
        points,
        branches=branches,
        slices=np.array([sample.slice_index for sample in solved]),
        coordinates=coordinates,
        clearances=clearances,
        critical=critical,
        bifurcations=diagram.bifurcations,
        keys=keys,
        orbit=orbit,
    )


def _noise(context: SolverContext, segments: list[Segment]) -> Array:
    """Returns the round-off of each field, on the segment where it is worst.

    A segment's is the median over its nodes, since a bifurcation magnifies it. What is left of a
    field that died away in the search for a branch counts as round-off too.
    """
    noise = np.zeros(len(context.system.unknowns.counted))
    for segment in segments:
        noise = np.maximum(noise, np.median([node.noise for node in segment.nodes], axis=0))
        noise = np.maximum(noise, EPSILON * np.array(segment.nodes[0].variations))
    return context.kind.by_field(noise)


def _critical_states(
    diagram: BifurcationDiagram, names: list[str]
) -> tuple[CriticalStates, list[Node]]:
    """Returns where the bifurcations on these branches lie, and the nodes with their states.

    With several parameters the first guesses come from an atlas, and need none of these.
    """
    if diagram.slices.shape[1]:
        return CriticalStates.none(diagram.slices.shape[1] + 1), []
    nodes = []
    branches = []
    slices = []
    for number, name in enumerate(names):
        for index, segment in enumerate(diagram.branches[name]):
            for node in segment.nodes:
                if node.singular and segment.extent[0] <= node.lam <= segment.extent[1]:
                    nodes.append(node)
                    branches.append(number)
                    slices.append(index)
    dimension = diagram.slices.shape[1] + 1
    scaled = np.reshape([[node.lam, *node.fixed] for node in nodes], (-1, dimension))
    return CriticalStates(scaled, np.array(branches, np.int64), np.array(slices, np.int64)), nodes
