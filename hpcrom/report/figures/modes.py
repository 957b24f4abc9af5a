"""A picture of the mode that is critical at a bifurcation, drawn as a state is."""

import numpy as np
from matplotlib.figure import Figure

from hpcrom.report.figures import profiles, states
from hpcrom.report.figures.spectrum import CriticalState
from hpcrom.rom.model import Model


def mode_title(critical: CriticalState) -> str:
    """It says so if the mode is complex, since only its real part is drawn."""
    _, imaginary = critical.rates[critical.mode_number]
    part = "Real part of the mode" if imaginary else "Mode"
    return f"{part} of the {critical.name}"


def mode_figure(model: Model, critical: CriticalState, field: str) -> Figure | None:
    """It is coloured by this field or, on intervals, has it on top. An orbit has no mode."""
    solution = critical.solution
    if solution.period is not None:
        return None
    mode = solution.mode(critical.mode_number)
    real = {name: np.real(values) for name, values in mode.items()}
    title = mode_title(critical)
    if profiles.on_intervals(model):
        (profile,) = profiles.profiles_of(model, [solution], [real], field)
        return profiles.profile_figure(profile, title)
    found = states.portraits_of(model, [solution], [real], field)
    return states.state_figure(found[0], title) if found else None
