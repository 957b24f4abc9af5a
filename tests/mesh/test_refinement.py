"""`mesh.refine` on a mesh file."""

import json
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from commands import hpcrom
from meshing import box, curved, tag, write_gmsh
from ranks import on_ranks
from resizing import REST, areas, identity, is_mirrored, ring, study_of, volumes

from hpcrom._stack import REMESHER, Requirement
from hpcrom.equations.build import build_problem
from hpcrom.errors import InputError
from hpcrom.mesh.boundaries import mark_boundaries, pairings
from hpcrom.mesh.census import Census
from hpcrom.mesh.coarsening import coarsened
from hpcrom.mesh.files.loading import load_mesh
from hpcrom.mesh.resizing.splitting import split
from hpcrom.mesh.walls import THIN_WALLS, facing_sides
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
IN_FILES = list(DIMENSIONS)[1:]


def unit_box(cell, count):
    return box(cell, *[(0, 1, count)] * DIMENSIONS[cell])


@pytest.mark.parametrize("parts", [2, 3])
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_a_split_box_has_the_nodes_and_the_size_of_a_finer_one(cell, parts):
    mesh = unit_box(cell, 2)
    finer = split(mesh, parts)
    expected = unit_box(cell, 2 * parts)
    assert Census.of(finer) == Census.of(expected) == Census.of(mesh).refined(parts)
    assert np.unique(finer.points.round(12), axis=0) == pytest.approx(expected.points)
    assert volumes(finer, np.arange(len(finer.cells))) == pytest.approx(1 / len(finer.cells))
    assert len(finer.facets["left"]) == len(expected.facets["left"])
    assert np.abs(finer.points[finer.facets["left"], 0]).max() < 1e-14


@pytest.mark.parametrize("parts", [2, 3])
def test_tetrahedra_stay_symmetric_however_they_are_numbered(parts):
    mesh = unit_box("tetrahedron", 2)
    shuffled = np.random.default_rng(0).permuted(mesh.cells, axis=1)
    finer = split(replace(mesh, cells=shuffled), parts)
    assert all(is_mirrored(finer, axis) for axis in range(3))
    assert Census.of(finer) == Census.of(mesh).refined(parts)


@pytest.mark.parametrize("cell", IN_FILES)
def test_curved_cells_keep_their_volumes(cell):
    one = box(cell, *[(1, 2, 1)] * DIMENSIONS[cell])
    if one.simplex:
        mesh = ring(curved(one))
    else:
        nodes = 1 + basix.ufl.element("Lagrange", cell, 2).basix_element.points
        mesh = ring(replace(one, points=nodes, cells=np.arange(len(nodes))[None], degree=2))
    finer = split(replace(mesh, facets={}, materials=np.arange(len(mesh.cells))), 3)
    assert volumes(finer) == pytest.approx(volumes(mesh, np.arange(len(mesh.cells))), rel=1e-12)
    assert len(finer.points) == 7**mesh.dimension


def with_everything(path, cell, refine):
    """A thin wall, a periodic pair, an inlet by a rule, and materials by a group and a rule."""
    mesh = unit_box(cell, 4)
    tag(mesh, plate=lambda x, y, *_: (x == 0.5) & (abs(y - 0.5) < 0.25))
    core = mesh.points[mesh.cells, 0].mean(axis=1) < 0.25
    write_gmsh(path, mesh, {"core": core, "shell": ~core})
    boundary = {
        "plate": {"slip": True},
        "bottom": {"periodic": "top"},
        "inlet": {"where": "x == 0 and 0.25 < y < 0.75", "natural": True},
    }
    materials = {"core": {}, "far": {"where": "x > 0.75"}, "between": {"where": 1}}
    return study_of(path, refine, boundary=boundary | REST, materials=materials)


@pytest.mark.parametrize(("cell", "refine"), [*((cell, 2) for cell in IN_FILES), ("triangle", 2.5)])
def test_groups_materials_walls_and_pairs_stay(tmp_path, cell, refine):
    study = with_everything(tmp_path / "a.msh", cell, refine)
    mesh = load_mesh(study)
    dimension = mesh.dimension
    wanted = len(unit_box(cell, 4).cells) * refine**dimension
    assert len(mesh.cells) == pytest.approx(wanted, rel=0 if refine == 2 else 0.25)
    assert volumes(mesh) == pytest.approx([0.25, 0.25, 0.5])
    assert areas(study, mesh) == pytest.approx([1, 1, 0.5, 2 * dimension - 2.5, 1])
    assert is_mirrored(mesh, axis=0) and is_mirrored(mesh, axis=1)
    assert 2 * len(facing_sides(mesh)[0]) == len(mesh.facets[THIN_WALLS]) > 0
    (pairing,) = pairings(mesh, mark_boundaries(mesh, study.boundary), study.boundary)
    assert pairing.shift[1] == pytest.approx(1)


def test_a_rule_keeps_the_chords_of_a_circle_and_is_resolved_more_finely(tmp_path):
    write_gmsh(tmp_path / "a.msh", ring(box("triangle", (1, 2, 1), (0, 1, 4))))
    rules = {"arc": "x**2 + y**2 == 4", "part": "y == 0 and x < 1.3"}
    boundary = {name: {"where": rule, "natural": True} for name, rule in rules.items()}
    study = study_of(tmp_path / "a.msh", 10, boundary=boundary | REST)
    assert areas(study, load_mesh(study))[:2] == pytest.approx([16 * np.sin(1 / 8), 0.3])


@pytest.mark.parametrize("refine", [0.6, 1.3])
def test_other_factors_give_as_many_cells_on_the_same_curved_domain(tmp_path, refine):
    mesh = write_gmsh(tmp_path / "a.msh", ring(curved(box("triangle", (1, 2, 8), (0, 3, 30)))))
    resized = load_mesh(study_of(tmp_path / "a.msh", refine))
    assert len(resized.cells) == pytest.approx(len(mesh.cells) * refine**2, rel=0.15)
    assert volumes(resized) == pytest.approx([4.5], rel=2e-5)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_solution_converges_at_the_order_of_its_elements(tmp_path, cell):
    """Stokes flow along a channel, u = sin(pi y), has an error of order 3 in L2."""
    mesh = unit_box(cell, 2)
    mesh.points[(mesh.points == 0.5).all(axis=1)] = 0.4, 0.6
    write_gmsh(tmp_path / "a.msh", mesh)
    exact = ["sin(pi * y)", 0]
    settings = {
        "fluid": {"viscosity": 1, "force": ["pi**2 * sin(pi * y)", 0]},
        "boundary": {"all": {"where": 1, "velocity": exact}},
        "outputs": {"error": {"integral": "(velocity.x - sin(pi * y))**2 + velocity.y**2"}},
    }
    errors = []
    mu = np.ones(1)
    for refine in (3, 6):
        problem = build_problem(study_of(tmp_path / "a.msh", refine, **settings), MPI.COMM_SELF)
        system = FullOrderSystem(problem)
        errors.append(problem.measure(newton(system, system.rest(mu), mu, 1e-11), mu)["error"])
    assert np.log2(errors[0] / errors[1]) / 2 == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize(
    ("refine", "message"),
    [
        (1.5, "mesh.refine: the file has quadrilateral cells, .* whole number; set it to 1 or 2,"),
        (0.5, "whole number; set it to 1, or mesh"),
        (1e300, "mesh.refine: a refined mesh may have at most 300,000,000 cells; give 8660 or"),
    ],
)
def test_a_factor_that_cannot_be_had_is_refused(tmp_path, refine, message):
    write_gmsh(tmp_path / "a.msh", unit_box("quadrilateral", 2))
    with pytest.raises(InputError, match=message):
        load_mesh(study_of(tmp_path / "a.msh", refine))


def test_without_a_fitting_mmg_only_whole_factors_work(tmp_path, monkeypatch):
    monkeypatch.setitem(REMESHER, "mmgpy", Requirement("mmgpy", "999"))
    write_gmsh(tmp_path / "a.msh", unit_box("triangle", 12))
    study = study_of(tmp_path / "a.msh")
    assert coarsened(study, load_mesh(study), 3) is None
    assert len(load_mesh(study_of(tmp_path / "a.msh", 2)).cells) == 4 * 288
    with pytest.raises(InputError, match=r"takes MMG, but mmgpy .*\[remesh\].*set it to 1 or 2"):
        load_mesh(study_of(tmp_path / "a.msh", 1.5))


def test_the_coarse_copy_of_a_split_file_has_fewer_parts(tmp_path):
    study = with_everything(tmp_path / "a.msh", "quadrilateral", 6)
    assert len(coarsened(study, load_mesh(study), 3).cells) == 64


def outlines(studies):
    return [identity(load_mesh(study, MPI.COMM_WORLD)) for study in studies]


def test_two_ranks_make_the_same_meshes_as_one(tmp_path):
    cases = [("tetrahedron", 2), ("hexahedron", 3), ("triangle", 1.5)]
    studies = [with_everything(tmp_path / f"{cell}.msh", cell, refine) for cell, refine in cases]
    write_gmsh(tmp_path / "one.msh", unit_box("quadrilateral", 1))
    studies.append(study_of(tmp_path / "one.msh", 2))
    assert on_ranks(2, outlines, studies) == outlines(studies)


def test_the_doctor_counts_a_mesh_that_would_not_fit(tmp_path):
    write_gmsh(tmp_path / "a.msh", unit_box("triangle", 2))
    study = tmp_path / "study.toml"
    study.write_text(
        'parameters.a = [1, 2]\nfluid.viscosity = 1\nmesh = { file = "a.msh", refine = 5000 }\n'
        'boundary.all = { where = "1", velocity = [0, 0] }\n'
    )
    found = json.loads(hpcrom("doctor", study, "-o", tmp_path, "--json", code=1).stdout)
    assert found["study"]["cells"] == 2 * 10_000**2
    assert found["study"]["unknowns"] == 2 * 20_001**2 + 10_001**2
