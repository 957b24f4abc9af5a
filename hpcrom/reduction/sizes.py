"""TRANSITION: these have moved."""

from hpcrom.reduction.snapshot_set import AMPLIFIED, FieldSize

__all__ = ["AMPLIFIED", "FieldSize"]
