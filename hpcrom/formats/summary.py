"""What `summary.json` says of a run. docs/interface.md explains each key."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from hpcrom._json import Json, Key, from_json, to_json
from hpcrom._version import __version__

_VERSION = 1
"""That of the summary's keys, which scripts read. Keys are added within one version."""


@dataclass(frozen=True)
class Check:
    """An answer beside the full-order solution. There is no `error` if either solve failed.

    If the model holds rates, the last three attributes give the full-order ones, their stability if
    that is settled, and the distance between the two leading rates.
    """

    parameters: dict[str, float]
    branch: str
    cluster: int
    converged: bool
    iterations: int
    outputs: dict[str, float | None]
    stable: bool | None
    error_estimate: float | None
    status: str
    period: float | None
    minima: dict[str, float | None] | None
    maxima: dict[str, float | None] | None
    full_period: float | None
    full_outputs: dict[str, float] | None
    error: float | None
    field_errors: dict[str, float] | None
    full_failure: str | None
    output_errors: dict[str, float | None] | None = None
    derivatives: dict[str, dict[str, float | None]] | None = None
    growth_rates: list[list[float]] | None = None
    growth_rate_errors: list[float | None] | None = None
    full_growth_rates: list[list[float]] | None = None
    full_stable: bool | None = None
    rate_error: float | None = None


@dataclass(frozen=True)
class OrderCheck:
    """The keys that `validate` adds with an `order`. They are None if either solve failed.

    Attributes:
        order_changes: each of the `order_outputs`, less that with the run's own elements.
        order_error: the relative L2 distance between the two states, as `error` is measured.
    """

    order: int
    order_outputs: dict[str, float] | None
    order_changes: dict[str, float] | None
    order_error: float | None
    order_failure: str | None


@dataclass(frozen=True)
class HeldOut:
    """The check of a model with no equations: its error at a snapshot that it was not given."""

    parameters: dict[str, float]
    branch: str
    cluster: int
    error: float | None
    error_estimate = None


@dataclass(frozen=True)
class ValidationSummary:
    """The checks of a run, with the number of those that could not measure an error."""

    mean_error: float | None
    max_error: float | None
    failures: int
    points: list[Check | HeldOut]

    @classmethod
    def of(cls, checks: Sequence[Check | HeldOut]) -> ValidationSummary:
        """Sum up these checks."""
        errors = [check.error for check in checks if check.error is not None]
        mean = float(np.mean(errors)) if errors else None
        return cls(mean, max(errors, default=None), len(checks) - len(errors), list(checks))


@dataclass(frozen=True)
class Miss:
    """A box in which the estimate misses the tolerance or, if it is None, solves fail."""

    branch: str
    low: Annotated[dict[str, float], Key("from")]
    high: Annotated[dict[str, float], Key("to")]
    max_error_estimate: float | None


@dataclass(frozen=True, kw_only=True)
class EstimateSummary:
    """The error estimate at the trial points. There is no `max` if a solve fails at any."""

    points: int
    failures: int = 0
    max: float | None
    tolerance: float | None
    missed: list[Miss]

    @classmethod
    def joined(cls, parts: list[EstimateSummary]) -> EstimateSummary:
        """Join those of several families of states, under the tolerance of the first."""
        largest = [part.max for part in parts if part.max is not None]
        failures = sum(part.failures for part in parts)
        return cls(
            points=sum(part.points for part in parts),
            failures=failures,
            max=None if failures else max(largest, default=None),
            tolerance=parts[0].tolerance,
            missed=[miss for part in parts for miss in part.missed],
        )


@dataclass(frozen=True, kw_only=True)
class RateSummary:
    """How the reduced eigenproblems were trained.

    Attributes:
        spectra: the number of full-order ones.
        rounds: how often more of them were taken.
        modes: the size of each steady cluster's eigenproblem.
        max_error_estimate: that of the leading rate at the trial points, if all have one.
    """

    spectra: int
    rounds: int
    modes: list[int]
    max_error_estimate: float | None


@dataclass(frozen=True)
class ComparedPoint:
    """A critical point on both meshes. Its place is None on a mesh that lacks it."""

    kind: str
    branch: str
    parameters: dict[str, float] | None
    coarse_parameters: dict[str, float] | None


@dataclass(frozen=True)
class ComparedOutput:
    """An output on both meshes, at that node of a branch at which the two differ most."""

    name: str
    branch: str
    parameters: dict[str, float]
    value: float
    coarse_value: float

    @property
    def difference(self) -> float:
        return abs(self.value - self.coarse_value)


@dataclass(frozen=True, kw_only=True)
class CoarseSummary:
    """The coarse copy or the finished run that has led, beside the run's own mesh.

    Attributes:
        nodes: the number of regular nodes on the steady branches of the first slices.
        confirmed_nodes: how many of those it has proposed. The others were traced without it.
    """

    origin: str
    unknowns: int
    nodes: int
    confirmed_nodes: int
    bifurcations: list[ComparedPoint]
    outputs: list[ComparedOutput]


@dataclass(frozen=True)
class FailedSample:
    """A point at which no snapshot could be solved."""

    branch: str
    parameters: dict[str, float]
    cause: str


@dataclass(frozen=True)
class SolvedOrbit:
    """An orbit that continuation solved. Each exponent is a real and an imaginary part."""

    branch: str
    parameters: dict[str, float]
    period: float
    harmonics: int
    floquet_exponents: list[list[float]]


@dataclass(frozen=True)
class Variance:
    """The variance that k-means leaves with this many clusters."""

    clusters: int
    variance: float


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The summary of a run. Its defaults are those of a run that solves nothing."""

    ranks: int = 1
    ranks_per_solve: int = 1
    linear_solver: str | None = None
    reused_snapshots: int = 0
    snapshot_strategies: dict[str, int] | None = None
    factorizations: int = 0
    other_factorizations: dict[str, int] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    peak_megabytes: dict[str, float] = field(default_factory=dict)
    validation: ValidationSummary = field(default_factory=lambda: ValidationSummary.of([]))
    failed_samples: list[FailedSample] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    criterion_errors: dict[str, float] | None = None
    variances: list[Variance] = field(default_factory=list)
    elbow_fraction: float = 0.05
    estimate: EstimateSummary | None = None
    error: float | None = None
    fixed: list[str] | None = None
    failure: str | None = None
    rounds: int | None = None
    rates: RateSummary | None = None
    coarse: CoarseSummary | None = None
    orbits: list[SolvedOrbit] | None = None
    group_seconds: list[dict[str, float]] | None = None

    def to_json(self, model: Json) -> Json:
        """Return the content of summary.json. `model` is what `Model.describe` gives."""
        return {"version": _VERSION, "written_by": __version__, **model, **to_json(self)}

    @classmethod
    def from_json(cls, stored: Json) -> Summary:
        return from_json(cls, stored)
