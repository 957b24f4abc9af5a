"""How a study's orbits are sampled and reduced."""

from hpcrom.study.schema import Basis, Study

ORBIT_TOLERANCE, _SAMPLES = 1e-6, 5
"""For a study that gives none. Rounds add samples where these few do not meet the tolerance."""


def for_orbits(study: Study) -> Study:
    """Always to a tolerance, and from fewer first samples, since each is dear.

    What the study says of its bases, and of the number of clusters, is meant for steady states.
    """
    sampling, tolerance = study.sampling, study.tolerance or ORBIT_TOLERANCE
    if sampling.points is None and sampling.count is None and len(study.domain) == 1:
        study = study.changed("sampling", count=_SAMPLES)
    basis = Basis(projection="petrov-galerkin")
    study = study.changed("clustering", count=None)
    return study.model_copy(update={"tolerance": tolerance, "basis": basis})
