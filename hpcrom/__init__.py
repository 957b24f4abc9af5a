"""Localized reduced-order models of PDEs whose solutions bifurcate.

The names in `__all__` are the whole public interface. Each is imported when first used, so that
answering a query loads neither MPI nor SciPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpcrom._version import __version__
from hpcrom.errors import (
    ConvergenceError,
    HpcromError,
    InputError,
    ModelFileError,
    OutOfRangeError,
    StoppedError,
)

if TYPE_CHECKING:
    from hpcrom.analysis.optimization import Optimization, optimize
    from hpcrom.analysis.sweep import Sweep, sweep
    from hpcrom.analysis.uncertainty import Uncertainty, uq
    from hpcrom.fom.problem import Problem
    from hpcrom.fom.script.assign import assign
    from hpcrom.report.figures.diagram import write_diagram
    from hpcrom.report.page import write_report
    from hpcrom.report.vtk import write_vtk
    from hpcrom.rom.answers import Solution, Solutions
    from hpcrom.rom.model import Model, load
    from hpcrom.workflows.compare.compare import compare
    from hpcrom.workflows.run.run import run
    from hpcrom.workflows.validate.validate import validate

__all__ = [
    "ConvergenceError",
    "HpcromError",
    "InputError",
    "Model",
    "ModelFileError",
    "Optimization",
    "OutOfRangeError",
    "Problem",
    "Solution",
    "Solutions",
    "StoppedError",
    "Sweep",
    "Uncertainty",
    "__version__",
    "assign",
    "compare",
    "load",
    "optimize",
    "run",
    "sweep",
    "uq",
    "validate",
    "write_diagram",
    "write_report",
    "write_vtk",
]
_MODULES = {
    "analysis.optimization": ("Optimization", "optimize"),
    "analysis.sweep": ("Sweep", "sweep"),
    "analysis.uncertainty": ("Uncertainty", "uq"),
    "fom.problem": ("Problem",),
    "fom.script.assign": ("assign",),
    "report.figures.diagram": ("write_diagram",),
    "report.page": ("write_report",),
    "report.vtk": ("write_vtk",),
    "rom.answers": ("Solution", "Solutions"),
    "rom.model": ("Model", "load"),
    "workflows.compare.compare": ("compare",),
    "workflows.run.run": ("run",),
    "workflows.validate.validate": ("validate",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcrom' has no attribute '{name}'")
    if _HOMES[name].startswith(("fom", "workflows")):
        import_module("hpcrom._stack").require_stack()
    value = getattr(import_module(f"hpcrom.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return __all__
