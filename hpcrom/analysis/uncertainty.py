"""Carries distributions of the parameters to the outputs, branch by branch."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy.stats import qmc

from hpcrom._json import Json
from hpcrom.analysis import lines
from hpcrom.analysis.statistics import REPLICATES, Estimate, Statistics, Tally, probability
from hpcrom.errors import InputError, OutOfRangeError
from hpcrom.rom.answers import Solutions, plain
from hpcrom.rom.model import Model, one_thread
from hpcrom.rom.stability.regions import Region, within
from hpcrom.study.domain import Array, Domain, Parameter

SAMPLES, QUANTILES = 2**16, (0.05, 0.5, 0.95)
_FEWEST, _MOST = 2 * REPLICATES, 2**30
_BATCH, _KEPT_VALUES = 2**14, 2**24
_BITS = 30


@dataclass(frozen=True)
class BranchStatistics:
    """One branch under the distributions.

    Attributes:
        exists: the probability that the model holds the branch.
        stable: that it holds it and it is stable; None if that is not known of every sample.
        answered: the samples behind `outputs`.
        failures: those missing from `outputs` because the solve did not converge on the branch.
        in_gaps: those in a gap of the branch, where the model claims nothing. They count
            against `exists`, which may be too low by their share.
        outputs: of orbits, these are all the model's `quantities`.
        unsettled: those on the branch whose stability is not known.
        max_error_estimate: the largest `error_estimate` of the answers.
    """

    exists: Estimate
    stable: Estimate | None
    answered: int
    failures: int
    in_gaps: int
    max_error_estimate: float
    outputs: dict[str, Statistics]
    unsettled: int = 0


@dataclass(frozen=True)
class Uncertainty:
    """Every probability is conditional on the parameters lying in the trained range.

    Attributes:
        samples: how many were drawn.
        outside: how many of them fell outside the trained range.
        given: in words, what the "probabilities" and the "outputs" are conditional on.
        any_stable: that at least one of all the model's branches is stable; None if that is not
            known of every sample.
        several_stable: that at least two are.
    """

    samples: int
    outside: int
    given: dict[str, str]
    any_stable: Estimate | None
    several_stable: Estimate | None
    branches: dict[str, BranchStatistics]

    def to_dict(self) -> Json:
        """As JSON values, with None for NaN."""
        return dict(plain(asdict(self)))


@one_thread()
@np.errstate(all="ignore")
def uq(
    model: Model,
    over: Mapping[str, Any],
    *,
    branch: str | None = None,
    stable: bool = False,
    samples: int = SAMPLES,
    seed: int = 0,
    quantiles: Iterable[float] = QUANTILES,
    criterion: str | None = None,
    scope: str | None = None,
    solver: str | None = None,
) -> Uncertainty:
    """The statistics of every branch, or of one; with `stable`, outputs count only where it is.

    `over` gives each parameter a number, or a frozen distribution of `scipy.stats`; these are
    independent. `samples` is rounded up to a power of two, and drawn as 16 scrambled Sobol
    sequences, whose scatter gives the sampling errors. To bound the memory, quantiles and
    histograms rest on the first 2**24 / (branches * outputs) samples at most.
    """
    domain, everywhere = model.data.domain, lines.regions_of(model, None)
    regions = lines.regions_of(model, branch)
    if stable:
        lines.require_stability(regions)
    if not isinstance(over, Mapping):
        raise InputError(f"give the parameters by name: {', '.join(domain.names)}")
    sources = list(map(_source, domain.parameters, domain.ordered(over)))
    levels, length = _levels(quantiles), _length(samples, seed)
    room = _KEPT_VALUES // (REPLICATES * max(len(regions) * len(model.quantities), 1))
    kept = 2 ** (max(room, 1).bit_length() - 1)
    counts = {
        name: _Counts(model.quantities if name in model.orbits else model.outputs)
        for name in regions
    }
    inside, some, several = np.zeros((3, REPLICATES))
    some_known = several_known = all(region.knows_stability for region in everywhere.values())
    for replicate, first, drawn in _batches(domain, sources, length, min(kept, _BATCH), seed):
        points = drawn[domain.contains(drawn)]
        if not len(points):
            continue
        scaled = domain.to_scaled(points)
        exists = {name: region.contains(scaled) for name, region in everywhere.items()}
        steady = {name: exists[name] & region.stable(scaled) for name, region in everywhere.items()}
        number = np.sum(list(steady.values()), axis=0)
        unknown = {n: exists[n] & ~region.settled(scaled) for n, region in everywhere.items()}
        most = number + np.sum(list(unknown.values()), axis=0)
        some_known &= np.array_equal(number > 0, most > 0)
        several_known &= np.array_equal(number > 1, most > 1)
        inside[replicate] += len(points)
        some[replicate] += (number > 0).sum()
        several[replicate] += (number > 1).sum()
        for name, count in counts.items():
            count.exists[replicate] += exists[name].sum()
            count.stable[replicate] += steady[name].sum()
            count.unsettled += int(unknown[name].sum())
            count.in_gaps += int(within(regions[name].holes, scaled).sum())
            chosen = points[(steady if stable else exists)[name]]
            answers = model.solve_many(
                chosen, name, criterion=criterion, scope=scope, solver=solver
            )
            count.add(replicate, answers, keep=first < kept)
    total = length * REPLICATES
    if not inside.any():
        box = ", ".join(f"{p.name} {p.low:g} to {p.high:g}" for p in domain.parameters)
        raise OutOfRangeError(f"all {total:,} samples lie outside the trained range, {box}")
    given = {"probabilities": "the parameters lie in the trained range"}
    given["outputs"] = f"the branch exists{' and is stable' * stable}, and the solve converged"
    any_stable = probability(some, inside) if some_known else None
    several_stable = probability(several, inside) if several_known else None
    branches = {name: count.result(regions[name], inside, levels) for name, count in counts.items()}
    return Uncertainty(
        total, total - int(inside.sum()), given, any_stable, several_stable, branches
    )


class _Counts:
    """What has been seen of one branch so far."""

    def __init__(self, outputs: list[str]) -> None:
        self.exists, self.stable = np.zeros((2, REPLICATES))
        self.answered = self.failures = self.in_gaps = self.unsettled = 0
        self.worst = math.nan
        self.tallies = {name: Tally() for name in outputs}

    def add(self, replicate: int, answers: Solutions, keep: bool) -> None:
        good, quantities = answers.converged.copy(), answers.quantities()
        for values in quantities.values():
            good &= np.isfinite(values)
        self.answered += int(good.sum())
        self.failures += int((~good).sum())
        self.worst = float(np.fmax.reduce(answers.error_estimate[good], initial=self.worst))
        for name, tally in self.tallies.items():
            tally.add(replicate, quantities[name][good], keep)

    def result(self, region: Region, inside: Array, levels: list[float]) -> BranchStatistics:
        known = region.knows_stability and not self.unsettled
        exists, stable = probability(self.exists, inside), probability(self.stable, inside)
        outputs = {name: tally.statistics(levels) for name, tally in self.tallies.items()}
        counts = self.answered, self.failures, self.in_gaps, self.worst
        return BranchStatistics(exists, stable if known else None, *counts, outputs, self.unsettled)


def _source(parameter: Parameter, wish: Any) -> float | Callable[[Array], Array]:
    """A fixed value, or the inverse of a distribution function."""
    if lines.finite(wish):
        return lines.narrowed(parameter, wish).low
    # SciPy's newer distributions call it icdf.
    inverse: Any = getattr(wish, "ppf", None) or getattr(wish, "icdf", None)
    try:
        with np.errstate(all="ignore"):
            median = np.asarray(inverse(0.5), dtype=float)
    except (TypeError, ValueError):
        median = np.empty(0)
    # A family such as scipy.stats.norm has a ppf too, but was surely meant to get arguments.
    if median.ndim or hasattr(wish, "freeze"):
        raise InputError(
            f"{parameter.name} needs a number or one frozen distribution, "
            f"such as scipy.stats.norm(36, 3), not {wish!r:.60}"
        )
    if not np.isfinite(median):
        raise InputError(f"the distribution of {parameter.name} has arguments that it cannot take")
    return inverse


def _levels(quantiles: Any) -> list[float]:
    levels = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
    if not all(lines.finite(level) and 0 < level < 1 for level in levels):
        raise InputError(f"quantiles must lie between 0 and 1, not {levels!r:.60}")
    return sorted(set(map(float, levels)))


def _length(samples: Any, seed: Any) -> int:
    """Of one replicate. Only at a power of two is a Sobol sequence evenly spread."""
    if not (lines.finite(samples) and samples == int(samples) and _FEWEST <= samples <= _MOST):
        raise InputError(f"samples must be a whole number from {_FEWEST} to {_MOST:,}")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError("the seed must be a whole number, 0 or more")
    return (1 << (int(samples) - 1).bit_length()) // REPLICATES


def _batches(
    domain: Domain, sources: list[Any], length: int, size: int, seed: int
) -> Iterator[tuple[int, int, Array]]:
    """The number of a replicate, the place in it of a batch, and the batch's points."""
    random = [i for i, source in enumerate(sources) if callable(source)]
    if not random:
        raise InputError(f"give a distribution for at least one of: {', '.join(domain.names)}")
    fixed, size = [0.0 if callable(source) else source for source in sources], min(size, length)
    for replicate, child in enumerate(np.random.SeedSequence(int(seed)).spawn(REPLICATES)):
        sequence = qmc.Sobol(len(random), bits=_BITS, seed=np.random.default_rng(child))
        for first in range(0, length, size):
            # The middle of its cell is never 0, where a quantile may be infinite.
            shares = sequence.random(size) + 0.5 ** (_BITS + 1)
            points = np.tile(fixed, (size, 1))
            for axis, column in zip(random, shares.T, strict=True):
                with np.errstate(over="ignore"):
                    points[:, axis] = sources[axis](column)
            yield replicate, first, points
