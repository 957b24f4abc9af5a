"""Checks that the boundary values carry the fluxes that the study means."""

import numpy as np

from hpcrom.fom.model import FullModel
from hpcrom.study.checks import KeyedError, probe_points


def check_balance(model: FullModel) -> None:
    points = probe_points(model.domain)
    theta = model.theta(points)
    for net, gross in model.imbalances.values():
        for point in points[np.abs(theta @ net) > 0.01 * np.abs(theta) @ gross][:1]:
            raise KeyedError(
                ("boundary",),
                f"the flow is enclosed, but what enters does not leave, at "
                f"{model.domain.describe(point)}; give an outlet a traction",
            )
