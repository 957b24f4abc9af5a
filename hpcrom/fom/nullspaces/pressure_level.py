"""Forwards to `conditions.pressure_level`."""

from typing import Any

from hpcrom.fom.conditions import pressure_level


def pinned_values(model: Any, modes: Any) -> Any:
    return pressure_level.pinned_values(model.space, modes, model.dependent | model.fixed)
