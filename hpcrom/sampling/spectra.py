"""Takes the full-order spectrum of a snapshot, on the factorization that has solved for it."""

from dataclasses import dataclass, replace

from hpcrom._files import digest
from hpcrom.continuation.context import SolverContext
from hpcrom.continuation.results import Spectrum
from hpcrom.errors import ConvergenceError
from hpcrom.formats.keys import SKELETON
from hpcrom.solvers.eigen.from_coarse import rates_from_coarse
from hpcrom.solvers.eigen.growth_rates import Eigenmodes, growth_rates
from hpcrom.solvers.eigen.training import training_modes
from hpcrom.study.domain import Array


@dataclass(frozen=True)
class Examination:
    """Asks for the `count` growth rates nearest to zero and, if `wide`, for all that grow."""

    count: int
    wide: bool = False


def spectrum_key(snapshot: str) -> str:
    """Returns the key of the spectrum that belongs to the snapshot with this key."""
    return f"{SKELETON}/spectrum-{digest(snapshot)}"


def spectrum_of(
    context: SolverContext, key: str, state: Array, mu: Array, examination: Examination
) -> Spectrum:
    """Collective. Returns the spectrum of the snapshot with this key, or why there is none.

    J is factorized here, unless the solver's `label` is that key. It then holds J at the first
    guess of the snapshot, and the Rayleigh quotients correct for the difference.
    """
    system = context.system
    solver = system.solver
    try:
        with solver.meter.counting("stability"):
            if solver.label != key:
                solver.factorize(state, mu)
            found = _search(context, state, mu, examination)
            spectrum = Spectrum.of(found).with_modes(training_modes(system, state, mu, found))
    except ConvergenceError as error:
        spectrum = Spectrum(failure=str(error))
    return replace(spectrum, key=spectrum_key(key))


def _search(context: SolverContext, state: Array, mu: Array, wanted: Examination) -> Eigenmodes:
    """Starts from the modes of any coarse copy, and searches afresh if those leave a doubt."""
    system = context.system
    if context.coarse is not None:
        found = rates_from_coarse(system, context.coarse, state, mu, wanted.count, wide=wanted.wide)
        if found.settled or not wanted.wide:
            return found
    return growth_rates(system, state, mu, wanted.count, wide=wanted.wide, pairs=True)
