"""The picture of one period of an orbit: a panel for each output."""

import numpy as np
from matplotlib.figure import Figure

from hpcrom.report.figures import style
from hpcrom.report.figures.states import label
from hpcrom.report.figures.style import GREY, literal
from hpcrom.rom.answers import Solution

_PHASES = np.linspace(0, 1, 401)
_MOST_PANELS = 8


@style.styled()
def signal_figure(solution: Solution) -> Figure | None:
    """None for a steady state, or if there are no outputs."""
    if solution.period is None or not solution.outputs:
        return None
    signals = list(solution.outputs_at(_PHASES).items())[:_MOST_PANELS]
    figure = style.new_figure(height=1.2 + 1.4 * len(signals))
    panels = figure.subplots(len(signals), sharex=True, squeeze=False)[:, 0]
    for number, (name, values) in enumerate(signals):
        panels[number].plot(solution.period * _PHASES, values, color=style.colour(number))
        panels[number].axhline(solution.outputs[name], color=GREY, ls=":", lw=1)
        panels[number].set_ylabel(literal(name, 20))
    panels[0].set_title(literal(f"{label(solution)}, period {solution.period:.6g}", 80))
    panels[-1].set(xlabel="time", xlim=(0, solution.period))
    return figure
