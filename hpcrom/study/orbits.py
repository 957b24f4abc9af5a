"""How a study's orbits are sampled and reduced."""

from hpcrom.study.schema import Basis, Study

ORBIT_TOLERANCE = 1e-6
"""The tolerance of orbits in a study that gives none."""
_FIRST_SAMPLES = 5
"""With one parameter, a branch of orbits starts with so few. Rounds add more as needed."""


def for_orbits(study: Study) -> Study:
    """The study as it applies to its orbits.

    They are always sampled to a tolerance, and from fewer first samples, since each is dear. What
    the study says of its bases, and of the number of clusters, is meant for steady states.
    """
    sampling = study.sampling
    tolerance = study.tolerance or ORBIT_TOLERANCE
    if sampling.points is None and sampling.count is None and len(study.domain) == 1:
        study = study.changed("sampling", count=_FIRST_SAMPLES)
    basis = Basis(projection="petrov-galerkin")
    study = study.changed("clustering", count=None)
    return study.model_copy(update={"tolerance": tolerance, "basis": basis})
