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
    from hpcrom.offline.comparison import compare
    from hpcrom.offline.pipeline import run, validate
    from hpcrom.online.answers import Solution, Solutions
    from hpcrom.online.model import Model, load
    from hpcrom.online.optimization import Optimization, optimize
    from hpcrom.online.sweep import Sweep, sweep
    from hpcrom.online.uncertainty import Uncertainty, uq
    from hpcrom.report.diagram import write_diagram
    from hpcrom.report.page import write_report
    from hpcrom.report.vtk import write_vtk

__all__ = [
    "ConvergenceError",
    "HpcromError",
    "InputError",
    "Model",
    "ModelFileError",
    "Optimization",
    "OutOfRangeError",
    "Solution",
    "Solutions",
    "StoppedError",
    "Sweep",
    "Uncertainty",
    "__version__",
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
_HOMES = {
    "Model": "online.model",
    "Optimization": "online.optimization",
    "Solution": "online.answers",
    "Solutions": "online.answers",
    "compare": "offline.comparison",
    "Sweep": "online.sweep",
    "Uncertainty": "online.uncertainty",
    "load": "online.model",
    "optimize": "online.optimization",
    "run": "offline.pipeline",
    "sweep": "online.sweep",
    "uq": "online.uncertainty",
    "validate": "offline.pipeline",
    "write_diagram": "report.diagram",
    "write_report": "report.page",
    "write_vtk": "report.vtk",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcrom' has no attribute '{name}'")
    if _HOMES[name].startswith("offline"):
        import_module("hpcrom._stack").require_stack()
    globals()[name] = value = getattr(import_module(f"hpcrom.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
