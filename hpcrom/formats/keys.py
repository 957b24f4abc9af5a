"""The keys of a run's records, which have the form "FOLDER/PREFIX-DIGEST".

The prefix is a digest of all the settings that a result depends on, so a changed setting finds no
stale record. The problem itself is in no key: a run folder holds one problem only.
"""

import uuid

from hpcrom._files import digest
from hpcrom.study.schema import Study

SKELETON = "skeleton"
SNAPSHOTS = "snapshots"
ROUNDS = "rounds"
CLUSTERS = "clusters"
CHECKS = "checks"
RESULTS = (SKELETON, SNAPSHOTS, ROUNDS, CLUSTERS, CHECKS)
"""The folders that hold a record for each result."""
OUTPUTS = "-outputs-"
"""This is part of the key of a cluster's record if that depends on the outputs."""

_ORBIT_SETTINGS = {"orbits", "max_harmonics"}
_ACCURACY_LENGTH = 4
_PREFIX_LENGTH = 8


def skeleton_prefix(study: Study, coarse: str = "") -> str:
    """Name the settings that decide how the steady branches are traced.

    The outputs count only if a branch is chosen by their sign. Orbits add their own settings to
    this prefix, so asking for them keeps the steady branches. `coarse` names the discretization
    that proposes their steps, if any.
    """
    settings = study.model_dump(mode="json", include={"parameters", "continuation", "stability"})
    if study.script is not None:
        settings["script"] = study.script.model_dump(mode="json", include={"initial_state"})
    if coarse:
        settings["coarse"] = coarse
    branches = study.branches.model_dump(mode="json", exclude=_ORBIT_SETTINGS)
    steering = {
        name: study.outputs[name].model_dump(mode="json")
        for name in steering_outputs(study) & study.outputs.keys()
    }
    return digest(settings, branches, study.sampling.lines, steering)[:_PREFIX_LENGTH]


def steering_outputs(study: Study) -> set[str]:
    """Return the names of the outputs whose sign picks a side at a branch point."""
    return {name for branch in study.branches.named.values() for name in branch.sign or {}}


def accuracy_prefix(study: Study) -> str:
    """Name how accurately snapshots are solved. Those that agree in this may be used together."""
    solver = study.solver
    return digest(solver.method, solver.tolerance, solver.time_step)[:_ACCURACY_LENGTH]


def sample_prefix(study: Study, coarse: str = "") -> str:
    """Name the settings that decide the snapshots. The result starts with the `accuracy_prefix`."""
    sampling = study.sampling.model_dump(mode="json", exclude={"max_rounds", "batch"})
    placement = digest(skeleton_prefix(study, coarse), sampling, study.tolerance is None)
    return accuracy_prefix(study) + placement[:_PREFIX_LENGTH]


def first_stage_digest(study: Study) -> str:
    """Name all settings that decide the branches and their first snapshots, orbits included."""
    if not study.branches.orbits:
        return digest(sample_prefix(study))
    return digest(sample_prefix(study), study.branches.max_harmonics, study.tolerance)


def unplanned(key: str) -> str:
    """Give a snapshot a new key, with its `accuracy_prefix` but no study's `sample_prefix`."""
    accuracy = key.removeprefix(f"{SNAPSHOTS}/")[:_ACCURACY_LENGTH]
    return f"{SNAPSHOTS}/{accuracy}kept-{uuid.uuid4().hex[:16]}"
