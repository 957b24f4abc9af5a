"""The run folder's own copy of the mesh, which is written and read in slices."""

import numpy as np

from hpcrom._json import Json
from hpcrom.formats.records import Record
from hpcrom.formats.run_folder import MESH
from hpcrom.mesh.cells import MeshData
from hpcrom.parallel.groups import Comm, everywhere
from hpcrom.parallel.slices import Slice
from hpcrom.parallel.store import Store

_SLICED = ("points", "cells", "materials", "cell_groups")
"""The arrays of a `MeshData` of which each rank holds a slice. The last two may be None."""


def write_mesh(store: Store, mesh: MeshData, header: Json) -> None:
    """Store the mesh, with a spare copy of the folder's `header`. Collective on its ranks."""
    facts = {
        "cell": mesh.cell,
        "degree": mesh.degree,
        "facets": list(mesh.facets),
        "motions": [motion.tolist() for motion in mesh.motions],
        "header": header,
    }
    facets = {f"facets-{i}": rows for i, rows in enumerate(mesh.facets.values())}
    slices = {
        name: Slice.of(mesh.comm, getattr(mesh, name))
        for name in _SLICED
        if getattr(mesh, name) is not None
    }
    store.write(Record(MESH, facts, facets), slices, mesh.comm)


def read_stored_mesh(store: Store, comm: Comm) -> MeshData:
    """Return the stored mesh, in even slices over these ranks. Collective."""

    def read() -> MeshData:
        with store.opened(MESH) as file:
            facts = store.facts_in(file)
            facets = {name: file[f"facets-{i}"][()] for i, name in enumerate(facts["facets"])}
            names = [name for name in _SLICED if name in file]
        arrays = dict(zip(names, store.slices(comm, MESH, *names), strict=True))
        return MeshData(
            points=arrays["points"],
            cells=arrays["cells"],
            cell=facts["cell"],
            degree=facts["degree"],
            facets=facets,
            comm=comm,
            materials=arrays.get("materials"),
            motions=[np.array(motion) for motion in facts["motions"]],
            cell_groups=arrays.get("cell_groups"),
        )

    return everywhere(comm, read)
