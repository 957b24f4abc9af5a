"""All that a script's forms may hold, against DOLFINx; and the cache of compiled code."""

import os
import subprocess
import sys
import time

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ranks import environment, kill_tree, on_ranks

from hpcrom.errors import HpcromError, InputError
from hpcrom.fom.forms.builder import build_terms, couplings_of, split_terms
from hpcrom.fom.forms.jit import compile_form
from hpcrom.fom.forms.projected import ProjectedTerm
from hpcrom.fom.forms.rules import with_dolfinx_degrees
from hpcrom.fom.forms.terms import WeakTerm, multiply
from hpcrom.fom.problem import Problem
from hpcrom.symbolic.expressions import ONE

MU = np.array([0.7])


def square(cell="triangle", comm=MPI.COMM_SELF):
    """A mesh with ghost cells, whose cells are not alike."""
    mesh = dolfinx.mesh.create_unit_square(comm, 4, 4, dolfinx.mesh.CellType[cell])
    x = mesh.geometry.x
    x[:, 1] += 0.3 * x[:, 1] * (1 - x[:, 1]) * np.sin(3 * x[:, 0])
    return mesh


def symbols_on(mesh, order=2, shape=None):
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", order, shape)))
    a = fem.Constant(mesh, 1.0)
    residual = a * ufl.inner(u, ufl.TestFunction(u.function_space)) * ufl.dx
    return Problem(residual, u, parameters={"a": (a, 0, 1)}).symbols


def random_function(mesh, element):
    function = fem.Function(fem.functionspace(mesh, element))
    function.x.array[:] = np.random.default_rng(1).uniform(0.1, 0.2, len(function.x.array))
    function.x.scatter_forward()
    return function


def tags(mesh, dimension, **rules):
    """Numbers from 1 on, each for the entities whose vertices all meet that rule."""
    found = [dolfinx.mesh.locate_entities(mesh, dimension, rule) for rule in rules.values()]
    entities = np.concatenate(found)
    values = np.repeat(np.arange(1, len(found) + 1, dtype=np.int32), list(map(len, found)))
    order = np.argsort(entities)
    return dolfinx.mesh.meshtags(mesh, dimension, entities[order], values[order])


def check(symbols, form):
    """The residual, the Jacobian and the sampled points of the form against DOLFINx's residual."""
    space = symbols.space
    form = with_dolfinx_degrees(form)
    terms = split_terms(symbols, [WeakTerm(ONE, form)])
    state, change = np.random.default_rng(0).uniform(-1, 1, (2, space.size))[
        :, space.ordering.positions
    ]
    symbols.state.x.array[:] = space.ghosted(state)
    expected = space.zeros()
    fem.assemble_vector(expected, compile_form(form, space.comm))
    expected = space.accumulate(expected)

    def residual(u):
        parts = [load for _, load in terms.constant]
        parts += [multiply(matrix, u) for _, matrix in terms.linear]
        parts += [term(u, u) for _, term in terms.quadratic]
        return sum(parts) + sum(term(u, MU) for term in terms.general)

    assert residual(state) == pytest.approx(expected, rel=1e-10, abs=1e-11 * abs(expected).max())

    matrix = space.matrix(full=True)
    for _, term in terms.quadratic:
        term.add_jacobian(matrix, state)
    for term in terms.general:
        term.add_jacobian(matrix, state, MU)
    matrix.assemble()
    slope = multiply(matrix, change) + sum(multiply(part, change) for _, part in terms.linear)
    difference = (residual(state + 1e-6 * change) - residual(state - 1e-6 * change)) / 2e-6
    assert slope == pytest.approx(difference, abs=1e-7 * abs(difference).max())

    for term in terms.general:
        points = list(term.projected(change[None], np.array([state, change])))
        table = np.zeros((1, 4))
        ProjectedTerm(points).add_linearization(table, np.array([1.0, 0.0]), {}, {})
        exact = [change @ term(state, MU), change @ term(state, MU, [change])]
        assert space.comm.allreduce(table[0, [0, 3]]) == pytest.approx(
            space.comm.allreduce(np.array(exact)), rel=1e-10
        )
    return terms


def check_lagrange_data_and_tags(cell="triangle", comm=None):
    mesh = square(cell, comm or MPI.COMM_WORLD)
    symbols = symbols_on(mesh)
    u, v = symbols.state[0], symbols.test[0]
    k, f, w = (random_function(mesh, e) for e in [("DG", 0), ("P", 3), ("DG", 1, (2, 2))])
    c = fem.Constant(mesh, np.array([[1.0, 2.0], [3.0, 5.0]]))
    dx = ufl.dx(subdomain_data=tags(mesh, 2, near=lambda x: x[0] < 0.6, far=lambda x: x[0] > 0.7))
    lines = tags(mesh, 1, left=lambda x: x[0] == 0, cut=lambda x: x[0] == 0.5)
    ds, inner_ds = ufl.ds(subdomain_data=lines), ufl.dS(subdomain_data=lines)
    form = ufl.exp(k * u + f.dx(1)) * v * dx(1)
    form += ufl.dot((c + w) * ufl.grad(u), ufl.grad(v)) * dx((1, 2))
    form += (w[0, 1].dx(0) * u**2 + ufl.CellDiameter(mesh)) * v * dx
    form += ufl.sin(u * w[1, 0] * ufl.FacetNormal(mesh)[0]) * v * ds(1)
    form += ufl.avg(f * u**3) * v("+") * inner_ds(2)
    terms = check(symbols, form)
    return [len(part) for part in (terms.constant, terms.linear, terms.quadratic, terms.general)]


def test_lagrange_functions_constants_and_tags():
    assert check_lagrange_data_and_tags(comm=MPI.COMM_SELF) == [1, 1, 1, 3]


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_same_with_ghost_cells(cell):
    assert on_ranks(3, check_lagrange_data_and_tags, cell) == [1, 1, 1, 3]


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_functions_of_other_elements(cell):
    mesh = square(cell)
    symbols = symbols_on(mesh)
    u, v = symbols.state[0], symbols.test[0]
    flux, field = random_function(mesh, ("RT", 2)), random_function(mesh, ("N1curl", 1))
    parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("DG", cell, 0)]
    mixed = random_function(mesh, basix.ufl.mixed_element(parts))
    stress = random_function(mesh, basix.ufl.element("P", cell, 1, shape=(2, 2), symmetry=True))
    history = random_function(mesh, basix.ufl.quadrature_element(cell, (2,), degree=3))
    form = (ufl.sin(u * ufl.div(flux)) + field[1] * u + mixed[1].dx(0) + stress[1, 0]) * v * ufl.dx
    form += ufl.exp(u * mixed[2]) * field[0] * v * ufl.ds
    form += ufl.exp(history[1] * u) * v * ufl.dx(degree=3)
    check(symbols, form)


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_other_rules_and_third_derivatives(cell):
    mesh = square(cell)
    symbols = symbols_on(mesh, order=3)
    u, v = symbols.state[0], symbols.test[0]
    custom = {"quadrature_points": np.array([[0.2, 0.3]]), "quadrature_weights": np.array([0.5])}
    form = u**3 * v * (ufl.dx(degree=1, scheme="vertex") + ufl.ds(degree=3, scheme="GLL"))
    form += 1e-4 * (u.dx(0, 1, 1) * v + u.dx(0, 1) * v.dx(0, 0)) * ufl.dx(degree=2)
    if cell == "triangle":
        form += ufl.Circumradius(mesh) * u * v * ufl.dx
    check(symbols, form)
    # Apart, since FFCx's one kernel for this and the vertex rule is not the sum of their own.
    check(symbols, (u**2 + u) * v * ufl.dx(metadata={"quadrature_rule": "custom", **custom}))


def test_a_constant_stays_with_what_it_cancels_wherever_its_factor_vanishes():
    symbols = symbols_on(square(), order=1)
    u, v, a = symbols.state[0], symbols.test[0], symbols.parameters["a"]
    terms = split_terms(symbols, [WeakTerm(ONE, (a - 0.5) * (ufl.exp(u) - 1) * v * ufl.dx)])
    assert (len(terms.constant), len(terms.general)) == (0, 1)


def test_a_squared_norm_is_a_polynomial():
    symbols = symbols_on(square(), order=1)
    u, v = symbols.state[0], symbols.test[0]
    norm = ufl.sqrt(ufl.dot(ufl.grad(u), ufl.grad(u)))
    terms = check(symbols, (3 * norm) ** 2 * v * ufl.dx)
    assert (len(terms.quadratic), len(terms.general)) == (1, 0)


def test_slots_that_act_alike_are_one_unless_a_step_tells_them_apart():
    symbols = symbols_on(square(), order=1, shape=(2,))
    u, v = symbols.state, symbols.test
    strain = ufl.sym(ufl.grad(u))
    stress = ufl.exp(-0.01 * ufl.inner(strain, strain)) * strain
    (term,) = check(symbols, ufl.inner(stress, ufl.grad(v)) * ufl.dx).general
    assert (len(term.states), len(term.tests)) == (3, 3)

    step = ufl.conditional(u[0] > 0, ufl.exp(u[0] + u[1]), 0) * v[0] * ufl.dx
    (term,) = split_terms(symbols, [WeakTerm(ONE, step)]).general
    assert len(term.states) == 2


def test_couplings_need_no_assembly():
    symbols = symbols_on(square())
    source = WeakTerm(
        ONE, ufl.ln(-ufl.SpatialCoordinate(symbols.space.mesh)[0]) * symbols.test[0] * ufl.dx
    )
    assert not couplings_of(symbols, [source]).coupled.any()
    with pytest.raises(InputError, match="not finite"):
        build_terms(symbols, [source])


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda u, v, mesh: ufl.jump(u.dx(0)) * v("+") * ufl.dS, "dS.*cannot hold a derivative"),
        (
            lambda u, v, mesh: (random_function(mesh, ("DG", 0)) * v)("+") * ufl.dS,
            "cannot hold a discontinuous function",
        ),
        (lambda u, v, mesh: u * v * ufl.dP, "none of type vertex"),
        (lambda u, v, mesh: u * v * ufl.dx(scheme="GLL"), "no quadrature rule 'GLL'"),
        (lambda u, v, mesh: ufl.FacetArea(mesh) * v * ufl.dx, "FacetArea exists only on facets"),
        (
            lambda u, v, mesh: v * ufl.ds(1, subdomain_data=tags(mesh, 2, all=lambda x: x[0] < 2)),
            "tags of entities of dimension 1",
        ),
    ],
)
def test_what_cannot_be_assembled_is_refused_by_name(form, message):
    mesh = square()
    symbols = symbols_on(mesh)
    with pytest.raises(InputError, match=message):
        split_terms(symbols, [WeakTerm(ONE, form(symbols.state[0], symbols.test[0], mesh))])


def area(factor=3, comm=MPI.COMM_SELF):
    mesh = dolfinx.mesh.create_unit_square(comm, 2, 2)
    compiled = compile_form(factor * ufl.dx(mesh), comm)
    return comm.allreduce(dolfinx.fem.assemble_scalar(compiled))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCROM_CACHE", str(tmp_path / "form cache"))
    return tmp_path / "form cache"


def test_a_kill_while_compiling_does_not_stall_the_next_run(cache, tmp_path):
    started, compiler = tmp_path / "started", tmp_path / "slow-cc"
    compiler.write_text(f"#!/bin/sh\ntouch '{started}'\nsleep 60\n")
    compiler.chmod(0o755)
    script = f"import runpy; runpy.run_path({__file__!r})['area']()"
    env = environment({"CC": compiler, "PYTHONPATH": os.pathsep.join(sys.path)})
    process = subprocess.Popen([sys.executable, "-c", script], env=env)
    try:
        deadline = time.monotonic() + 60
        while not started.exists() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.02)
    finally:
        kill_tree(process)
    (left,) = cache.iterdir()
    assert started.exists() and any(left.glob("*.c"))
    os.utime(left, (0, 0))
    assert area() == pytest.approx(3)  # FFCx would raise after waiting on a lock.
    assert not left.exists()


@pytest.mark.parametrize(
    "change",
    [
        "import sysconfig; sysconfig.get_config_vars()['CFLAGS'] += ' -DANOTHER_BUILD'",
        "open('dolfinx_jit_options.json', 'w').write('{\"cffi_debug\": true}')",
    ],
    ids=["CFLAGS", "cffi_debug"],
)
def test_ffcx_never_compiles_into_a_shared_entry(cache, tmp_path, change):
    area()
    script = f"{change}; import runpy; print(runpy.run_path({__file__!r})['area']())"
    env = environment({"PYTHONPATH": os.pathsep.join(sys.path)})
    output = subprocess.check_output(
        [sys.executable, "-c", script], env=env, cwd=tmp_path, timeout=60
    )
    assert float(output) == pytest.approx(3)
    assert [len(list(folder.glob("*.c"))) for folder in cache.iterdir()] == [1, 1]


def compile_in_groups():
    world = MPI.COMM_WORLD
    group = world.Split(world.rank // 2)
    world.Barrier()
    return world.gather([area(factor, group) for factor in (3, 4)])


def test_groups_compile_the_same_forms_at_once(cache):
    assert on_ranks(3, compile_in_groups) == [pytest.approx([3, 4])] * 3
    assert [len(list(folder.glob("*.so"))) for folder in cache.iterdir()] == [1, 1]


@pytest.mark.parametrize("lost", ["*.so", "*.c", "*.cached"])
def test_a_partly_purged_entry_is_compiled_again(cache, lost):
    area()
    (file,) = cache.glob(f"*/{lost}")
    file.unlink()
    assert area() == pytest.approx(3)
    assert file.exists()


def fail_to_compile():
    with pytest.raises(HpcromError, match="cannot compile") as caught:
        area(comm=MPI.COMM_WORLD)
    return MPI.COMM_WORLD.gather(str(caught.value))


def test_a_missing_compiler_is_one_error_on_every_rank(cache, tmp_path):
    first, second = on_ranks(2, fail_to_compile, env={"CC": tmp_path / "no-cc"})
    assert first == second and "\n" not in first
    assert not list(cache.iterdir())


def test_a_cache_that_cannot_be_written_is_named(cache):
    cache.write_text("a file")
    with pytest.raises(HpcromError, match=r"cannot write .*form cache"):
        area()


@pytest.mark.parametrize(
    "module",
    [
        "solvers.linear.matrix",
        "solvers.nonlinear.marching",
        "solvers.linear.options",
        "fom.forms.terms",
        "equations.user_equations",
        "reduction.matrix",
    ],
)
def test_modules_that_bind_to_mpi_load_on_their_own(module):
    command = [sys.executable, "-c", f"import hpcrom.{module}"]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
