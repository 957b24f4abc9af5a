"""The run folder's own copy of the mesh, written and read in slices."""

import json

import numpy as np

from hpcrom._json import Json
from hpcrom.formats.records import Record
from hpcrom.mesh.cells import MeshData
from hpcrom.parallel.groups import Comm, everywhere
from hpcrom.parallel.slices import Slice
from hpcrom.parallel.store import Store

MESH = "problem/mesh"


def write_mesh(store: Store, mesh: MeshData, header: Json) -> None:
    """Collective on the mesh's ranks. The record keeps a copy of the folder's `header` too."""
    facets = {f"facets-{i}": rows for i, rows in enumerate(mesh.facets.values())}
    facts: Json = {"cell": mesh.cell, "degree": mesh.degree, "facets": list(mesh.facets)}
    slices = {"points": Slice.of(mesh.comm, mesh.points), "cells": Slice.of(mesh.comm, mesh.cells)}
    if mesh.materials is not None:
        slices["materials"] = Slice.of(mesh.comm, mesh.materials)
    if mesh.cell_groups is not None:
        slices["cell_groups"] = Slice.of(mesh.comm, mesh.cell_groups)
    facts["motions"] = [motion.tolist() for motion in mesh.motions]
    store.write(Record(MESH, facts | {"header": header}, facets), slices, mesh.comm)


def read_stored_mesh(store: Store, comm: Comm) -> MeshData:
    """Collective."""

    def read() -> MeshData:
        with store.opened(MESH) as file:
            facts = json.loads(file["facts"][()].tobytes())
            facets = {name: file[f"facets-{i}"][()] for i, name in enumerate(facts["facets"])}
            optional = [name for name in ("materials", "cell_groups") if name in file]
        points, cells, *rows = store.slices(comm, MESH, "points", "cells", *optional)
        labels = dict(zip(optional, rows, strict=True))
        motions = [np.array(motion) for motion in facts.get("motions", [])]
        return MeshData(
            points,
            cells,
            facts["cell"],
            facts["degree"],
            facets,
            comm,
            materials=labels.get("materials"),
            motions=motions,
            cell_groups=labels.get("cell_groups"),
        )

    return everywhere(comm, read)
