"""The full-order model on a mesh that moves: exact answers, moved meshes, and derivatives."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from meshing import box, curved, tag, write_gmsh
from ranks import on_ranks
from shapes import build, channel, displaced, grid, mapped, outputs, scalar, steady

from hpcrom.errors import InputError
from hpcrom.solvers.eigen.growth_rates import growth_rates
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.pseudo_transient import pseudo_transient
from hpcrom.studies import builtin_studies

BUMP = "x", "y * (a + 0.1 * x * (2 - x) * a**2)"
SLOPE = "x", "1 + (y - 1) * (1 + a**2 * x / 2)"
BOUSSINESQ = "equations/boussinesq.py"
COLD = {"rim": {"where": 1, "u": 0}}


def poiseuille(a):
    """The outputs of `channel` at the height a."""
    drop = 2 * 8 * 0.1 / a**2
    flow = {"probe": 0.75, "norm": (16 * a / 15) ** 0.5, "flux": 2 * a / 3, "moment": -4 * a / 3}
    return flow | {"pressure": drop, "drag": drop * a / 2, "mean": drop / 2}


@pytest.mark.parametrize(
    "settings",
    [mapped(channel(), "x", "a * y"), displaced(channel(), top=[0, "a - 1"])],
    ids=["map", "displacement"],
)
def test_poiseuille_flow_is_exact_at_any_height_and_keeps_its_tensor(settings):
    problem = build(**settings)
    assert not problem.model.general and not problem.warnings
    for a in (0.5, 1.7):
        assert outputs(problem, a) == pytest.approx(poiseuille(a), rel=1e-10)


def test_units_and_offsets_of_the_undeformed_mesh_do_not_matter():
    settings = channel(mesh=grid("triangle", (5e3, 7e3, 4), (-1e6, -999e3, 4)))
    settings["outputs"] |= {
        "probe": {"probe": "velocity.x", "at": [6e3, -999750]},
        "pressure": {"probe": "pressure", "at": [5e3, -999500]},
    }
    problem = build(**mapped(settings, "(x - 5e3) / 1e3", "a * (y + 1e6) / 1e3"))
    assert not problem.model.general and not problem.warnings
    assert outputs(problem, 1.7) == pytest.approx(poiseuille(1.7), rel=1e-9)


def test_a_shape_that_only_a_sliver_of_the_range_takes_is_not_overlooked():
    height = "(1 + 0.7 * exp(-((a - 0.777) / 0.002)**2))"
    settings = mapped(channel(), "x", f"{height} * y")
    settings["boundary"]["left"] = {"velocity": [f"4 * y * ({height} - y) / {height}**2", 0]}
    assert outputs(build(**settings), 0.777) == pytest.approx(poiseuille(1.7), rel=1e-10)


def test_a_mirrored_mesh_has_positive_volumes():
    problem = build(**mapped(channel(), "x", "a * (1 - y)"))
    assert outputs(problem, 1.7) == pytest.approx(poiseuille(1.7), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("viscosity", [0.1, "0.1 * (1 + 0.1 * shear_rate**2)**-0.1 * (1 + x / 4)"])
def test_a_curved_map_gives_what_the_moved_mesh_does(viscosity, tmp_path):
    sides = {"left": lambda x, y: x == 0, "right": lambda x, y: x == 2}
    sides |= {"bottom": lambda x, y: y == 0, "top": lambda x, y: y == 1}
    mesh, a = curved(tag(box("triangle", (0, 2, 8), (0, 1, 4)), **sides)), 1.3
    x, y = mesh.points.T
    moved = np.column_stack([x, y * (a + 0.1 * x * (2 - x) * a**2)])
    write_gmsh(tmp_path / "moved.msh", replace(mesh, points=moved))
    settings = channel(fluid={"viscosity": viscosity, "force": ["0.1 * y", "x * y"]})
    settings["boundary"]["right"] = {"pressure": "0.1 * y"}
    settings["boundary"]["bottom"] = {"velocity": ["0.2 * x * (2 - x)", 0]}
    settings["outputs"]["lift"] = {"force": "bottom", "component": "y"}
    problem = build(**mapped(settings | {"mesh": grid("triangle", (0, 2, 8), (0, 1, 4))}, *BUMP))
    assert problem.model.general and problem.model.deformation.degree == 2
    found = outputs(problem, a)
    settings["outputs"]["probe"]["at"] = [1, 0.25 * (a + 0.1 * a**2)]
    settings["outputs"]["pressure"]["at"] = [0, 0.5 * a]
    fixed = build(**settings | {"mesh": {"file": str(tmp_path / "moved.msh")}})
    assert found == pytest.approx(outputs(fixed, a), rel=1e-6)


def lid_driven(*formulas):
    lid = {"where": "y == 1", "velocity": ["x * (2 - x)", 0]}
    settings = channel(boundary={"lid": lid, "walls": {"where": 1, "velocity": [0, 0]}})
    settings["outputs"] = {"level": {"integral": "pressure"}, "size": {"norm": "pressure"}}
    return mapped(settings, *formulas)


@pytest.mark.parametrize("method", ["lu", pytest.param("multigrid", marks=pytest.mark.slow)])
def test_an_enclosed_flow_has_a_pressure_of_mean_zero_on_each_shape(method):
    problem = build(**lid_driven(*SLOPE))
    for a in (0.5, 2):
        found = outputs(problem, a, method=method)
        assert abs(found["level"]) < 1e-10 * found["size"]


@pytest.mark.parametrize(
    "settings",
    [mapped(channel(), "x", "a * y"), mapped(channel(), *BUMP), lid_driven(*SLOPE)],
    ids=["affine", "curved", "enclosed"],
)
def test_derivatives_and_projections_of_the_residual(settings):
    system, mu, dmu, h = FullOrderSystem(build(**settings)), np.array([1.2]), np.ones(1), 1e-5
    u, v, *modes = np.random.default_rng(0).normal(size=(5, system.model.space.owned))

    def difference(function, du=0.0, da=0.0):
        ahead, behind = (function(u + s * du, mu + s * da) for s in (h, -h))
        return pytest.approx((ahead - behind) / (2 * h), rel=1e-6, abs=1e-8)

    def action(state, point):
        return system.jacobian_action(state, point, v)

    assert action(u, mu) == difference(system.residual, du=v)
    assert system.parameter_derivative(u, mu, dmu) == difference(system.residual, da=1)
    assert system.mixed_derivative(u, mu, dmu, v) == difference(action, da=1)
    mass = difference(lambda _, point: system.mass_action(point, v), da=1)
    assert system.mass_derivative(mu, dmu, v) == mass
    system.solver.factorize(u, mu, 2.0)
    load = action(u, mu) + 2 * system.mass_action(mu, v)
    assert system.solver.solve(load) == pytest.approx(v, abs=1e-8)
    tests, modes, x = np.array([u, v]), np.array(modes), np.array([1, 0.3, -0.2])
    residual, _, by_mu = system.project(tests, modes).linearize(x, mu, dmu)
    assert residual == pytest.approx(tests @ system.residual(x @ modes, mu), rel=1e-10)
    assert by_mu == pytest.approx(tests @ system.parameter_derivative(x @ modes, mu, dmu), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_growth_rates_of_a_box_that_stretches_and_turns(cell, tmp_path):
    settings = {"mesh": grid(cell, *[(0, 1, 2)] * 3), "elements": {"order": 4}, "boundary": COLD}
    settings["equations"] = scalar(tmp_path, "diffusion * dx")
    turned = "cos(a) * a * x - sin(a) * y", "sin(a) * a * x + cos(a) * y", "z / a"
    system, a = FullOrderSystem(build(**mapped(settings, *turned))), np.array([1.6])
    system.solver.factorize(system.rest(a), a)
    slowest = growth_rates(system, system.rest(a), a, 2, wide=False).modes[0].rate
    assert slowest == pytest.approx(-(np.pi**2) * (1 / 1.6**2 + 1 + 1.6**2), rel=1e-3)


@pytest.mark.slow
def test_a_map_that_is_no_sum_of_products_and_second_derivatives(tmp_path):
    # The nodes move, and the interval does not: -u'' = pi^2 sin(pi x) has u = sin(pi x).
    settings = {"mesh": {"x": {"edges": [0, 1], "cells": 16}}, "elements": {"order": 5}}
    settings |= {"boundary": COLD, "outputs": {"u": {"probe": "u", "at": [0.5]}}}
    strong = "1e-4 * (u.dx(0).dx(0) + pi**2 * sin(pi * x[0])) * v.dx(0).dx(0)"
    settings["equations"] = scalar(
        tmp_path, f"(diffusion + {strong} - pi**2 * sin(pi*x[0]) * v) * dx"
    )
    problem = build(**mapped(settings, "(exp(a * x) - 1) / (exp(a) - 1)"))
    for a in (0.6, 1.9):
        middle = np.expm1(a / 2) / np.expm1(a)
        assert outputs(problem, a)["u"] == pytest.approx(np.sin(np.pi * middle), abs=1e-7)


@pytest.mark.slow
def test_a_robin_condition_on_an_annulus_that_is_mapped_from_a_rectangle(tmp_path):
    # u = 1 - log(r) / (log(a + 1) + 1 / (a + 1)), for u = 1 inside and du/dn + u = 0 outside.
    natural = {"natural": True}
    settings = {"mesh": grid("quadrilateral", (0, 1, 4), (0, 1, 3)), "elements": {"order": 4}}
    settings["boundary"] = {"left": {"u": 1}, "right": natural, "rest": natural | {"where": 1}}
    settings["equations"] = scalar(tmp_path, "diffusion * dx + u * v * mesh.ds('right')")
    settings["outputs"] = {"outside": {"mean": "u", "over": "right"}}
    settings["outputs"]["heat"] = {
        "integral": "-u.dx * normal.x - u.dy * normal.y",
        "over": "right",
    }
    problem = build(**mapped(settings, "(1 + a * x) * cos(y)", "(1 + a * x) * sin(y)"))
    slope = 1 / (np.log(2.5) + 1 / 2.5)
    assert outputs(problem, 1.5) == pytest.approx({"outside": slope / 2.5, "heat": slope}, rel=1e-4)


@pytest.mark.slow
def test_materials_move_along_even_if_one_is_a_single_cell(tmp_path):
    # All the heat that the last cell makes leaves through the left end.
    settings = {"mesh": {"x": {"edges": [0, 1], "cells": 4000}}}
    settings["materials"] = {"heater": {"where": "x > 0.99975"}, "rest": {"where": 1}}
    settings["equations"] = scalar(tmp_path, "(diffusion - 4e3 * mesh.inside('heater') * v) * dx")
    settings["boundary"] = {"left": {"u": 0}, "right": {"natural": True}}
    settings["outputs"] = {"slope": {"mean": "u.dx", "over": "rest"}}
    problem = build(**mapped(settings, "x + (a - 1) * max(x - 0.5, 0)"))
    assert not problem.model.general and outputs(problem, 1.5)["slope"] == pytest.approx(1.5)


@pytest.mark.slow
def test_the_sizes_of_cells_are_the_deformed_ones(tmp_path):
    sizes = "CellDiameter(dx.ufl_domain()) + CellVolume(dx.ufl_domain())"
    settings = {"mesh": grid("triangle", (0, 1, 2), (0, 1, 2))}
    settings["equations"] = scalar(tmp_path, f"(diffusion + (u - ({sizes})) * v) * dx")
    settings["boundary"] = {"rim": {"where": 1, "natural": True}}
    problem = build(**mapped(settings, "x", "a * y"))
    assert steady(problem, 1.5) == pytest.approx(np.hypot(0.5, 0.75) + 0.5 * 0.75 / 2)


@pytest.mark.slow
def test_the_phase_of_a_pattern_is_held_as_on_the_moved_mesh():
    # Rolls in a periodic layer, whose map is far from the identity and uneven across it.
    a, size, rates = np.array([1.5]), 1e3, []
    guess = {
        "velocity": [0, "20 * cos(pi * x) * y * (1 - y)"],
        "temperature": ["0.3 * cos(pi * x)"],
    }
    boundary = {"left": {"periodic": "right"}, "rest": {"where": 1, "velocity": [0, 0]}}
    boundary["rest"]["temperature"] = 0
    settings = {"boundary": boundary, "parameters": {"Ra": [2000, 3000], "a": [1, 1.6]}}
    settings["equations"] = {"file": str(builtin_studies()["boussinesq"].parent / BOUSSINESQ)}
    fixed = grid("quadrilateral", (0, 2, 8), (0, 1, 6))
    fixed["y"] = {"edges": [0, 0.75, 1], "cells": 3}
    moving = grid("quadrilateral", (0, 2 * size, 8), (0, size, 6))
    moving["map"] = [
        f"x / {size}",
        f"a * min(y / {size}, 0.5) + (2 - a) * max(y / {size} - 0.5, 0)",
    ]
    for mesh in (fixed, moving):
        system, mu = FullOrderSystem(build(**settings, mesh=mesh)), np.append(2500, a)
        system.expect(system.unknowns.norms(start := system.interpolate(guess, mu)))
        state = pseudo_transient(system, start, mu, 1e-11)
        assert system.unknowns.norm(state) > 1
        system.solver.factorize(state, mu)
        found = [mode.rate for mode in growth_rates(system, state, mu, 6, wide=False).modes]
        rates.append([r for r in found if abs(r + system.model.sliding.rate) > 1e-2][:3])
    assert rates[1] == pytest.approx(rates[0], rel=1e-3)


def pipe():
    boundary = {"left": {"pressure": 1}, "right": {"pressure": 0}, "top": {"velocity": [0, 0]}}
    settings = channel(boundary=boundary, outputs={"flux": {"flux": "right"}})
    settings["outputs"]["drag"] = {"force": "top", "component": "x"}
    return settings | {"mesh": settings["mesh"] | {"axisymmetric": True}}


@pytest.mark.slow
def test_a_pipe_whose_radius_is_a_displacement():
    found = outputs(build(**displaced(pipe(), top=[0, "a - 1"])), 0.7)
    exact = {"flux": np.pi * 0.7**4 / (8 * 0.1 * 2), "drag": np.pi * 0.7**2}
    assert found == pytest.approx(exact, rel=1e-9)


def half_channel():
    """Periodic, with slip on its centre line, and driven by a force."""
    boundary = {"left": {"periodic": "right"}, "bottom": {"velocity": [0, 0]}}
    settings = channel(boundary=boundary | {"top": {"slip": True}})
    return settings | {"fluid": {"viscosity": 1, "force": [1, 0]}}


@pytest.mark.slow
def test_slip_and_periodicity_move_along():
    settings = half_channel() | {"outputs": {"mean": {"mean": "velocity.x"}}}
    for moved in (mapped(settings, "x / a", "a * y"), displaced(settings, top=[0, "a - 1"])):
        assert outputs(build(**moved), 1.5)["mean"] == pytest.approx(1.5**2 / 3, rel=1e-10)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (mapped(half_channel(), "x", "y * (1 + a * x)"), "no longer a copy"),
        (mapped(half_channel(), "x", "y * (1 + a * x * (2 - x))"), "top.slip: .* turns at a="),
        (mapped(pipe(), "x", "a + y"), "off the axis at a="),
        (mapped(channel(), "x"), "mesh.map: it has 1 component.*2 axes"),
        (mapped(channel(), "x", "a * z"), "no axis z"),
        (mapped(channel(), "x", "b * y"), "mesh.map: .*name 'b'"),
        (mapped(channel(basis={"projection": "galerkin"}), "x", "a * y"), "moving mesh needs"),
        (displaced(channel(), top=["a"]), "top.displacement: it has 1 component"),
        (channel(boundary={"all": {"where": 1, "displacement": [0, "a"]}}), "give a condition"),
    ],
)
def test_what_cannot_move_so_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        build(**settings)


def test_an_inflow_that_balances_on_one_shape_only_is_refused():
    settings = channel(outputs={})
    settings["boundary"]["right"] = {"velocity": ["4 * y * (a - y) / a**3", 0]}
    with pytest.raises(InputError, match=r"enclosed, but what enters does not leave, at a="):
        build(**mapped(settings, "x", "a * y"))


@pytest.mark.slow
def test_a_small_imbalance_is_spread_over_each_shape():
    settings = channel(outputs={"probe": {"probe": "pressure", "at": [0, 0]}})
    settings["boundary"]["right"] = {"velocity": ["4.004 * y * (a - y) / a**2", 0]}
    found = outputs(build(**mapped(settings, "x", "a * y")), 1.5)
    settings["mesh"] = grid("triangle", (0, 2, 4), (0, 1.5, 4))
    assert found == pytest.approx(outputs(build(**settings), 1.5), rel=1e-9)


@pytest.mark.slow
def test_a_conserved_mean_and_a_time_factor_are_those_of_the_deformed_domain(tmp_path):
    settings = {"mesh": {"x": {"edges": [0, 1], "cells": 8}}, "outputs": {"sum": {"integral": "u"}}}
    settings["equations"] = scalar(tmp_path, "diffusion * dx") | {"time_factor": {"u": 2}}
    settings["boundary"] = {"ends": {"where": 1, "natural": True}}
    for held, total in (({"mean": "u", "value": 3}, 4.5), ({"integral": "u", "value": 3}, 3)):
        problem = build(**mapped(settings | {"conserved": {"mass": held}}, "a * x"))
        assert outputs(problem, 1.5)["sum"] == pytest.approx(total, rel=1e-10)
    system, a = FullOrderSystem(problem), np.array([1.5])
    system.solver.factorize(state := steady(problem, 1.5), a)
    rates = [mode.rate for mode in growth_rates(system, state, a, 4, wide=False).modes]
    assert min(abs(rate + np.pi**2 / 1.5**2 / 2) for rate in rates) < 1e-3


def bent_outputs(comm):
    bent = displaced(channel(), top=[0, "a - 1 + 0.2 * a * sin(a * x)"])
    problem = build(comm, **bent)
    return outputs(problem, 1.4), [theta.names for theta in problem.model.coefficients]


def _on_world():
    return bent_outputs(MPI.COMM_WORLD)


@pytest.mark.slow
def test_three_ranks_give_the_same():
    (found, names), (expected, own) = on_ranks(3, _on_world), bent_outputs(MPI.COMM_SELF)
    assert found == pytest.approx(expected, rel=1e-9) and names == own
