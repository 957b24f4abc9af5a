"""Tells from the answers on a sheet at which samples it exists, and at which it is stable."""

import numpy as np

from hpcrom.analysis.branch_slice import Presence
from hpcrom.analysis.sheet_slice import THIN_BAND
from hpcrom.rom.answers import GROWTH_RATE, Solutions
from hpcrom.rom.data import Method
from hpcrom.rom.model import Model
from hpcrom.rom.stability.regions import within


def presence_in(model: Model, answers: Solutions, method: Method) -> Presence:
    """What the answers say, with the thin band around each crossing shared out between its sides.

    In that band an answer's `stable` is None, as the leading rate is smaller than its own error.
    Among many samples a few always fall into it. Each goes to the side that the rate's sign shows,
    which moves the border by no more than the model's own error.
    """
    assert answers.stable is not None
    stable = answers.stable.copy()
    unsettled = answers.exists & ~answers.stability_known
    rows = np.flatnonzero(unsettled & answers.converged)
    has_rates = model.queries.rates[model.data.number(answers.branch)].count > 0
    if not len(rows) or not has_rates or GROWTH_RATE in model.outputs:
        return Presence(answers.exists, stable, unsettled)

    domain = model.data.domain
    points = np.column_stack(list(answers.parameters.values()))[rows]
    scaled = domain.to_scaled(points)
    again = model.solve_many(points, answers.branch, derivatives=True, rates=True, **method)
    assert again.derivatives is not None
    assert again.growth_rates is not None
    assert again.growth_rate_errors is not None
    growth = again.growth_rates[:, :, 0]
    errors = again.growth_rate_errors
    doubt = np.where(np.abs(growth) <= errors, errors, 0).max(axis=1)
    slopes = []
    for parameter, places in zip(domain.parameters, scaled.T, strict=True):
        units = [parameter.slope(place) for place in places.tolist()]
        slopes.append(again.derivatives[GROWTH_RATE][parameter.name] * units)
    # The band reaches as far from the crossing as the error, divided by the rate's gradient.
    thin = doubt <= THIN_BAND * np.linalg.norm(slopes, axis=0)
    thin &= ~within(model.queries.region(answers.branch).unsettled, scaled)
    stable[rows[thin]] = growth[thin, 0] < 0
    unsettled[rows[thin]] = False
    return Presence(answers.exists, stable, unsettled)
