"""The run folder's own copy of the mesh, written and read in slices."""

import json

from hpcrom._json import Json
from hpcrom.mesh.cells import MeshData
from hpcrom.parallel.groups import Comm, everywhere
from hpcrom.parallel.records import Record
from hpcrom.parallel.slices import Slice
from hpcrom.parallel.store import Store

MESH = "problem/mesh"


def write_mesh(store: Store, mesh: MeshData, header: Json) -> None:
    """Collective on the mesh's ranks. The record keeps a copy of the folder's `header` too."""
    facets = {f"facets-{i}": rows for i, rows in enumerate(mesh.facets.values())}
    facts = {"cell": mesh.cell, "degree": mesh.degree, "facets": list(mesh.facets)}
    slices = {"points": Slice.of(mesh.comm, mesh.points), "cells": Slice.of(mesh.comm, mesh.cells)}
    store.write(Record(MESH, facts | {"header": header}, facets), slices, mesh.comm)


def read_stored_mesh(store: Store, comm: Comm) -> MeshData:
    """Collective."""

    def read() -> MeshData:
        with store.opened(MESH) as file:
            facts = json.loads(file["facts"][()].tobytes())
            facets = {name: file[f"facets-{i}"][()] for i, name in enumerate(facts["facets"])}
        points, cells = store.slices(comm, MESH, "points", "cells")
        return MeshData(points, cells, facts["cell"], facts["degree"], facets, comm)

    return everywhere(comm, read)
