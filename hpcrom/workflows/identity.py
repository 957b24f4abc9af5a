"""Decides whether the results in a run folder belong to a problem.

The folder's `Signature` holds points, which `fom.signature` defines: what the problem computed at
some states. Besides, each stored snapshot must still solve the problem. All is collective on one
group, unless it says otherwise.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from hpcrom._files import digest
from hpcrom.errors import HpcromError, InputError
from hpcrom.fom.discrete_problem import DiscreteProblem
from hpcrom.fom.signature import (
    SignaturePoint,
    changed_outputs,
    changed_part,
    is_defined_at,
    repeated,
    seeded_points,
)
from hpcrom.fom.space import Space
from hpcrom.formats.keys import SKELETON, steering_outputs
from hpcrom.formats.records import Record, Results
from hpcrom.formats.run_folder import IDENTITY
from hpcrom.formats.sealed import DamagedError
from hpcrom.parallel.groups import Groups, on_root
from hpcrom.parallel.store import Store
from hpcrom.sampling.guesses import AMPLIFIED
from hpcrom.sampling.snapshots import Snapshot
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.scales import EPSILON, RESOLUTION
from hpcrom.study.domain import Array
from hpcrom.study.schema import Study

_SOLVED = 1e-9
"""The relative residual that any snapshot may have."""
_DRIFT = 2e-3
"""The same with a conserved integral or a phase condition. Its term then bears the mesh's error, at
a rate that depends on the parameter range."""
_OFF_LEVEL = 1e-5
"""A field's mean may be off the level at which it is held by this share of the field's size."""
_NOISE = 1e-13
"""Where a field has died out, this share of the largest size that it has had may be left."""
_ROUND_OFF = 10 * AMPLIFIED * EPSILON
"""The relative error of a stored state, with room for another partition."""
_SEED_OF_SIGNS = 7


class ChangedError(HpcromError):
    """The results belong to another problem. The text names the part that differs."""


@dataclass(frozen=True)
class Signature:
    """The points of a folder's problem.

    Attributes:
        size: the number of unknowns.
        points: by `origin`. Each parameter range that was run has added its own.
        steering: the outputs by whose `sign` a stored branch may have been chosen.
    """

    size: int
    points: dict[str, list[SignaturePoint]] = field(default_factory=dict)
    steering: frozenset[str] = frozenset()

    def with_seeded(self, problem: DiscreteProblem, study: Study) -> "Signature":
        """Add the seeded points of the study's parameter range, and the outputs that steer it."""
        name = origin("seeded", study)
        points = self.points | {name: self.points.get(name) or seeded_points(problem)}
        return Signature(self.size, points, self.steering | steering_outputs(study))

    def write(self, store: Store, space: Space) -> None:
        """Store it as the folder's signature, in an order that depends on no partition."""
        listed = {}
        slices = {}
        for name, points in self.points.items():
            listed[name] = [[point.mu, point.conserved, point.outputs] for point in points]
            for number, point in enumerate(points):
                slices[f"{name}-{number}"] = space.ordering.to_slice(point.table)
        facts = {"size": self.size, "probes": listed, "steering": sorted(self.steering)}
        store.write(Record(IDENTITY, facts), slices, space.comm)

    @classmethod
    def read(cls, store: Store, space: Space) -> "Signature | None":
        """Return the folder's signature, or None if it is missing or damaged.

        Raises ChangedError if it has another number of unknowns than the space.
        """
        if not on_root(space.comm, store.path(IDENTITY).exists):
            return None
        try:
            facts = on_root(space.comm, lambda: store.read(IDENTITY).facts)
        except DamagedError:
            return None
        if facts["size"] != space.size:
            raise ChangedError("elements")
        points: dict[str, list[SignaturePoint]] = {}
        for name, listed in facts["probes"].items():
            for number, (mu, conserved, outputs) in enumerate(listed):
                (table,) = store.scatter(space.ordering, IDENTITY, f"{name}-{number}")
                points.setdefault(name, []).append(SignaturePoint(mu, table, conserved, outputs))
        return cls(space.size, points, frozenset(facts["steering"]))

    @classmethod
    def of_other(cls, other: DiscreteProblem, study: Study, space: Space) -> "Signature":
        """Return the signature of another problem on the same mesh, partitioned as this space is.

        `study` is that of the other problem.
        """
        theirs = other.model.space
        if theirs.size != space.size:
            raise ChangedError("elements")

        def repartitioned(point: SignaturePoint) -> SignaturePoint:
            rows = theirs.ordering.to_slice(point.table).values
            return replace(point, table=space.ordering.from_slice(rows))

        signature = cls(space.size).with_seeded(other, study)
        points = {name: list(map(repartitioned, own)) for name, own in signature.points.items()}
        return replace(signature, points=points)

    def compare(self, problem: DiscreteProblem) -> tuple["Signature", set[str] | None]:
        """Raise ChangedError unless the problem has this signature, outputs aside.

        Returns the signature with the problem's own outputs, and the names of the outputs that
        have changed. Those are None if no point in the problem's range knows the outputs.
        """
        model = problem.model
        changed: set[str] = set()
        outputs_compared = False
        updated: dict[str, list[SignaturePoint]] = {name: [] for name in self.points}
        for name, points in self.points.items():
            for old in points:
                if not is_defined_at(model, old.mu):
                    updated[name].append(replace(old, outputs=None))
                    continue
                new = repeated(problem, old)
                part = changed_part(model, old, new)
                if part is not None:
                    raise ChangedError(part)
                if old.outputs is not None:
                    changed |= changed_outputs(old, new)
                    outputs_compared = True
                updated[name].append(replace(old, outputs=new.outputs))
        changed = model.comm.bcast(changed)
        if not outputs_compared:
            return replace(self, points=updated), None
        if changed:
            return replace(self, points=updated), changed
        return self, changed


def require_one_problem(groups: Groups, problem: DiscreteProblem) -> None:
    """Refuse a user's code that has built different problems on the groups. Collective on all.

    Each group must have the signature of the first. Their meshes are known to be the same.
    """
    space = problem.model.space
    ordering = space.ordering

    def in_slices() -> list[SignaturePoint]:
        points = seeded_points(problem)
        return [replace(point, table=ordering.to_slice(point.table).values) for point in points]

    across = groups.across()
    of_first = across.bcast(groups.on_first(in_slices))
    across.Free()

    def compare() -> None:
        points = [replace(point, table=ordering.from_slice(point.table)) for point in of_first]
        _, changed = Signature(space.size, {"first": points}).compare(problem)
        if changed:
            raise ChangedError("outputs")

    try:
        groups.each(compare)
    except ChangedError as error:
        raise InputError(
            f"the problem differs in its {error} between the groups of ranks, each of which builds "
            "it anew; give random data a fixed seed, and let nothing depend on MPI.COMM_WORLD"
        ) from None


def origin(kind: str, study: Study) -> str:
    """Name the points of one kind in the study's parameter range. Not collective."""
    ranges = study.model_dump(mode="json", include={"parameters"})
    return f"{kind}-{digest(ranges)}"


def field_scales(system: FullOrderSystem, known: Results) -> Array:
    """Return the largest scale that each field had on the steady branches. Not collective."""
    scales = np.zeros(len(system.unknowns.counted))
    for key, facts in known.items():
        node = facts.get("node") if key.startswith(SKELETON) else None
        # A node may have one scale for all fields. That of an orbit has more than there are fields.
        if node and len(node["variations"]) in (1, len(scales)):
            own = np.maximum(node["variations"], RESOLUTION * np.array(node["noise"]))
            scales = np.maximum(scales, own)
    return scales


@np.errstate(all="ignore")
def unsolved_part(
    system: FullOrderSystem, store: Store, snapshot: Snapshot, scales: Array
) -> str | None:
    """Name the part of the problem that a steady snapshot meets less well than it once did.

    Returns None if it still solves the problem. `scales` are the `field_scales`.
    """
    model = system.model
    unknowns = system.unknowns
    ordering = model.space.ordering
    mu = np.array(snapshot.point)

    def stored_size() -> int:
        with store.opened(snapshot.key) as file:
            return len(file["state"])

    if on_root(model.comm, stored_size) != ordering.size:
        return "elements"
    (state,) = store.scatter(ordering, snapshot.key, "state")
    norms = unknowns.norms(state)
    round_off = _ROUND_OFF * norms + _NOISE * scales
    misses = unknowns.norms(system.with_boundary(state, mu) - state)
    if (misses > round_off + _SOLVED * norms).any():
        return "boundary conditions"

    allowed = 2 * (snapshot.residual or 0.0) + _SOLVED
    if model.conserved or model.sliding:
        allowed += _DRIFT
    signs = unknowns.signs(_SEED_OF_SIGNS)
    rough = signs / unknowns.norms(signs)[unknowns.field]  # Each field of it has the norm 1.
    # A wrong level leaves no residual, so it is added as a rough error of the same norm. The level
    # of a field that is only round-off then still passes.
    offsets = _offsets(system, state, mu)
    offsets = np.where(offsets > _OFF_LEVEL * norms, offsets, 0.0)
    state = state + rough * offsets[unknowns.field]
    if system.relative_residual(state, mu) <= allowed:
        return None
    # As when it was solved, the residual that the state's own round-off causes is excused.
    if system.relative_residual(state, mu, rough * round_off[unknowns.field]) <= allowed:
        return None
    return "equations or boundary conditions"


def _offsets(system: FullOrderSystem, state: Array, mu: Array) -> Array:
    """Return for each field the norm of the shift that puts it at its level, as for a pressure."""
    unknowns = system.unknowns
    offsets = unknowns.norms(system.centred(state) - state)
    if system.model.levels:
        means = unknowns.sums(np.abs(system.residual(state, mu)) * system.model.pinned)
        offsets += means * unknowns.norms(np.ones(len(state)))
    return offsets
