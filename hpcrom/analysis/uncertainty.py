"""Carries distributions of the parameters to the outputs, branch by branch."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy.stats import qmc

from hpcrom._json import Json
from hpcrom.analysis.box import is_finite_number, narrowed, regions_of, require_stability
from hpcrom.analysis.branch_slice import Presence
from hpcrom.analysis.presence import presence_in
from hpcrom.analysis.sheet_slice import has_sheets
from hpcrom.analysis.statistics import REPLICATES, Estimate, Statistics, Tally, probability
from hpcrom.errors import InputError, OutOfRangeError
from hpcrom.rom.answers import Solutions, plain
from hpcrom.rom.data import Method
from hpcrom.rom.model import Model, by_name, one_thread
from hpcrom.rom.ranges import trained_range
from hpcrom.rom.stability.regions import Region, within
from hpcrom.study.domain import Array, Domain, Mask, Parameter

SAMPLES = 2**16
QUANTILES = (0.05, 0.5, 0.95)
_FEWEST_SAMPLES = 2 * REPLICATES
_MOST_SAMPLES = 2**30
_BATCH = 2**14
"""So many samples are solved at once."""
_KEPT_VALUES = 2**24
"""So many values of outputs are kept in all, for the quantiles and the histograms."""
_BITS = 30
"""Of a coordinate of a Sobol point."""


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
    rates: bool = False,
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
    histograms rest on the first 2**24 / (branches * outputs) samples at most. With `rates`, the
    outputs also have "growth_rate", the real part of the leading rate.
    """
    domain = model.data.domain
    regions = regions_of(model, branch)
    if stable:
        require_stability(regions)
    sources = list(map(_source, domain.parameters, domain.ordered(by_name(domain, over))))
    levels = _levels(quantiles)
    length = _replicate_length(samples, seed)
    # Of each replicate so many samples are kept: the largest power of two for which there is room.
    quantities = len(model.quantities) + 1 if rates else len(model.quantities)
    room = _KEPT_VALUES // (REPLICATES * max(len(regions) * quantities, 1))
    kept = 2 ** (max(room, 1).bit_length() - 1)

    method = Method(criterion=criterion, scope=scope, solver=solver)
    of_model = _ModelCounts(list(regions_of(model, None).values()))
    of_branches = {name: _BranchCounts(region) for name, region in regions.items()}
    for replicate, first, drawn in _batches(domain, sources, length, min(kept, _BATCH), seed):
        points = drawn[domain.contains(drawn)]
        if not len(points):
            continue
        scaled = domain.to_scaled(points)
        answers = {name: model.solve_many(points, name, rates=rates, **method) for name in regions}
        presences = {
            name: _presence(model, name, points, answers.get(name), method)
            for name in model.branches
        }
        of_model.add(replicate, list(presences.values()))
        for name, counts in of_branches.items():
            presence = presences[name]
            counts.add_points(replicate, scaled, presence)
            chosen = presence.stable if stable else presence.exists
            counts.add_answers(replicate, answers[name], chosen, keep=first < kept)

    total = length * REPLICATES
    inside = of_model.inside
    if not inside.any():
        raise OutOfRangeError(
            f"all {total:,} samples lie outside the trained range, {trained_range(domain)}"
        )
    condition = "exists and is stable" if stable else "exists"
    return Uncertainty(
        samples=total,
        outside=total - int(inside.sum()),
        given={
            "probabilities": "the parameters lie in the trained range",
            "outputs": f"the branch {condition}, and the solve converged",
        },
        any_stable=of_model.probability_of(1),
        several_stable=of_model.probability_of(2),
        branches={name: counts.result(inside, levels) for name, counts in of_branches.items()},
    )


def _presence(
    model: Model, branch: str, points: Array, answers: Solutions | None, method: Method
) -> Presence:
    """What a branch is at these points, at which its `answers` may be known already."""
    if not has_sheets(model):
        return Presence.of(model.queries.region(branch), model.data.domain.to_scaled(points))
    # The region of a sheet would repeat the costly part of the solves.
    if answers is None:
        answers = model.solve_many(points, branch, **method)
    return presence_in(model, answers, method)


class _ModelCounts:
    """How many samples of each replicate lay `inside` the trained range, and had stable states."""

    def __init__(self, regions: list[Region]) -> None:
        self.inside = np.zeros(REPLICATES)
        examined = all(region.knows_stability for region in regions)
        # By the least number of stable branches: the samples with so many, and if all are decided.
        self._samples = {least: np.zeros(REPLICATES) for least in (1, 2)}
        self._decided = dict.fromkeys(self._samples, examined)

    def add(self, replicate: int, presences: list[Presence]) -> None:
        """Counts a batch of samples, given the presence there of each of the model's branches."""
        surely = np.sum([presence.stable for presence in presences], axis=0)
        possibly = surely + np.sum([presence.unsettled for presence in presences], axis=0)
        self.inside[replicate] += len(surely)
        for least, samples in self._samples.items():
            samples[replicate] += (surely >= least).sum()
            self._decided[least] &= np.array_equal(surely >= least, possibly >= least)

    def probability_of(self, least: int) -> Estimate | None:
        """That at least so many branches are stable. None if some sample leaves that open."""
        return probability(self._samples[least], self.inside) if self._decided[least] else None


class _BranchCounts:
    """What has been seen of one branch so far. `BranchStatistics` explains each count."""

    def __init__(self, region: Region) -> None:
        self._region = region
        self._exists = np.zeros(REPLICATES)
        self._stable = np.zeros(REPLICATES)
        self._answered = 0
        self._failures = 0
        self._in_gaps = 0
        self._unsettled = 0
        self._worst = math.nan
        self._tallies: dict[str, Tally] = defaultdict(Tally)

    def add_points(self, replicate: int, scaled: Array, presence: Presence) -> None:
        """Counts a batch of samples, which are given in scaled coordinates."""
        self._exists[replicate] += presence.exists.sum()
        self._stable[replicate] += presence.stable.sum()
        self._unsettled += int(presence.unsettled.sum())
        self._in_gaps += int(within(self._region.holes, scaled).sum())

    def add_answers(self, replicate: int, answers: Solutions, chosen: Mask, keep: bool) -> None:
        """Counts the answers at the `chosen` samples. With `keep` they also enter the quantiles."""
        quantities = answers.quantities()
        good = answers.converged & chosen
        for values in quantities.values():
            good &= np.isfinite(values)
        self._answered += int(good.sum())
        self._failures += int((chosen & ~good).sum())
        self._worst = float(np.fmax.reduce(answers.error_estimate[good], initial=self._worst))
        for name, values in quantities.items():
            self._tallies[name].add(replicate, values[good], keep)

    def result(self, inside: Array, levels: list[float]) -> BranchStatistics:
        """`inside` counts each replicate's samples in the trained range."""
        knows_stability = self._region.knows_stability and not self._unsettled
        return BranchStatistics(
            exists=probability(self._exists, inside),
            stable=probability(self._stable, inside) if knows_stability else None,
            answered=self._answered,
            failures=self._failures,
            in_gaps=self._in_gaps,
            max_error_estimate=self._worst,
            outputs={name: tally.statistics(levels) for name, tally in self._tallies.items()},
            unsettled=self._unsettled,
        )


def _source(parameter: Parameter, wish: Any) -> float | Callable[[Array], Array]:
    """A fixed value, or the inverse of a distribution function."""
    if is_finite_number(wish):
        return narrowed(parameter, wish).low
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
    """Checks the levels of the quantiles, and returns them in rising order."""
    levels = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
    if not all(is_finite_number(level) and 0 < level < 1 for level in levels):
        raise InputError(f"quantiles must lie between 0 and 1, not {levels!r:.60}")
    return sorted(set(map(float, levels)))


def _replicate_length(samples: Any, seed: Any) -> int:
    """Checks both arguments, and returns the number of samples in one replicate.

    That is a power of two, since only then is a Sobol sequence evenly spread.
    """
    is_whole = is_finite_number(samples) and samples == int(samples)
    if not (is_whole and _FEWEST_SAMPLES <= samples <= _MOST_SAMPLES):
        raise InputError(
            f"samples must be a whole number from {_FEWEST_SAMPLES} to {_MOST_SAMPLES:,}"
        )
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError("the seed must be a whole number, 0 or more")
    return (1 << (int(samples) - 1).bit_length()) // REPLICATES


def _batches(
    domain: Domain, sources: list[Any], length: int, size: int, seed: int
) -> Iterator[tuple[int, int, Array]]:
    """Draws `length` samples for each replicate, in batches of at most `size`.

    For each batch it yields the number of the replicate, the place in it of the batch's first
    sample, and the points, (samples, parameters). `sources` has what `_source` gave for each
    parameter.
    """
    random = [i for i, source in enumerate(sources) if callable(source)]
    if not random:
        raise InputError(f"give a distribution for at least one of: {', '.join(domain.names)}")
    fixed = [0.0 if callable(source) else source for source in sources]
    size = min(size, length)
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
