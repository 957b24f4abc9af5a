"""A coarser copy of a mesh poses the same problem."""

import os
import signal
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from meshing import box, curved, tag, write_gmsh
from ranks import on_ranks
from resizing import REST, areas, identity, is_mirrored, ring, study_of, volumes

from hpcrom.equations.build import build_problem
from hpcrom.mesh.boundaries import mark_boundaries, pairings
from hpcrom.mesh.coarsening import coarsened
from hpcrom.mesh.files.loading import load_mesh
from hpcrom.mesh.walls import THIN_WALLS, facing_sides
from hpcrom.study.loader import load_study

INLET = {"inlet": {"where": "x == 0 and 0.25 < y < 0.75", "natural": True}}
CORE = {"core": {"where": "x > 0.75"}, "shell": {"where": 1}}


def copies(study, factor):
    fine = load_mesh(study)
    return fine, coarsened(study, fine, factor)


def grid(cell, *counts):
    axes = {name: {"edges": [0, 1], "cells": n} for name, n in zip("xyz", counts, strict=False)}
    return {"cell": cell, **axes}


def test_the_jet_keeps_its_inlet_its_grading_and_its_symmetry():
    study = load_study(Path("jet"))
    fine, coarse = copies(study, 3)
    assert len(fine.cells) / len(coarse.cells) == pytest.approx(9, rel=0.1)
    assert areas(study, coarse) == pytest.approx([1, 6, 77])
    assert is_mirrored(coarse, axis=1)
    steps = [np.diff(np.unique(mesh.points[:, 0])) for mesh in (fine, coarse)]
    assert steps[1][[0, -1]] / steps[0][[0, -1]] == pytest.approx(3, rel=0.15)
    assert build_problem(study, MPI.COMM_SELF, coarse).warnings == []


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_grid_keeps_the_borders_of_rules_within_a_block(cell):
    counts = (20, 20) if cell in ("triangle", "quadrilateral") else (20, 20, 6)
    study = study_of(grid(cell, *counts), boundary=INLET | REST, materials=CORE)
    fine, coarse = copies(study, 3)
    assert len(coarse.cells) < len(fine.cells) / 5
    assert areas(study, coarse) == pytest.approx(areas(study, fine))
    assert volumes(coarse) == pytest.approx([0.25, 0.75])
    assert is_mirrored(coarse, axis=0) and is_mirrored(coarse, axis=1)


def test_an_interval_needs_no_mmg():
    study = study_of(grid("interval", 40), equations={"file": "unread.py"}, materials=CORE)
    _, coarse = copies(study, 5)
    assert np.sort(coarse.points[:, 0]) == pytest.approx(np.linspace(0, 1, 9))


def test_a_round_material_does_not_keep_a_grid_fine():
    disc = {"disc": {"where": "(x - 0.5)**2 + (y - 0.5)**2 < 0.16"}, "around": {"where": 1}}
    fine, coarse = copies(study_of(grid("triangle", 90, 90), materials=disc), 3)
    assert len(coarse.cells) < len(fine.cells) / 4
    assert volumes(coarse)[0] == pytest.approx(0.16 * np.pi, rel=0.03)


def test_there_is_no_copy_that_is_not_clearly_smaller(tmp_path):
    assert copies(study_of(grid("triangle", 2, 2)), 3)[1] is None
    assert copies(study_of(grid("triangle", 20, 20)), 1.1)[1] is None
    write_gmsh(tmp_path / "a.msh", box("quadrilateral", (0, 1, 8), (0, 1, 8)))
    assert copies(study_of(tmp_path / "a.msh"), 2)[1] is None


def plate_in_box(path, cell):
    """A unit square or cube with a thin wall, in two physical groups of cells."""
    axes = [(0, 1, 32)] * 2 if cell == "triangle" else [(0, 1, 12), (0, 1, 8), (0, 1, 8)]
    mesh = box(cell, *axes)
    tag(mesh, plate=lambda x, *rest: (x == 0.5) & (np.abs(np.array(rest) - 0.5) < 0.25).all(axis=0))
    first = mesh.points[mesh.cells, 0].mean(axis=1) < 0.25
    write_gmsh(path, mesh, {"first": first, "second": ~first})
    boundary = {"plate": {"velocity": [0] * len(axes)}} | INLET | REST
    return study_of({"file": str(path), "subdomain": "all"}, boundary=boundary, materials=CORE)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_file_keeps_its_rules_groups_and_thin_walls(tmp_path, cell, capfd):
    study = plate_in_box(tmp_path / "a.msh", cell)
    fine, coarse = copies(study, 2.5)
    assert capfd.readouterr() == ("", "")
    assert len(coarse.cells) < 0.6 * len(fine.cells)
    assert areas(study, coarse) == pytest.approx(areas(study, fine))
    assert volumes(coarse) == pytest.approx([0.25, 0.75])
    first = coarse.cell_groups[:, 0] == fine.cell_groups.min()
    assert volumes(coarse, first.astype(int)) == pytest.approx([0.75, 0.25])
    assert is_mirrored(coarse, axis=1)
    assert 2 * len(facing_sides(coarse)[0]) == len(coarse.facets[THIN_WALLS]) > 0
    assert build_problem(study, MPI.COMM_SELF, coarse).warnings == []


def test_a_slight_kink_stays_and_periodic_sides_still_pair(tmp_path):
    mesh = box("triangle", (0, 1, 32), (0, 1, 32))
    x, y = mesh.points.T
    write_gmsh(tmp_path / "a.msh", replace(mesh, points=np.c_[x, y + 0.1 * np.abs(x - 0.5)]))
    study = study_of(tmp_path / "a.msh", boundary={"left": {"periodic": "right"}} | REST)
    _, coarse = copies(study, 3)
    assert np.abs(coarse.points - [0.5, 0]).sum(axis=1).min() < 1e-14
    (pairing,) = pairings(coarse, mark_boundaries(coarse, study.boundary), study.boundary)
    assert pairing.shift == pytest.approx([1, 0])


def test_curved_cells_stay_curved_and_hold_a_probe_on_the_wall(tmp_path):
    write_gmsh(tmp_path / "a.msh", ring(curved(box("triangle", (1, 2, 12), (0, 3, 45)))))
    wall = {"wall": {"where": "x**2 + y**2 == 4", "velocity": [0, 0]}}
    outputs = {"p": {"probe": "pressure", "at": [2 * np.cos(17 / 15), 2 * np.sin(17 / 15)]}}
    study = study_of(tmp_path / "a.msh", boundary=wall | REST, outputs=outputs)
    fine, coarse = copies(study, 3)
    assert len(coarse.cells) < len(fine.cells) / 5
    assert volumes(coarse) == pytest.approx([4.5], rel=1e-4)
    assert areas(study, coarse)[0] == pytest.approx(6, rel=0.01)
    assert build_problem(study, MPI.COMM_SELF, coarse).warnings == []


def test_the_copy_does_not_depend_on_units_and_offset(tmp_path):
    mesh = ring(box("triangle", (1, 2, 12), (0, 3, 45)))
    found = []
    for scale, offset in ((1, 0), (2.54e-7, 1e-4)):
        write_gmsh(tmp_path / "a.msh", replace(mesh, points=scale * mesh.points + offset))
        _, coarse = copies(study_of(tmp_path / "a.msh"), 3)
        found.append((coarse.corners() - offset) / scale)
    assert found[1] == pytest.approx(found[0], abs=1e-9)


def test_mmg_leaves_the_handlers_of_signals_alone(tmp_path):
    caught = []
    before = signal.signal(signal.SIGTERM, lambda *_: caught.append(True))
    try:
        copies(plate_in_box(tmp_path / "a.msh", "triangle"), 2)
        os.kill(os.getpid(), signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert caught == [True]


def outlines(studies):
    return [identity(coarsened(own, load_mesh(own, MPI.COMM_WORLD), 2.5)) for own in studies]


def test_two_ranks_make_the_same_copies_as_one(tmp_path):
    on_grid = study_of(grid("triangle", 20, 20), boundary=INLET | REST, materials=CORE)
    studies = [on_grid, plate_in_box(tmp_path / "a.msh", "triangle")]
    assert on_ranks(2, outlines, studies) == outlines(studies)
