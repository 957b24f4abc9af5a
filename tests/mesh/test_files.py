import struct
import subprocess
import sys

from mpi4py import MPI

import basix
import dolfinx.io
import dolfinx.mesh
import h5py
import meshio
import numpy as np
import pytest
from meshing import dfg_cylinder, expansion, unstructured_jet
from ranks import environment

from hpcrom.errors import InputError
from hpcrom.mesh.files.loading import read_mesh

# The nodes of Gmsh's second-order reference elements, in its order, scaled to the range 0 to 2.
NODES = {
    "triangle": "00 20 02 10 11 01",
    "quadrilateral": "00 20 22 02 10 21 12 01 11",
    "tetrahedron": "000 200 020 002 100 110 010 001 011 101",
    "hexahedron": "000 200 220 020 002 202 222 022 100 010 001 210 201 120 221 021 102 012 212 122 "
    "110 101 011 211 121 112 111",
}
# Gmsh's type, with the shape, the order and the number of nodes.
TYPES = {
    **{2: ("triangle", 1, 3), 9: ("triangle", 2, 6)},
    **{3: ("quadrilateral", 1, 4), 10: ("quadrilateral", 2, 9), 16: ("quadrilateral", 2, 8)},
    **{4: ("tetrahedron", 1, 4), 11: ("tetrahedron", 2, 10)},
    **{5: ("hexahedron", 1, 8), 12: ("hexahedron", 2, 27), 17: ("hexahedron", 2, 20)},
}
FORMATS = ["2.2 0", "2.2 1", "4.1 0", "4.1 1"]
every_format = pytest.mark.parametrize("form", FORMATS)

# Two unit squares side by side. A block is (dimension, type, physical groups, elements).
POINTS = [[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]]
INLET, OUTLET = (1, 1, [1, 3], [[0, 3]]), (1, 1, [2], [[2, 5]])
FLUID, SOLID = (2, 2, [1], [[0, 1, 4], [0, 4, 3]]), (2, 2, [2], [[1, 2, 5], [1, 5, 4]])
NAMES = {(1, 1): "Düse 1", (2, 1): "fluid", (2, 2): "solid"}


def msh(form="2.2 0", points=POINTS, blocks=(INLET, OUTLET, FLUID, SOLID), names=NAMES):
    """A Gmsh file, whose node numbers descend and have gaps."""
    binary = form.endswith("1")
    tags = [10 * (len(points) - i) for i in range(len(points))]

    def row(layout, *values):
        if binary:
            return struct.pack("<" + layout, *values)
        return " ".join(map(str, values)).encode() + b"\n"

    listed = "".join(f'{d} {n} "{name}"\n' for (d, n), name in names.items())
    sections = {
        "MeshFormat": [f"{form} 8\n".encode(), row("i", 1) * binary],
        "PhysicalNames": [f"{len(names)}\n{listed}".encode()],
    }
    if form.startswith("2"):
        nodes = [row("i3d", tag, *point) for tag, point in zip(tags, points, strict=True)]
        elements = []
        for _, code, groups, rows in blocks:
            for group, element in ((g, e) for g in groups or [0] for e in rows):
                number = len(elements) + 1
                start = (code, 1, 2, number) if binary else (number, code, 2)
                values = (*start, group, 1, *(tags[i] for i in element))
                elements.append(row(f"{len(values)}i", *values))
        sections["Nodes"] = [b"%d\n" % len(nodes), *nodes]
        sections["Elements"] = [b"%d\n" % len(elements), *elements]
    else:
        entities = [row("4Q", *(sum(block[0] == d for block in blocks) for d in range(4)))]
        count = sum(len(block[3]) for block in blocks)
        elements = [row("4Q", len(blocks), count, 1, count)]
        numbers = iter(range(1, count + 1))
        for entity, (dimension, code, groups, rows) in enumerate(blocks, 1):
            entities.append(row(f"i6dQ{len(groups)}iQ", entity, *[0] * 6, len(groups), *groups, 0))
            elements.append(row("3iQ", dimension, entity, code, len(rows)))
            elements += [row(f"{len(e) + 1}Q", next(numbers), *(tags[i] for i in e)) for e in rows]
        nodes = [row("4Q", 1, len(tags), 10, tags[0]), row("3iQ", 2, 1, 0, len(tags))]
        nodes += [*(row("Q", tag) for tag in tags), *(row("3d", *point) for point in points)]
        sections |= {"Entities": entities, "Nodes": nodes, "Elements": elements}
    return b"".join(
        f"${name}\n".encode() + b"".join(body) + b"\n" * binary + f"$End{name}\n".encode()
        for name, body in sections.items()
    )


@pytest.fixture
def read(tmp_path):
    def read(data, subdomain=None):
        (tmp_path / "mesh.msh").write_bytes(data)
        return read_mesh(tmp_path / "mesh.msh", subdomain)

    return read


def bend(points):
    """A quadratic map, which every second-order element follows exactly."""
    return points + 0.1 * np.roll(points, 1, axis=1) ** 2


def one_cell(code, form):
    cell, _, count = TYPES[code]
    points = bend(np.array([list(node) for node in NODES[cell].split()[:count]], float) / 2)
    dimension = points.shape[1]
    points = np.pad(points, ((0, 0), (0, 3 - dimension)), constant_values=7).tolist()
    return msh(form, points, [(dimension, code, [1], [range(count)])], {})


def assert_one_cell(mesh, code):
    cell, degree, _ = TYPES[code]
    variant = basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, basix.CellType[cell], degree, variant)
    assert (mesh.cell, mesh.degree) == (cell, degree)
    np.testing.assert_allclose(mesh.points[mesh.cells], [bend(element.points)], atol=1e-14)


def facet_points(mesh):
    return {
        name: sorted(map(sorted, mesh.points[facets].tolist()))
        for name, facets in mesh.facets.items()
    }


def areas(mesh):
    corners = mesh.points[mesh.cells[:, :3]]
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2


@every_format
@pytest.mark.parametrize("code", TYPES)
def test_nodes_come_in_the_order_of_dolfinx(read, code, form):
    assert_one_cell(read(one_cell(code, form)), code)


@pytest.mark.parametrize("storage", ["XML", "HDF", "Binary"])
@pytest.mark.parametrize("code", TYPES)
def test_xdmf_from_meshio(tmp_path, code, storage):
    (tmp_path / "mesh.msh").write_bytes(one_cell(code, "2.2 0"))
    converted = meshio.read(tmp_path / "mesh.msh", "gmsh")
    meshio.write(tmp_path / "mesh.xdmf", converted, data_format=storage)
    assert_one_cell(read_mesh(tmp_path / "mesh.xdmf"), code)


@every_format
def test_groups_by_name_and_number(read, form):
    left, right = [[[0, 0], [0, 1]]], [[[2, 0], [2, 1]]]
    expected = {"Düse 1": left, "1": left, "2": right, "3": left}
    assert facet_points(read(msh(form), "all")) == expected


@every_format
@pytest.mark.parametrize(
    ("subdomain", "span"), [("fluid", (0, 1)), ("Solid", (1, 2)), ("2", (1, 2)), ("all", (0, 2))]
)
def test_subdomain(read, form, subdomain, span):
    mesh = read(msh(form), subdomain)
    assert (mesh.points[:, 0].min(), mesh.points[:, 0].max()) == span
    assert areas(mesh).sum() == pytest.approx(span[1] - span[0])
    assert len(mesh.facets["2"]) == (span[1] == 2)


@every_format
def test_cell_in_two_groups_counts_once(read, form):
    assert len(read(msh(form, blocks=[(2, 2, [1, 2], FLUID[3])]), "all").cells) == 2


@every_format
def test_mesh_without_groups(read, form):
    mesh = read(msh(form, blocks=[(1, 1, [], INLET[3]), (2, 2, [], FLUID[3])], names={}))
    assert (len(mesh.points), len(mesh.cells), mesh.facets) == (4, 2, {})


@pytest.mark.parametrize("subdomain", [None, "water"])
def test_open_choice_lists_the_subdomains(read, subdomain):
    with pytest.raises(InputError, match=r"fluid \(1\), solid \(2\)"):
        read(msh(), subdomain)


@pytest.mark.parametrize("form", ["2.2 0", "4.1 0"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_text_saved_on_windows(read, form, encoding):
    mesh = read(msh(form).decode().replace("\n", "\r\n").encode(encoding), "all")
    clean = read(msh(form), "all")
    assert (mesh.fingerprint, facet_points(mesh)) == (clean.fingerprint, facet_points(clean))


BROKEN = {
    "neither a Gmsh mesh": b"Point(1) = {0, 0, 0};\n",
    "format 4.0": msh().replace(b"2.2 0", b"4.0 0"),
    "no .Nodes": msh().partition(b"$Nodes")[0],
    "Nodes twice": msh() + msh(),
    "partitioned": msh("4.1 0") + b"$PartitionedEntities\n$EndPartitionedEntities\n",
    "damaged": msh().replace(b"60 0 0 0", b"60 0,5 0 0"),
    "node 60,": msh().replace(b"60 0 0 0", b"61 0 0 0"),
    "node 50 twice": msh().replace(b"60 0 0 0", b"50 0 0 0"),
    "finite": msh().replace(b"60 0 0 0", b"60 nan 0 0"),
    "constant z": msh().replace(b"60 0 0 0", b"60 0 0 1"),
    "flat": msh(blocks=[(2, 2, [1], [[0, 1, 2]])]),
    "folds": msh(blocks=[(2, 3, [1], [[0, 1, 3, 4]])]),
    "Physical Surface": msh(blocks=[INLET]),
    "SaveAll": msh(blocks=[(2, 2, [], FLUID[3])]),
    "quadrilateral and triangle": msh(blocks=[FLUID, (2, 3, [1], [[1, 2, 5, 4]])]),
    "SubdivisionAlgorithm = 1": msh(blocks=[FLUID, (2, 3, [1], [[1, 2, 5, 4]])]),
    "SubdivisionAlgorithm = 2": msh(blocks=[(3, 4, [1], [range(4)]), (3, 6, [1], [range(6)])]),
    "order 1 or 2": msh(blocks=[(2, 21, [1], [[0] * 10])]),
    "not XDMF": b"<VTKFile/>",
    "cut short": b"<Xdmf><Domain>",
    "entities": b'<!DOCTYPE Xdmf [<!ENTITY a "b">]><Xdmf/>',
}


@pytest.mark.parametrize("cause", BROKEN)
def test_broken_file_is_refused_with_its_cause(read, cause):
    with pytest.raises(InputError, match=rf"mesh\.msh: .*{cause}"):
        read(BROKEN[cause], "all")


@every_format
def test_file_cut_anywhere_is_refused(read, form):
    data = msh(form)
    for end in range(0, len(data) - 1, 7):
        with pytest.raises(InputError):
            read(data[:end], "all")


@every_format
def test_changed_byte_gives_a_mesh_or_an_input_error(read, form):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(150):
        data = bytearray(msh(form))
        data[rng.integers(len(data))] = rng.choice(list(b"\0\x7f\xff-9 \n"))
        try:
            assert areas(read(bytes(data), "all")).min() > 0
        except InputError:
            refused += 1
    assert refused > 50


def test_xdmf_with_mixed_elements_keeps_its_groups(read, tmp_path):
    expected = read(msh(), "1")
    meshio.write(tmp_path / "mesh.xdmf", meshio.read(tmp_path / "mesh.msh", "gmsh"))
    mesh = read_mesh(tmp_path / "mesh.xdmf", "1")
    assert areas(mesh).sum() == pytest.approx(1)
    assert facet_points(mesh)["3"] == facet_points(expected)["3"]
    (tmp_path / "mesh.h5").unlink()
    with pytest.raises(InputError, match=r"mesh\.h5 is missing"):
        read_mesh(tmp_path / "mesh.xdmf")


@pytest.fixture
def xdmf(tmp_path):
    (tmp_path / "mesh.msh").write_bytes(one_cell(2, "2.2 0"))
    meshio.write(tmp_path / "mesh.xdmf", meshio.read(tmp_path / "mesh.msh", "gmsh"))
    return tmp_path / "mesh.xdmf"


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("locking", [None, True, False, "best-effort"])
def test_xdmf_is_read_while_this_process_has_its_data_open(xdmf, mode, locking):
    with h5py.File(xdmf.with_suffix(".h5"), mode, locking=locking) as file:
        assert_one_cell(read_mesh(xdmf), 2)
        assert len(file["data0"]) == 3


@pytest.mark.parametrize("setting", ["", "TRUE"])
def test_xdmf_is_read_while_another_process_locks_its_data(xdmf, setting):
    script = (
        "import sys, pathlib; from hpcrom.mesh.files.loading import read_mesh; "
        "print(read_mesh(pathlib.Path(sys.argv[1])).fingerprint)"
    )
    env = environment({"HDF5_USE_FILE_LOCKING": setting})
    with h5py.File(xdmf.with_suffix(".h5"), "r+", locking=True):
        found = subprocess.check_output([sys.executable, "-c", script, xdmf], env=env, timeout=60)
    assert found.decode().strip() == read_mesh(xdmf).fingerprint


def test_xdmf_from_dolfinx_keeps_its_tags(tmp_path):
    square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 2)
    facets = np.sort(dolfinx.mesh.locate_entities_boundary(square, 1, lambda x: x[0] < 1e-9))
    with dolfinx.io.XDMFFile(square.comm, tmp_path / "mesh.xdmf", "w") as file:
        file.write_mesh(square)
        file.write_meshtags(dolfinx.mesh.meshtags(square, 1, facets, 4), square.geometry)
    mesh = read_mesh(tmp_path / "mesh.xdmf")
    assert areas(mesh) == pytest.approx(np.full(12, 1 / 12))
    assert facet_points(mesh) == {"4": [[[0, 0], [0, 0.5]], [[0, 0.5], [0, 1]]]}


@pytest.mark.parametrize(
    ("generate", "area"),
    [(dfg_cylinder, 2.2 * 0.41 - np.pi * 0.05**2), (expansion, 153), (unstructured_jet, 216)],
)
def test_generated_mesh_reads_back(tmp_path, generate, area):
    written = generate(tmp_path / "mesh.msh", refine=0.4)
    mesh = read_mesh(tmp_path / "mesh.msh")
    assert mesh.fingerprint == written.fingerprint
    assert facet_points(written).items() <= facet_points(mesh).items()
    assert areas(mesh).sum() == pytest.approx(area, rel=1e-4)
