"""The same problem on another mesh, whose solutions are first guesses for this one."""

from dataclasses import dataclass

from hpcrom.solvers.linear.interface import LinearMap
from hpcrom.solvers.system import NonlinearSystem


@dataclass(frozen=True)
class CoarseCopy:
    """The equations on the coarse mesh, and the interpolation of states between the two meshes.

    Both maps are collective, and take a state or several as rows.

    Attributes:
        prolong: from the coarse mesh to the fine one.
        restrict: from the fine mesh to the coarse one.
    """

    system: NonlinearSystem
    prolong: LinearMap
    restrict: LinearMap
