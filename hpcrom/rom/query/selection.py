"""These names have moved to `hpcrom.rom.selection`."""

from hpcrom.rom.selection import CRITERIA, Selector, quadratics

__all__ = ["CRITERIA", "Selector", "quadratics"]
