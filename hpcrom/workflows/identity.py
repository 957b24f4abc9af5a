"""Whether the results in a run folder belong to a problem. All is collective on one group."""

from dataclasses import dataclass, field, replace

import numpy as np

from hpcrom._files import digest
from hpcrom.errors import HpcromError
from hpcrom.fom.discrete_problem import DiscreteProblem
from hpcrom.fom.signature import (
    SignaturePoint,
    changed_outputs,
    changed_part,
    is_defined_at,
    repeated,
    seeded_probes,
)
from hpcrom.fom.space import Space
from hpcrom.formats.records import Record, Results
from hpcrom.formats.sealed import DamagedError
from hpcrom.parallel.groups import on_root
from hpcrom.parallel.store import Store
from hpcrom.sampling.guesses import AMPLIFIED
from hpcrom.sampling.snapshots import Snapshot
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.scales import EPSILON, RESOLUTION
from hpcrom.study.domain import Array
from hpcrom.study.schema import Study
from hpcrom.workflows.keys import SKELETON

IDENTITY = "problem/identity"
_SOLVED = 1e-9
"""The relative residual that any snapshot may have."""
_DRIFT = 2e-3
"""The same where a deflation bears the mesh's error, at a rate that depends on the range."""
_OFF_LEVEL = 1e-5
"""Of a field's size: how far its mean may be from the level at which it is held."""
_NOISE = 1e-13
"""Of the largest size that a field has had: what may be left of it where it has died out."""


class ChangedError(HpcromError):
    """The results belong to another problem. The text names the part that differs."""


@dataclass(frozen=True)
class Signature:
    """The probes of a folder's problem.

    Attributes:
        size: the number of unknowns.
        probes: by `origin`. Each parameter range that was run has added its own.
        steering: the outputs by whose `sign` a stored branch may have been chosen.
    """

    size: int
    probes: dict[str, list[SignaturePoint]] = field(default_factory=dict)
    steering: frozenset[str] = frozenset()

    def with_seeded(self, problem: DiscreteProblem) -> "Signature":
        """With the seeded probes of this problem's range, and the outputs that steer it."""
        name = origin("seeded", problem.study)
        probes = self.probes | {name: self.probes.get(name) or seeded_probes(problem)}
        described = problem.study.branches.described.values()
        steering = {output for branch in described for output in branch.sign or {}}
        return Signature(self.size, probes, self.steering | steering)

    def write(self, store: Store, space: Space) -> None:
        listed, slices = {}, {}
        for name, probes in self.probes.items():
            listed[name] = [[p.point, p.conserved, p.outputs] for p in probes]
            for number, probe in enumerate(probes):
                slices[f"{name}-{number}"] = space.ordering.to_slice(probe.table)
        facts = {"size": self.size, "probes": listed, "steering": sorted(self.steering)}
        store.write(Record(IDENTITY, facts), slices, space.comm)

    @classmethod
    def read(cls, store: Store, space: Space) -> "Signature | None":
        """None if the folder has no sound one. Raises ChangedError if it is of another space."""
        if not on_root(space.comm, store.path(IDENTITY).exists):
            return None
        try:
            facts = on_root(space.comm, lambda: store.read(IDENTITY).facts)
        except DamagedError:
            return None
        if facts["size"] != space.size:
            raise ChangedError("elements")
        probes: dict[str, list[SignaturePoint]] = {}
        for name, listed in facts["probes"].items():
            for number, (point, conserved, outputs) in enumerate(listed):
                (table,) = store.scatter(space.ordering, IDENTITY, f"{name}-{number}")
                probes.setdefault(name, []).append(SignaturePoint(point, table, conserved, outputs))
        return cls(space.size, probes, frozenset(facts["steering"]))

    @classmethod
    def of_other(cls, other: DiscreteProblem, space: Space) -> "Signature":
        """That of another problem on the same mesh, in the partition of this space."""
        theirs = other.model.space
        if theirs.size != space.size:
            raise ChangedError("elements")

        def carried_over(probe: SignaturePoint) -> SignaturePoint:
            rows = theirs.ordering.to_slice(probe.table).values
            return replace(probe, table=space.ordering.from_slice(rows))

        signature = cls(space.size).with_seeded(other)
        probes = {name: [*map(carried_over, own)] for name, own in signature.probes.items()}
        return replace(signature, probes=probes)

    def compare(self, problem: DiscreteProblem) -> tuple["Signature", set[str] | None]:
        """Raises ChangedError unless the problem has this signature, outputs aside.

        Returns the signature with the problem's own outputs, and the names of the outputs that
        have changed; or None for those, if no probe in this range can tell.
        """
        model, changed, told = problem.model, set[str](), False
        current: dict[tuple[str, int], SignaturePoint] = {}
        for name, probes in self.probes.items():
            for number, old in enumerate(probes):
                if not is_defined_at(model, old.point):
                    continue
                new = current[name, number] = repeated(problem, old)
                if part := changed_part(model, old, new):
                    raise ChangedError(part)
                if old.outputs is not None:
                    changed |= changed_outputs(old, new)
                    told = True
        changed = model.comm.bcast(changed)
        if told and not changed:
            return self, changed
        updated: dict[str, list[SignaturePoint]] = {name: [] for name in self.probes}
        for name, probes in self.probes.items():
            for number, old in enumerate(probes):
                outputs = current[name, number].outputs if (name, number) in current else None
                updated[name].append(replace(old, outputs=outputs))
        return replace(self, probes=updated), changed if told else None


def origin(kind: str, study: Study) -> str:
    """Names the probes of one kind in the study's parameter range."""
    return f"{kind}-{digest(study.settings('parameters'))}"


def field_scales(system: FullOrderSystem, known: Results) -> Array:
    """For each field, the largest scale that it had on the traced branches. Not collective."""
    scales = np.zeros(len(system.unknowns.counted))
    for key, facts in known.items():
        node = facts.get("node") if key.startswith(SKELETON) else None
        if node and len(node.get("variations", [])) == len(scales):
            own = np.maximum(node["variations"], RESOLUTION * np.array(node["noise"]))
            scales = np.maximum(scales, own)
        elif node:  # Format 1 has one scale, for all fields together.
            scales = np.maximum(scales, node.get("scale", 0.0))
    return scales


@np.errstate(all="ignore")
def unsolved_part(
    system: FullOrderSystem, store: Store, snapshot: Snapshot, scales: Array
) -> str | None:
    """The part of the problem that a steady snapshot does not meet as well as it once did.

    `scales` are the `field_scales`.
    """
    model, unknowns, mu = system.model, system.unknowns, np.array(snapshot.point)
    ordering = model.space.ordering

    def stored_size() -> int:
        with store.opened(snapshot.key) as file:
            return len(file["state"])

    if on_root(model.comm, stored_size) != ordering.size:
        return "elements"
    (state,) = store.scatter(ordering, snapshot.key, "state")
    norms = unknowns.norms(state)
    errors = 10 * AMPLIFIED * EPSILON * norms + _NOISE * scales
    misses = unknowns.norms(system.with_boundary(state, mu) - state)
    if (misses > errors + _SOLVED * norms).any():
        return "boundary conditions"
    allowed = 2 * (snapshot.residual or 0.0) + _SOLVED
    if model.conserved or model.sliding:
        allowed += _DRIFT
    signs = unknowns.signs(7)
    rough = signs / unknowns.norms(signs)[unknowns.field]
    # A wrong level is no residual, unless it is made rough. That of a field which is only
    # round-off then still passes.
    offsets = _offsets(system, state, mu)
    state = state + rough * np.where(offsets > _OFF_LEVEL * norms, offsets, 0.0)[unknowns.field]
    if system.relative_residual(state, mu) <= allowed:
        return None
    # As when it was solved, the residual that the state's own round-off causes is excused.
    solved = system.relative_residual(state, mu, rough * errors[unknowns.field]) <= allowed
    return None if solved else "equations or boundary conditions"


def _offsets(system: FullOrderSystem, state: Array, mu: Array) -> Array:
    """For each field, the norm of the shift that would put it at its level, as for a pressure."""
    unknowns = system.unknowns
    offsets = unknowns.norms(system.centred(state) - state)
    if system.model.levels:
        means = unknowns.sums(np.abs(system.residual(state, mu)) * system.model.pinned)
        offsets += means * unknowns.norms(np.ones(len(state)))
    return offsets
