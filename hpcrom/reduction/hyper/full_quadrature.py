"""Outputs that no small quadrature can carry, such as a threshold. They keep all their points."""

import numpy as np

from hpcrom.errors import InputError, blaming
from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.forms.projected import ProjectedPoints
from hpcrom.fom.outputs import Functional
from hpcrom.parallel.groups import allreduce
from hpcrom.rom.operators.sampled_integrand import SampledIntegrand
from hpcrom.study.domain import Array

_MOST_VALUES = 3_000_000
"""The most that one integral may take for each mode. That is up to a million points."""


def fits(term: GeneralTerm, instants: int = 1) -> bool:
    """Collective. Whether a model can hold all its points, at so many instants of an orbit."""
    return bool(allreduce(term.space.comm, term.values_per_mode) * instants <= _MOST_VALUES)


def too_large() -> InputError:
    """The error for an integral that has neither a small rule nor room for its full one."""
    return InputError(
        "no small quadrature can carry it, and it has too many points to be evaluated at all of "
        "them; take it over a smaller part of the mesh, or smooth it, as by tanh for a threshold"
    )


def refuse_large_thresholds(outputs: dict[str, Functional]) -> None:
    """Collective. Refuses an integral with a jump that does not fit, before anything is solved."""
    for name, output in outputs.items():
        for term, _ in output.integrals:
            if term.integrand.jumps and not fits(term):
                with blaming("outputs", name):
                    raise too_large()


def full_rule(term: GeneralTerm, test: Array, modes: Array) -> tuple[SampledIntegrand, Array]:
    """Collective. All points of the integral test . N(x @ modes), and their weights, (1, fluxes).

    Points of no weight are left out. The others come in the same order on any partition.
    """
    mine = [ProjectedPoints.none(term.integrand, 1, len(modes))]
    for patch in term.projected(test[None], modes):
        mine.append(patch.at(patch.weights[0].any(axis=0)))
    points = ProjectedPoints.joined(term.space.comm.allgather(ProjectedPoints.joined(mine)))
    points = points.at(np.argsort(points.numbers, kind="stable"))
    return points.sample(), points.weights[0].T.reshape(1, -1)
