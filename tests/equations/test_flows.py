"""Navier-Stokes solutions and outputs against exact and published values."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshing import dfg_cylinder

from hpcrom.equations.build import build_problem
from hpcrom.equations.loads import force_terms
from hpcrom.errors import ConvergenceError, InputError
from hpcrom.fom.conditions.dirichlet import nodal, places_of
from hpcrom.fom.forms.builder import split_terms
from hpcrom.fom.forms.jit import compile_form
from hpcrom.solvers.full_order import FullOrderSystem
from hpcrom.solvers.nonlinear.marching import march
from hpcrom.solvers.nonlinear.newton import newton
from hpcrom.study.loader import study_from
from hpcrom.study.schema import Solver
from hpcrom.symbolic.expressions import Expression
from hpcrom.symbolic.parser import FUNCTIONS

DECAY = float(20 - np.sqrt(400 + 4 * np.pi**2))  # Of Kovasznay's flow at Re = 40.
KOVASZNAY = [
    f"1 - exp({DECAY} * x) * cos(2 * pi * y)",
    f"{DECAY} / (2 * pi) * exp({DECAY} * x) * sin(2 * pi * y)",
]


def build(**settings):
    settings = {"parameters": {"Re": [1, 100]}, "fluid": {"viscosity": "1 / Re"}} | settings
    return build_problem(study_from(settings, Path()), MPI.COMM_SELF)


def steady(problem, *point):
    model = problem.model
    return newton(FullOrderSystem(problem), np.zeros(model.space.owned), np.array(point), 1e-12)


def kovasznay(cell, cells, order, **settings):
    axes = {"x": {"edges": [-0.5, 1], "cells": cells}, "y": {"edges": [-0.5, 0.5], "cells": cells}}
    return build(
        mesh={"cell": cell, **axes},
        elements={"order": order},
        boundary={"all": {"where": 1, "velocity": KOVASZNAY}},
        **settings,
    )


def kovasznay_errors(cell, cells, order):
    """The root mean square errors of velocity and pressure, at points that are no nodes."""
    problem = kovasznay(cell, cells, order)
    space = problem.model.space
    function = space.function(steady(problem, 40.0))
    shares = np.random.default_rng(0).dirichlet(
        np.ones(space.corners.shape[1]), (len(space.cells), 40)
    )
    points = (shares @ space.corners).reshape(-1, 2)
    owners = np.arange(len(space.cells), dtype=np.int32).repeat(40)
    u, p = (
        function.sub(i).collapse().eval(np.pad(points, ((0, 0), (0, 1))), owners) for i in (0, 1)
    )
    x, y = points.T
    exact = np.transpose([Expression.parse(formula)({"x": x, "y": y}) for formula in KOVASZNAY])
    mean = (np.exp(2 * DECAY) - np.exp(-DECAY)) / (3 * DECAY)
    pressure = 0.5 * (mean - np.exp(2 * DECAY * x))
    return np.sqrt([np.mean((u - exact) ** 2), np.mean((p.ravel() - pressure) ** 2)])


def test_taylor_hood_triangles_converge_at_orders_three_and_two():
    errors = [kovasznay_errors("triangle", cells, 2) for cells in (8, 16, 32)]
    rates = -np.diff(np.log2(errors), axis=0)
    assert (rates > [2.85, 1.9]).all(), rates


def test_quadrilaterals_converge_spectrally():
    errors = np.array([kovasznay_errors("quadrilateral", 2, order) for order in (4, 6, 8, 10)])
    assert (errors[1:] < errors[:-1] / 25).all(), errors
    assert errors[-1].max() < 1e-8


def test_an_enclosed_flow_has_zero_mean_pressure_and_meets_every_equation():
    problem = kovasznay("triangle", 4, 2)
    model, state = problem.model, steady(problem, 40.0)
    pressure = model.space.function(state)[2]
    assert abs(fem.assemble_scalar(compile_form(pressure * ufl.dx, model.comm))) < 1e-14
    assert model.pinned.sum() == 1
    assert np.abs(model.reaction(state, np.array([40.0]))[~model.fixed]).max() < 1e-12


def channel(order=2, origin=0, outputs=None, **boundaries):
    """u = 4 y (1 - y) + U y and p = 3 + 8 (2 - x) / Re, in [0, 2] x [0, 1]."""
    boundary = {
        "left": {"velocity": ["4 * y * (1 - y) + U * y", 0]},
        "right": {"traction": [-3, 0]},
        "bottom": {"velocity": [0, 0]},
        "top": {"velocity": ["U", 0]},
    }
    x = {"edges": [origin, origin + 2], "cells": 4, "grading": 2}
    mesh = {"x": x, "y": {"edges": [0, 1], "cells": 4}}
    return build(
        mesh=mesh | {"cell": "triangle" if order == 2 else "quadrilateral"},
        elements={"order": order},
        parameters={"Re": [1, 100], "U": [0, 2]},
        boundary=boundary | boundaries,
        outputs=outputs or {},
    )


@pytest.mark.parametrize("order", [2, 4])
def test_outputs_are_exact_on_couette_poiseuille_flow(order):
    nu, speed = 0.2, 1.5
    cases = [
        ({"probe": "velocity.x", "at": [0.37, 0.3]}, 0.84 + 0.3 * speed),
        ({"probe": "velocity.x", "at": [2, 1], "scale": "Re"}, speed / nu),
        ({"probe": "pressure", "at": [0.5, 0.5]}, 3 + 12 * nu),
        ({"probe": "pressure", "at": [0, 0.1], "minus": [2, 0.8]}, 16 * nu),
        ({"norm": "velocity"}, np.sqrt(2 * (8 / 15 + 2 * speed / 3 + speed**2 / 3))),
        ({"norm": "velocity.y"}, 0),
        ({"norm": "pressure"}, np.sqrt(((3 + 16 * nu) ** 3 - 27) / (24 * nu))),
        ({"flux": "right"}, 2 / 3 + speed / 2),
        ({"flux": "left", "scale": 2}, -4 / 3 - speed),
        ({"force": "bottom", "component": "x"}, 2 * nu * (4 + speed)),
        ({"force": "bottom", "component": "y"}, -6 - 16 * nu),
        ({"force": "top", "component": "x"}, 2 * nu * (4 - speed)),
        ({"force": "left", "component": "y"}, nu * speed),
        ({"force": "right", "component": "x"}, 3),
        ({"force": "right", "component": "y"}, -nu * speed),
    ]
    problem = channel(order, outputs={f"o{i}": case for i, (case, _) in enumerate(cases)})
    values = problem.measure(steady(problem, 1 / nu, speed), np.array([1 / nu, speed]))
    assert list(values.values()) == pytest.approx([exact for _, exact in cases], abs=1e-10)


def test_a_probe_is_found_in_a_mesh_far_from_the_origin():
    problem = channel(origin=1e8, outputs={"u": {"probe": "velocity.x", "at": [1e8 + 0.7, 0.3]}})
    state = problem.interpolate({"velocity": ["y**2", 0]}, np.ones(2))
    assert problem.measure(state, np.ones(2))["u"] == pytest.approx(0.09, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "refine"), [(2, 2), (4, 0.5)])
def test_the_cylinder_benchmark_gives_the_published_values(tmp_path, order, refine):
    dfg_cylinder(tmp_path / "cylinder.msh", refine)
    problem = build(
        elements={"order": order},
        mesh={"file": str(tmp_path / "cylinder.msh")},
        fluid={"viscosity": "0.02 / Re"},
        boundary={
            "inlet": {"velocity": ["1.2 * y * (0.41 - y) / 0.41**2", 0]},
            "outlet": {"traction": [0, 0]},
            "walls": {"velocity": [0, 0]},
            "cylinder": {"velocity": [0, 0]},
        },
        outputs={
            "drag": {"force": "cylinder", "component": "x", "scale": 500},
            "lift": {"force": "cylinder", "component": "y", "scale": 500},
            "drop": {"probe": "pressure", "at": [0.15, 0.2], "minus": [0.25, 0.2]},
        },
    )
    values = problem.measure(steady(problem, 20.0), np.array([20.0]))
    assert values["drag"] == pytest.approx(5.579535, rel=1e-5)
    assert values["lift"] == pytest.approx(0.010619, rel=2e-4)
    assert values["drop"] == pytest.approx(0.117520, rel=3e-4)


@pytest.mark.parametrize(
    ("output", "reason"),
    [
        ({"probe": "velocity.x", "at": [2.01, 0.5]}, "outside the mesh"),
        ({"probe": "pressure", "at": [1, 0.5], "minus": [50, 50]}, "outside the mesh"),
        ({"probe": "pressure", "at": [1, 0.5, 0]}, "2 coordinates"),
        ({"probe": "velocity", "at": [1, 0.5]}, "one component"),
        ({"norm": "velocity.z"}, "no component"),
        ({"norm": "speed"}, "unknown field"),
        ({"force": "top", "component": "z"}, "no component"),
    ],
)
def test_an_unusable_output_is_refused(output, reason):
    with pytest.raises(InputError, match=f"outputs.bad: .*{reason}"):
        channel(outputs={"bad": output})


@pytest.mark.parametrize(
    ("right", "reason"),
    [
        ({"velocity": [0, 0]}, "what enters does not leave"),
        ({"velocity": [0]}, "1 component"),
        ({"velocity": ["log(y - 0.5)", 0]}, "not finite"),
        ({"traction": ["y + 1 / 0", 0]}, "not finite"),
        ({"traction": ["log(z)", 0]}, "not finite"),
        ({"traction": ["(-1)**0.5 * y", 0]}, "not finite"),
    ],
)
def test_an_unusable_boundary_is_refused(right, reason):
    with pytest.raises(InputError, match=f"boundary.*{reason}"):
        channel(right=right)


def test_a_slip_wall_does_not_leak_where_it_meets_an_inlet():
    slip = {"velocity": ["free", 0]}
    outputs = {"leak": {"flux": "top"}, "out": {"flux": "right"}}
    problem = channel(outputs=outputs, left={"velocity": [1, 0.1]}, top=slip, bottom=slip)
    values = problem.measure(steady(problem, 1.0, 0.0), np.array([1.0, 0.0]))
    assert values == pytest.approx({"leak": 0, "out": 1}, abs=1e-13)


def test_boundary_values_see_the_exact_coordinates_of_a_wall():
    mesh = {"x": {"edges": [0, 0.7], "cells": 3}, "y": {"edges": [0.1, 0.3], "cells": 3}}
    lid = "(y == 0.3) + sqrt(0.3 - y) * sqrt(y - 0.1) * sqrt(0.7 - x) * x"
    model = build(
        mesh=mesh | {"cell": "quadrilateral"},
        elements={"order": 4},
        boundary={"all": {"where": 1, "velocity": [lid, 0]}},
    ).model
    assert np.sort(model.boundary[0][model.boundary[0] != 0]).tolist() == [1.0] * 13


def test_loads_and_nodal_values_agree_on_every_function():
    symbols = channel().model.symbols
    space = symbols.space
    velocity = space.field("velocity")
    calls = [f"{name}(0.1 + x / 4{', 0.7 + y' * (n - 1)})" for name, n in FUNCTIONS.items()]
    calls += ["(x < 5 and y >= -1)", "(x > 5 or y <= 2)", "(not x == 7)", "(x != 7)", "2**x"]
    formula = " + ".join(f"{i} * {call}" for i, call in enumerate(calls, 1))
    weak_form = []
    for source in formula, 1:
        weak_form += force_terms(symbols, [source, 0], ufl.dx, ("fluid", "force"))
    (_, load), (_, areas) = split_terms(symbols, weak_form).constant
    values = nodal(space, Expression.parse(formula), space.component(velocity, 0), places_of(space))
    assert load.sum() == pytest.approx(areas @ values, rel=1e-5)


@pytest.mark.parametrize("time_step", [0.05, 0.2])
@pytest.mark.parametrize("enclosed", [True, False])
def test_pressure_correction_reaches_newtons_state(enclosed, time_step):
    inlet = {"velocity": ["6 * y**2 * (1 - y)", 0]}
    problem = kovasznay("triangle", 4, 2) if enclosed else channel(left=inlet)
    point = (40.0,) if enclosed else (40.0, 0.0)
    settings = Solver(time_step=time_step)
    expected, mu, system = steady(problem, *point), np.array(point), FullOrderSystem(problem)
    state = march(system, 0 * expected, mu, settings)
    assert np.abs(state - expected).max() < 1e-8
    assert system.solver.meter.counts.total() < 20
    with pytest.raises(ConvergenceError, match="after 3 time steps"):
        march(system, 0 * expected, mu, settings.model_copy(update={"max_time_steps": 3}))


def test_time_steps_beyond_the_limit_of_stability_end_early():
    problem = channel(left={"velocity": ["6 * y**2 * (1 - y)", 0]})
    model, settings = problem.model, Solver(time_step=1.0)
    with pytest.raises(ConvergenceError, match=r"lower solver\.time_step"):
        march(FullOrderSystem(problem), np.zeros(model.space.owned), np.array([40.0, 0]), settings)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_poiseuille_flow_is_exact_in_three_dimensions(cell):
    problem = build(
        mesh={"cell": cell} | {axis: {"edges": [0, 1], "cells": 2} for axis in "xyz"},
        boundary={
            "right": {"traction": [0, 0, 0]},
            "bottom": {"velocity": [0, 0, 0]},
            "rest": {"where": 1, "velocity": ["4 * y * (1 - y)", 0, 0]},
        },
        outputs={
            "p": {"probe": "pressure", "at": [0.25, 0.3, 0.9]},
            "flux": {"flux": "right"},
            "drag": {"force": "bottom", "component": "x"},
        },
    )
    values = problem.measure(steady(problem, 4.0), np.array([4.0]))
    assert values == pytest.approx({"p": 1.5, "flux": 2 / 3, "drag": 1}, abs=1e-11)
