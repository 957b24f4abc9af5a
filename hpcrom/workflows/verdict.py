"""What a run says of its own model: where it misses, the warnings, and whether it has failed."""

import numpy as np

from hpcrom.reduction.estimates import Estimates, TrialPoints
from hpcrom.rom.data import ModelData
from hpcrom.study.domain import describe
from hpcrom.study.orbits import ORBIT_TOLERANCE
from hpcrom.workflows.summary import Check, Estimate, FailedSample, Miss

_MISLEADING, _HARMLESS = 100.0, 1e-6
"""The estimate is good to a factor of 10. It misleads if it is off by this, above this level."""
_FEW = 0.05
"""The share of the points between snapshots at which a solve may fail with a warning alone."""


def estimate_summary(
    data: ModelData, trials: TrialPoints, estimates: Estimates, tolerance: float | None
) -> Estimate:
    """The largest estimate between snapshots, and where solves fail or miss the tolerance."""
    missed, points, errors = [], data.domain.from_scaled(trials.scaled), estimates.errors
    for number, branch in enumerate(data.branches):
        bad = (trials.branches == number) & (errors > (tolerance or np.finfo(float).max))
        if bad.any():
            low, high = (data.domain.named(end(points[bad], axis=0)) for end in (np.min, np.max))
            worst = float(errors[bad].max())
            missed.append(Miss(branch.name, low, high, worst if np.isfinite(worst) else None))
    failures = int(np.count_nonzero(np.isinf(errors)))
    # Where a solve fails, nothing bounds the error.
    largest = float(estimates.public.max()) if len(errors) and not failures else None
    return Estimate(
        points=len(errors), failures=failures, max=largest, tolerance=tolerance, missed=missed
    )


def model_warnings(
    failed: list[FailedSample], estimate: Estimate, checks: list[Check]
) -> list[str]:
    warnings = [
        f"no snapshot on {sample.branch} at {describe(sample.parameters)} ({sample.cause}); "
        "the model does not claim the stretch around it"
        for sample in failed
    ]
    tolerance = estimate.tolerance or ORBIT_TOLERANCE  # Orbits always have one.
    for miss in estimate.missed:
        where = f"on {miss.branch}, between {describe(miss.low)} and {describe(miss.high)}"
        if miss.max_error_estimate is None:
            warnings.append(f"some reduced solves fail {where}")
        else:
            worst = f"the estimate reaches {miss.max_error_estimate:.1e}"
            warnings.append(f"the tolerance {tolerance:g} is not met {where}: {worst}")
    for check in checks:
        where = f"on {check.branch} at {describe(check.parameters)}"
        if check.field_errors is None:
            warnings.append(f"validation failed {where}: {check.full_failure or check.status}")
        elif estimate.tolerance is not None or check.period is not None:
            name, error = max(check.field_errors.items(), key=lambda item: item[1])
            if error > 3 * tolerance:
                warnings.append(f"the error of {name} {where} is {error:.1e}, above the tolerance")
    return warnings


def failed_check(estimate: Estimate, checks: list[Check]) -> str | None:
    """Why the model is not to be trusted. A large error that its estimate shows is no reason."""
    for check in checks:
        where = f"on {check.branch} at {describe(check.parameters)}"
        if not check.converged:
            return f"it has no answer {where} ({check.status})"
        claimed = max(check.error_estimate or 0, estimate.tolerance or 0, _HARMLESS)
        if (check.error or 0) > _MISLEADING * claimed:
            error, guessed = f"{check.error:.1e}", f"{check.error_estimate:.1e}"
            return f"its error {where} is {error}, but its estimate is {guessed}"
    if checks and all(check.error is None for check in checks):
        return f"no full-order solve could confirm it ({checks[0].full_failure})"
    if estimate.failures > _FEW * estimate.points:
        return f"it has no answer at {estimate.failures} of {estimate.points} trial points"
    return None
