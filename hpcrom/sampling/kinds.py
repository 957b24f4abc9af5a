"""How sampling differs between steady states and periodic orbits.

A task solves either through its context's `StateKind`. A plan has no such context. It decides where
to sample and what shares a task, and asks a `SamplingKind` for whatever depends on the kind.
"""

from collections.abc import Iterable
from dataclasses import replace

from hpcrom.continuation.nodes import Node, Orbit, finest
from hpcrom.study.orbits import for_orbits
from hpcrom.study.schema import Study

CLOSEST_ORBIT = 3e-6
"""Orbits may grow to full size very near to a bifurcation, as in a canard explosion. Where they
change that fast, a sample may lie this near to it in lam."""


class SamplingKind:
    """The rules for steady states.

    Attributes:
        solved_in_blocks: whether neighbours share a task, and one Jacobian.
        has_determinant: whether the sign of det J can tell which branch a snapshot lies on.
        shares_of_short_segment: where to sample between two bifurcations that lie too close for
            the usual samples, as shares of the way.
    """

    solved_in_blocks = True
    has_determinant = True
    shares_of_short_segment: tuple[float, ...] = ()

    def settings(self, study: Study) -> Study:
        """Returns the study with the settings that these states are sampled for."""
        return study

    def margin_where_fast(self, study: Study, margin: float) -> float:
        """Returns how near to a bifurcation a sample may lie where the state changes fast.

        `margin` is the least distance in lam that the other samples keep.
        """
        return margin


class _OrbitSampling(SamplingKind):
    """The rules for orbits. Each iterates with a Jacobian of its own, which has no factors."""

    solved_in_blocks = False
    has_determinant = False
    shares_of_short_segment = (0.15, 0.5, 0.85)

    def settings(self, study: Study) -> Study:
        return for_orbits(study)

    def margin_where_fast(self, study: Study, margin: float) -> float:
        # The harmonics that an orbit leaves out move a fold by up to about the tolerance.
        return min(margin, max(study.tolerance or 0, CLOSEST_ORBIT))


def sampling_kind(orbit: Orbit | None) -> SamplingKind:
    """Returns the kind of a node, a target or a set of snapshots that has this `orbit`."""
    return SamplingKind() if orbit is None else _OrbitSampling()


def common_orbit(nodes: Iterable[Node], spare: int) -> Orbit | None:
    """Returns an `Orbit` with `spare` more harmonics than any of the nodes, or None if steady."""
    orbit = finest(nodes)
    return orbit and replace(orbit, harmonics=orbit.harmonics + spare)
