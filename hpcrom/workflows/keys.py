"""The keys of a run's records: "FOLDER/PREFIX-DIGEST".

A prefix names the settings that a result depends on, so a changed setting finds no stale record.
The problem itself is not named: a folder holds one problem only, which `resume` sees to.
"""

import uuid

from hpcrom._files import digest
from hpcrom.study.schema import ORBIT_KEYS, Branches, Study

RESULTS = "skeleton", "snapshots", "rounds", "clusters", "checks"
SKELETON, SNAPSHOTS, ROUNDS, CLUSTERS, CHECKS = RESULTS


def skeleton_prefix(study: Study, version: int = 3) -> str:
    """The range, branches and stability, and the outputs that pick a side at a branch point."""
    signs = {output for branch in study.branches.described.values() for output in branch.sign or {}}
    steering = [o.model_dump(exclude_defaults=True) for n, o in study.outputs.items() if n in signs]
    # Orbits add their own settings to the prefix, so asking for them keeps the steady branches.
    later = {name: Branches.model_fields[name].default for name in ORBIT_KEYS}
    steady = study.changed(
        "branches", **{k: v for k, v in later.items() if k not in study.branches.described}
    )
    settings = (
        steady.settings("parameters", "branches", "stability"),
        study.sampling.lines,
        steering,
    )
    return (digest(*settings) if version == 1 else digest(*settings, version))[:8]


def accuracy_prefix(study: Study) -> str:
    """Snapshots that start alike here were solved alike, and may be used together."""
    return digest(study.solver.method, study.solver.tolerance, study.solver.time_step)[:4]


def sample_prefix(study: Study, version: int = 3) -> str:
    """The accuracy, then the skeleton and the sampling, in this `version` of the run folder."""
    sampling = study.sampling.model_dump(exclude={"max_rounds", "batch"}, exclude_defaults=True)
    rest = digest(skeleton_prefix(study, version), sampling, study.tolerance is None)
    return accuracy_prefix(study) + rest[:8]


def unplanned(key: str) -> str:
    """A new key for a snapshot, with the same `accuracy_prefix` but no study's `sample_prefix`."""
    accuracy = key.removeprefix(f"{SNAPSHOTS}/")[:4]
    return f"{SNAPSHOTS}/{accuracy}kept-{uuid.uuid4().hex[:16]}"
