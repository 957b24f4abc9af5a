"""Flows with slip, periodicity, pressures, thin walls, an axis or a varying viscosity."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from meshing import box, curved, tag, write_gmsh
from ranks import on_ranks
from scipy.integrate import quad
from scipy.optimize import brentq

from hpcrom.equations.build import build_problem
from hpcrom.errors import InputError
from hpcrom.solvers.eigen.growth_rates import growth_rates
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.study.loader import study_from

WALL, SLIP = {"velocity": [0, 0]}, {"slip": True}
CARREAU = "(1 + shear_rate**2)**-0.25"
CHANNEL = {"left": {"periodic": "right"}, "bottom": WALL, "top": WALL}


def grid(*cells, **more):
    """Of length 2, and of width 1 along the other axes."""
    lengths = zip("xyz", (2, 1, 1), cells, strict=False)
    return {axis: {"edges": [0, length], "cells": n} for axis, length, n in lengths} | more


def build(comm=MPI.COMM_SELF, **settings):
    given = {"parameters": {"G": [0.5, 3]}, "mesh": grid(3, 4), "fluid": {"viscosity": 0.1}}
    return build_problem(study_from(given | settings, Path()), comm)


def steady(problem, value, method="lu"):
    system, mu = FullOrderSystem(problem, method=method), np.array([value])
    return newton(system, system.rest(mu), mu, 1e-12)


def solved(value, method="lu", **settings):
    problem = build(**settings)
    return problem.measure(steady(problem, value, method), np.array([value]))


def error(problem, value, **exact):
    """The largest at the nodes, in these fields."""
    state = steady(problem, value)
    return np.abs(problem.interpolate(exact, np.array([value]), state) - state).max()


def force(name, component="x"):
    return {"force": name, "component": component}


def written(folder, mesh, motion=None):
    """The section of a Gmsh file, which pairs the facets that the `motion` [R | t] does."""
    write_gmsh(path := folder / f"{len(mesh.points)}.msh", mesh)
    if motion is not None:
        affine = np.eye(4)
        affine[:2, [0, 1, 3]] = motion
        numbers = " ".join(map(str, affine.ravel()))
        with path.open("a") as file:
            file.write(f"$Periodic\n1\n1 2 1\nAffine {numbers}\n0\n$EndPeriodic\n")
    return {"file": str(path)}


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def sector(angle, cells):
    """Of the ring between the radii 1 and 2, in curved triangles."""
    mesh = box("triangle", (1, 2, cells[0]), (0, angle, cells[1]))
    names = {"left": "inner", "right": "outer", "bottom": "first", "top": "last"}
    mesh = curved(mesh)
    radii, angles = mesh.points.T.copy()
    mesh.points[:] = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
    groups = {new: mesh.facets[old] for old, new in names.items()}
    mesh.facets.clear()
    mesh.facets.update(groups)
    return mesh


def stirred_sector(folder):
    return written(folder, sector(1.0, (3, 6)), np.column_stack([turn(1.0), [0, 0]]))


def plate(folder, rule):
    return written(folder, tag(box("triangle", (0, 2, 8), (0, 1, 4)), plate=rule))


def test_a_periodic_channel_carries_poiseuilles_flow():
    problem = build(fluid={"viscosity": 0.1, "force": ["G", 0]}, boundary=CHANNEL)
    assert error(problem, 2.0, velocity=["5 * G * y * (1 - y)", 0], pressure=[0]) < 1e-12


def test_boundaries_that_gmsh_pairs_need_no_condition(tmp_path):
    problem = build(
        mesh=written(tmp_path, box("triangle", (0, 2, 3), (0, 1, 4)), [[1, 0, 2], [0, 1, 0]]),
        fluid={"viscosity": 0.1, "force": ["G", 0]},
        boundary={"bottom": WALL, "top": WALL},
    )
    assert error(problem, 2.0, velocity=["5 * G * y * (1 - y)", 0], pressure=[0]) < 1e-12


@pytest.mark.slow
def test_a_force_and_a_boundary_value_need_not_separate():
    """The error is that of the elements, and falls at their order."""
    exact, errors = ["sin(G * y)", 0], []
    for cells in (8, 16):
        problem = build(
            mesh=grid(cells, cells),
            fluid={"viscosity": 1, "force": ["G**2 * sin(G * y)", 0]},
            boundary={"all": {"where": 1, "velocity": exact}},
        )
        errors.append(error(problem, 2.3, velocity=exact))
    assert np.log2(errors[0] / errors[1]) > 2.9 and errors[1] < 1e-4
    model, mu = problem.model, np.array([2.3])
    assert model.general and not model.lifted
    misses = model.theta(mu) @ model.boundary - problem.interpolate({"velocity": exact}, mu)
    assert np.abs(misses[model.fixed]).max() < 1e-11


@pytest.mark.slow
def test_a_pressure_boundary_lets_developed_flow_pass():
    problem = build(
        boundary={"left": {"pressure": "G + 1"}, "right": {"pressure": 1}}
        | {"bottom": WALL, "top": WALL},
        outputs={"drag": force("top"), "lift": force("top", "y")},
    )
    exact = {"velocity": ["2.5 * G * y * (1 - y)", 0], "pressure": ["1 + G * (1 - x / 2)"]}
    assert error(problem, 2.0, **exact) < 1e-12
    outputs = problem.measure(steady(problem, 2.0), np.array([2.0]))
    assert outputs == pytest.approx({"drag": 1, "lift": 4}, rel=1e-11)


@pytest.mark.slow
def test_a_pipe_carries_poiseuilles_flow():
    outputs = solved(
        2.0,
        mesh=grid(3, 4, axisymmetric=True),
        boundary={"left": {"pressure": "G"}, "right": {"pressure": 0}, "top": WALL},
        outputs={
            "flux": {"flux": "right"},
            "drag": force("top"),
            "size": {"norm": "velocity"},
            "speed": {"mean": "velocity.x", "over": "right"},
            "heat": {"integral": "0.1 * shear_rate**2"},
        },
    )
    flux = np.pi * 2 / (8 * 0.1 * 2)
    exact = {"flux": flux, "drag": 2 * np.pi, "speed": flux / np.pi, "heat": 2 * flux}
    assert outputs == pytest.approx(exact | {"size": 2.5 * np.sqrt(2 * np.pi / 3)}, rel=1e-11)


@pytest.mark.slow
def test_a_carreau_fluid_in_a_pipe_has_the_flux_of_its_stress():
    outputs = solved(
        8.0,
        parameters={"G": [1, 10]},
        mesh=grid(3, 16, axisymmetric=True),
        fluid={"viscosity": CARREAU},
        boundary={"left": {"pressure": "G"}, "right": {"pressure": 0}, "top": WALL},
        outputs={"flux": {"flux": "right"}, "drag": force("top")},
    )

    def shear_rate(radius):
        return brentq(lambda rate: rate * (1 + rate**2) ** -0.25 - 2 * radius, 0, 10)

    flux = np.pi * quad(lambda radius: shear_rate(radius) * radius**2, 0, 1)[0]
    assert outputs == pytest.approx({"flux": flux, "drag": 8 * np.pi}, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("viscosity", [1e6, "1e6 * (1 + 1e-9 * shear_rate**2)"])
def test_a_bubble_has_hadamards_drag(tmp_path, viscosity):
    """Creeping flow past a sphere with slip: an axis, a curved wall and a force on it."""
    radius = "sqrt(x**2 + y**2)"
    exact = [
        f"G * (1 - (1 + x**2 / {radius}**2) / (2 * {radius}))",
        f"-G * x * y / (2 * {radius}**3)",
    ]
    outputs = solved(
        1.0,
        mesh=written(tmp_path, sector(np.pi, (6, 24))) | {"axisymmetric": True},
        fluid={"viscosity": viscosity},
        boundary={"inner": SLIP, "outer": {"velocity": exact}},
        outputs={"drag": force("inner"), "leak": {"flux": "inner"}},
    )
    assert outputs["drag"] == pytest.approx(4e6 * np.pi, rel=2e-4)
    assert abs(outputs["leak"]) < 1e-12


@pytest.mark.slow
def test_slip_on_a_tilted_wall_gives_half_a_channel(tmp_path):
    mesh = box("triangle", (0, 2, 3), (0, 1, 4))
    mesh.points[:] = mesh.points @ turn(0.5).T
    problem = build(
        mesh=written(tmp_path, mesh),
        boundary={"left": {"pressure": "G"}, "right": {"pressure": 0}, "bottom": SLIP, "top": WALL},
        outputs={"along": force("bottom"), "across": force("bottom", "y")},
    )
    speed = "2.5 * G * (1 - (y * cos(0.5) - x * sin(0.5))**2)"
    assert error(problem, 2.0, velocity=[f"{speed} * cos(0.5)", f"{speed} * sin(0.5)"]) < 1e-11
    outputs = problem.measure(steady(problem, 2.0), np.array([2.0]))
    assert list(outputs.values()) == pytest.approx(turn(0.5) @ [0, -2], rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("viscosity", [1, CARREAU])
def test_a_sector_with_a_curved_slip_wall_turns_as_a_rigid_body(tmp_path, viscosity):
    """With du/dn = 0 in the place of no shear stress, it would lag."""
    rigid = ["-G * y", "G * x"]
    problem = build(
        mesh=stirred_sector(tmp_path),
        fluid={"viscosity": viscosity, "force": ["-G**2 * x", "-G**2 * y"]},
        boundary={"inner": {"velocity": rigid}, "outer": SLIP},
    )
    assert error(problem, 1.0, velocity=rigid, pressure=[0]) < 1e-9


@pytest.mark.slow
def test_a_thin_wall_parts_a_channel_into_two(tmp_path):
    problem = build(
        mesh=plate(tmp_path, lambda x, y: y == 0.5),
        boundary={"left": {"pressure": "2 * G"}, "right": {"pressure": 0}}
        | dict.fromkeys(["bottom", "top", "plate"], WALL),
    )
    exact = ["5 * G * abs(y - 0.5) * (0.5 - abs(y - 0.5))", 0]
    assert error(problem, 2.0, velocity=exact) < 1e-12


@pytest.mark.slow
def test_a_thin_wall_across_a_channel_bears_the_jump_in_pressure(tmp_path):
    outputs = solved(
        2.0,
        mesh=plate(tmp_path, lambda x, y: x == 1),
        boundary={"left": {"pressure": "G"}, "right": {"pressure": 0.5}}
        | dict.fromkeys(["bottom", "top", "plate"], WALL),
        outputs={"push": force("plate"), "size": {"norm": "velocity"}},
    )
    assert outputs == pytest.approx({"push": 1.5, "size": 0}, abs=1e-12)


@pytest.mark.slow
def test_a_thin_wall_with_free_ends_bears_all_that_drives_the_flow(tmp_path):
    outputs = solved(
        2.0,
        mesh=plate(tmp_path, lambda x, y: (x == 1) & (abs(y - 0.5) < 0.25)),
        fluid={"viscosity": 100, "force": ["G", 0]},
        boundary={"left": {"periodic": "right"}, "bottom": SLIP, "top": SLIP, "plate": WALL},
        outputs={"push": force("plate"), "leak": {"flux": "plate"}},
    )
    assert outputs == pytest.approx({"push": 4, "leak": 0}, abs=1e-6)


@pytest.mark.slow
def test_slip_and_periodicity_meet_in_three_dimensions():
    problem = build(
        mesh=grid(2, 2, 2),
        fluid={"viscosity": 0.1, "force": ["G", 0, "1"]},
        boundary={"left": {"periodic": "right"}, "bottom": {"velocity": [0, 0, 0]}}
        | {"sides": {"where": 1, "slip": True}},
    )
    exact = {"velocity": ["5 * G * y * (2 - y)", 0, 0], "pressure": ["z - 0.5"]}
    assert error(problem, 2.0, **exact) < 1e-11


@pytest.mark.slow
def test_a_periodic_channel_with_slip_decays_at_the_rate_of_its_first_mode():
    problem = build(mesh=grid(4, 8), boundary=CHANNEL | {"top": SLIP})
    system, mu = FullOrderSystem(problem), np.array([1.0])
    system.solver.factorize(state := system.rest(mu), mu)
    first = growth_rates(system, state, mu, 2, wide=True).modes[0]
    assert first.rate == pytest.approx(-0.1 * np.pi**2 / 4, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "count"),
    [(lambda x, y: y == 0.5, 2), (lambda x, y: x == 1, 0)],
    ids=["along", "across"],
)
def test_a_chamber_with_no_opening_is_reported(tmp_path, rule, count):
    problem = build(mesh=plate(tmp_path, rule), boundary=CHANNEL | {"plate": WALL})
    assert sum("seal off" in warning for warning in problem.warnings) == count


@pytest.mark.slow
def test_a_stagnation_flow_has_its_hoop_stress():
    exact = ["-2 * G * x", "G * y"]
    problem = build(
        mesh=grid(3, 4, axisymmetric=True),
        fluid={"viscosity": 1, "force": ["4 * G**2 * x", "G**2 * y"]},
        boundary={"left": SLIP, "right": {"velocity": exact}, "top": {"velocity": exact}},
    )
    assert error(problem, 1.0, velocity=exact, pressure=[0]) < 1e-11


@pytest.mark.slow
def test_two_layers_of_fluid_share_their_shear_stress():
    problem = build(
        materials={"thin": {"where": "y < 0.5", "nu": 1}, "thick": {"where": 1, "nu": "G"}},
        fluid={"viscosity": "nu"},
        boundary=CHANNEL | {"top": {"traction": ["sin(G * y)", "-cos(G * y)"]}},
    )
    speed = "sin(G) * min(y, 0.5 + (y - 0.5) / G)"
    assert error(problem, 3.0, velocity=[speed, 0], pressure=["cos(G)"]) < 1e-12


@pytest.mark.slow
def test_a_flow_with_two_periods_keeps_its_momentum():
    problem = build(
        mesh=grid(4, 16),
        fluid={"viscosity": 1, "force": ["4 * pi**2 * G * sin(2 * pi * y)", 0]},
        boundary={"left": {"periodic": "right"}, "bottom": {"periodic": "top"}},
    )
    assert len(problem.model.conserved) == 2
    assert error(problem, 1.0, velocity=["G * sin(2 * pi * y)", 0]) < 1e-3


def stirred(mesh, method, comm):
    """Periodic across a rotation, with curved slip, and with general terms."""
    rate = "cos(G * sin(2 * pi * atan2(y, x)))"
    return solved(
        1.5,
        method,
        comm=comm,
        mesh=mesh,
        fluid={"viscosity": CARREAU, "force": ["sin(G * y)", "x"]},
        boundary={"inner": {"velocity": [f"-y * {rate}", f"x * {rate}"]}} | {"outer": SLIP},
        outputs={
            "size": {"norm": "velocity"},
            "pressure": {"norm": "pressure"},
            "probe": {"probe": "velocity.y", "at": [1.5, 0.5]},
            "heat": {"integral": "shear_rate**1.5"},
            "rim": {"mean": "exp(velocity.x) * normal.y", "over": "outer"},
        },
    )


def parted(mesh, method, comm):
    """A thin wall that ends at the seam."""
    return solved(
        1.5,
        method,
        comm=comm,
        mesh=mesh,
        fluid={"viscosity": 0.1, "force": ["G", 0]},
        boundary=CHANNEL | {"top": SLIP, "plate": WALL},
        outputs={"drag": force("plate"), "flux": {"flux": "left"}, "size": {"norm": "pressure"}},
    )


def both_solvers(sector, channel, comm=MPI.COMM_WORLD):
    return [(stirred(sector, m, comm), parted(channel, m, comm)) for m in ("lu", "multigrid")]


@pytest.mark.slow
def test_two_ranks_and_either_solver_give_the_result_of_one(tmp_path):
    meshes = stirred_sector(tmp_path), plate(tmp_path, lambda x, y: (y == 0.5) & (x < 1))
    expected, *_ = alone = both_solvers(*meshes, MPI.COMM_SELF)
    for found in (*alone, *on_ranks(2, both_solvers, *meshes, timeout=120)):
        for outputs, wanted in zip(found, expected, strict=True):
            assert outputs == pytest.approx(wanted, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("viscosity", [1, "(1 + G * x**2)**-2"])
def test_the_iterations_do_not_grow_with_the_mesh_across_slip_and_a_seam(tmp_path, viscosity):
    counts = []
    for cells in (6, 18):
        mesh = sector(1.0, (cells, 2 * cells))
        problem = build(
            mesh=written(tmp_path, mesh, np.column_stack([turn(1.0), [0, 0]])),
            fluid={"viscosity": viscosity},
            boundary={"inner": WALL, "outer": SLIP},
        )
        system, mu = FullOrderSystem(problem, method="multigrid"), np.ones(1)
        system.solver.factorize(system.rest(mu), mu)
        system.solver.solve(system.unknowns.random(1) * system.unknowns.free)
        counts.append(system.solver.inner.iterations)
    assert counts[1] < min(1.3 * counts[0], 60), counts


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"boundary": CHANNEL | {"left": {"periodic": "left"}}}, "periodic with itself"),
        ({"boundary": CHANNEL | {"left": {"periodic": "rihgt"}}}, "unknown physical group 'rihgt'"),
        ({"boundary": CHANNEL | {"right": {"pressure": 0}}}, "drive the flow by a force"),
        ({"boundary": CHANNEL | {"top": WALL | SLIP}}, "no room for slip"),
        ({"boundary": CHANNEL | {"top": {"pressure": [0, 1]}}}, r"2 component\(s\)"),
        (
            {"boundary": {"left": {"periodic": "top"}, "bottom": WALL, "right": WALL}},
            "no shifted copy",
        ),
        (
            {"boundary": CHANNEL | {"top": {"velocity": ["log(x - G)", 0]}}},
            "not finite on all of this boundary",
        ),
        pytest.param(
            {"boundary": CHANNEL | {"top": {"velocity": [0, "G"]}, "bottom": SLIP}},
            "what enters does not leave",
            marks=pytest.mark.slow,
        ),
        ({"boundary": CHANNEL | {"top": {"velocity": ["x", 0]}}}, "make the values agree"),
        ({"fluid": {"viscosity": "shear_rate**-0.5"}}, "a Carreau law, for one"),
        ({"fluid": {"viscosity": "y - 0.5"}}, "must be positive"),
        ({"fluid": {"viscosity": 1, "force": ["log(x - G)", 0]}}, "not finite"),
        ({"mesh": grid(3), "boundary": {"left": {"periodic": "right"}}}, "needs the axes x and y"),
        ({"mesh": grid(1, 1, 1, axisymmetric=True)}, "needs a mesh in x and y"),
        (
            {"mesh": grid(3, 4, axisymmetric=True) | {"y": {"edges": [-1, 1], "cells": 2}}},
            "y is the radius",
        ),
        ({"solver": {"method": "ipcs", "time_step": 0.1}}, "ipcs takes no slip"),
    ],
)
def test_bad_input_is_explained(settings, message):
    with pytest.raises(InputError, match=message):
        build(**{"boundary": CHANNEL} | settings)
