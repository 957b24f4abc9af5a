"""What a run says of its own model: its error, where it misses, and whether it has failed."""

import numpy as np

from hpcrom.formats.summary import Check, EstimateSummary, FailedSample, Miss
from hpcrom.reduction.estimates import Estimates, TrialPoints
from hpcrom.rom.data import ModelData
from hpcrom.study.domain import describe
from hpcrom.study.orbits import ORBIT_TOLERANCE
from hpcrom.study.schema import DEFAULT_TOLERANCE, Study

_MISLEADING = 100.0
"""The estimate is good to a factor of 10. It misleads if the error is this many times larger."""
_HARMLESS = 1e-6
"""An error below this is no fault, whatever its estimate."""
_TOLERATED_EXCESS = 3
"""A measured error is warned of if it is this many times the tolerance."""
_TOLERATED_FAILURES = 0.05
"""The share of the trial points at which a reduced solve may fail with a warning alone."""


def estimate_summary(
    data: ModelData, trials: TrialPoints, estimates: Estimates, tolerance: float | None
) -> EstimateSummary:
    """Sum up the estimates at the trial points, which lie between the snapshots.

    The result has the largest one and, for each branch, the box around the points that miss the
    tolerance. An infinite estimate stands for a reduced solve that failed.
    """
    points = data.domain.from_scaled(trials.scaled)
    errors = estimates.errors
    missed = []
    for number, branch in enumerate(data.branches):
        bad = (trials.branches == number) & (errors > (tolerance or DEFAULT_TOLERANCE))
        if bad.any():
            low = data.domain.named(points[bad].min(axis=0))
            high = data.domain.named(points[bad].max(axis=0))
            worst = float(errors[bad].max())
            missed.append(Miss(branch.name, low, high, worst if np.isfinite(worst) else None))
    failures = int(np.count_nonzero(np.isinf(errors)))
    # Where a solve fails, nothing bounds the error.
    largest = float(estimates.public.max()) if len(errors) and not failures else None
    return EstimateSummary(
        points=len(errors), failures=failures, max=largest, tolerance=tolerance, missed=missed
    )


def largest_error(estimate: EstimateSummary, checks: list[Check]) -> float | None:
    """Return the largest error that was measured or estimated, where the model has an answer."""
    known = [estimate.max]
    for check in checks:
        known += [check.error, check.error_estimate]
    return max((error for error in known if error is not None), default=None)


def fixed_keys(study: Study) -> list[str]:
    """Return the keys that may keep a study with no tolerance from meeting the default one."""
    return [] if study.tolerance else study.fixed_samples + study.fixed_reduction


def model_warnings(
    study: Study,
    data: ModelData,
    failed: list[FailedSample],
    estimate: EstimateSummary,
    checks: list[Check],
) -> list[str]:
    """Return a warning for each sample that failed, and for each miss of the tolerance."""
    warnings = [
        f"no snapshot on {sample.branch} at {describe(sample.parameters)} ({sample.cause}); "
        "the model does not claim the stretch around it"
        for sample in failed
    ]

    for miss in estimate.missed:
        where = f"on {miss.branch}, between {describe(miss.low)} and {describe(miss.high)}"
        periodic = data.branches[data.number(miss.branch)].family is not None
        tolerance = study.tolerance or (ORBIT_TOLERANCE if periodic else DEFAULT_TOLERANCE)
        if miss.max_error_estimate is None:
            warnings.append(f"some reduced solves fail {where}")
        # A study that fixes its model has asked for that model's error, and the summary gives it.
        elif periodic or not fixed_keys(study):
            worst = f"the estimate reaches {miss.max_error_estimate:.1e}"
            warnings.append(f"the tolerance {tolerance:g} is not met {where}: {worst}")
    for check in checks:
        where = f"on {check.branch} at {describe(check.parameters)}"
        if check.field_errors is None:
            warnings.append(f"validation failed {where}: {check.full_failure or check.status}")
        elif study.tolerance is not None or check.period is not None:
            name, error = max(check.field_errors.items(), key=lambda item: item[1])
            if error > _TOLERATED_EXCESS * (study.tolerance or ORBIT_TOLERANCE):
                warnings.append(f"the error of {name} {where} is {error:.1e}, above the tolerance")
    return warnings


def wrong_stability(check: Check) -> str | None:
    """Say what is wrong if the full model denies the stability of an answer."""
    if None in (check.stable, check.full_stable) or check.stable == check.full_stable:
        return None
    said, true = ("stable", "unstable") if check.stable else ("unstable", "stable")
    where = f"on {check.branch} at {describe(check.parameters)}"
    return f"it calls the state {where} {said}, but the full model finds it {true}"


def contradiction_warnings(study: Study, missed: list[float]) -> list[str]:
    """Warn of the scaled values of the parameter at which the traced stability is still wrong."""
    parameter = study.domain.parameters[0]
    return [
        f"`stable` is wrong around {parameter.name}={parameter.from_scaled(lam):.6g}, as "
        "`growth_rates` shows; lower continuation.max_parameter_step"
        for lam in missed
    ]


def misjudged(data: ModelData, check: Check, tolerance: float | None = None) -> str | None:
    """Say what is wrong if the error of the state or of an output is far above its estimate.

    An error below the `tolerance` is no fault. That of an output is taken relative to the largest
    value that the output has at any snapshot.
    """
    if check.error is None or check.full_outputs is None:
        return None
    where = f"on {check.branch} at {describe(check.parameters)}"
    harmless = max(tolerance or 0, _HARMLESS)
    estimate = check.error_estimate or 0
    if check.error > max(_MISLEADING * estimate, harmless):
        return f"its error {where} is {check.error:.1e}, but its estimate is {estimate:.1e}"
    if data.clusters[check.cluster].unseen is None:
        return None  # The model does not know the round-off of its outputs.
    sizes = np.fmax.reduce(np.abs(data.snapshots.outputs), axis=0, initial=0)
    for output, size in zip(data.outputs, sizes.tolist(), strict=True):
        reduced = check.outputs[output.name]
        full = check.full_outputs[output.name]
        estimate = (check.output_errors or {}).get(output.name) or 0
        error = np.inf if reduced is None else abs(reduced - full)
        if error > max(_MISLEADING * estimate, harmless * size):
            return (
                f"the error of its output {output.name} {where} is {error:.1e}, "
                f"but its estimate is {estimate:.1e}"
            )
    return None


def failed_check(
    study: Study, data: ModelData, estimate: EstimateSummary, checks: list[Check]
) -> str | None:
    """Say why the model is not to be trusted and what to do about it, or return None.

    A large error that its estimate shows is no reason.
    """
    for check in checks:
        cause = misjudged(data, check, study.tolerance)
        if cause:
            return (
                f"{cause}. The estimate assumes equations that are smooth and have an isolated "
                "solution, so look for a jump or a kink in a term, or for a missing condition"
            )
        if cause := wrong_stability(check):
            return (
                f"{cause}. Its bases lack that mode; raise stability.eigenvalues, set "
                'stability.search = "wide", or trace more slices with sampling.lines'
            )
    if checks and all(check.full_failure for check in checks):
        return (
            f"no full-order solve could confirm it ({checks[0].full_failure}). Narrow the range "
            "to where the equations can be solved, or change the mesh or the linear solver"
        )
    unanswered = [check for check in checks if not check.converged and not check.full_failure]
    if unanswered:
        check = unanswered[0]
        where = f"on {check.branch} at {describe(check.parameters)} ({check.status})"
    elif estimate.failures > _TOLERATED_FAILURES * estimate.points:
        where = f"at {estimate.failures} of {estimate.points} trial points"
    else:
        return None
    return f"it has no answer {where}. {_cure_of_failures(study)}"


def _cure_of_failures(study: Study) -> str:
    """Say what to do about reduced solves that fail where the full-order one does not."""
    fixed = study.fixed_samples + study.fixed_reduction
    if fixed:
        return f"Leave out {' and '.join(fixed)}, so that the run can refine the model"
    return (
        "More samples did not cure that. The branch may end there, or turn, unnoticed: "
        "narrow the range, or trace more slices with sampling.lines"
    )
