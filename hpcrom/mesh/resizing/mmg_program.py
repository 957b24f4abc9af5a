"""A program that runs MMG once: `python mmg_program.py GIVEN.npz MADE.npz`.

The arrays are those of `mmg.adapted`. It imports nothing of hpcrom, so it starts no MPI.
"""

import sys

import numpy as np

_OPTIONS = {
    "verbose": -1,
    # The metric holds the grading and the limits by curvature, so MMG's own limits are loose.
    "hgrad": 2.0,
    "hgradreq": -1,
    "hausd": 1.0,
    # Keeps facets with the same region on both sides. mmgpy follows it only in 3D.
    "opnbdy": 1,
}


def main(given_file: str, made_file: str) -> None:
    import mmgpy

    given = np.load(given_file)
    points = given["points"]
    cells = given["cells"].astype(np.int32)
    facets = given["facets"].astype(np.int32)
    frozen = given["frozen"].astype(np.int32)
    corners = given["corners"].astype(np.int32)
    # MMG takes the reference 0 for none.
    regions = given["regions"] + 1
    patches = given["patches"] + 1

    if points.shape[1] == 2:
        mesh = mmgpy.MmgMesh2D()
        mesh.set_mesh_size(vertices=len(points), triangles=len(cells), edges=len(facets))
        mesh.set_vertices(points)
        mesh.set_triangles(cells, regions)
        mesh.set_edges(facets, patches)
        mesh.set_required_edges(frozen)
        read_cells = mesh.get_triangles_with_refs
        read_facets = mesh.get_edges_with_refs
    else:
        ridges = given["ridges"].astype(np.int32)
        mesh = mmgpy.MmgMesh3D()
        mesh.set_mesh_size(
            vertices=len(points), tetrahedra=len(cells), triangles=len(facets), edges=len(ridges)
        )
        mesh.set_vertices(points)
        mesh.set_tetrahedra(cells, regions)
        mesh.set_triangles(facets, patches)
        mesh.set_edges(ridges)
        mesh.set_ridge_edges(np.arange(len(ridges), dtype=np.int32))
        mesh.set_required_triangles(frozen)
        read_cells = mesh.get_tetrahedra_with_refs
        read_facets = mesh.get_triangles_with_refs
    mesh.set_corners(corners)
    mesh.set_required_vertices(corners)
    rows, columns = np.triu_indices(points.shape[1])
    mesh.set_field("tensor", np.ascontiguousarray(given["metric"][:, rows, columns]))
    mesh.remesh(**_OPTIONS)

    cells, regions = read_cells()
    facets, patches = read_facets()
    # An edge between two regions is listed twice.
    facets, first = np.unique(np.sort(facets, axis=1), axis=0, return_index=True)
    patches = patches[first]
    np.savez(
        made_file,
        points=mesh.get_vertices(),
        cells=cells.astype(np.int64),
        regions=regions.astype(np.int64) - 1,
        facets=facets[patches > 0].astype(np.int64),
        patches=patches[patches > 0].astype(np.int64) - 1,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
