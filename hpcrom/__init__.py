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
    from hpcrom.offline.pipeline import run, validate
    from hpcrom.online.answers import Solution, Solutions
    from hpcrom.online.model import Model, load

__all__ = [
    "ConvergenceError",
    "HpcromError",
    "InputError",
    "Model",
    "ModelFileError",
    "OutOfRangeError",
    "Solution",
    "Solutions",
    "StoppedError",
    "__version__",
    "load",
    "run",
    "validate",
]
_HOMES = {
    "Model": "online.model",
    "Solution": "online.answers",
    "Solutions": "online.answers",
    "load": "online.model",
    "run": "offline.pipeline",
    "validate": "offline.pipeline",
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
