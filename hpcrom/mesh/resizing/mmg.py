"""Adapts triangles or tetrahedra to a metric with MMG. Nothing here is collective.

MMG runs in a process of its own. It replaces the handlers of SIGINT and SIGTERM, by which a run
stops in good order, it prints from C, and it may abort on a mesh that it cannot handle.
"""

import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcrom._stack import REMESHER, REMESHER_CURE, version_faults
from hpcrom.errors import HpcromError
from hpcrom.study.domain import Array, Indices

_PROGRAM = Path(__file__).with_name("mmg_program.py")


class RemeshingError(HpcromError):
    """MMG is missing, or has made no sound mesh."""


@dataclass(frozen=True)
class Triangulation:
    """Straight simplices of positive orientation, with the labels that MMG keeps.

    Attributes:
        points: (points, d).
        cells: (cells, d + 1).
        regions: the label of each cell, from 0.
        facets: (facets, d), those on the boundary and on all inner surfaces that are to stay.
        patches: the label of each of these facets, from 0.
    """

    points: Array
    cells: Indices
    regions: Indices
    facets: Indices
    patches: Indices


def adapted(
    given: Triangulation, metric: Array, *, ridges: Indices, corners: Indices, frozen: Indices
) -> Triangulation:
    """Return a mesh whose edges e have e . M e near 1, for the `metric` M (points, d, d).

    It has edges along the `ridges` (n, 2), which only a 3D mesh has. The vertices `corners` and
    the facets with the numbers `frozen` stay as they are.
    """
    if fault := version_faults(REMESHER):
        raise RemeshingError(f"{fault}: {REMESHER_CURE}")
    with tempfile.TemporaryDirectory(prefix="hpcrom-mmg-") as folder:
        given_file = Path(folder, "given.npz")
        made_file = Path(folder, "made.npz")
        np.savez(
            given_file, metric=metric, ridges=ridges, corners=corners, frozen=frozen, **vars(given)
        )
        # With -P, the modules beside the program cannot hide those of the same name elsewhere.
        command = [sys.executable, "-P", str(_PROGRAM), str(given_file), str(made_file)]
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
        )
        if done.returncode:
            cause = done.stderr.strip().rpartition("\n")[2] or f"exit code {done.returncode}"
            raise RemeshingError(f"MMG has failed ({cause})")
        with np.load(made_file) as made:
            return Triangulation(**made)
