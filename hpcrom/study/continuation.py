"""The table `[continuation]` of a study file."""

from hpcrom.study.section import Section


class ContinuationOptions(Section):
    """The settings of continuation."""
