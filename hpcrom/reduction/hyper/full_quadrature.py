"""Outputs that no small quadrature can carry, such as a threshold. They keep all their points."""

import numpy as np

from hpcrom.errors import InputError
from hpcrom.fom.forms.general import GeneralTerm
from hpcrom.fom.outputs import Functional
from hpcrom.parallel.groups import allreduce
from hpcrom.rom.operators.sampled_integrand import SampledIntegrand
from hpcrom.study.checks import blaming
from hpcrom.study.domain import Array

_MOST_VALUES = 3_000_000
"""The most that one integral may take for each mode. That is up to a million points."""


def fits(term: GeneralTerm, instants: int = 1) -> bool:
    """Collective. Whether a model can hold all its points, at so many instants of an orbit."""
    return bool(allreduce(term.space.comm, term.values_per_mode) * instants <= _MOST_VALUES)


def too_large() -> InputError:
    return InputError(
        "no small quadrature can carry it, and it has too many points to be evaluated at all of "
        "them; take it over a smaller part of the mesh, or smooth it, as by tanh for a threshold"
    )


def refuse_large_thresholds(outputs: dict[str, Functional]) -> None:
    """Collective. So that the error comes before any solve."""
    for name, output in outputs.items():
        for term, _ in output.integrals:
            if term.integrand.jumps and not fits(term):
                with blaming("outputs", name):
                    raise too_large()


def full_rule(term: GeneralTerm, test: Array, modes: Array) -> tuple[SampledIntegrand, Array]:
    """Collective. The full model's own points and weights, (1, fluxes), without those of no weight.

    They come in the same order on any partition.
    """
    mine = []
    for sample, weights, numbers in term.sampled(test[None], modes):
        weights = weights.reshape(len(numbers), sample.fluxes)
        used = weights.any(axis=1)
        mine.append((numbers[used], sample.modes[used], sample.data[used], weights[used]))
    patches = [patch for of_rank in term.space.comm.allgather(mine) for patch in of_rank]
    numbers, values, data, weights = map(np.concatenate, zip(*patches, strict=True))
    order = np.argsort(numbers, kind="stable")
    return SampledIntegrand(term.integrand, values[order], data[order]), weights[order].reshape(
        1, -1
    )
